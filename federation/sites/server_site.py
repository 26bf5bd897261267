"""What the adapters for PostgreSQL and MariaDB do alike."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Generator, Sequence
from typing import Any

import pyarrow as pa

from federation.catalogue import Column, Table
from federation.errors import QueryError
from federation.settings import SiteSettings
from federation.sites import loads, protocol
from federation.sites.protocol import KeyRange, UnloadableError, Wire
from federation.sites.server import BATCH_VALUES, Server, UnfitValueError, rows_in
from federation.sql.tree import Expr, Query, output_names
from federation.sql.writer import Writer
from federation.trips import Trip


class ServerSite(ABC):
    key_batch = 10_000

    def __init__(self, settings: SiteSettings, server: Server, writer: Writer, wire: Wire) -> None:
        self.settings = settings
        self.wire = wire
        self._server = server
        self._writer = writer

    def version(self, trip: Trip) -> str:
        sql = self.settings.version_query
        rows = self._rows(sql.strip().rstrip(";"), trip) if sql else []
        return "\n".join("\t".join(map(str, row)) for row in rows)

    def write(self, query: Query) -> str:
        return self._writer.statement(query)

    def run(self, query: Query, trip: Trip) -> Generator[pa.RecordBatch, None, None]:
        names = list(output_names(query))
        batches = self._results(self.write(query), trip, max(1, BATCH_VALUES // len(names)))
        try:
            for batch in batches:
                yield batch.rename_columns(names)
        except UnfitValueError as error:
            raise QueryError(
                f"site {self.settings.name} answered with {error} in column {error.index + 1}, "
                "which its type cannot carry; cast that column to text"
            ) from None
        finally:
            batches.close()

    def key_ranges(self, table: Table, trip: Trip) -> list[KeyRange]:
        self._prove_key(table, [], trip)
        [(rows,)] = self._rows(f"SELECT count(*) {loads.rows_of(self._writer, table)}", trip)
        several = table.ordered and rows > protocol.RANGE_ROWS
        return loads.ranges_between(self._cuts(table, trip) if several else [], rows)

    def load(
        self,
        table: Table,
        columns: Sequence[Column],
        where: Expr | None,
        keys: KeyRange,
        trip: Trip,
    ) -> Generator[pa.RecordBatch, None, None]:
        conditions = [] if where is None else [self._writer.condition(where)]
        if keys == KeyRange():
            self._prove_key(table, conditions, trip)
        for op, bound in ((">=", keys.low), ("<", keys.high)):
            if bound:
                conditions.append(self._compare(table, op, bound))
        source = loads.rows_of(self._writer, table, conditions)
        try:
            yield from self._load(table, columns, source, keys.rows, trip)
        except UnfitValueError as error:
            name = columns[error.index].name
            raise UnloadableError(f"{table.id} holds {error} in {name}", [name]) from None

    def close(self) -> None:
        self._server.close()

    def _results(
        self, sql: str, trip: Trip, batch_rows: int
    ) -> Generator[pa.RecordBatch, None, None]:
        return self._server.stream(sql, trip, batch_rows)

    def _rows(self, sql: str, trip: Trip) -> list[tuple[Any, ...]]:
        return rows_in(self._results(sql, trip, BATCH_VALUES))

    def _prove_key(self, table: Table, conditions: list[str], trip: Trip) -> None:
        if loads.has_unproved_key(table):
            repeats = loads.repeats_sql(self._writer, table, conditions)
            if self._rows(repeats, trip):
                raise loads.repeated_key(table)

    @abstractmethod
    def _cuts(self, table: Table, trip: Trip) -> list[tuple[int, loads.Bound]]:
        """The place and key of the first row of each range but the first."""

    @abstractmethod
    def _compare(self, table: Table, op: str, bound: loads.Bound) -> str:
        """The condition that the key is `>=` or `<` a bound."""

    @abstractmethod
    def _load(
        self, table: Table, columns: Sequence[Column], source: str, rows: int | None, trip: Trip
    ) -> Generator[pa.RecordBatch, None, None]:
        """Columns of the rows that the FROM and WHERE clauses in `source` give."""
