"""The adapter for a TAP service."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace

import pyarrow as pa
import pyarrow.compute as pc

from federation.catalogue import SiteFunction, Table
from federation.counts import format_count
from federation.errors import QueryError
from federation.io_context import IOContext
from federation.semantics import semantics_of
from federation.settings import SiteSettings
from federation.sites import loads, paging
from federation.sites.archive_failures import is_about_its_text
from federation.sites.archive_site import ArchiveSite, Page
from federation.sites.archive_statistics import PROBE_TIMEOUT
from federation.sites.http import HttpClient, HttpResponse
from federation.sites.protocol import RANGE_ROWS, Reflection
from federation.sites.tap import counting
from federation.sites.tap.capabilities import Capabilities
from federation.sites.tap.circles import with_circles
from federation.sites.tap.reflection import TapSchemaReader
from federation.sites.tap.service import TapClient
from federation.sites.tap.transfer import TapTransfer
from federation.sites.tap.writer import AdqlWriter, with_keys_selected
from federation.sql.tree import Query, Ref, Select, number, output_items, output_names
from federation.sql.verbatim import Verbatim
from federation.types import ColumnType, Kind
from federation.votable.annotations import ANNOTATIONS

#: Of a service with more tables, a table's columns are read when it is first named.
FEW_TABLES = 100

_STAR = re.compile(r"\*\s*(,|from\b)", re.IGNORECASE)
#: The rows that are listed to count a small table, by whether replies are compressed.
_LISTED_ROWS = {True: 100_001, False: 10_001}


class TapSite(ArchiveSite):
    #: Oracle, which stands behind some services, takes no longer list.
    key_batch = 1000
    counts_distinct = False

    def __init__(self, settings: SiteSettings) -> None:
        super().__init__(settings, HttpClient(settings))
        self.transfer = self._transfer = TapTransfer()
        self._service = TapClient(settings, self._client)
        #: The names of the columns of TAP_SCHEMA's tables.
        self._names: dict[str, list[str]] = {}
        #: Whether the service takes the circles that let it use its spatial index.
        self._circles = True

    def reflect(self, io: IOContext) -> Reflection:
        self.forget()
        self._service.known, self._names, self._circles = None, {}, True
        limits, site = self._service.capabilities(io).limits, self.settings.name
        try:
            listed = self._reader(io).listing()
        except QueryError as error:
            raise self._fault(f"does not give its catalogue ({error.message})") from None
        functions = tuple(SiteFunction(site, name) for name in self.settings.functions)
        if len(listed) > FEW_TABLES:
            return Reflection((), functions, tuple(listed), limits)
        tables = self.describe([each.table(site) for each in listed], io)
        return Reflection(tuple(tables), functions, limits=limits)

    def describe(self, tables: Sequence[Table], io: IOContext) -> list[Table]:
        try:
            return self._reader(io).describe(tables)
        except QueryError as error:
            raise self._fault(f"does not give its catalogue ({error.message})") from None

    def document(self, path: str, parameters: dict[str, str], io: IOContext) -> HttpResponse:
        return self._client.request("GET", self._client.at(path).update_query(parameters), io)

    def header(self, statement: Verbatim, io: IOContext) -> pa.Schema:
        with self.failures.guard(f"header {statement.sql}", any_numbers=True):
            empty = replace(statement, max_rows=0)
            return self._written_page(empty, io, PROBE_TIMEOUT).table.schema

    def probe(self, query: Query, io: IOContext) -> pa.Table:
        return self._own(query, io, PROBE_TIMEOUT).table

    def write(self, query: Query) -> str:
        return self._adql(with_circles(query) if self._circles else query)

    def _adql(self, query: Query) -> str:
        query, features = (
            with_keys_selected(query),
            (self._service.known or Capabilities()).features,
        )
        return AdqlWriter(query, features).statement(query)

    def _reader(self, io: IOContext) -> TapSchemaReader:
        def run(select: Select) -> pa.Table:
            return pa.Table.from_batches(list(self.run(select, io)))

        def names_in(table: str) -> list[str]:
            if table not in self._names:
                fields = self._service.ask(f"SELECT TOP 1 * FROM {table}", io).fields
                self._names[table] = [field.name.strip('"').lower() for field in fields]
            return self._names[table]

        return TapSchemaReader(self.settings, run, names_in)

    def _row_limit(self, io: IOContext) -> int:
        limit = self._service.row_limit(io)
        self._transfer.range_rows = min(RANGE_ROWS, limit)
        return limit

    def _page(self, query: Query, io: IOContext, timeout: float | None = None) -> Page:
        limit = self._row_limit(io)
        if isinstance(query, Select) and query.limit is None and paging.is_row_wise(query):
            # Some services cut a result that has no TOP, and do not say so.
            query = replace(query, limit=number(limit))
        circled = with_circles(query) if self._circles else query
        try:
            result = self._service.ask(self._adql(circled), io, timeout)
        except QueryError as error:
            if circled is query or not is_about_its_text(error):
                raise
            result = self._service.ask(self._adql(query), io, timeout)
            self._circles = False
        self._transfer.compressed = self._service.compresses
        names, table = output_names(query), result.table
        wanted = len(output_names(with_keys_selected(query)))
        if table is None or table.num_columns != wanted:
            raise self._fault(f"did not answer with the {format_count(wanted, 'column')} asked for")
        types = semantics_of(self.kind).type_of(query)
        columns = [_standard(*pair) for pair in zip(table.columns, types, strict=False)]
        return _page_of(pa.table(columns, names=names), result.overflow, limit)

    def _written_page(
        self, statement: Verbatim, io: IOContext, timeout: float | None = None
    ) -> Page:
        limit, most = self._row_limit(io), statement.max_rows
        result = self._service.ask(
            statement.sql, io, timeout, max_rows=most, uploads=statement.uploads
        )
        self._transfer.compressed = self._service.compresses
        table = result.table
        if table is None or not table.num_columns:
            raise self._fault("answered with no columns")
        if statement.query is not None:
            table = self._as_modelled(table, statement.sql, statement.query)
        first, *others = table.schema
        told = {**first.metadata, ANNOTATIONS: result.annotations.to_json()}
        table = pa.table(table.columns, pa.schema([first.with_metadata(told), *others]))
        return _page_of(table, result.overflow, limit)

    def _as_modelled(self, table: pa.Table, sql: str, query: Query) -> pa.Table:
        """In the order and the types that the cache would give."""
        items, theirs = output_items(query), [name.lower() for name in table.column_names]
        if _STAR.search(sql):
            # The order of a table's columns in TAP_SCHEMA need not be the one that `*` gives.
            ours = [item.name.lower() for item in items]
            if sorted(ours) == sorted(theirs):
                table, theirs = table.select(list(map(theirs.index, ours))), ours
            plain = (item.expr if isinstance(item.expr, Ref) else None for item in items)
            pairs = zip(plain, ours, theirs, strict=False)
            if not all(ref is None or a == b or ref.name.lower() in b for ref, a, b in pairs):
                theirs = []
        if len(theirs) != len(items):
            raise QueryError(f"site {self.settings.name} has other columns than it lists")
        types = semantics_of(self.kind).type_of(query)
        columns = [_standard(*pair) for pair in zip(table.columns, types, strict=True)]
        fields = (f.with_type(c.type) for f, c in zip(table.schema, columns, strict=True))
        return pa.table(columns, pa.schema(fields))

    def _count(self, query: Query, io: IOContext) -> int | None:
        if not (isinstance(query, Select) and paging.is_row_wise(query)):
            return None
        counting = Select(paging.items_of([paging.COUNT]), query.source, query.where)
        [(rows,)] = loads.rows_in(self._own(counting, io).table)
        rows = max(0, int(rows) - (int(query.offset.text) if query.offset else 0))
        return min(rows, int(query.limit.text)) if query.limit else int(rows)

    def _table_rows(self, ask: Callable[[Query], Page], table: Table, io: IOContext) -> int | None:
        most = min(self._row_limit(io), _LISTED_ROWS[self._service.compresses])
        return counting.table_rows(ask, table, most)

    def _cuts(
        self, table: Table, rows: int, step: int, io: IOContext
    ) -> list[tuple[int, loads.Bound]]:
        if len(table.key) > 1 or table.column(table.key[0]).type.kind is not Kind.INTEGER:
            return super()._cuts(table, rows, step, io)
        return counting.integer_cuts(lambda q: self._own(q, io, any_numbers=True), table, step)

    def _key_at(self, select: Select, key: Sequence[Ref], place: int, io: IOContext) -> loads.Bound:
        """With no sub-select in FROM, all keys up to that place have to be fetched."""
        keys = replace(select, items=paging.items_of(key), limit=number(place))
        last: Sequence[object] = [None]
        for page in self._pages(keys, key, place, io, any_numbers=True):
            place -= page.num_rows
            last = last if place else loads.rows_in(page.slice(page.num_rows - 1))[0]
        return self._bound(last)

    def _may_mistake_nulls(self, array: pa.ChunkedArray) -> bool:
        if array.type == pa.string():
            return bool(array.null_count or pc.any(pc.equal(array, "")).as_py())
        return bool(pa.types.is_floating(array.type) and array.null_count)


def _page_of(table: pa.Table, overflow: bool, limit: int) -> Page:
    """A service that cuts a result unmarked does so at a round number, or next to one."""
    rows = table.num_rows
    round = any(n % 500 == 0 or n.bit_count() == 1 for n in (rows - 1, rows, rows + 1))
    full = overflow or rows >= limit
    return Page(table, full or (round and rows >= 999), full)


def _standard(array: pa.ChunkedArray, type: ColumnType | None) -> pa.ChunkedArray:
    """Services differ in how wide a count or a sum is, and the cache must give just one answer."""
    if type is not None and type.kind in (Kind.INTEGER, Kind.BOOLEAN):
        with suppress(pa.ArrowInvalid):
            return array.cast(type.arrow) if pa.types.is_integer(array.type) else array
    return array
