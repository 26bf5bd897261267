"""SQLite's storage classes and affinities, and the conversions between them.

An expression has one static type here. One that is an integer in some rows and a real in others
(`coalesce(z, 0)`) is `MIXED`: a double, whose `note` is the condition that it is an integer.
Where that will not do, `combine` has `ANY`, on which SQLite's own code computes row by row.
"""

from __future__ import annotations

from enum import Enum, auto
from functools import lru_cache

from federation.semantics.dialect import Dialect, Mode
from federation.semantics.sqlite.library import by_sqlite, evaluate
from federation.semantics.values import (
    BIGINT,
    DOUBLE,
    EXACT_DOUBLE,
    NULL,
    TEXT,
    Value,
    computed,
    converted,
    floating,
    integer,
    null,
    string,
)
from federation.types import ANY, ColumnType, Kind

MIXED = ColumnType(Kind.FLOAT, "integer or real")
#: The declared type of a set operation's column whose sides differ in affinity.
UNSETTLED = "of several affinities"

_TOO_LONG = "an integer past 2^53 shares a column with reals"
_EITHER = "a value is an integer in some rows and a real in others"


class Affinity(Enum):
    NONE = auto()
    NUMERIC = auto()
    TEXT = auto()
    BLOB = auto()
    UNKNOWN = auto()


@lru_cache(maxsize=256)
def affinity(declared: str) -> Affinity:
    if declared in (UNSETTLED, MIXED.declared):
        return Affinity.UNKNOWN
    name = declared.upper()
    if name in ("", "NULL") or declared == ANY.declared:
        return Affinity.NONE
    if "INT" in name:
        return Affinity.NUMERIC
    if any(word in name for word in ("CHAR", "CLOB", "TEXT")):
        return Affinity.TEXT
    return Affinity.BLOB if "BLOB" in name or name == "ANY" else Affinity.NUMERIC


def _keeps_integers(declared: str) -> bool:
    """NUMERIC affinity stores a whole number as an integer, which a result sends as a real."""
    real = any(word in declared.upper() for word in ("REAL", "FLOA", "DOUB"))
    return affinity(declared) is Affinity.NUMERIC and not real


def is_opaque(value: Value) -> bool:
    """Whether it takes SQLite's own code to read the value as a number."""
    return value.kind in (Kind.TEXT, Kind.BINARY) or value.type is ANY


def as_any(dialect: Dialect, value: Value) -> Value:
    if value.kind is Kind.BOOLEAN:
        value = converted(value, BIGINT)
    if value.kind is Kind.FLOAT and is_mixed(number := as_number(dialect, value)):
        whole = converted(as_integer(dialect, number), ANY)
        value = by_class(dialect, number, whole, converted(number, ANY))
    elif value.type is ANY:
        return value
    return Value(f"sqlite_tidy({converted(value, ANY).sql})", ANY)


def is_mixed(value: Value) -> bool:
    return value.type.declared == MIXED.declared


def constant(value: int | float | str | None) -> Value:
    if value is None:
        return null()
    if isinstance(value, str):
        return string(value)
    return integer(value) if isinstance(value, int) else floating(value)


def as_number(dialect: Dialect, value: Value) -> Value:
    """The value as an operand of arithmetic: an integer, a real, or `MIXED`."""
    kind = value.kind
    if kind is Kind.FLOAT and not dialect.strict and _keeps_integers(value.type.declared):
        return mixed(dialect, value, integral(value))
    if kind is Kind.FLOAT or kind is Kind.DECIMAL:
        return value if value.type.bits == 64 and kind is Kind.FLOAT else converted(value, DOUBLE)
    if kind is Kind.BOOLEAN and value.const is not None:
        return integer(int(value.const))
    if kind is Kind.INTEGER or kind is Kind.BOOLEAN or value.type is NULL:
        return converted(value, BIGINT)
    if value.const is not None:
        return constant(evaluate("? * 1", value.const))
    whole = by_sqlite("typeof(? * 1) = 'integer'", BIGINT, value).raw
    number = by_sqlite("CAST(? * 1 AS REAL)", DOUBLE, value).raw
    return mixed(dialect, Value(number, MIXED), f"({whole} = 1)")


def mixed(dialect: Dialect, value: Value, whole: str | None) -> Value:
    """A double that stands for an integer where `whole` holds, which it can do only up to 2^53."""
    large = f"abs({value.raw}) >= {EXACT_DOUBLE} AND {whole or 'true'}"
    checks = () if dialect.mode is Mode.WIDE else dialect.fault(large, _TOO_LONG)
    return Value(value.raw, MIXED, None, value.checks + checks, whole)


def wholeness(value: Value) -> str | None:
    """The condition that a number is an integer; None where it has been lost on the way."""
    if is_mixed(value):
        return value.note if isinstance(value.note, str) else None
    return "false" if value.kind is Kind.FLOAT else "true"


def both_whole(left: Value, right: Value) -> str | None:
    a, b = wholeness(left), wholeness(right)
    if "false" in (a, b):
        return "false"
    return None if a is None or b is None else a if b == "true" else f"({a} AND {b})"


def by_class(dialect: Dialect, value: Value, if_integer: Value, if_real: Value) -> Value:
    """One of two results, as a `MIXED` value is an integer or a real."""
    whole = wholeness(value)
    if whole is None:
        checks = dialect.doubt(f"{if_integer.sql} <> {if_real.sql} AND {integral(value)}", _EITHER)
        return if_real.checked(checks)
    return Value(f"CASE WHEN {whole} THEN {if_integer.sql} ELSE {if_real.sql} END", if_real.type)


def integral(value: Value) -> str:
    return f"({value.sql} = trunc({value.sql}) AND abs({value.sql}) < {2**63}e0)"


def as_real(dialect: Dialect, value: Value) -> Value:
    number = as_number(dialect, value)
    if isinstance(number.const, int):
        return floating(float(number.const))
    return converted(number, DOUBLE)


def as_integer(dialect: Dialect, value: Value) -> Value:
    """As CAST does it: towards zero, and no further than the largest integer."""
    if value.const is not None:
        return constant(evaluate("CAST(? AS INTEGER)", value.const))
    if is_opaque(value):
        return by_sqlite("CAST(? AS INTEGER)", BIGINT, value)
    number = as_number(dialect, value)
    if number.kind is Kind.INTEGER:
        return number
    clamped = f"CASE WHEN {number.raw} >= 9223372036854775807e0 THEN 9223372036854775807"
    clamped += f" WHEN {number.raw} <= -9223372036854775808e0 THEN -9223372036854775808"
    sql = f"CAST({clamped} ELSE CAST(trunc({number.raw}) AS BIGINT) END AS BIGINT)"
    return computed(sql, BIGINT, number)


def as_text(dialect: Dialect, value: Value) -> Value:
    if value.kind is Kind.TEXT:
        return value
    if value.type is ANY:
        return by_sqlite("CAST(? AS TEXT)", TEXT, value)
    if value.kind is Kind.BINARY:
        dialect.unsure("a blob is read as text")
        return computed(f"decode({value.raw})", TEXT, value)
    if value.const is not None:
        return constant(evaluate("CAST(? AS TEXT)", value.const))
    if value.kind is not Kind.FLOAT:
        return converted(converted(value, BIGINT) if value.kind is Kind.BOOLEAN else value, TEXT)
    real = by_sqlite("CAST(? AS TEXT)", TEXT, value)
    if not is_mixed(value):
        return real
    return by_class(dialect, value, converted(as_integer(dialect, value), TEXT), real)
