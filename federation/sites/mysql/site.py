"""The adapter for a MariaDB or MySQL database."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from contextlib import closing
from datetime import datetime
from decimal import Decimal
from typing import Any

import pyarrow as pa

from federation.catalogue import Column, Table
from federation.io_context import IOContext
from federation.settings import SiteSettings
from federation.sites import loads, protocol
from federation.sites.mysql import functions
from federation.sites.mysql.connection import MysqlConnection
from federation.sites.mysql.folding import fold_of, folding_sql, unfold
from federation.sites.mysql.reflection import reflect, schema_digest
from federation.sites.mysql.statistics import measure
from federation.sites.mysql.transfer import MysqlTransfer
from federation.sites.mysql.writer import MysqlWriter
from federation.sites.protocol import Batches, Reflection
from federation.sites.server import BATCH_VALUES, ServerClient, UnfitValueError
from federation.sites.server_site import ServerSite, rows_in_batch
from federation.sites.urls import sqlalchemy_url
from federation.sql.site_forms import not_row_wise
from federation.sql.tree import number
from federation.sql.verbatim import Routine, Verbatim, forbidden_function
from federation.statistics import TableStatistics
from federation.types import Kind


class MysqlSite(ServerSite):
    def __init__(self, settings: SiteSettings) -> None:
        url = sqlalchemy_url(settings.url)
        self._database = url.database or ""
        server = ServerClient(settings, lambda: MysqlConnection(url))
        super().__init__(settings, server, MysqlWriter(), MysqlTransfer(self._database))
        self.schema_digest = schema_digest(settings, self._database)

    def reflect(self, io: IOContext) -> Reflection:
        [(digest, collation)] = self._server.rows(self.schema_digest, io)
        reflection = reflect(self._server, self.settings, self._database, collation, io)
        self._reflected = (digest,)
        return reflection

    def statistics(self, table: Table, columns: Sequence[Column], io: IOContext) -> TableStatistics:
        return measure(self._server, self._writer, table, columns, io)

    def _vet(self, routines: Collection[Routine], io: IOContext) -> None:
        for name in (routine.name for routine in routines if routine.kind == "scalar"):
            if name.upper() not in functions.FUNCTIONS:
                raise forbidden_function(name)
            if name.upper() in functions.VOLATILE | functions.OVER_ROWS:
                raise not_row_wise(name)

    def _as_written(self, statement: Verbatim, io: IOContext) -> Batches:
        sql, left = statement.sql, statement.max_rows
        if left is not None:
            # MySQL skips the comment, and a statement's own LIMIT overrules it.
            sql = f"/*M! SET STATEMENT sql_select_limit={left} FOR*/{sql}"
        with closing(self._results(sql, io, rows_in_batch(statement.query))) as batches:
            for batch in batches:
                if left is not None and (left := left - batch.num_rows) < 0:
                    yield batch.slice(0, batch.num_rows + left)
                    return
                yield batch

    def _cuts(self, table: Table, io: IOContext) -> list[tuple[int, loads.Bound]]:
        # An ENUM or a BIT sorts one way and compares with a literal in another.
        types = [table.column(name).type for name in table.key]
        if any(type.kind is Kind.OTHER or type.declared.startswith("bit") for type in types):
            return []
        try:
            cuts = self._rows(loads.cuts_sql(self._writer, table, protocol.RANGE_ROWS), io)
        except UnfitValueError:
            return []
        return [(int(place), tuple(map(_storable, key))) for place, *key in cuts]

    def _compare(self, table: Table, op: str, bound: loads.Bound) -> str:
        """Spelled out, since MariaDB uses no index for a comparison of rows."""
        names = loads.order_of(self._writer, table)
        kinds = [table.column(name).type.kind for name in table.key]
        *leading, (name, value) = zip(names, map(self._literal, kinds, bound), strict=True)
        condition = f"{name}{op}{value}"
        for name, value in reversed(leading):
            condition = f"({name}{op[0]}{value} OR {name}={value} AND {condition})"
        return condition

    def _literal(self, kind: Kind, part: int | float | str) -> str:
        if not isinstance(part, str):
            return number(part).text
        if kind is Kind.DECIMAL:
            return f"{Decimal(part):f}"
        return f"x'{bytes.fromhex(part).hex()}'" if kind is Kind.BINARY else self._writer.text(part)

    def _load(
        self, table: Table, columns: Sequence[Column], source: str, rows: int | None, io: IOContext
    ) -> Batches:
        order = ",".join(loads.order_of(self._writer, table))
        order_by = f"ORDER BY {order}" if order else ""
        values = [self._writer.expr(loads.value_of(column)) for column in columns]
        # The site would number all the rows of a table that has no ranges before sending one.
        fold = fold_of(columns, rows) if order else 1
        if fold > 1:
            sql = folding_sql(values, source, order_by, fold)
        else:
            sql = f"SELECT {' c,'.join(values)} c {source} {order_by}"
        schema = loads.schema_of(columns)
        batch_rows = max(1, BATCH_VALUES // (fold * len(columns)))
        with closing(self._server.stream(sql, io, batch_rows)) as batches:
            for batch in batches:
                arrays = unfold(batch, fold) if fold > 1 else batch.columns
                typed = [_cast(array, schema.field(n).type, n) for n, array in enumerate(arrays)]
                yield pa.record_batch(typed, schema=schema)


def _storable(part: Any) -> int | float | str:
    if isinstance(part, int | float):
        return part
    if isinstance(part, bytes):
        return part.hex()
    return str(part.replace(tzinfo=None) if isinstance(part, datetime) else part)


def _cast(array: pa.Array, arrow: pa.DataType, index: int) -> pa.Array:
    try:
        return array.cast(arrow)
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        raise UnfitValueError("a value that is not of its type", index) from None
