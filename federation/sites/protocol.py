"""What the mediator asks of a member site. Every call blocks, and any thread may make it.

A site that cannot be reached raises `SiteError`, and a statement that it rejects `QueryError`.
Both name the site, and neither holds a password.
"""

from __future__ import annotations

from collections.abc import Generator, Sequence
from dataclasses import dataclass
from typing import Protocol

import pyarrow as pa

from federation.catalogue import NO_LIMITS, ArchiveLimits, Column, ListedTable, SiteFunction, Table
from federation.io_context import IOContext
from federation.settings import SiteSettings
from federation.sql.tree import Expr, Query
from federation.sql.verbatim import Verbatim
from federation.statistics import TableStatistics

#: Rows in a key range, and so in a chunk of the cache.
RANGE_ROWS = 100_000


Batches = Generator[pa.RecordBatch, None, None]


class UnloadableError(Exception):
    """These columns hold values that the cache cannot keep exactly, such as mixed types."""

    def __init__(self, message: str, columns: Sequence[str]) -> None:
        super().__init__(message)
        self.columns = tuple(columns)

    def __reduce__(self) -> tuple[object, ...]:
        """A worker of a cluster sends it to the mediator."""
        return type(self), (str(self), self.columns)


class RepeatedKeyError(Exception):
    """A key that the settings name repeats or is NULL, so it does not order the table's rows."""


@dataclass(frozen=True, slots=True)
class KeyRange:
    """Rows from `low` up to but not including `high`; None is no bound.

    Only the site interprets the bounds. They are stored as JSON.
    """

    low: tuple[int | float | str, ...] | None = None
    high: tuple[int | float | str, ...] | None = None
    #: None where the rows have not been counted.
    rows: int | None = None


@dataclass(frozen=True, slots=True)
class Reflection:
    """The tables and functions that a site offers."""

    tables: tuple[Table, ...]
    functions: tuple[SiteFunction, ...] = ()
    #: Of an archive that has too many tables to describe them all: every one of them.
    listed: tuple[ListedTable, ...] = ()
    limits: ArchiveLimits = NO_LIMITS


class TransferModel(Protocol):
    """What things cost on the way to and from one kind of site, in bytes. It does no I/O."""

    def exchange_bytes(self, sql: str, columns: int) -> int:
        """Sending a statement, and all of the reply but its rows."""

    def batch_bytes(self, batch: pa.RecordBatch) -> int:
        """These rows, had the site sent them as a result."""

    def row_bytes(self, widths: Sequence[float]) -> float:
        """One result row whose values have these widths."""

    def load_bytes(self, column: Column, width: float, rows: float) -> float:
        """Loading a column, its requests included."""


class Site(Protocol):
    """The adapter for one member site."""

    settings: SiteSettings
    #: Its name in `kinds.KINDS`.
    kind: str
    transfer: TransferModel
    #: The most keys to put in one IN list.
    key_batch: int

    def reflect(self, io: IOContext) -> Reflection:
        """The tables and views on offer, and the functions that the settings allow."""

    def has_changed(self, io: IOContext) -> bool:
        """Whether its schema may differ from the last reflection's. Only databases are asked."""

    def statistics(self, table: Table, columns: Sequence[Column], io: IOContext) -> TableStatistics:
        """The row count, and statistics for each of `columns`, as cheaply as the site can tell."""

    def version(self, io: IOContext) -> str:
        """The answer to the settings' version query, as text."""

    def write(self, query: Query) -> str:
        """The statement that `run` sends."""

    def run(self, query: Query | Verbatim, io: IOContext) -> Batches:
        """Stream a result: at least one batch, perhaps empty, and all of one schema.

        A tree's columns count by position. A `Verbatim`, which only a kind with a checker is
        given, has the site's own names and at most its `max_rows`.
        Closing the generator stops the work at the site.
        """

    def key_ranges(self, table: Table, io: IOContext) -> list[KeyRange]:
        """Cut an `ordered` table into at least one range, of some `RANGE_ROWS` rows each."""

    def load(
        self,
        table: Table,
        columns: Sequence[Column],
        where: Expr | None,
        keys: KeyRange,
        io: IOContext,
    ) -> Batches:
        """Columns of the rows that pass `where` (over `tree.LOADED`), in their catalogue types.

        An `ordered` table's rows come in the same order every time.
        """

    def close(self) -> None: ...
