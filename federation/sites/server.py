"""Sending statements to a database server: pooling, retrying, cancelling and booking the bytes."""

from __future__ import annotations

import threading
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, wait
from contextlib import closing, suppress
from typing import Any, Protocol

import pyarrow as pa

from federation.errors import QueryError, SiteError
from federation.io_context import Cancellation, IOContext
from federation.settings import SiteSettings
from federation.sites.meter import Meter
from federation.sites.pool import POLL, Pool

#: Seconds allowed for logging in, and for delivering a cancellation.
CONNECT_TIMEOUT = 10
CANCEL_TIMEOUT = 2

#: Values in a batch of a result.
BATCH_VALUES = 65_536


class LinkError(Exception):
    """The server cannot be reached, is out of order, or broke the connection."""


class RejectedError(Exception):
    """The server refused a statement, and the connection is still good."""


class UnfitValueError(Exception):
    """The column at `index` has a value that its Arrow type cannot hold."""

    def __init__(self, value: str, index: int) -> None:
        super().__init__(value)
        self.index = index


class Link(Protocol):
    """One logged-in, read-only connection."""

    meter: Meter

    def results(
        self, sql: str, batch_rows: int, cancellation: Cancellation
    ) -> Generator[pa.RecordBatch, None, None]:
        """At least one batch."""

    def stop(self) -> None:
        """End the running statement at the server, from any thread."""

    def reusable(self) -> bool:
        """Whether the reply has been read to its end, and nothing was stopped or broke."""

    def close(self) -> None: ...


class _Slot:
    link: Link | None = None

    def close(self) -> None:
        link, self.link = self.link, None
        if link is not None:
            link.close()


class Server:
    def __init__(self, settings: SiteSettings, connect: Callable[[], Link]) -> None:
        self._site = settings.name
        self._connect = connect
        self._pool = Pool(_Slot, settings.max_connections)

    def stream(
        self, sql: str, io: IOContext, batch_rows: int = 4096
    ) -> Generator[pa.RecordBatch, None, None]:
        with self._pool.session(io.cancellation) as slot:
            # An idle connection may have been dropped; a read can safely be sent again.
            may_retry = slot.link is not None
            while True:
                try:
                    with closing(self._exchange(slot, sql, io, batch_rows)) as batches:
                        for batch in batches:
                            may_retry = False
                            yield batch
                    return
                except RejectedError as error:
                    message = f"site {self._site} rejects the query: {_line(error)}"
                    raise QueryError(message) from None
                except LinkError as error:
                    if not may_retry or slot.link is not None:
                        raise SiteError(f"site {self._site} failed: {_line(error)}") from None
                    may_retry = False

    def rows(self, sql: str, io: IOContext) -> list[tuple[Any, ...]]:
        """A small answer, whole."""
        return rows_in(self.stream(sql, io))

    def close(self) -> None:
        self._pool.close()

    def _exchange(
        self, slot: _Slot, sql: str, io: IOContext, batch_rows: int
    ) -> Generator[pa.RecordBatch, None, None]:
        cancellation = io.cancellation
        link = slot.link = slot.link or _log_in(self._connect, cancellation)
        try:
            with cancellation.interrupting(link.stop):
                for batch in link.results(sql, batch_rows, cancellation):
                    io.bytes += link.meter.take()
                    yield batch
                    cancellation.check()
        finally:
            # Dropping a connection is cheaper than reading a reply that nobody wants.
            spent = not link.reusable()
            if spent:
                link.stop()
            io.bytes += link.meter.take()
            if spent:
                slot.close()


def _line(error: Exception) -> str:
    return " ".join(str(error).split())


def rows_in(batches: Iterable[pa.RecordBatch]) -> list[tuple[Any, ...]]:
    by_column = ([column.to_pylist() for column in batch.columns] for batch in batches)
    return [row for columns in by_column for row in zip(*columns, strict=True)]


def _log_in(connect: Callable[[], Link], cancellation: Cancellation) -> Link:
    """On a thread of its own, because no driver's login can be interrupted."""
    login: Future[Link] = Future()

    def work() -> None:
        try:
            login.set_result(connect())
        except BaseException as error:
            login.set_exception(error)

    def discard(late: Future[Link]) -> None:
        with suppress(Exception):
            late.result().close()

    threading.Thread(target=work, name="site-login", daemon=True).start()
    try:
        while not wait([login], POLL).done:
            cancellation.check()
    except BaseException:
        login.add_done_callback(discard)
        raise
    return login.result()
