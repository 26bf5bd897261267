"""The Python API for asyncio: the same calls, each in a thread."""

from __future__ import annotations

import asyncio
import os
import threading
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, Self, TypeVar

from bypass_yield.backend import Document
from bypass_yield.connection import Connection, connect
from bypass_yield.result import Result
from federation.errors import InputError

T = TypeVar("T")

_THREADS = 32


def connect_async(source: str | os.PathLike[str], *, token: str | None = None) -> AsyncConnection:
    """As `connect`. Await it, or use it in `async with`."""
    return AsyncConnection(partial(connect, source, token=token))


class AsyncConnection:
    """`Connection`'s methods as coroutines. Cancelling a query's task cancels it at the sites."""

    def __init__(self, opener: Callable[[], Connection]) -> None:
        # Its own threads, since long queries would starve asyncio's few.
        self._threads = ThreadPoolExecutor(_THREADS, "bypass-yield")
        self._opening = self._threads.submit(opener)
        self._closed = False

    def __await__(self) -> Generator[Any, None, Self]:
        return self.__aenter__().__await__()

    async def query(self, sql: str, dialect: str | None = None) -> Result:
        cancellation = (await self._connection())._cancellation()
        try:
            return await self._call(lambda each: each._query(sql, dialect, cancellation))
        except asyncio.CancelledError:
            threading.Thread(target=cancellation.cancel, daemon=True).start()
            raise

    async def explain(self, sql: str, dialect: str | None = None) -> Document:
        return await self._call(lambda connection: connection.explain(sql, dialect))

    async def stats(self) -> Document:
        return await self._call(Connection.stats)

    async def tables(self) -> Document:
        return await self._call(Connection.tables)

    async def contents(self) -> Document:
        return await self._call(Connection.contents)

    async def load(self, table: str, columns: Iterable[str] | None = None) -> Document:
        return await self._call(lambda connection: connection.load(table, columns))

    async def evict(self, table: str, columns: Iterable[str] | None = None) -> Document:
        return await self._call(lambda connection: connection.evict(table, columns))

    async def invalidate(self, name: str) -> Document:
        return await self._call(lambda connection: connection.invalidate(name))

    async def close(self, *, wait: bool = True) -> None:
        connection, self._closed = await self._connection(), True
        self._threads.shutdown(wait=False)
        await asyncio.to_thread(connection.close, wait=wait)

    async def __aenter__(self) -> Self:
        await self._connection()
        return self

    async def __aexit__(self, kind: object, *details: object) -> None:
        await self.close(wait=kind is None)

    async def _connection(self) -> Connection:
        if self._opening.done():
            return self._opening.result()
        return await asyncio.shield(asyncio.wrap_future(self._opening))

    async def _call(self, work: Callable[[Connection], T]) -> T:
        connection = await self._connection()
        if self._closed:
            raise InputError("this connection is closed; connect again")
        return await asyncio.wrap_future(self._threads.submit(work, connection))
