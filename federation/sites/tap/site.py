"""The adapter for a TAP service."""

from __future__ import annotations

from contextlib import suppress

import pyarrow as pa
import pyarrow.compute as pc

from federation.counts import format_count
from federation.errors import QueryError
from federation.io_context import IOContext
from federation.semantics import semantics_of
from federation.settings import SiteSettings
from federation.sites.archive_site import ArchiveSite, Page
from federation.sites.http import HttpClient
from federation.sites.protocol import RANGE_ROWS, Reflection
from federation.sites.tap.capabilities import Capabilities
from federation.sites.tap.reflection import Row, reflect, schema_spellings
from federation.sites.tap.service import TapClient
from federation.sites.tap.transfer import TapTransfer
from federation.sites.tap.writer import AdqlWriter
from federation.sql.tree import Query, Select, output_names
from federation.types import ColumnType, Kind


class TapSite(ArchiveSite):
    #: Oracle, which stands behind some services, takes no longer list.
    key_batch = 1000

    def __init__(self, settings: SiteSettings) -> None:
        super().__init__(settings, HttpClient(settings))
        self.transfer = self._transfer = TapTransfer()
        self._service = TapClient(settings, self._client)
        self._spellings = schema_spellings(settings.name)

    def reflect(self, io: IOContext) -> Reflection:
        def rows_of(select: Select) -> list[Row]:
            return [row for batch in self.run(select, io) for row in batch.to_pylist()]

        def names_in(table: str) -> list[str]:
            names = self._verbatim(f"SELECT TOP 1 * FROM {table}", io).column_names
            return [name.strip('"').lower() for name in names]

        self._service.known = None
        self._transfer.range_rows = min(RANGE_ROWS, self._row_limit(io))
        try:
            found, self._spellings, self._sizes = reflect(self.settings, rows_of, names_in)
        except QueryError as error:
            raise self._fault(f"does not give its catalogue ({error.message})") from None
        return found

    def write(self, query: Query) -> str:
        features = (self._service.known or Capabilities()).features
        return AdqlWriter(query, self._spellings, features).statement(query)

    def _row_limit(self, io: IOContext) -> int:
        return self._service.row_limit(io)

    def _page(self, query: Query, io: IOContext, timeout: float | None = None) -> Page:
        limit = self._row_limit(io)
        result = self._service.ask(self.write(query), io, timeout)
        self._transfer.compressed = self._service.compresses
        names, table = output_names(query), result.table
        if table is None or table.num_columns != len(names):
            wanted = format_count(len(names), "column")
            raise self._fault(f"did not answer with the {wanted} asked for")
        types = semantics_of(self.kind).type_of(query)
        columns = [_standard(*pair) for pair in zip(table.columns, types, strict=True)]
        return Page(pa.table(columns, names=names), result.overflow or table.num_rows >= limit)

    def _verbatim(self, sql: str, io: IOContext) -> pa.Table:
        return self._service.ask(sql, io).table

    def _may_mistake_nulls(self, array: pa.ChunkedArray) -> bool:
        if array.type == pa.string():
            return bool(array.null_count or pc.any(pc.equal(array, "")).as_py())
        return bool(pa.types.is_floating(array.type) and array.null_count)


def _standard(array: pa.ChunkedArray, type: ColumnType | None) -> pa.ChunkedArray:
    """Services differ in how wide a count or a sum is, and the cache must give just one answer."""
    if type is not None and type.kind in (Kind.INTEGER, Kind.BOOLEAN):
        with suppress(pa.ArrowInvalid):
            return array.cast(type.arrow) if pa.types.is_integer(array.type) else array
    return array
