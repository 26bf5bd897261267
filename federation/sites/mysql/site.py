"""The adapter for a MariaDB or MySQL database."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import closing
from datetime import datetime
from decimal import Decimal
from typing import Any

import pyarrow as pa

from federation.catalogue import Column, Table
from federation.io_context import IOContext
from federation.settings import SiteSettings
from federation.sites import loads, protocol
from federation.sites.mysql.connection import MysqlConnection
from federation.sites.mysql.folding import fold_of, folding_sql, unfold
from federation.sites.mysql.reflection import reflect
from federation.sites.mysql.statistics import measure
from federation.sites.mysql.transfer import MysqlTransfer
from federation.sites.mysql.writer import MysqlWriter
from federation.sites.protocol import Batches, Reflection
from federation.sites.server import BATCH_VALUES, ServerClient, UnfitValueError
from federation.sites.server_site import ServerSite
from federation.sites.urls import sqlalchemy_url
from federation.sql.tree import number
from federation.statistics import TableStatistics
from federation.types import Kind


class MysqlSite(ServerSite):
    def __init__(self, settings: SiteSettings) -> None:
        url = sqlalchemy_url(settings.url)
        self._database = url.database or ""
        server = ServerClient(settings, lambda: MysqlConnection(url))
        super().__init__(settings, server, MysqlWriter(), MysqlTransfer(self._database))

    def reflect(self, io: IOContext) -> Reflection:
        return reflect(self._server, self.settings, self._database, io)

    def statistics(self, table: Table, columns: Sequence[Column], io: IOContext) -> TableStatistics:
        return measure(self._server, self._writer, table, columns, io)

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
