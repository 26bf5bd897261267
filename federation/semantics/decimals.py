"""Exact decimals of one scale, in DuckDB's DECIMAL. A result past 38 digits fails as it runs."""

from __future__ import annotations

from decimal import Decimal
from functools import cache

from federation.semantics.values import (
    DOUBLE,
    MAX_DIGITS,
    TEXT,
    Value,
    computed,
    converted,
    duck,
    floating,
    string,
)
from federation.types import ColumnType, Kind

#: The largest scale that leaves room for a useful number of digits before the point.
MAX_SCALE = 30

_INTEGER_DIGITS = {8: 3, 16: 5, 32: 10, 64: 19}
#: DuckDB turns a decimal into a double by one division, which is right up to this many digits.
_DOUBLE_DIGITS = 15


@cache
def fixed(precision: int, scale: int) -> ColumnType:
    return ColumnType(
        Kind.DECIMAL, precision=min(max(precision, scale + 1), MAX_DIGITS), scale=scale
    )


def digits(type: ColumnType) -> tuple[int, int]:
    """How many digits an integer or a fixed decimal has before its point, and after."""
    if type.kind is Kind.INTEGER:
        return _INTEGER_DIGITS[type.bits] + type.unsigned, 0
    return (type.precision or 0) - (type.scale or 0), type.scale or 0


def constant(number: Decimal) -> Value | None:
    """None if it does not fit."""
    if not number.is_finite():
        return None
    whole, scale = max(1, number.adjusted() + 1), max(0, -int(number.as_tuple().exponent))
    if whole + scale > MAX_DIGITS or scale > MAX_SCALE:
        return None
    type = fixed(whole + scale, scale)
    return Value(f"'{number:f}'::{duck(type)}", type, number)


def as_decimal(value: Value) -> Value:
    if value.kind is Kind.DECIMAL:
        return value
    if value.const is not None and (small := constant(Decimal(value.const))):
        return small
    return converted(value, fixed(*digits(value.type)))


def aligned(values: list[Value], spare: int = 0) -> list[Value]:
    """Integers and decimals in one type that holds them all, and `spare` more digits."""
    sizes = [digits(as_decimal(value).type) for value in values]
    scale = max(scale for _, scale in sizes)
    type = fixed(max(whole for whole, _ in sizes) + spare + scale, scale)
    return [converted(value, type) for value in values]


def arithmetic(op: str, left: Value, right: Value) -> Value:
    """`+`, `-`, `%` with the larger of the scales, or `*` with their sum."""
    if op != "*":
        a, b = aligned([left, right], spare=op != "%")
        type = a.type
    else:
        a, b = as_decimal(left), as_decimal(right)
        (whole_a, scale_a), (whole_b, scale_b) = digits(a.type), digits(b.type)
        type = fixed(whole_a + whole_b + scale_a + scale_b, scale_a + scale_b)
        # DuckDB would keep the product of two 18-digit decimals in 18 digits.
        a = converted(a, fixed(type.precision or 0, scale_a))
    return computed(f"CAST({a.raw} {op} {b.raw} AS {duck(type)})", type, a, b)


def rounded(function: str, value: Value, places: int) -> Value:
    """`round` (halves away from zero), `trunc`, `floor` or `ceil`, to a scale of `places`."""
    whole, scale = digits(value.type)
    roomy = converted(value, fixed(max(whole, -places) + 1 + scale, scale))
    type = fixed(whole + 1 + max(0, places), max(0, places))
    argument = f", {places}" if function in ("round", "trunc") else ""
    sql = roomy.raw if places >= scale else f"{function}({roomy.raw}{argument})"
    return computed(f"CAST({sql} AS {duck(type)})", type, value)


def signed(function: str, value: Value) -> Value:
    """`abs` or `-`."""
    type = fixed(sum(digits(value.type)), digits(value.type)[1])
    return computed(f"CAST({function}({value.raw}) AS {duck(type)})", type, value)


def as_text(value: Value) -> Value:
    if isinstance(value.const, Decimal) and value.const:
        return string(f"{value.const:f}")
    if value.kind is Kind.DECIMAL and value.type.precision == value.type.scale:
        value = converted(value, fixed(*digits(value.type)))  # or 0.5 would be `.5`
    return converted(value, TEXT)


def as_double(value: Value) -> Value:
    """The nearest double."""
    if value.const is not None:
        return floating(float(value.const) + 0.0)
    if value.kind is Kind.DECIMAL and (value.type.precision or 0) > _DOUBLE_DIGITS:
        value = converted(value, TEXT)
    return converted(value, DOUBLE)
