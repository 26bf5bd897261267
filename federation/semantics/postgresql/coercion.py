"""PostgreSQL's casts, and the conversions that it makes without being asked.

A quoted constant has no type until it meets one. Numbers rank smallint < integer < bigint <
numeric < real < double, except that an operator takes a real with any other number as doubles.
"""

from __future__ import annotations

import math
import re
import struct
from collections.abc import Sequence
from dataclasses import replace
from decimal import Decimal

from federation.semantics import decimals, times
from federation.semantics.dialect import Dialect, Mode
from federation.semantics.postgresql.digits import written
from federation.semantics.values import (
    BIGINT,
    BOOLEAN,
    DOUBLE,
    INTEGER,
    INTERVAL,
    LOOSE,
    NULL,
    REAL,
    SMALLINT,
    TEXT,
    Value,
    boolean,
    computed,
    converted,
    floating,
    integer,
    is_fixed,
    is_loose,
    listed,
    string,
    text_type,
)
from federation.types import DIGITS, ColumnType, Kind

UNKNOWN = ColumnType(Kind.TEXT, "unknown")
#: `x'1F'`, which is only ever cast.
BITS = ColumnType(Kind.OTHER, "bit")
INTEGERS = {8: SMALLINT, 16: SMALLINT, 32: INTEGER, 64: BIGINT}

_INTEGER = r" *[-+]?[0-9]+ *"
_NUMBER = r" *([-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]{1,3})?|NaN|-?Infinity) *"
_TRUTHS = {"t": True, "true": True, "f": False, "false": False}


def applied(name: str, *values: Value) -> Value:
    """An operation of `digits`."""
    texts = [as_loose(value) for value in values]
    return computed(f"numeric_apply('{name}', {', '.join(t.raw for t in texts)})", LOOSE, *texts)


def as_loose(value: Value) -> Value:
    text = value if is_loose(value.type) else decimals.as_text(value)
    return Value(text.raw, LOOSE, value.const, text.checks)


def exact_constant(number: Decimal) -> Value:
    number = Decimal(written(number))
    return decimals.constant(number) or Value(f"'{number:f}'", LOOSE, number)


def as_number(dialect: Dialect, value: Value, like: ColumnType = DOUBLE) -> Value:
    """A number of one of PostgreSQL's own types. `like` is the type that an untyped one takes."""
    type = value.type
    if type.kind is Kind.INTEGER:
        if not type.unsigned:
            return converted(value, SMALLINT) if type.bits == 8 else value
        return converted(value, INTEGERS.get(2 * type.bits) or decimals.fixed(20, 0))
    if type.numeric:
        return value
    if type is NULL or type is UNKNOWN:
        return typed(dialect, value, like if like.numeric else DOUBLE)
    if type.kind not in (Kind.TEXT, Kind.BOOLEAN):
        dialect.refuse(f"{listed([value])} is used as a number")
    dialect.unsure(f"{listed([value])} is used as a number")
    if type.kind is Kind.BOOLEAN:
        return converted(value, INTEGER)
    if type.declared == DIGITS:
        return converted(value, decimals.fixed(38, 0))
    readable = f"regexp_full_match({value.raw}, '{_NUMBER}')"
    return applied("read", computed(f"CASE WHEN {readable} THEN {value.raw} END", LOOSE, value))


def typed(dialect: Dialect, value: Value, type: ColumnType) -> Value:
    """A bare NULL or a quoted constant, in the type of what it meets."""
    if value.type is NULL:
        return converted(value, decimals.fixed(1, 0) if is_fixed(type) else type)
    text = value.const
    if type.kind is Kind.TEXT:
        return value._replace(type=replace(type, collation="", length=None))
    if type.kind in times.KINDS:
        return times.constant(dialect, text, type)
    if type.kind is Kind.BOOLEAN and text.lower() in _TRUTHS:
        return boolean(_TRUTHS[text.lower()])
    if type.kind is Kind.INTEGER and re.fullmatch(_INTEGER, text):
        if type.unsigned:
            return exact_constant(Decimal(text))
        if -(2 ** (type.bits - 1)) <= int(text) < 2 ** (type.bits - 1):
            return integer(int(text), INTEGERS[type.bits])
    elif type.kind in (Kind.FLOAT, Kind.DECIMAL) and re.fullmatch(_NUMBER, text):
        if type.kind is Kind.FLOAT:
            return _float_constant(dialect, Decimal(text), type.bits)
        return exact_constant(Decimal(text))
    if type.kind is Kind.OTHER:
        dialect.unsure(f"the cache does not compute on {type.declared} values")
        return value._replace(type=type)
    return dialect.refuse(f"'{text}' is not a plain {type.declared or type.kind}")


