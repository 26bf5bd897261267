"""Getting exact values through SkyServer's JSON.

JSON is its one format that escapes text. But it prints a real to 7 digits and a float to 15, a NULL
text as an empty one, and times in the server's own way. So the statement itself sends a float as
its bytes, text behind a dot, and a time in ISO 8601. Integers and decimals are printed exactly.
"""

from __future__ import annotations

import struct
from collections.abc import Sequence
from dataclasses import replace
from decimal import Decimal
from typing import Any

import pyarrow as pa
from dateutil.parser import parse as parse_time

from federation.semantics import semantics_of
from federation.sites.archive_writer import ONE, ZERO, over, sorted_outside
from federation.sites.skyserver.writer import TsqlWriter
from federation.sql import tree
from federation.sql.lineage import Lineage
from federation.sql.tree import Op, Query, Select
from federation.types import ColumnType, Kind

_TIMES = (Kind.DATE, Kind.TIME, Kind.TIMESTAMP)
_WHOLE = {"tinyint": 16, "smallint": 16, "bit": 16, "int": 32, "bigint": 64}
_KINDS = {
    **dict.fromkeys(("char", "varchar", "nchar", "nvarchar"), Kind.TEXT),
    **dict.fromkeys(("binary", "varbinary", "image"), Kind.BINARY),
    **dict.fromkeys(("datetime", "datetime2", "smalldatetime"), Kind.TIMESTAMP),
    "date": Kind.DATE,
}


def column_type(
    name: str, length: int | None, precision: int | None, scale: int | None
) -> ColumnType:
    if name in _WHOLE:
        return ColumnType(Kind.INTEGER, name, bits=_WHOLE[name])
    if name in ("real", "float"):
        return ColumnType(Kind.FLOAT, name, bits=32 if name == "real" else 64)
    if name in ("decimal", "numeric", "money", "smallmoney"):
        return ColumnType(Kind.DECIMAL, name, precision=precision, scale=scale)
    return ColumnType(_KINDS.get(name, Kind.OTHER), name, length=max(0, length or 0) or None)


def types_of(query: Query) -> tuple[ColumnType | None, ...]:
    return semantics_of("skyserver").type_of(query)


def exact_statement(query: Query, most: int) -> str:
    """With a TOP of its own, of at most `most`, so that SkyServer has none to add."""
    writer, select = TsqlWriter(query), _outermost(query)
    rows = most if select.limit is None else min(most, int(select.limit.text))
    if not rows:
        # It refuses TOP 0.
        select = replace(over(replace(select, limit=ONE)), where=Op("=", (ONE, ZERO)))
    shown = zip(select.items, types_of(query), Lineage(query).outputs(), strict=True)
    items = ", ".join(
        f"{_encoded(writer.tight(item.expr), type, plain=origin is not None)} c{n}"
        for n, (item, type, origin) in enumerate(shown)
    )
    rest = writer.select(replace(select, items=(), limit=ONE)).removeprefix("SELECT TOP 1")
    return f"SELECT TOP {max(1, rows)} {items}{rest}"


def _outermost(query: Query) -> Select:
    """A SELECT that takes a TOP, and whose items can be changed without changing its rows."""
    if isinstance(query, Select) and not (query.distinct or query.offset):
        return query
    outer = sorted_outside(query)
    if outer.offset is None:
        return outer
    # TOP and OFFSET cannot share a SELECT.
    assert isinstance(outer.source, tree.Derived)
    skipped = replace(outer, items=over(outer.source.query).items)
    return replace(outer, source=over(skipped).source, offset=None)


def _encoded(sql: str, type: ColumnType | None, *, plain: bool) -> str:
    if type is None:
        return sql
    if type.kind is Kind.FLOAT:
        number = sql if plain else f"CAST({sql} AS {'real' if type.bits == 32 else 'float'})"
        return f"CAST({number} AS binary({type.bits // 8}))"
    if type.kind in _TIMES:
        return f"CONVERT(varchar(40), {sql}, 126)"
    if type.kind is Kind.OTHER:
        sql = f"CAST({sql} AS nvarchar(max))"
    return f"'.' + {sql}" if type.kind in (Kind.TEXT, Kind.OTHER) else sql


def decoded(values: Sequence[Any], type: ColumnType | None) -> pa.Array:
    """A column as `json` read it, with `Decimal` for fractions. Raises `ValueError`."""
    if type is None:
        return _guessed(values)
    given = [None if value == "" else value for value in values]
    read = _READERS.get(type.kind, str)
    if type.kind is Kind.DECIMAL and type.arrow == pa.string():
        read = lambda value: f"{Decimal(value):f}"  # noqa: E731
    try:
        column = [None if value is None else read(value) for value in given]
        if type.kind in _TIMES:
            texts = pa.array([text and text[:26] for text in column], pa.string())
            return texts.cast(type.arrow)
        return pa.array(column, type.arrow)
    except (TypeError, AttributeError, ArithmeticError, struct.error) as error:
        raise ValueError(str(error)) from None


def as_printed(values: Sequence[Any], type: ColumnType | None) -> pa.Array:
    """A column of a statement that went as written, and so has only SkyServer's own digits."""
    if type is None or type.kind not in (Kind.FLOAT, Kind.TEXT, Kind.OTHER, *_TIMES):
        return decoded(values, type)
    if type.kind in _TIMES:
        moments = [parse_time(str(value)) if value else None for value in values]
        return pa.array(moments, pa.timestamp("us")).cast(type.arrow, safe=False)
    if type.kind is Kind.FLOAT:
        return pa.array([None if v in (None, "") else float(v) for v in values], type.arrow)
    return pa.array([None if value is None else str(value) for value in values], pa.string())


def _bytes(text: str) -> bytes:
    return bytes.fromhex(text.removeprefix("0x"))


def _float(text: str) -> float:
    data = _bytes(text)
    return float(struct.unpack(">f" if len(data) == 4 else ">d", data)[0])


def _whole(value: int | Decimal) -> int:
    if value != int(value):
        raise ValueError(f"{value} is no integer")
    return int(value)


def _guessed(values: Sequence[Any]) -> pa.Array:
    """Of an expression whose type is not known: as SkyServer itself prints it."""
    known = [value for value in values if value is not None]
    if all(isinstance(value, int) and abs(value) < 2**63 for value in known):
        return pa.array([None if value is None else int(value) for value in values], pa.int64())
    if all(isinstance(value, int) and abs(value) < 10**38 for value in known):
        return pa.array([v if v is None else Decimal(v) for v in values], pa.decimal128(38, 0))
    if all(isinstance(value, int | Decimal) for value in known):
        return pa.array([None if value is None else float(value) for value in values], pa.float64())
    return pa.array([None if value is None else str(value) for value in values], pa.string())


_READERS: dict[Kind, Any] = {
    Kind.BOOLEAN: bool,
    Kind.INTEGER: _whole,
    Kind.FLOAT: _float,
    Kind.DECIMAL: Decimal,
    Kind.BINARY: _bytes,
    Kind.TEXT: lambda text: text[1:],
    Kind.OTHER: lambda text: text[1:],
}
