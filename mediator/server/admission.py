"""Admission control: the one way from the event loop to blocking work.

`max_queries` slots are handed out in order of arrival, and there is a thread for each, so work
that has a slot never waits for a thread. A reply is made a piece at a time, and the next piece
only when the client has taken the last: a slow client holds its slot, one piece, and no thread.
A slot is given back only when its work has really stopped.
"""

from __future__ import annotations

import asyncio
import concurrent.futures
import contextvars
import threading
import time
from collections.abc import AsyncIterator, Callable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, asynccontextmanager, suppress
from dataclasses import dataclass, field
from typing import Any, TypeVar

import pyarrow as pa
from aiohttp import web

from federation.counts import format_count
from federation.errors import BusyError, CancelledError, InputError
from federation.io_context import Cancellation
from federation.sizes import format_bytes
from mediator.core import Mediator
from mediator.execution.answer import Answer
from mediator.server import logs
from mediator.server.connections import break_off
from mediator.server.failures import as_reported

T = TypeVar("T")

#: Runs in a thread. If reading the answer fails, it may yield an error trailer before it re-raises.
Encoder = Callable[[Answer], Iterator[bytes]]

#: A reply shorter than this takes one trip to a thread, and fails with a proper status.
PIECE_BYTES = 256 * 1024

_CHORE_THREADS = 4
#: Seconds that cancelled work gets to report its own error.
_CANCEL_SECONDS = 1.0
_STOPPING = "the service is stopping; try again shortly"


@dataclass(frozen=True, slots=True)
class QueryRequest:
    sql: str
    dialect: str | None = None
    uploads: Mapping[str, pa.Table] | None = None
    max_rows: int | None = None
    #: The one site that it sees, under the site's own names.
    site: str | None = None


class AdmissionControl:
    """Limits the queries that run at once, queues the rest, and runs them in threads."""

    def __init__(self, mediator: Mediator) -> None:
        self._mediator = mediator
        self._settings = settings = mediator.settings.service
        self._free = asyncio.Semaphore(settings.max_queries)
        self._threads = ThreadPoolExecutor(settings.max_queries, "query")
        self._chores = ThreadPoolExecutor(_CHORE_THREADS, "chore")
        self._slots: set[_Slot] = set()
        self._stopping = False
        self.waiting = 0

    @property
    def running(self) -> int:
        return len(self._slots)

    async def chore(self, work: Callable[[], T]) -> T:
        """Brief work that asks no site. It never waits behind queries."""
        context = contextvars.copy_context()
        return await asyncio.wrap_future(self._chores.submit(context.run, work))

    async def run(self, work: Callable[[Cancellation], T], *, patient: bool = False) -> T:
        """Work that may ask a site, cancelled if the awaiting task is.

        `patient` work, such as a TAP job, waits for a slot without a time limit.
        """
        async with self._slot(patient) as slot:
            return await slot.call(lambda: work(slot.cancellation))

    def check(self, sql: str) -> None:
        """Refuse a statement that is too long or is no text."""
        try:
            size, limit = len(sql.encode()), self._settings.max_statement
        except UnicodeEncodeError:
            raise InputError("the statement is not valid Unicode; send it as UTF-8") from None
        if size > limit:
            message = f"the statement is longer than {format_bytes(limit)} (max_statement)"
            raise InputError(f"{message}; split it up", code="too_large", status=413)

    def answer(
        self, statement: QueryRequest, cancellation: Cancellation, client: str = ""
    ) -> Answer:
        """Start a query. It blocks, so call it only from work that is passed to `run`."""
        self.check(statement.sql)
        answer = self._mediator.query(
            statement.sql,
            statement.dialect,
            cancellation=cancellation,
            uploads=statement.uploads,
            max_rows=statement.max_rows,
            client=client,
            site=statement.site,
        )
        logs.note(query=answer.number)
        return answer

    async def stream(
        self,
        request: web.Request,
        statement: QueryRequest,
        encode: Encoder,
        headers: Mapping[str, str],
    ) -> web.StreamResponse:
        """Run a statement and send its result.

        A failure before the first piece is raised. A later one breaks the connection off.
        """
        self.check(statement.sql)
        client, response = request.remote or "", web.StreamResponse(headers=headers)
        async with self._slot(False) as slot:
            reply = _EncodedAnswer(
                lambda: self.answer(statement, slot.cancellation, client), encode
            )
            slot.unfinished = reply
            try:
                async with asyncio.timeout(self._settings.timeout + _CANCEL_SECONDS):
                    piece = await slot.call(reply.next_piece)
                    if reply.ended and reply.failure is None:
                        return web.Response(body=piece, headers=headers)
                    if reply.failure is None:
                        await response.prepare(request)
                        await response.write(piece)
                    while not reply.ended:
                        await response.write(await slot.call(reply.next_piece))
                failure = reply.failure
            except TimeoutError:
                message = f"the query ran past its deadline of {self._settings.timeout:g} s"
                failure = CancelledError(message, code="timeout")
            except ConnectionError:
                failure = CancelledError("the client left")
            if failure is None:
                return response
            if not response.prepared:
                raise failure
            error = as_reported(failure, request)
            logs.note(error=error.code, message=error.message)
            break_off(request, at_once=failure is not reply.failure)
            return response

    async def close(self) -> None:
        """Refuse new work, let what runs have `grace` seconds, and cancel what is left."""
        self._stopping = True
        await self._drain(self._settings.grace)
        error = CancelledError(_STOPPING, code="stopping")
        for slot in self._slots:
            threading.Thread(target=slot.cancellation.cancel, args=[error], daemon=True).start()
        await self._drain(_CANCEL_SECONDS)
        self._threads.shutdown(wait=False)

    async def _drain(self, seconds: float) -> None:
        deadline = time.monotonic() + seconds
        while self._slots and time.monotonic() < deadline:
            await asyncio.sleep(0.02)

    @asynccontextmanager
    async def _slot(self, patient: bool) -> AsyncIterator[_Slot]:
        await self._acquire(patient)
        slot = _Slot(self._threads, Cancellation(self._settings.timeout))
        self._slots.add(slot)
        try:
            if self._stopping:
                raise BusyError(_STOPPING, code="stopping")
            yield slot
        except CancelledError as error:
            if error.code == "stopping":
                raise BusyError(error.message, code=error.code) from None
            raise
        finally:
            if slot.idle:
                self._release(slot)
            else:
                loop = asyncio.get_running_loop()
                threading.Thread(target=self._abandon, args=[slot, loop], daemon=True).start()

    async def _acquire(self, patient: bool) -> None:
        settings = self._settings
        if patient or not self._free.locked():
            await self._free.acquire()
            return
        if self.waiting >= settings.max_waiting:
            running = format_count(self.running, "query is", "queries are")
            message = f"{running} running and {self.waiting} waiting"
            raise BusyError(f"{message}; try again shortly", code="too_many_queries", status=429)
        self.waiting += 1
        try:
            async with asyncio.timeout(settings.max_wait):
                await self._free.acquire()
        except TimeoutError:
            message = f"the service was too busy to start the query within {settings.max_wait:g} s"
            raise BusyError(f"{message}; try again shortly") from None
        finally:
            self.waiting -= 1

    def _abandon(self, slot: _Slot, loop: asyncio.AbstractEventLoop) -> None:
        try:
            slot.stop()
        finally:
            # The loop is gone if the service has stopped meanwhile.
            with suppress(RuntimeError):
                loop.call_soon_threadsafe(self._release, slot)

    def _release(self, slot: _Slot) -> None:
        self._slots.remove(slot)
        self._free.release()


