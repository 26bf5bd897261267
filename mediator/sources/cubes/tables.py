"""Tables of levels and parts: fetched from the cube's site, and computed on by its rules."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import lru_cache

import pyarrow as pa
import pyarrow.compute as pc

from federation.catalogue import Column
from federation.errors import QueryError
from federation.io_context import Cancellation, IOContext
from federation.semantics import NotIdenticalError, Translation, semantics_of
from federation.semantics.sqlite.storage import MIXED
from federation.sites.protocol import Site
from federation.sql.tree import Input, Query, Select
from federation.types import ColumnType, Kind, type_of_field
from mediator.decisions import NotServedError
from mediator.engine.protocol import Held
from mediator.engine.spool import Spool
from mediator.sources.columns.reader import Reader
from mediator.sources.cubes.cube import ROWS

Types = Mapping[str, ColumnType]

#: Arrow writes a small decimal of a greater scale with an exponent.
_PLAIN_SCALE = 6


@dataclass(frozen=True, slots=True)
class Tables:
    """Whatever cannot be done exactly raises `NotServedError`."""

    site: Site
    reader: Reader
    #: The most bytes to hold in memory for one table.
    most: int

    def fetch(self, query: Query, types: Types, io: IOContext) -> pa.Table:
        """`types` names the query's columns, in order."""
        batches, size = [], 0
        try:
            with closing(self.site.run(query, io)) as result:
                for batch in result:
                    batches.append(batch)
                    size += batch.nbytes
                    if size > 2 * self.most:
                        raise NotServedError("its fragment is far larger than was expected")
        except QueryError as error:
            raise NotServedError(error.message) from None
        pairs = zip(types.items(), pa.Table.from_batches(batches).columns, strict=True)
        return pa.table({name: _as(type, column) for (name, type), column in pairs})

    def translate(self, select: Select, types: Types) -> Translation:
        try:
            return _translate(self.site.kind, select, tuple(types.items()))
        except NotIdenticalError as error:
            raise NotServedError(str(error)) from None

    def spool(self, select: Select, table: pa.Table, types: Types, stop: Cancellation) -> Spool:
        """Evaluate a SELECT over a table. A column that `tighten` changed has its new type."""
        real = {
            field.name: types[field.name]
            if types[field.name].arrow == field.type
            else type_of_field(field)
            for field in table.schema
        }
        translation = self.translate(select, real)
        return self.reader.evaluate(translation, self.site.kind, {ROWS: Held(table)}, stop)

    def answer(self, select: Select, table: pa.Table, types: Types, stop: Cancellation) -> Spool:
        """As `spool`, for a client: SQLite sends integers where a column has no other numbers."""
        spool = self.spool(select, table, types, stop)
        if MIXED in types.values():
            for field, type in zip(spool.schema, self.translate(select, types).types, strict=True):
                if type == MIXED and _is_whole(spool.column(field.name)):
                    spool.close()
                    raise NotServedError("only the site knows if these whole numbers are integers")
        return spool

    def compute(
        self, select: Select, table: pa.Table, types: Types, stop: Cancellation
    ) -> pa.Table:
        with closing(self.spool(select, table, types, stop)) as spool:
            result = pa.Table.from_batches(spool.batches())
        return pa.table(result.columns, names=[item.name for item in select.items])


@lru_cache(maxsize=1024)
def _translate(kind: str, select: Select, types: tuple[tuple[str, ColumnType], ...]) -> Translation:
    columns = tuple(Column(name, type) for name, type in types)
    return semantics_of(kind).translate(replace(select, source=Input(ROWS, ROWS, columns)))


def prints_plainly(type: pa.DataType) -> bool:
    """Whether it is a decimal whose cast to text is what a site would send."""
    return bool(pa.types.is_decimal(type) and type.scale <= _PLAIN_SCALE)


def tighten(column: pa.ChunkedArray, type: ColumnType) -> pa.ChunkedArray:
    """Decimals that came as text, as numbers if they have one scale: those sum far faster."""
    if type.kind is not Kind.DECIMAL or column.type != pa.string() or _is_blank(column):
        return column
    scale = len(column.drop_null()[0].as_py().partition(".")[2])
    form = r"^-?\d{1,22}" + (rf"{re.escape('.')}\d{{{scale}}}$" if scale else "$")
    if scale > _PLAIN_SCALE or not pc.all(pc.match_substring_regex(column, form)).as_py():
        return column
    return column.cast(pa.decimal128(38, scale))


def stack(tables: Sequence[pa.Table], types: Types) -> pa.Table:
    """The tables' rows in the columns of `types`; NULL where a table lacks one."""
    columns = {}
    for name, type in types.items():
        own = [table[name] if name in table.schema.names else None for table in tables]
        kinds = {column.type for column in own if column is not None and not _is_blank(column)}
        arrow = next(iter(kinds)) if len(kinds) == 1 else type.arrow
        if not all(map(prints_plainly, kinds - {arrow})):
            raise NotServedError("its fragments hold decimals of different scales")
        chunks: list[pa.Array] = []
        for column, table in zip(own, tables, strict=True):
            if column is None or _is_blank(column):
                chunks.append(pa.nulls(table.num_rows, arrow))
            else:
                chunks += column.cast(arrow).chunks
        columns[name] = pa.chunked_array(chunks, arrow)
    return pa.table(columns)


def _is_blank(column: pa.ChunkedArray) -> bool:
    return bool(column.null_count == len(column))


def _is_whole(column: pa.ChunkedArray) -> bool:
    return bool(pc.all(pc.equal(column, pc.trunc(column))).as_py())


def _as(type: ColumnType, column: pa.ChunkedArray) -> pa.ChunkedArray:
    if column.type == type.arrow:
        return column
    # SQLite types a result by its values, and MariaDB sizes a number by its operands.
    if not pa.types.is_union(column.type):
        if _is_blank(column):
            return pa.chunked_array([pa.nulls(len(column), type.arrow)])
        sent = type_of_field(pa.field("", column.type))
        if sent.kind is Kind.TEXT and type.kind is Kind.DECIMAL:
            # MariaDB's sum may have room for over 38 digits, and then comes as text.
            sent = replace(type, scale=len(column.drop_null()[0].as_py().partition(".")[2]))
        if (sent.kind is Kind.INTEGER and (type.kind is Kind.INTEGER or type == MIXED)) or (
            sent.kind is type.kind is Kind.DECIMAL and sent.scale == type.scale
        ):
            try:
                return column.cast(type.arrow)
            except pa.ArrowInvalid:
                pass
    raise NotServedError(f"the site sent {column.type} values where {type.arrow} was expected")
