"""PostgreSQL's types as the protocol names them, and the one that each kind of column has."""

from __future__ import annotations

import re
from typing import NamedTuple

import pyarrow as pa
from psycopg.postgres import types as _registry

from federation.kinds import STANDARD
from federation.sites.postgresql.types import column_type
from federation.types import ColumnType, Kind, is_decimal_text, type_of_field

BOOL, BYTEA, CHAR, NAME, INT8, INT2, INT4, TEXT, OID = 16, 17, 18, 19, 20, 21, 23, 25, 26
JSON, XML, FLOAT4, FLOAT8, UNKNOWN, BPCHAR, VARCHAR = 114, 142, 700, 701, 705, 1042, 1043
DATE, TIME, TIMESTAMP, TIMESTAMPTZ, INTERVAL, TIMETZ = 1082, 1083, 1114, 1184, 1186, 1266
BIT, VARBIT, NUMERIC, VOID, UUID, JSONB = 1560, 1562, 1700, 2278, 2950, 3802
INTEGERS, FLOATS = (INT2, INT4, INT8), (FLOAT4, FLOAT8)
#: The types whose binary form is their text.
TEXTS = frozenset([TEXT, VARCHAR, BPCHAR, NAME, CHAR, UNKNOWN, JSON, XML, VOID])
#: Numbers from here on are a database's own.
FIRST_USER_OID = 16384

BUILT_IN = {info.oid: info for info in _registry}
#: From an array type to the type of its elements.
ELEMENTS = {info.array_oid: info.oid for info in _registry}

_SIZES = {
    BOOL: 1,
    CHAR: 1,
    NAME: 64,
    INT2: 2,
    TIMETZ: 12,
    INTERVAL: 16,
    UUID: 16,
    VOID: 4,
    **dict.fromkeys((INT4, OID, FLOAT4, DATE), 4),
    **dict.fromkeys((INT8, FLOAT8, TIME, TIMESTAMP, TIMESTAMPTZ), 8),
}
_NAMED = {
    **{name: info.oid for info in _registry for name in (info.name, info.regtype)},
    **{f"_{info.name}": info.array_oid for info in _registry},
    "int": INT4,
    "float": FLOAT8,
    "double": FLOAT8,
    "decimal": NUMERIC,
    "char": BPCHAR,
}
_PLAIN = {Kind.BOOLEAN: BOOL, Kind.BINARY: BYTEA, Kind.DATE: DATE, Kind.TIME: TIME}
_DETAIL = re.compile(r"\s*\(\s*(\d+)\s*(?:,\s*(-?\d+)\s*)?\)")


class WireType(NamedTuple):
    """A type's number in `pg_type`, and its length or precision as `atttypmod` holds it."""

    oid: int
    modifier: int = -1
    #: An enumeration's labels are their own binary form.
    is_enum: bool = False

    @property
    def size(self) -> int:
        return _SIZES.get(self.oid, -1)

    @property
    def name(self) -> str:
        """As `format_type` gives it. Empty for a type that is not built in."""
        if self.oid in ELEMENTS:
            return f"{WireType(ELEMENTS[self.oid], self.modifier).name}[]"
        name = BUILT_IN[self.oid].regtype if self.oid in BUILT_IN else ""
        if self.modifier < 0 or self.oid == INTERVAL:
            return "bpchar" if self.oid == BPCHAR else name
        if self.oid == NUMERIC:
            precision, scale = divmod(self.modifier - 4, 1 << 16)
            return f"numeric({precision},{(scale ^ 1024) - 1024})"
        if self.oid in (BPCHAR, VARCHAR):
            return f"{name}({self.modifier - 4})"
        return re.sub(r"( with.*|$)", rf"({self.modifier})\1", name, count=1)


class ResultColumn(NamedTuple):
    name: str
    type: WireType


def type_named(written: str) -> WireType | None:
    """The built-in type that a name such as `character varying(8)[]` means."""
    detail = _DETAIL.search(written)
    name = " ".join(_DETAIL.sub("", written).lower().removeprefix("pg_catalog.").split())
    oid = _NAMED.get(name.rstrip("[] "))
    if oid is None:
        return None
    modifier = int(detail[1]) if detail and oid not in (INTERVAL, FLOAT8) else -1
    if detail and oid == NUMERIC:
        modifier = (modifier << 16 | int(detail[2] or 0) & 2047) + 4
    elif detail and oid in (BPCHAR, VARCHAR):
        modifier += 4
    is_array = name.endswith("]") and oid in BUILT_IN
    return WireType(BUILT_IN[oid].array_oid if is_array else oid, modifier)


def nearest_type(type: ColumnType) -> WireType:
    """The type that holds every value of a column at any kind of site."""
    match type.kind:
        case Kind.INTEGER:
            bits = type.bits + type.unsigned
            fits = (oid for oid in INTEGERS if bits <= 8 * _SIZES[oid])
            return WireType(next(fits, NUMERIC))
        case Kind.FLOAT:
            return WireType(FLOAT4 if type.bits == 32 else FLOAT8)
        case Kind.DECIMAL if type.precision and type.scale is not None:
            return WireType(NUMERIC, (type.precision << 16 | type.scale) + 4)
        case Kind.DECIMAL:
            return WireType(NUMERIC)
        case Kind.TIMESTAMP:
            return WireType(TIMESTAMPTZ if type.zoned else TIMESTAMP)
        case Kind.TEXT if type.length:
            return WireType(BPCHAR if type.padded else VARCHAR, type.length + 4)
    return WireType(_PLAIN.get(type.kind, TEXT))


def offered_type(type: ColumnType, kind: str) -> WireType:
    """The type that a column at this kind of site is shown to have."""
    return (type_named(type.declared) if kind == STANDARD.name else None) or nearest_type(type)


def result_type(field: pa.Field, expected: WireType | None) -> WireType:
    """The expected type, if a result's column is what values of that type are carried as."""
    if expected is not None:
        carried = column_type(expected.oid, expected.modifier).field(field.name)
        if (carried.type, is_decimal_text(carried)) == (field.type, is_decimal_text(field)):
            return expected
        # A numeric column that holds NaN comes as text.
        if expected.oid == NUMERIC and is_decimal_text(field):
            return expected
    return field_type(field)


def field_type(field: pa.Field) -> WireType:
    """The type of a result's column, as far as Arrow tells it."""
    if is_list(field.type):
        element = field_type(field.type.value_field).oid
        return WireType(element if element in ELEMENTS else BUILT_IN[element].array_oid)
    return nearest_type(type_of_field(field))


def is_list(type: pa.DataType) -> bool:
    return isinstance(type, pa.ListType | pa.LargeListType | pa.FixedSizeListType)
