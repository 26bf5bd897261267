"""What the adapters for PostgreSQL and MariaDB do alike."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from contextlib import closing
from typing import Any

from federation.catalogue import Column, Table
from federation.errors import QueryError
from federation.io_context import IOContext
from federation.kinds import kind_of
from federation.settings import SiteSettings
from federation.sites import loads, protocol
from federation.sites.protocol import Batches, KeyRange, TransferModel, UnloadableError
from federation.sites.server import BATCH_VALUES, ServerClient, UnfitValueError
from federation.sql.site_forms import routines_in
from federation.sql.tree import Expr, Query, output_names
from federation.sql.verbatim import Routine, Verbatim
from federation.sql.writer import Writer

#: The columns that a result is taken to have where the planner cannot tell.
_ASSUMED_COLUMNS = 16


def rows_in_batch(query: Query | None) -> int:
    return max(1, BATCH_VALUES // (len(output_names(query)) if query else _ASSUMED_COLUMNS))


class ServerSite(ABC):
    """The base of the adapters for database servers."""

    key_batch = 10_000
    #: A query whose first value changes with the schema.
    schema_digest: str

    def __init__(
        self, settings: SiteSettings, server: ServerClient, writer: Writer, transfer: TransferModel
    ) -> None:
        self.settings, self.kind = settings, kind_of(settings.url).name
        self.transfer = transfer
        self._server = server
        self._writer = writer
        #: That value, as it was before the last reflection.
        self._reflected: tuple[object] | None = None

    def has_changed(self, io: IOContext) -> bool:
        return self._server.rows(self.schema_digest, io)[0][:1] != self._reflected

    def version(self, io: IOContext) -> str:
        sql = self.settings.version_query
        rows = self._rows(sql.strip().rstrip(";"), io) if sql else []
        return "\n".join("\t".join(map(str, row)) for row in rows)

    def write(self, query: Query) -> str:
        return self._writer.statement(query)

    def run(self, query: Query | Verbatim, io: IOContext) -> Batches:
        if isinstance(query, Verbatim):
            batches = self._as_written(query, io)
        else:
            batches = self._rewritten(query, io)
        try:
            yield from batches
        except UnfitValueError as error:
            raise QueryError(
                f"site {self.settings.name} answered with {error} in column {error.index + 1}, "
                "which its type cannot carry; cast that column to text"
            ) from None
        finally:
            batches.close()

    def key_ranges(self, table: Table, io: IOContext) -> list[KeyRange]:
        loads.prove_key(self._writer, table, [], lambda sql: self._rows(sql, io))
        [(rows,)] = self._rows(f"SELECT count(*) {loads.rows_of(self._writer, table)}", io)
        several = table.ordered and rows > protocol.RANGE_ROWS
        return loads.ranges_between(self._cuts(table, io) if several else [], rows)

    def load(
        self,
        table: Table,
        columns: Sequence[Column],
        where: Expr | None,
        keys: KeyRange,
        io: IOContext,
    ) -> Batches:
        conditions = [] if where is None else [self._writer.condition(where)]
        if keys == KeyRange():
            loads.prove_key(self._writer, table, conditions, lambda sql: self._rows(sql, io))
        for op, bound in ((">=", keys.low), ("<", keys.high)):
            if bound:
                conditions.append(self._compare(table, op, bound))
        source = loads.rows_of(self._writer, table, conditions)
        try:
            yield from self._load(table, columns, source, keys.rows, io)
        except UnfitValueError as error:
            name = columns[error.index].name
            raise UnloadableError(f"{table.id} holds {error} in {name}", [name]) from None

    def close(self) -> None:
        self._server.close()

    def _rewritten(self, query: Query, io: IOContext) -> Batches:
        names = list(output_names(query))
        self._vet(list(routines_in(query)), io)
        with closing(self._results(self.write(query), io, rows_in_batch(query))) as batches:
            for batch in batches:
                yield batch.rename_columns(names)

    def _results(self, sql: str, io: IOContext, batch_rows: int) -> Batches:
        return self._server.stream(sql, io, batch_rows)

    def _rows(self, sql: str, io: IOContext) -> list[tuple[Any, ...]]:
        return [row for each in self._results(sql, io, BATCH_VALUES) for row in loads.rows_in(each)]

    @abstractmethod
    def _vet(self, routines: Collection[Routine], io: IOContext) -> None:
        """Raise `QueryError` unless all of these are harmless."""

    @abstractmethod
    def _as_written(self, statement: Verbatim, io: IOContext) -> Batches: ...

    @abstractmethod
    def _cuts(self, table: Table, io: IOContext) -> list[tuple[int, loads.Bound]]:
        """The place and key of the first row of each range but the first."""

    @abstractmethod
    def _compare(self, table: Table, op: str, bound: loads.Bound) -> str:
        """The condition that the key is `>=` or `<` a bound."""

    @abstractmethod
    def _load(
        self, table: Table, columns: Sequence[Column], source: str, rows: int | None, io: IOContext
    ) -> Batches:
        """Columns of the rows that the FROM and WHERE clauses in `source` give."""
