"""PostgreSQL's types, by the numbers that its catalogue and its results give them."""

from __future__ import annotations

from dataclasses import replace

from federation.types import ColumnType, Kind

_BPCHAR, _VARCHAR, _NUMERIC = 1042, 1043, 1700
_TYPES = {
    16: ColumnType(Kind.BOOLEAN),
    17: ColumnType(Kind.BINARY),
    19: ColumnType(Kind.TEXT),
    20: ColumnType(Kind.INTEGER),
    21: ColumnType(Kind.INTEGER, bits=16),
    23: ColumnType(Kind.INTEGER, bits=32),
    25: ColumnType(Kind.TEXT),
    700: ColumnType(Kind.FLOAT, bits=32),
    701: ColumnType(Kind.FLOAT),
    _BPCHAR: ColumnType(Kind.TEXT, padded=True),
    _VARCHAR: ColumnType(Kind.TEXT),
    1082: ColumnType(Kind.DATE),
    1083: ColumnType(Kind.TIME),
    1114: ColumnType(Kind.TIMESTAMP),
    1184: ColumnType(Kind.TIMESTAMP, zoned=True),
    _NUMERIC: ColumnType(Kind.DECIMAL),
}
_OTHER = ColumnType(Kind.OTHER)


def column_type(oid: int, modifier: int) -> ColumnType:
    known = _TYPES.get(oid, _OTHER)
    # A modifier counts the four bytes of a value's header.
    detail = modifier - 4
    if detail < 0:
        return known
    if oid in (_BPCHAR, _VARCHAR):
        return replace(known, length=detail)
    if oid == _NUMERIC:
        precision, scale = divmod(detail, 1 << 16)
        # Arrow has no place for a scale that is negative or past the precision.
        if scale <= precision:
            return replace(known, precision=precision, scale=scale)
    return known
