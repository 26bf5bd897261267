"""Dates and times, for the kinds of site that have types for them.

The adapters put every session in UTC, so a time without a zone is read in UTC.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, date, datetime, time

from federation.semantics.dialect import Dialect
from federation.semantics.values import (
    BIGINT,
    DATE,
    INTERVAL,
    TIME,
    TIMESTAMP,
    ZONED,
    Value,
    computed,
    converted,
    duck,
    listed,
    string,
)
from federation.types import ColumnType, Kind

KINDS = (Kind.DATE, Kind.TIME, Kind.TIMESTAMP)
TYPES = {"date": DATE, "time": TIME, "timestamp": TIMESTAMP, "timestamptz": ZONED}

_CLOCK = r"\d\d:\d\d(?::\d\d(?:\.\d{1,6})?)?"
_MOMENT = re.compile(rf"\d{{4}}-\d\d-\d\d(?:[ T]{_CLOCK}(?:Z|[-+](?:0\d|1[0-4])(?::\d\d)?)?)?")
_TIME = re.compile(_CLOCK)


def constant(dialect: Dialect, text: str, type: ColumnType) -> Value:
    """Text in ISO 8601, which every site reads alike."""
    moment: date | time | None = None
    with suppress(ValueError):
        if type.kind is Kind.TIME and _TIME.fullmatch(text):
            moment = time.fromisoformat(text)
        elif type.kind is not Kind.TIME and _MOMENT.fullmatch(text):
            moment = datetime.fromisoformat(text)
    if moment is None:
        dialect.unsure(f"'{text}' is not a {type.kind} in ISO 8601")
        return converted(string(text), type)
    if isinstance(moment, datetime):
        if moment.tzinfo is not None and not (type.zoned and dialect.reads_offsets):
            dialect.unsure(f"the zone in '{text}' is left to {dialect.site}")
        moment = moment.replace(tzinfo=(moment.tzinfo or UTC) if type.zoned else None)
        moment = moment.date() if type.kind is Kind.DATE else moment
    return Value(f"'{moment}'::{duck(type)}", type, moment)


def as_type(dialect: Dialect, value: Value, type: ColumnType) -> Value:
    """One kind of time as another."""
    if value.kind is Kind.TIME and type.kind is not Kind.TIME:
        dialect.refuse("a time of day is used as a date")
    if value.kind is Kind.DATE and type.kind is Kind.TIME:
        dialect.refuse("a date is used as a time of day")
    if value.type.zoned != type.zoned:
        moment = value if value.type.zoned else converted(value, TIMESTAMP)
        other = TIMESTAMP if value.type.zoned else ZONED
        value = computed(f"timezone('UTC', {moment.raw})", other, moment)
    return converted(value, type)


def unified(dialect: Dialect, values: Sequence[Value]) -> list[Value]:
    kinds = {value.kind for value in values}
    if Kind.TIMESTAMP in kinds:
        type = ZONED if any(value.type.zoned for value in values) else TIMESTAMP
    else:
        type = DATE if Kind.DATE in kinds else TIME
    return [as_type(dialect, value, type) for value in values]


def local(dialect: Dialect, value: Value) -> Value:
    """A date or a timestamp, as a timestamp without a zone."""
    if value.kind not in (Kind.DATE, Kind.TIMESTAMP):
        dialect.unsure(f"{listed([value])} is used as a date")
        return converted(value, TIMESTAMP)
    return as_type(dialect, value, TIMESTAMP)


def shifted(dialect: Dialect, op: str, left: Value, right: Value) -> Value:
    """A date or a timestamp, plus or minus an interval."""
    moment, step = (right, left) if left.type is INTERVAL and op == "+" else (left, right)
    if op not in "+-" or step.type is not INTERVAL or moment.type is INTERVAL:
        dialect.refuse(f"{op} is not known for {listed([left, right])}")
    start = local(dialect, moment)
    result = in_calendar(dialect, computed(f"({start.raw} {op} {step.raw})", TIMESTAMP, start))
    return (
        computed(f"timezone('UTC', {result.raw})", ZONED, result) if moment.type.zoned else result
    )


def in_calendar(dialect: Dialect, value: Value) -> Value:
    outside = f"year({value.raw}) NOT BETWEEN 1 AND 9999"
    return value.checked(dialect.doubt(outside, "a date falls outside the years 1 to 9999"))


def part(unit: str, dialect: Dialect, value: Value) -> Value:
    """A whole field, by DuckDB's name for it."""
    of_clock = unit in ("hour", "minute", "second", "microsecond")
    moment = value if value.kind is Kind.TIME and of_clock else local(dialect, value)
    return computed(f"date_part('{unit}', {moment.raw})", BIGINT, moment)


def date_of(dialect: Dialect, value: Value) -> Value:
    return converted(local(dialect, value), DATE)
