"""MariaDB's types, as its catalogue names them and as its results number them."""

from __future__ import annotations

import re

from pymysql.constants import FIELD_TYPE, FLAG

from federation.types import ColumnType, Kind

_INTEGERS = {"tinyint": 8, "smallint": 16, "mediumint": 32, "int": 32, "bigint": 64}
_SHAPES = "geometry|point|linestring|polygon|multi.*|geom.*"
_KINDS = (
    (r"float|double", Kind.FLOAT),
    (r"(var)?char|(tiny|medium|long)?text", Kind.TEXT),
    (rf"(var)?binary|(tiny|medium|long)?blob|bit|{_SHAPES}", Kind.BINARY),
    (r"date", Kind.DATE),
    (r"time", Kind.TIME),
    (r"datetime|timestamp", Kind.TIMESTAMP),
)

_RESULT_INTEGERS = {
    FIELD_TYPE.TINY: 8,
    FIELD_TYPE.SHORT: 16,
    FIELD_TYPE.INT24: 32,
    FIELD_TYPE.LONG: 32,
    FIELD_TYPE.LONGLONG: 64,
}
YEAR = ColumnType(Kind.OTHER, "year")
_RESULTS = {
    FIELD_TYPE.FLOAT: ColumnType(Kind.FLOAT, bits=32),
    FIELD_TYPE.DOUBLE: ColumnType(Kind.FLOAT),
    FIELD_TYPE.DATE: ColumnType(Kind.DATE),
    FIELD_TYPE.NEWDATE: ColumnType(Kind.DATE),
    FIELD_TYPE.TIME: ColumnType(Kind.TIME),
    FIELD_TYPE.DATETIME: ColumnType(Kind.TIMESTAMP),
    FIELD_TYPE.TIMESTAMP: ColumnType(Kind.TIMESTAMP, zoned=True),
    FIELD_TYPE.YEAR: YEAR,
    FIELD_TYPE.JSON: ColumnType(Kind.TEXT),
    FIELD_TYPE.NULL: ColumnType(Kind.TEXT),
}
_BINARY_CHARSET = 63


def declared_type(declared: str, collation: str) -> ColumnType:
    """From text such as `decimal(12,2) unsigned`."""
    name = re.split(r"\W", declared.lower())[0]
    numbers = [int(number) for number in re.findall(r"\d+", declared)]
    if name in _INTEGERS:
        unsigned = "unsigned" in declared
        return ColumnType(Kind.INTEGER, declared, _INTEGERS[name], unsigned)
    if name == "decimal":
        return ColumnType(Kind.DECIMAL, declared, precision=numbers[0], scale=numbers[1])
    kind = next((kind for names, kind in _KINDS if re.fullmatch(names, name)), Kind.OTHER)
    if kind is Kind.TEXT:
        length = numbers[0] if name.endswith("char") else None
        return ColumnType(kind, declared, length=length, padded=name == "char", collation=collation)
    if kind is Kind.OTHER:
        # Its UUIDs, unlike PostgreSQL's, do not sort as their text does.
        return ColumnType(kind, declared, base="mysql uuid" if name == "uuid" else name)
    return ColumnType(kind, declared, 32 if name == "float" else 64, zoned=name == "timestamp")


def result_type(charset: int, length: int, code: int, flags: int, scale: int) -> ColumnType:
    unsigned = bool(flags & FLAG.UNSIGNED)
    if code in _RESULT_INTEGERS:
        return ColumnType(Kind.INTEGER, bits=_RESULT_INTEGERS[code], unsigned=unsigned)
    if code in (FIELD_TYPE.DECIMAL, FIELD_TYPE.NEWDECIMAL):
        # The length counts the point and the sign.
        precision = max(1, scale, length - bool(scale) - (not unsigned))
        return ColumnType(Kind.DECIMAL, precision=precision, scale=scale)
    if code in _RESULTS:
        return _RESULTS[code]
    binary = charset == _BINARY_CHARSET or code == FIELD_TYPE.BIT
    return ColumnType(Kind.BINARY if binary else Kind.TEXT)