def _float_constant(dialect: Dialect, number: Decimal, bits: int) -> Value:
    nearest = float(number)
    if bits == 32 and math.isfinite(nearest):
        nearest = struct.unpack("f", struct.pack("f", nearest))[0] if abs(nearest) < 3.4e38 else 0
    if number.is_finite() and number and not 0 < abs(nearest) < math.inf:
        dialect.refuse(f"{number:.3e} is out of range for a float")
    # Rounding twice, to a double and then to a real, could miss by one place.
    return floating(nearest) if bits == 64 else Value(f"'{number}'::FLOAT", REAL, nearest)


def as_float(dialect: Dialect, value: Value, type: ColumnType = DOUBLE) -> Value:
    value = as_number(dialect, value, type)
    if value.kind is Kind.FLOAT and value.type.bits == type.bits:
        return value
    if value.const is not None and value.kind is not Kind.FLOAT:
        return _float_constant(dialect, Decimal(value.const), type.bits)
    if is_fixed(value.type) and type.bits == 64:
        return decimals.as_double(value)._replace(note=128)
    if value.kind is Kind.DECIMAL:
        return _read_float(dialect, as_loose(value), type)
    result = converted(value, type)
    if value.kind is Kind.FLOAT and type.bits == 32:
        vanished = f"{result.raw} = 0 AND {value.raw} <> 0"
        return result.checked(dialect.fault(vanished, "value out of range: underflow"))
    return result._replace(note=150 if value.kind is Kind.FLOAT else 64)


def _read_float(dialect: Dialect, text: Value, type: ColumnType) -> Value:
    result = computed(f"CAST({text.raw} AS {'FLOAT' if type.bits == 32 else 'DOUBLE'})", type, text)
    lost = (
        f"({result.raw} = 0 OR isinf({result.raw})) AND regexp_matches({text.raw}, '^[^e]*[1-9]')"
    )
    return result.checked(dialect.fault(lost, "value out of range for a float"))


def _readable(dialect: Dialect, value: Value, pattern: str, name: str) -> Value:
    """Text that is to be read as a number. PostgreSQL reads a few more forms than `pattern`."""
    odd = f"NOT regexp_full_match({value.raw}, '{pattern}')"
    return Value(value.checked(dialect.fault(odd, f"invalid input for type {name}")).sql, LOOSE)


def cast_to_integer(dialect: Dialect, value: Value, type: ColumnType) -> Value:
    """A float's half goes to the even neighbour, and a numeric's away from zero."""
    if value.type is BITS:
        if type.bits == 16 or 4 * len(value.const) > type.bits:
            dialect.refuse(f"x'{value.const}' does not fit the integer that it is cast to")
        bits = int(value.const or "0", 16)
        return integer(bits - 2**type.bits * (bits >= 2 ** (type.bits - 1)), type)
    if value.type is UNKNOWN or value.type is NULL:
        return typed(dialect, value, type)
    if (
        isinstance(value.const, int)
        and abs(value.const) < 2 ** (type.bits - 1)
        and value.type.numeric
    ):
        return integer(value.const, type)
    if value.kind is Kind.BOOLEAN and type.bits == 32:
        return converted(value, type)
    if value.kind is Kind.TEXT:
        return converted(_readable(dialect, value, _INTEGER, "integer"), type)
    number = as_number(dialect, value)
    if number.kind is not Kind.INTEGER:
        whole = applied("round", number) if is_loose(number.type) else number
        number = converted(whole, BIGINT)
    return converted(number, type)


