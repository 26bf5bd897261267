"""PostgreSQL's date functions, as of release 14, in which EXTRACT began to return a numeric."""

from __future__ import annotations

from federation.semantics import decimals, times
from federation.semantics.dialect import Dialect
from federation.semantics.values import (
    BIGINT,
    INTERVAL,
    TIMESTAMP,
    Value,
    computed,
    converted,
    string,
)
from federation.types import Kind

_OF_DATES = ("year", "quarter", "month", "week", "day", "dow", "isodow", "doy", "isoyear")
_TRUNCATIONS = ("year", "quarter", "month", "week", "day", "hour", "minute", "second")
_MILLIONTH = Value("0.000001::DECIMAL(7,6)", decimals.fixed(7, 6))


def extract(dialect: Dialect, unit: Value, value: Value) -> Value:
    name = str(unit.const).lower()
    if name in _OF_DATES or (name in ("hour", "minute") and value.kind is not Kind.DATE):
        return decimals.as_decimal(times.part(name, dialect, value))
    if name == "second" and value.kind is not Kind.DATE:
        return decimals.arithmetic("*", times.part("microsecond", dialect, value), _MILLIONTH)
    if name != "epoch" or not (value.kind in times.KINDS or _is_elapsed(value)):
        dialect.refuse(f"EXTRACT of {name} from a {value.kind} is left to PostgreSQL")
    dialect.opaque(value)
    count = computed(f"epoch_us({value.raw})", BIGINT, value)
    seconds = decimals.arithmetic("*", count, _MILLIONTH)
    return decimals.rounded("round", seconds, 0) if value.kind is Kind.DATE else seconds


def _is_elapsed(value: Value) -> bool:
    """A difference of timestamps, which has no months, whose length would be a convention."""
    return value.type is INTERVAL and value.const is None


def field(unit: str, dialect: Dialect, value: Value) -> Value:
    return converted(extract(dialect, string(unit), value), BIGINT)


def date_trunc(dialect: Dialect, unit: Value, value: Value) -> Value:
    name = str(unit.const).lower()
    if name not in _TRUNCATIONS:
        dialect.refuse(f"date_trunc to {name} is left to PostgreSQL")
    moment = times.local(dialect, value)
    result = computed(f"CAST(date_trunc('{name}', {moment.raw}) AS TIMESTAMP)", TIMESTAMP, moment)
    if value.kind is Kind.DATE or value.type.zoned:
        return times.as_type(dialect, result, times.TYPES["timestamptz"])
    return result