ADMISSION = web.AppKey("admission", AdmissionControl)


@dataclass(slots=True, eq=False)
class _Slot:
    threads: ThreadPoolExecutor
    cancellation: Cancellation
    latest: Future[Any] | None = None
    unfinished: _EncodedAnswer | None = None

    @property
    def idle(self) -> bool:
        working = self.latest is not None and not self.latest.done()
        return not working and (self.unfinished is None or self.unfinished.ended)

    async def call(self, work: Callable[[], T]) -> T:
        self.latest = future = self.threads.submit(contextvars.copy_context().run, work)
        return await asyncio.wrap_future(future)

    def stop(self) -> None:
        self.cancellation.cancel()
        if self.latest is not None and not self.latest.done():
            concurrent.futures.wait([self.latest])
        if self.unfinished is not None:
            self.unfinished.close()


@dataclass(slots=True)
class _EncodedAnswer:
    """An encoded answer, which one thread at a time takes the next piece of."""

    start: Callable[[], Answer]
    encode: Encoder
    ended: bool = False
    failure: Exception | None = None
    _parts: Iterator[bytes] | None = None
    _closing: ExitStack = field(default_factory=ExitStack)

    def next_piece(self) -> bytes:
        parts, size = [], 0
        try:
            if self._parts is None:
                answer = self.start()
                self._closing.callback(_note_cost, answer)
                self._parts = self.encode(self._closing.enter_context(answer))
            for part in self._parts:
                parts.append(part)
                size += len(part)
                if size >= PIECE_BYTES:
                    return b"".join(parts)
        except Exception as failure:
            self.failure = failure
        self.close()
        return b"".join(parts)

    def close(self) -> None:
        self._parts, self.ended = None, True
        self._closing.close()


def _note_cost(answer: Answer) -> None:
    decisions = [f"{each.site}:{each.decision}" for each in answer.subqueries]
    logs.note(rows=answer.rows, decisions=decisions, **answer.cost.as_dict())