def cast_to_float(dialect: Dialect, value: Value, type: ColumnType) -> Value:
    if value.kind is Kind.TEXT and value.type is not UNKNOWN:
        return _read_float(dialect, _readable(dialect, value, _NUMBER, "float"), type)
    return as_float(dialect, value, type)


def cast_to_numeric(dialect: Dialect, value: Value, params: Sequence[int]) -> Value:
    if value.kind is Kind.TEXT and value.type is not UNKNOWN:
        value = applied("read", _readable(dialect, value, _NUMBER, "numeric"))
    number = as_number(dialect, value, LOOSE)
    if number.kind is Kind.FLOAT:
        shown = f"printf('%.{6 if number.type.bits == 32 else 15}g', {number.raw}::DOUBLE)"
        number = applied("read", computed(shown, LOOSE, number))
    if not params:
        number = decimals.as_decimal(number)
        return number._replace(type=replace(number.type, declared=""))
    precision, scale = (*params, 0)[:2]
    type = ColumnType(Kind.DECIMAL, "numeric", precision=precision, scale=scale)
    if not is_fixed(type) or dialect.mode is Mode.WIDE:
        dialect.unsure(f"numeric({precision}, {scale}) is wider than the cache's decimals")
        result = applied("round", number, integer(scale))
        digits = f"length(ltrim(split_part({result.raw}, '.', 1), '-0'))"
        large = f"{result.raw} <> 'NaN' AND {digits} > {precision - scale}"
        return result.checked(dialect.fault(large, "numeric field overflow"))
    if is_loose(number.type):
        number = applied("round", number, integer(scale))
    elif number.kind is Kind.DECIMAL:
        number = decimals.rounded("round", number, scale)
    return converted(number, type)


def cast_to_boolean(dialect: Dialect, value: Value) -> Value:
    if value.type is UNKNOWN or value.type is NULL:
        return typed(dialect, value, BOOLEAN)
    if value.kind is not Kind.BOOLEAN and (value.kind, value.type.bits) != (Kind.INTEGER, 32):
        dialect.unsure(f"{listed([value])} is cast to boolean")
    return converted(value, BOOLEAN)


def cast_to_time(dialect: Dialect, value: Value, type: ColumnType) -> Value:
    if value.type is UNKNOWN or value.type is NULL:
        return typed(dialect, value, type)
    if value.kind in times.KINDS:
        return times.as_type(dialect, value, type)
    dialect.unsure(f"{listed([value])} is read as a {type.kind}")
    return converted(value, type)


def unpadded(value: Value) -> Value:
    """`char(n)` loses its trailing spaces on becoming text, and before it is compared."""
    type = text_type(value.type.collation)
    if not value.type.padded:
        return value._replace(type=type)
    if value.const is not None:
        return string(value.const.rstrip(" "), type)
    return computed(f"rtrim({value.raw}, ' ')", type, value)


def cast_to_text(dialect: Dialect, value: Value) -> Value:
    if value.kind is Kind.TEXT:
        return unpadded(value)
    if value.kind is Kind.DECIMAL:
        return as_loose(value)._replace(type=TEXT, const=None)
    if value.kind is Kind.FLOAT:
        # Among large whole numbers, PostgreSQL's digits are not always the shortest.
        exact = 2 ** (24 if value.type.bits == 32 else 53)
        large = f"isfinite({value.raw}) AND abs({value.raw}) > {exact}"
        text = computed(f"float_text({value.raw})", TEXT, value)
        return text.checked(dialect.doubt(large, "a large float is written as text"))
    if value.kind is Kind.BINARY:
        dialect.unsure("how bytea is written depends on the site's settings")
    dialect.opaque(value)
    if value.type is INTERVAL:
        return computed(f"CAST({value.raw} AS VARCHAR)", TEXT, value)
    if value.type.zoned:
        return computed(f"({times.local(dialect, value).raw}::VARCHAR || '+00')", TEXT, value)
    return converted(value, TEXT)._replace(const=None)
