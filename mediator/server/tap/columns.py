"""The federation's types as VOTable's, with no digit of a stored value lost.

VOTable has neither decimals nor unsigned 64-bit integers. A stored one that no `long` or `double`
holds goes as its digits. A computed decimal, such as an average, goes as a `double`.
"""

from __future__ import annotations

from dataclasses import replace

import pyarrow as pa
import pyarrow.compute as pc

from federation.catalogue import Column
from federation.errors import QueryError
from federation.types import ColumnType, Kind
from federation.votable import Field, VOTableError
from federation.votable.writer import VOTableWriter
from mediator.formats.values import as_text

_SHAPES = {"point": "2", "circle": "3", "polygon": "*"}
#: The digits that a `long` and a `double` always hold.
_LONG_DIGITS, _DOUBLE_DIGITS = 18, 15


def field_of_type(name: str, type: ColumnType) -> Field:
    match type.kind:
        case Kind.BOOLEAN:
            return Field(name, "boolean")
        case Kind.INTEGER if type.bits + type.unsigned <= 64:
            bits = type.bits + type.unsigned
            return Field(name, "short" if bits <= 16 else "int" if bits <= 32 else "long")
        case Kind.FLOAT:
            return Field(name, "float" if type.bits == 32 else "double")
        case Kind.DECIMAL if type.scale == 0 and 0 < (type.precision or 0) <= _LONG_DIGITS:
            return Field(name, "long")
        case Kind.DECIMAL if 0 < (type.precision or 0) <= _DOUBLE_DIGITS:
            return Field(name, "double")
        case Kind.INTEGER | Kind.DECIMAL | Kind.TIME:
            return Field(name, "char", "*")
        case Kind.DATE | Kind.TIMESTAMP:
            return Field(name, "char", "*", xtype="timestamp")
        case Kind.BINARY:
            return Field(name, "unsignedByte", "*")
    return Field(name, "unicodeChar", "*")


def field_of_shape(name: str, xtype: str) -> Field:
    return Field(name, "double", _SHAPES[xtype], xtype=xtype, unit="deg")


def field_of_column(field: Field, column: Column) -> Field:
    """With what a site's catalogue, or an uploaded file, says of the column."""
    if column.datatype:
        own = Field(field.name, column.datatype, column.arraysize, column.xtype)
        field = own if own.arrow == field.arrow else field
    words = {name: getattr(column, name) for name in ("unit", "ucd", "utype", "description")}
    return replace(field, **words)


def can_hold(field: Field, values: pa.Array) -> bool:
    try:
        column = converted(field, values)
        if field.arrow in (pa.string(), pa.binary()):
            VOTableWriter([field]).rows([column])
    except (pa.ArrowException, QueryError, VOTableError):
        return False
    return True


def fits_double(decimals: pa.Array) -> bool:
    """Whether none is a whole number that a double would round, as it would a long id."""
    text = as_text(decimals)
    long = text.filter(pc.match_substring_regex(text, r"^-?\d{16,}$"))
    return all(float(digits) == int(digits[:400]) for digits in long.to_pylist())


def converted(field: Field, column: pa.Array) -> pa.Array:
    """The values in the field's own Arrow type."""
    type = column.type
    if field.arrow == pa.string():
        text = as_text(column)
        zoned = pa.types.is_timestamp(type) and type.tz
        return pc.replace_substring(text, "+00:00", "Z") if zoned else text
    if field.arrow == pa.float64() and (pa.types.is_decimal(type) or pa.types.is_string(type)):
        if not fits_double(column):
            cause = f"column {field.name} has a number with more digits than a double holds"
            raise QueryError(f"{cause}; CAST it AS VARCHAR, or ask for CSV")
        # By way of the digits, which gives the nearest double.
        column = as_text(column)
    return column.cast(field.arrow)
