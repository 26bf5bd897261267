"""What the adapters for TAP and SkyServer do alike: whole results out of limited replies.

A reply that may have been cut is never passed on until a count has shown it whole. One that is
not whole is fetched in pages by key where that is sound, and is otherwise an error.
"""

from __future__ import annotations

import re
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import pyarrow as pa
from cachetools import TTLCache

from federation.catalogue import Column, Table, TableId, matching
from federation.errors import QueryError
from federation.io_context import IOContext
from federation.kinds import kind_of
from federation.settings import SiteSettings
from federation.sites import loads, paging, protocol
from federation.sites.archive_failures import FailureLog
from federation.sites.archive_statistics import PROBE_TIMEOUT, measure
from federation.sites.http import HttpClient
from federation.sites.loads import rows_in
from federation.sites.protocol import Batches, KeyRange, TransferModel, UnloadableError
from federation.sites.samples import COUNT_ROWS
from federation.sql.tree import (
    LOADED,
    Call,
    Expr,
    Op,
    Query,
    Ref,
    Scan,
    Select,
    number,
    output_names,
)
from federation.sql.verbatim import Verbatim
from federation.sql.walk import find
from federation.sql.writer import position_of
from federation.statistics import TableStatistics
from federation.types import empty_batch

_BATCH_ROWS = 65_536
#: A table of more rows is never fetched whole for a join.
_MOST_JOINED_ROWS = 10_000_000


class CutShortError(QueryError):
    """Follows the rows of a result that the archive has cut, and that cannot be had in pages."""

    code = "too_large"


class Page(NamedTuple):
    table: pa.Table
    #: Whether the archive may have left rows out.
    suspect: bool
    #: Whether it says so, or has sent as many as it ever does.
    full: bool = False


