"""The Python API."""

from __future__ import annotations

import os
import weakref
from collections.abc import Iterable
from typing import Self

import pyarrow as pa

from bypass_yield.backend import Backend, Document, open_backend
from bypass_yield.result import Result
from federation.errors import InputError
from federation.io_context import Cancellation


def connect(source: str | os.PathLike[str], *, token: str | None = None) -> Connection:
    """Open a settings file in this process, or use the service at an http(s) URL.

    `token` is for a service, and defaults to the variable `BYPASS_YIELD_TOKEN`.
    """
    return Connection(open_backend(source, token))


class Connection:
    """A federation. Threads may share it."""

    def __init__(self, backend: Backend) -> None:
        self._backend = backend
        # A script that never closes it still saves its ledger and frees the cache file.
        self._finalizer = weakref.finalize(self, backend.close, wait=False)

    def query(self, sql: str, dialect: str | None = None) -> Result:
        """Run a statement, and read all of its result."""
        return self._query(sql, dialect, self._cancellation())

    def explain(self, sql: str, dialect: str | None = None) -> Document:
        """The plan, with its estimates and expected decisions. Nothing is run."""
        return self._open().explain(_text(sql), dialect)

    def stats(self) -> Document:
        """The bytes moved and saved so far, in all and by site."""
        return self._open().stats()

    def tables(self) -> Document:
        """The sites, with their tables and columns."""
        return self._open().tables()

    def contents(self) -> Document:
        """What the cache holds."""
        return self._open().contents()

    def load(self, table: str, columns: Iterable[str] | None = None) -> Document:
        """Cache a table, or some columns of it, until they are evicted by hand."""
        return self._open().load(table, _names(columns))

    def evict(self, table: str, columns: Iterable[str] | None = None) -> Document:
        """Drop a table, or some columns of it, from the cache."""
        return self._open().evict(table, _names(columns))

    def invalidate(self, name: str) -> Document:
        """Tell the mediator that a site or a table has changed."""
        return self._open().invalidate(name)

    def close(self, *, wait: bool = True) -> None:
        """With `wait`, loads that this process has begun are finished first."""
        if self._finalizer.detach():
            self._backend.close(wait=wait)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, *details: object) -> None:
        self.close(wait=kind is None)

    def _cancellation(self) -> Cancellation:
        return Cancellation(self._backend.timeout)

    def _query(self, sql: str, dialect: str | None, cancellation: Cancellation) -> Result:
        with self._open().query(_text(sql), dialect, cancellation) as reply:
            table = pa.Table.from_batches([b for b in reply.batches if len(b)], reply.schema)
            return Result(table, reply.summary())

    def _open(self) -> Backend:
        if not self._finalizer.alive:
            raise InputError("this connection is closed; connect again")
        return self._backend


def _text(sql: object) -> str:
    if not isinstance(sql, str):
        raise InputError(f"a statement must be text, not {type(sql).__name__}")
    return sql


def _names(columns: Iterable[str] | None) -> list[str] | None:
    if isinstance(columns, str):
        return [columns]
    return None if columns is None else list(columns)
