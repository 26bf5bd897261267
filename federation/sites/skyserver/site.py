"""The adapter for SkyServer."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial

import pyarrow as pa

from federation.errors import QueryError
from federation.io_context import IOContext
from federation.settings import SiteSettings
from federation.sites import paging
from federation.sites.archive_site import ArchiveSite, Page
from federation.sites.http import HttpClient
from federation.sites.protocol import Reflection
from federation.sites.skyserver.checker import OPTIONS, POSITIONS
from federation.sites.skyserver.reflection import reflect
from federation.sites.skyserver.search import STATEMENT_LENGTH, Row, SqlSearchClient
from federation.sites.skyserver.transfer import SkyServerTransfer
from federation.sites.skyserver.values import as_printed, decoded, exact_statement, types_of
from federation.sites.skyserver.writer import FILTERED
from federation.sql.tree import Literal, Op, Query, Select, number, output_names
from federation.sql.verbatim import Verbatim
from federation.sql.walk import conjunction, conjuncts, find
from federation.types import Kind

#: SkyServer's limits are all multiples of this, and it does not say when it applies one.
_ROUND = 500
QUERIES_PER_MINUTE = 60
#: In the metadata of a column whose values are not quite those that SkyServer holds.
_ROUNDED = {b"rounded": b"yes"}
_EXACT = (Kind.INTEGER, Kind.DECIMAL, Kind.BOOLEAN, Kind.BINARY)


class SkyServerSite(ArchiveSite):
    #: So many ids of 20 digits take half a statement.
    key_batch = 200

    def __init__(self, settings: SiteSettings) -> None:
        super().__init__(settings, HttpClient(settings, QUERIES_PER_MINUTE))
        self.transfer = self._transfer = SkyServerTransfer()
        self._search = SqlSearchClient(settings, self._client)

    def reflect(self, io: IOContext) -> Reflection:
        self.forget()
        try:
            return reflect(self.settings, partial(self._listing, io))
        except QueryError as error:
            raise self._fault(f"does not give its catalogue ({error.message})") from None

    def write(self, query: Query) -> str:
        return exact_statement(query, self._search.row_limit)

    def _listing(self, io: IOContext, sql: str, order: str) -> list[Row]:
        """All rows of a query of the catalogue, in order."""
        rows: list[Row] = []
        while True:
            rest = f"(SELECT {sql} ORDER BY {order} OFFSET {len(rows)} ROWS) s ORDER BY {order}"
            page = self._search.ask(partial("SELECT TOP {1} * FROM {0}".format, rest), io)
            rows += page
            if not self._may_be_cut(len(page)):
                return rows

    def _row_limit(self, io: IOContext) -> int:
        return self._search.row_limit

    def _may_be_cut(self, rows: int) -> bool:
        return rows >= self._search.row_limit or (rows > 0 and rows % _ROUND == 0)

    def _result(self, query: Query, io: IOContext) -> Iterator[pa.Table]:
        for part in self._by_keys(query):
            yield from super()._result(part, io)

    def _by_keys(self, query: Query) -> list[Query]:
        """The query, or several with parts of its IN list if that is too long for one statement."""
        if not (isinstance(query, Select) and paging.is_row_wise(query)):
            return [query]
        if query.order_by or query.limit or query.offset:
            return [query]
        if len(self.write(replace(query, items=query.items[:1]))) < STATEMENT_LENGTH * 3 // 4:
            return [query]
        tests = conjuncts(query.where)
        for place, test in enumerate(tests):
            if isinstance(test, Op) and test.op == "in" and (keys := _distinct_keys(test)):
                halves = (keys[: len(keys) // 2], keys[len(keys) // 2 :])
                wheres = (
                    conjunction(
                        [*tests[:place], Op("in", (test.args[0], *half)), *tests[place + 1 :]]
                    )
                    for half in halves
                )
                return [part for w in wheres for part in self._by_keys(replace(query, where=w))]
        return [query]

    def _page(self, query: Query, io: IOContext, timeout: float | None = None) -> Page:
        too_long = timeout is None and len(self.write(query)) > STATEMENT_LENGTH
        if too_long and isinstance(query, Select) and paging.identity(query):
            return self._by_columns(query, io)
        table = self._table(query, self._search.ask(partial(exact_statement, query), io, timeout))
        return Page(table, self._may_be_cut(table.num_rows))

    def _by_columns(self, select: Select, io: IOContext) -> Page:
        """A wide result, a few columns at a time, lined up by the rows' keys."""
        key = paging.identity(select)
        # One row more shows whether the last row's key is its own.
        limit = select.limit and number(int(select.limit.text) + 1)
        order = select.order_by + paging.sorted_by(key)
        rest, tables = select.items, []
        while rest:
            count = len(rest)
            while True:
                items = paging.items_of([*key, *(item.expr for item in rest[:count])])
                part = replace(select, items=items, order_by=order, limit=limit)
                if count == 1 or len(self.write(part)) <= STATEMENT_LENGTH:
                    break
                count = count * 4 // 5
            tables.append(self._table(part, self._search.ask(partial(exact_statement, part), io)))
            rest = rest[count:]
        first, *others = (table.select(range(len(key))) for table in tables)
        unique = first.group_by(first.column_names).aggregate([]).num_rows == first.num_rows
        if not (unique and all(map(first.equals, others))):
            raise QueryError(
                f"the columns are too many for one statement at site {self.settings.name}, and "
                "cannot be fetched apart, since the rows' key repeats; select fewer",
                code="too_large",
            )
        columns = [column for table in tables for column in table.columns[len(key) :]]
        fields = [field for table in tables for field in list(table.schema)[len(key) :]]
        named = (f.with_name(item.name) for f, item in zip(fields, select.items, strict=True))
        table = pa.table(columns, pa.schema(named))
        most = int(select.limit.text) if select.limit else None
        return Page(table.slice(0, most), self._may_be_cut(first.num_rows))

    def _table(self, query: Query, rows: list[Row]) -> pa.Table:
        self._transfer.compressed = self._search.compresses
        names, types = output_names(query), types_of(query)
        try:
            columns = list(zip(*rows, strict=True)) or [()] * len(names)
            arrays = [decoded(*pair) for pair in zip(columns, types, strict=True)]
        except ValueError as error:
            raise self._fault(f"sent values other than were asked for: {error}") from None
        fields = (
            pa.field(name, array.type) if type is None else type.field(name)
            for name, type, array in zip(names, types, arrays, strict=True)
        )
        return pa.table(arrays, pa.schema(fields))

    def _as_written(self, statement: Verbatim, io: IOContext) -> Iterator[pa.Table]:
        query = statement.query
        if query is not None:
            # The cache would not evaluate the text that SkyServer's filter makes of such constants.
            texts = (each.text for each in find(query, Literal) if each.kind == "text")
            unfit = len(statement.sql) > STATEMENT_LENGTH or any(map(FILTERED.search, texts))
            if unfit or statement.max_rows is not None:
                return self._result(query, io)
        return super()._as_written(statement, io)

    def _written_page(self, statement: Verbatim, io: IOContext) -> Page:
        cross_id = _cross_id_form(statement.uploads) if statement.uploads else None
        search = partial(self._search.search, lambda _: statement.sql, io, cross_id=cross_id)
        (names, rows), query = search(), statement.query
        self._transfer.compressed = self._search.compresses
        names = names or (list(output_names(query)) if query else search(format="csv").names)
        types = types_of(query) if query else [None] * len(names)
        try:
            columns = list(zip(*rows, strict=True)) or [()] * len(names)
            arrays = [as_printed(*pair) for pair in zip(columns, types, strict=True)]
        except (ValueError, OverflowError) as error:
            message = f"site {self.settings.name} printed a value that cannot be read: {error}"
            raise QueryError(message) from None
        fields = [
            type.field(name)
            if type and type.kind in _EXACT
            else pa.field(name, array.type, metadata=_ROUNDED)
            for name, type, array in zip(names, types, arrays, strict=True)
        ]
        full = len(rows) >= self._search.row_limit
        return Page(pa.table(arrays, pa.schema(fields)), self._may_be_cut(len(rows)), full)


def _cross_id_form(uploads: Mapping[str, pa.Table]) -> dict[str, str | bytes]:
    """The positions are lines of text, and the options one row."""
    lines = "\n".join(map(str, uploads[POSITIONS].column(0).to_pylist()))
    options = {name: str(values[0]) for name, values in uploads[OPTIONS].to_pydict().items()}
    return {**options, "upload": lines.encode()}


def _distinct_keys(test: Op) -> list[Literal]:
    """The constants of a long IN list, of which no row equals two."""
    keys: dict[object, Literal] = {}
    for choice in test.args[1:]:
        if not isinstance(choice, Literal) or choice.kind not in ("integer", "text"):
            return []
        if not choice.text.isascii():
            return []
        whole = choice.kind == "integer"
        keys[int(choice.text) if whole else choice.text.lower().rstrip(" ")] = choice
    return list(keys.values()) if len(keys) > 10 else []
