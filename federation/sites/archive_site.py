"""What the adapters for TAP and SkyServer do alike: whole results out of limited replies.

A reply that may have been cut is never passed on until a count has shown it whole. One that is
not whole is fetched in pages by key where that is sound, and is otherwise an error.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import pyarrow as pa

from federation.catalogue import Column, Table, TableId, matching
from federation.errors import QueryError
from federation.io_context import IOContext
from federation.kinds import kind_of
from federation.settings import SiteSettings
from federation.sites import loads, paging, protocol
from federation.sites.archive_statistics import PROBE_TIMEOUT, measure
from federation.sites.http import HttpClient
from federation.sites.loads import rows_in
from federation.sites.protocol import Batches, KeyRange, TransferModel, UnloadableError
from federation.sql.tree import LOADED, Call, Expr, Query, Ref, Scan, Select, number, output_names
from federation.statistics import TableStatistics
from federation.types import empty_batch

_BATCH_ROWS = 65_536


class Page(NamedTuple):
    table: pa.Table
    #: Whether the archive may have left rows out.
    suspect: bool


class ArchiveSite(ABC):
    """The base of the adapters for HTTP archives, which limit the rows of a reply."""

    transfer: TransferModel

    def __init__(self, settings: SiteSettings, client: HttpClient) -> None:
        self.settings, self.kind = settings, kind_of(settings.url).name
        self._client, self._fault = client, client.fault
        #: The row counts that the archive's catalogue gives.
        self._sizes: dict[TableId, int] = {}

    def statistics(self, table: Table, columns: Sequence[Column], io: IOContext) -> TableStatistics:
        said = self.settings.tables
        named = (name for each in (table.id.name, table.name) for name in matching(each, said, str))
        size = next((said[name].rows for name in named), None) or self._sizes.get(table.id)
        return measure(lambda q: self._page(q, io, PROBE_TIMEOUT).table, table, columns, size)

    def version(self, io: IOContext) -> str:
        sql = self.settings.version_query
        rows = rows_in(self._verbatim(sql.strip().rstrip(";"), io)) if sql else []
        return "\n".join("\t".join(map(str, row)) for row in rows)

    def run(self, query: Query, io: IOContext) -> Batches:
        schema = None
        for table in self._result(query, io):
            table = table.rename_columns(list(output_names(query)))
            schema = schema or table.schema
            try:
                yield from _batches(table.cast(schema))
            except pa.ArrowException:
                raise self._fault("changed a column's type from one page to the next") from None

    def key_ranges(self, table: Table, io: IOContext) -> list[KeyRange]:
        select, key = Select((), Scan(table, LOADED)), paging.key_of(table, LOADED)
        if table.key and not key:
            raise loads.repeated_key(table)
        self._prove_key(table, select, io)
        rows, step = self._count(select, io), min(protocol.RANGE_ROWS, self._row_limit(io) - 1)
        cuts: list[tuple[int, loads.Bound]] = []
        for place in range(step, rows if key else 0, step):
            rest = paging.within(select, paging.compared(key, ">=", cuts[-1][1] if cuts else None))
            cuts.append((place, self._key_at(rest, key, step + 1, io)))
        return loads.ranges_between(cuts, rows)

    def load(
        self,
        table: Table,
        columns: Sequence[Column],
        where: Expr | None,
        keys: KeyRange,
        io: IOContext,
    ) -> Batches:
        key, values = paging.key_of(table, LOADED), list(map(loads.value_of, columns))
        if table.key and not key:
            raise loads.repeated_key(table)
        bounds = paging.compared(key, ">=", keys.low), paging.compared(key, "<", keys.high)
        select = paging.within(Select(paging.items_of(values), Scan(table, LOADED), where), *bounds)
        names = [column.name for column in columns]
        rows, present, doubted = 0, [0] * len(columns), set()
        pages = self._pages(select, key, keys.rows, io) if key else None
        for page in pages or [self._unkeyed(table, names, select, io)]:
            page = _as_catalogued(page, table, columns)
            rows += page.num_rows
            for n, array in enumerate(page.columns):
                present[n] += len(array) - array.null_count
                doubted |= {n} if self._may_mistake_nulls(array) else set()
            yield from _batches(page)
        unproved = keys == KeyRange() and loads.has_unproved_key(table)
        if unproved and len(key) > 1:
            self._prove_key(table, select, io)
        expected = {Call("count", (values[n],)): present[n] for n in sorted(doubted)}
        if unproved and len(key) == 1:
            expected[Call("count", key, distinct=True)] = rows
        if expected:
            self._check_counts(table, columns, select, {**expected, paging.COUNT: rows}, io)

    def close(self) -> None:
        self._client.close()

    def _result(self, query: Query, io: IOContext) -> Iterator[pa.Table]:
        page, most = self._page(query, io), getattr(query, "limit", None)
        got = page.table.num_rows
        if not page.suspect or (most is not None and got >= int(most.text)):
            yield page.table
            return
        total, key = self._count(query, io), paging.paging_key(query)
        if total == got:
            yield page.table
            return
        if not (key and isinstance(query, Select)):
            raise QueryError(
                f"the result has {total:,} rows and site {self.settings.name} returns {got:,} at "
                "once; narrow the query, or drop its ORDER BY and name its tables' keys in the "
                "settings, so that it can be fetched in pages",
                code="too_large",
            )
        for table in self._pages(query, key, total, io):
            total -= table.num_rows
            yield table
        if total:
            raise self._fault("gave pages that do not add up: a key repeats, or the rows changed")

    def _pages(
        self, select: Select, key: Sequence[Ref], rows: int | None, io: IOContext
    ) -> Iterator[pa.Table]:
        """In the order of the key, until the `rows` that are expected have come or none is left."""
        part = select = replace(select, order_by=paging.sorted_by(key))
        while True:
            table, suspect = self._page(part, io)
            yield table
            rows = None if rows is None else rows - table.num_rows
            if not suspect or rows == 0:
                return
            if not table.num_rows:
                raise self._fault("cut a reply before its first row")
            last = self._key_at(part, key, table.num_rows, io)
            part = paging.within(select, paging.compared(key, ">", last))
            if select.limit is not None and rows is not None:
                part = replace(part, limit=number(max(0, rows)))

    def _unkeyed(self, table: Table, names: list[str], select: Select, io: IOContext) -> pa.Table:
        """The rows of a table with no key, which must fit in one reply."""
        # Counting first costs far less than a reply that turns out to be cut.
        rows = self._count(select, io)
        if rows <= self._row_limit(io) and (page := self._page(select, io).table).num_rows == rows:
            return page
        limit = f"site {self.settings.name} returns in one reply"
        message = f"{table.id} has more rows than {limit}, and no key to page by; name one"
        raise UnloadableError(message, names)

    def _check_counts(
        self,
        table: Table,
        columns: Sequence[Column],
        select: Select,
        expected: dict[Call, int],
        io: IOContext,
    ) -> None:
        counting = replace(select, items=paging.items_of(list(expected)))
        [counts] = rows_in(self._page(counting, io).table)
        wrong = [
            call for call, count in zip(expected, counts, strict=True) if expected[call] != count
        ]
        if any(call.distinct for call in wrong):
            raise loads.repeated_key(table)
        if paging.COUNT in wrong:
            if loads.has_unproved_key(table):
                self._prove_key(table, select, io)
            raise self._fault(f"sent other rows of {table.id} than it counts")
        if names := [c.name for c in columns if Call("count", (loads.value_of(c),)) in wrong]:
            cause = "NaN or empty text that the archive's replies do not tell from NULL"
            raise UnloadableError(f"{table.id} holds {cause}", names)

    def _prove_key(self, table: Table, select: Select, io: IOContext) -> None:
        if loads.has_unproved_key(table):
            repeats = paging.repeats_of(select, paging.key_of(table, LOADED))
            if self._page(repeats, io).table.num_rows:
                raise loads.repeated_key(table)

    def _key_at(self, select: Select, key: Sequence[Ref], place: int, io: IOContext) -> loads.Bound:
        rows = rows_in(self._page(paging.key_at(select, key, place), io).table)
        bound = paging.bound_of(rows[0]) if rows else None
        if bound is None:
            raise self._fault("has no key at which to start the next page")
        return bound

    def _count(self, query: Query, io: IOContext) -> int:
        return int(self._page(paging.count_of(query), io).table.column(0)[0].as_py())

    def _may_mistake_nulls(self, array: pa.ChunkedArray) -> bool:
        """Whether some of these values could stand for NULL or for something else."""
        return False

    @abstractmethod
    def _row_limit(self, io: IOContext) -> int: ...

    @abstractmethod
    def _page(self, query: Query, io: IOContext, timeout: float | None = None) -> Page:
        """As much of a result as the archive gives at once. May raise `ReadTimeoutError`."""

    @abstractmethod
    def _verbatim(self, sql: str, io: IOContext) -> pa.Table: ...


def _batches(table: pa.Table) -> list[pa.RecordBatch]:
    batches = table.combine_chunks().to_batches(_BATCH_ROWS)
    return batches or [empty_batch(table.schema)]


def _as_catalogued(page: pa.Table, table: Table, columns: Sequence[Column]) -> pa.Table:
    pairs = zip(columns, page.columns, strict=True)
    if odd := [column.name for column, array in pairs if array.type != column.type.arrow]:
        raise UnloadableError(f"{table.id} is sent in other types than its catalogue gives", odd)
    return pa.table(page.columns, loads.schema_of(columns))