class ArchiveSite(ABC):
    """The base of the adapters for HTTP archives, which limit the rows of a reply."""

    transfer: TransferModel
    #: Whether the archive has COUNT(DISTINCT).
    counts_distinct = True

    def __init__(self, settings: SiteSettings, client: HttpClient) -> None:
        self.settings, self.kind = settings, kind_of(settings.url).name
        self._client, self._fault = client, client.fault
        self.failures = FailureLog(settings.ttl)
        self._counted: TTLCache[TableId, int | None] = TTLCache(10_000, settings.ttl or 86400.0)
        self._lock = threading.Lock()

    def statistics(self, table: Table, columns: Sequence[Column], io: IOContext) -> TableStatistics:
        def ask(query: Query) -> Page:
            # After one probe of a table has timed out, no query waits for another.
            with self.failures.guard(f"probe {table.id}", rejections=False):
                return self._own(query, io, PROBE_TIMEOUT, any_numbers=True)

        def count() -> int | None:
            with self._lock:
                known = table.id in self._counted
            if (rows := self._size(table)) is None and not known:
                rows = self._table_rows(ask, table, io)
                with self._lock:
                    self._counted[table.id] = rows
            return rows

        distinct = self.counts_distinct
        return measure(lambda q: ask(q).table, table, columns, count, counts_distinct=distinct)

    def version(self, io: IOContext) -> str:
        sql = self.settings.version_query
        rows = (
            rows_in(self._written_page(Verbatim(sql.strip().rstrip(";"), ()), io).table)
            if sql
            else []
        )
        return "\n".join("\t".join(map(str, row)) for row in rows)

    def run(self, query: Query | Verbatim, io: IOContext) -> Batches:
        if isinstance(query, Verbatim):
            tables = self._as_written(query, io)
        else:
            self._refuse_whole_table(query, io)
            names = list(output_names(query))
            tables = (table.rename_columns(names) for table in self._result(query, io))
        schema = None
        for table in tables:
            schema = schema or table.schema
            yield from _batches(self._in_schema(table, schema))

    def key_ranges(self, table: Table, io: IOContext) -> list[KeyRange]:
        select, key = Select((), Scan(table, LOADED)), paging.key_of(table, LOADED)
        if table.key and not key:
            raise loads.repeated_key(table)
        self._prove_key(table, select, io)
        rows, step = self._rows(select, io), min(protocol.RANGE_ROWS, self._row_limit(io) - 1)
        cuts = self._cuts(table, rows, step, io) if key and rows > step else []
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
        self._refuse_scan(table, names, where)
        expected = self._rows(select, io) if keys.rows is None or not key else keys.rows
        rows, present, doubted, seen = 0, [0] * len(columns), set(), list[pa.Table]()
        unproved = keys == KeyRange() and loads.has_unproved_key(table) and expected > 0
        if unproved and not set(table.key) <= set(names):
            self._prove_key(table, select, io)
            unproved = False
        pages = self._pages(select, key, expected, io, any_numbers=True) if key else None
        for page in pages or [self._unkeyed(table, names, select, expected, io)]:
            page = _as_catalogued(page, table, columns)
            rows += page.num_rows
            seen += [page.select(list(table.key))] if unproved else []
            for n, array in enumerate(page.columns):
                present[n] += len(array) - array.null_count
                doubted |= {n} if self._may_mistake_nulls(array) else set()
            yield from _batches(page)
        if seen and not _is_key(pa.concat_tables(seen)):
            raise loads.repeated_key(table)
        if rows != expected:
            self._prove_key(table, select, io)
            raise self._fault(f"sent {rows:,} rows of {table.id}, where it counted {expected:,}")
        if doubted:
            counts = {columns[n]: present[n] for n in sorted(doubted)}
            self._check_nulls(table, select, counts, io)

    def forget(self) -> None:
        """The archive may have changed, so what failed or was counted is asked for again."""
        self.failures.clear()
        with self._lock:
            self._counted.clear()

    def close(self) -> None:
        self._client.close()

    def _size(self, table: Table) -> int | None:
        """Its rows, as the settings, the archive's catalogue or an earlier count give them."""
        said = self.settings.tables
        named = (name for each in (table.id.name, table.name) for name in matching(each, said, str))
        with self._lock:
            counted = self._counted.get(table.id)
        return next((said[name].rows for name in named), None) or table.rows or counted

    def _refuse_whole_table(self, query: Query, io: IOContext) -> None:
        if not (isinstance(query, Select) and isinstance(query.source, Scan)):
            return
        table, rows = query.source.table, self._size(query.source.table) or 0
        unbounded = query.where is None and query.limit is None and paging.is_row_wise(query)
        many = bool(io.unnarrowed) and (io.expected_rows or 0) > _MOST_JOINED_ROWS
        if rows > _MOST_JOINED_ROWS and (unbounded or (many and not _may_use_index(query, table))):
            cause = f", since {io.unnarrowed}" if io.unnarrowed else ""
            raise QueryError(
                f"the query needs all {rows:,} rows of {table.id} to be read{cause}; narrow that "
                "table, or join it by key, or within a small radius of at most 10,000 positions",
                code="too_large",
            )

    def _refuse_scan(self, table: Table, names: list[str], where: Expr | None) -> None:
        """No index finds the rows that have no valid position."""
        if where is None or not any(test.op == "is null" for test in find(where, Op)):
            return
        for scanned in (table, *(scan.table for scan in find(where, Scan))):
            if scanned.sky and (self._size(scanned) or 0) > COUNT_ROWS:
                cause = f"{scanned.id} is too large to be searched for positions out of range"
                if scanned.sky_declared:
                    raise QueryError(cause, code="too_large")
                raise UnloadableError(f"{cause}; vouch for them with `sky` in the settings", names)

    def _own(
        self,
        query: Query,
        io: IOContext,
        timeout: float | None = None,
        *,
        any_numbers: bool = False,
    ) -> Page:
        """A page of one of the mediator's own statements, unless that has failed before."""
        with self.failures.guard(self.write(query), any_numbers=any_numbers):
            return self._page(query, io, timeout)

    def _in_schema(self, table: pa.Table, schema: pa.Schema) -> pa.Table:
        try:
            columns = [c.cast(type) for c, type in zip(table.columns, schema.types, strict=True)]
        except pa.ArrowException:
            raise self._fault("changed a column's type from one page to the next") from None
        return pa.table(columns, schema)

    def _as_written(self, statement: Verbatim, io: IOContext) -> Iterator[pa.Table]:
        page, most = self._written_page(statement, io), statement.max_rows
        got = page.table.num_rows
        if most is not None and got >= most:
            yield page.table.slice(0, most)
        elif statement.query is not None:
            for table in self._completed(statement.query, page, io):
                yield self._in_schema(table, page.table.schema)
        else:
            yield page.table
            if page.full and not re.search(rf"\btop\W+{got}\b", statement.sql, re.IGNORECASE):
                cause = f"site {self.settings.name} has cut the result at {got:,} rows"
                raise CutShortError(f"{cause}; narrow the query")

    def _result(self, query: Query, io: IOContext) -> Iterator[pa.Table]:
        return self._completed(query, self._own(query, io), io)

    def _completed(self, query: Query, page: Page, io: IOContext) -> Iterator[pa.Table]:
        """The whole result, of which `page` is the archive's first reply."""
        got, most = page.table.num_rows, getattr(query, "limit", None)
        if not page.suspect or (most is not None and got >= int(most.text)):
            yield page.table
            return
        total, key = self._count(query, io), paging.paging_key(query)
        if total == got or (total is None and not page.full):
            yield page.table
            return
        if not (key and total is not None and isinstance(query, Select)):
            size = "more rows" if total is None else f"{total:,} rows"
            raise QueryError(
                f"the result has {size} and site {self.settings.name} returns {got:,} at "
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
        self,
        select: Select,
        key: Sequence[Ref],
        rows: int,
        io: IOContext,
        any_numbers: bool = False,
    ) -> Iterator[pa.Table]:
        """In the order of the key, until the `rows` that were counted have come or none is left."""
        part = select = replace(select, order_by=paging.sorted_by(key))
        places = [position_of(each, select) for each in key]
        while True:
            table = self._own(part, io, any_numbers=any_numbers).table
            yield table
            rows -= table.num_rows
            if rows <= 0 or not table.num_rows:
                return
            if all(places):
                last = self._bound([table[place - 1][-1].as_py() for place in places if place])
            else:
                last = self._key_at(part, key, table.num_rows, io)
            part = paging.within(select, paging.compared(key, ">", last))
            if select.limit is not None:
                part = replace(part, limit=number(rows))

    def _cuts(
        self, table: Table, rows: int, step: int, io: IOContext
    ) -> list[tuple[int, loads.Bound]]:
        """The place and key of each range's first row, but for the first range."""
        select, key = Select((), Scan(table, LOADED)), paging.key_of(table, LOADED)
        cuts: list[tuple[int, loads.Bound]] = []
        for place in range(step, rows, step):
            rest = paging.within(select, paging.compared(key, ">=", cuts[-1][1] if cuts else None))
            cuts.append((place, self._key_at(rest, key, step + 1, io)))
        return cuts

    def _unkeyed(
        self, table: Table, names: list[str], select: Select, rows: int, io: IOContext
    ) -> pa.Table:
        """The rows of a table with no key, which must fit in one reply."""
        if rows <= self._row_limit(io):
            page = self._own(select, io, any_numbers=True).table
            if page.num_rows == rows:
                return page
        limit = f"site {self.settings.name} returns in one reply"
        message = f"{table.id} has more rows than {limit}, and no key to page by; name one"
        raise UnloadableError(message, names)

    def _check_nulls(
        self, table: Table, select: Select, present: dict[Column, int], io: IOContext
    ) -> None:
        calls = [Call("count", (loads.value_of(column),)) for column in present]
        counting = replace(select, items=paging.items_of(calls))
        [counts] = rows_in(self._own(counting, io, any_numbers=True).table)
        if names := [c.name for c, n in zip(present, counts, strict=True) if present[c] != n]:
            cause = "NaN or empty text that the archive's replies do not tell from NULL"
            raise UnloadableError(f"{table.id} holds {cause}", names)

    def _prove_key(self, table: Table, select: Select, io: IOContext) -> None:
        if loads.has_unproved_key(table):
            repeats = paging.repeats_of(select, paging.key_of(table, LOADED))
            if self._own(repeats, io, any_numbers=True).table.num_rows:
                raise loads.repeated_key(table)

    def _key_at(self, select: Select, key: Sequence[Ref], place: int, io: IOContext) -> loads.Bound:
        """The key of the row at this place, counted from 1."""
        rows = rows_in(self._own(paging.key_at(select, key, place), io).table)
        return self._bound(rows[0] if rows else [None])

    def _bound(self, key: Sequence[object]) -> loads.Bound:
        if (bound := paging.bound_of(key)) is None:
            raise self._fault("has no key at which to start the next page")
        return bound

    def _rows(self, select: Select, io: IOContext) -> int:
        """How many rows pass its WHERE."""
        counting = Select(paging.items_of([paging.COUNT]), select.source, select.where)
        return int(self._own(counting, io, any_numbers=True).table.column(0)[0].as_py())

    def _count(self, query: Query, io: IOContext) -> int | None:
        """None where the archive has no way to count such a result."""
        return int(self._own(paging.count_of(query), io).table.column(0)[0].as_py())

    def _table_rows(self, ask: Callable[[Query], Page], table: Table, io: IOContext) -> int | None:
        """For a table whose size nobody has given."""
        whole = Select((), Scan(table, LOADED))
        head = replace(whole, limit=number(COUNT_ROWS + 1))
        [(rows,)] = rows_in(ask(paging.count_of(head)).table)
        return int(rows if rows <= COUNT_ROWS else rows_in(ask(paging.count_of(whole)).table)[0][0])

    def _may_mistake_nulls(self, array: pa.ChunkedArray) -> bool:
        """Whether some of these values could stand for NULL or for something else."""
        return False

    @abstractmethod
    def _row_limit(self, io: IOContext) -> int: ...

    @abstractmethod
    def _page(self, query: Query, io: IOContext, timeout: float | None = None) -> Page:
        """As much of a result as the archive gives at once. May raise `ReadTimeoutError`."""

    @abstractmethod
    def _written_page(self, statement: Verbatim, io: IOContext) -> Page:
        """The same of a statement as it was written, with the archive's names."""

    @abstractmethod
    def write(self, query: Query) -> str: ...


def _may_use_index(select: Select, table: Table) -> bool:
    """Whether its WHERE tests the table's key or a position."""
    if select.where is None:
        return False
    indexed = {*table.key, *(table.sky or ())}
    cone = any(call.name == "sky_distance" for call in find(select.where, Call))
    return cone or any(ref.name in indexed for ref in find(select.where, Ref))


def _is_key(keys: pa.Table) -> bool:
    unique = keys.group_by(keys.column_names).aggregate([]).num_rows == keys.num_rows
    return unique and not any(column.null_count for column in keys.columns)


def _batches(table: pa.Table) -> list[pa.RecordBatch]:
    batches = table.combine_chunks().to_batches(_BATCH_ROWS)
    return batches or [empty_batch(table.schema)]


def _as_catalogued(page: pa.Table, table: Table, columns: Sequence[Column]) -> pa.Table:
    pairs = zip(columns, page.columns, strict=True)
    if odd := [column.name for column, array in pairs if array.type != column.type.arrow]:
        raise UnloadableError(f"{table.id} is sent in other types than its catalogue gives", odd)
    return pa.table(page.columns, loads.schema_of(columns))
