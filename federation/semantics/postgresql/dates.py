"""PostgreSQL's date functions, as of release 14, in which EXTRACT began to return a numeric."""

from __future__ import annotations

from federation.semantics import decimals, times
from federation.semantics.account import Account, Rule
from federation.semantics.values import (
    BIGINT,
    DATE,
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


def extract(account: Account, unit: Value, value: Value) -> Value:
    name = str(unit.const).lower()
    if name in _OF_DATES or (name in ("hour", "minute") and value.kind is not Kind.DATE):
        return decimals.as_decimal(times.part(account, name, value))
    if name == "second" and value.kind is not Kind.DATE:
        return decimals.arithmetic("*", times.part(account, "microsecond", value), _MILLIONTH)
    if name != "epoch" or not (value.kind in times.KINDS or _is_elapsed(value)):
        account.refuse(f"EXTRACT of {name} from a {value.kind} is left to PostgreSQL")
    account.opaque(value)
    count = computed(f"epoch_us({value.raw})", BIGINT, value)
    seconds = decimals.arithmetic("*", count, _MILLIONTH)
    return decimals.rounded("round", seconds, 0) if value.kind is Kind.DATE else seconds


def _is_elapsed(value: Value) -> bool:
    """A difference of timestamps, which has no months, whose length would be a convention."""
    return value.type is INTERVAL and value.const is None


def field(unit: str) -> Rule:
    def rule(account: Account, value: Value) -> Value:
        return converted(extract(account, string(unit), value), BIGINT)

    return rule


def date_trunc(account: Account, unit: Value, value: Value) -> Value:
    name = str(unit.const).lower()
    if name not in _TRUNCATIONS:
        account.refuse(f"date_trunc to {name} is left to PostgreSQL")
    moment = times.local(account, value)
    result = computed(f"CAST(date_trunc('{name}', {moment.raw}) AS TIMESTAMP)", TIMESTAMP, moment)
    if value.kind is Kind.DATE or value.type.zoned:
        return times.as_type(account, result, times.TYPES["timestamptz"])
    return result


def date(account: Account, value: Value) -> Value:
    return converted(times.local(account, value), DATE)
