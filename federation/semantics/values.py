"""Typed DuckDB expressions. The DuckDB type of a `Value` is always `duck(value.type)`."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import cache
from typing import Any, NamedTuple

from federation.types import ANY, ColumnType, Kind

#: The most digits that DuckDB's DECIMAL holds.
MAX_DIGITS = 38
#: Integers up to here are exact as doubles.
EXACT_DOUBLE = 2**53

BOOLEAN = ColumnType(Kind.BOOLEAN)
SMALLINT = ColumnType(Kind.INTEGER, bits=16)
INTEGER = ColumnType(Kind.INTEGER, bits=32)
BIGINT = ColumnType(Kind.INTEGER)
UNSIGNED = ColumnType(Kind.INTEGER, unsigned=True)
REAL = ColumnType(Kind.FLOAT, bits=32)
DOUBLE = ColumnType(Kind.FLOAT)
#: A decimal whose scale varies from row to row, held as its exact text.
LOOSE = ColumnType(Kind.DECIMAL)
TEXT = ColumnType(Kind.TEXT)
DATE = ColumnType(Kind.DATE)
TIME = ColumnType(Kind.TIME)
TIMESTAMP = ColumnType(Kind.TIMESTAMP)
ZONED = ColumnType(Kind.TIMESTAMP, zoned=True)
#: These two are known by identity. A bare NULL takes the type of whatever it meets.
NULL = ColumnType(Kind.OTHER, "null")
INTERVAL = ColumnType(Kind.OTHER, "interval")

_INTEGERS = {8: "TINYINT", 16: "SMALLINT", 32: "INTEGER", 64: "BIGINT"}
_UNION = 'UNION("integer" BIGINT, "real" DOUBLE, "text" VARCHAR, "blob" BLOB)'
_CHECKED = {"+": "add", "-": "subtract", "*": "multiply"}
_PLAIN = {Kind.BOOLEAN: "BOOLEAN", Kind.BINARY: "BLOB", Kind.DATE: "DATE", Kind.TIME: "TIME"}


class Value(NamedTuple):
    """An expression with the checks that must pass before it counts.

    A check repeats the expression's text. Operators therefore build on `raw` and hand the checks
    upwards, and one CASE applies them all: nesting a CASE at each step would double the text.
    """

    raw: str
    type: ColumnType
    #: The value of a constant; None for NULL and for all that is not known to be constant.
    const: Any = None
    #: Each is `WHEN condition THEN error(…)`.
    checks: tuple[str, ...] = ()
    #: What a kind of site needs to remember about the expression beyond its type.
    note: Any = None

    @property
    def sql(self) -> str:
        return f"CASE {' '.join(self.checks)} ELSE {self.raw} END" if self.checks else self.raw

    @property
    def kind(self) -> Kind:
        return self.type.kind

    def checked(self, checks: tuple[str, ...]) -> Value:
        return self._replace(checks=self.checks + checks) if checks else self


def computed(raw: str, type: ColumnType, *inputs: Value, note: Any = None) -> Value:
    """An expression that always evaluates its inputs, and so takes over their checks."""
    checks: tuple[str, ...] = ()
    for value in inputs:
        if value.checks:
            checks += tuple(check for check in value.checks if check not in checks)
    return Value(raw, type, None, checks, note)


def called(function: str, type: ColumnType, *args: Value) -> Value:
    return computed(f"{function}({', '.join(arg.raw for arg in args)})", type, *args)


def case(conditions: Sequence[str], results: Sequence[str]) -> str:
    whens = (f"WHEN {c} THEN {result}" for c, result in zip(conditions, results, strict=False))
    return f"CASE {' '.join(whens)} ELSE {results[-1]} END"


def converted(value: Value, type: ColumnType) -> Value:
    """By DuckDB's own cast, where that is known to be the site's too."""
    if value.type is type:
        return value
    target = duck(type)
    if value.type is not NULL and duck(value.type) == target:
        return Value(value.raw, type, value.const, value.checks)
    return Value(f"CAST({value.raw} AS {target})", type, None, value.checks)


def duck(type: ColumnType) -> str:
    kind = type.kind
    if kind is Kind.FLOAT:
        return "FLOAT" if type.bits == 32 else "DOUBLE"
    if kind is Kind.INTEGER:
        return ("U" if type.unsigned else "") + _INTEGERS[type.bits]
    if is_fixed(type):
        return f"DECIMAL({type.precision},{type.scale})"
    if kind is Kind.TIMESTAMP:
        return "TIMESTAMPTZ" if type.zoned else "TIMESTAMP"
    return _UNION if type is ANY else _PLAIN.get(kind, "VARCHAR")


def is_fixed(type: ColumnType) -> bool:
    """Whether it is a decimal that DuckDB holds as one, and not as text."""
    return (
        type.kind is Kind.DECIMAL
        and type.scale is not None
        and 0 <= type.scale <= (type.precision or -1) <= MAX_DIGITS
    )


def is_loose(type: ColumnType) -> bool:
    return type.kind is Kind.DECIMAL and not is_fixed(type)


@cache
def text_type(collation: str) -> ColumnType:
    return ColumnType(Kind.TEXT, collation=collation)


def described(type: ColumnType) -> str:
    """The type as a reason names it."""
    return (type.declared or type.kind.value).lower()


def listed(values: Iterable[Value]) -> str:
    return " and ".join(dict.fromkeys(described(value.type) for value in values))


def quoted(text: str) -> str:
    literal = "'" + text.replace("'", "''") + "'"
    return "(" + literal.replace("\0", "' || chr(0) || '") + ")" if "\0" in text else literal


def null(type: ColumnType = NULL) -> Value:
    return Value("NULL" if type is NULL else f"NULL::{duck(type)}", type)


def integer(number: int, type: ColumnType = BIGINT) -> Value:
    digits = f"({number})" if number < 0 else number
    return Value(f"{digits}::{duck(type)}", type, number)


def floating(number: float, type: ColumnType = DOUBLE) -> Value:
    return Value(f"'{number!r}'::{duck(type)}", type, number)


def string(text: str, type: ColumnType = TEXT) -> Value:
    return Value(quoted(text), type, text)


def boolean(truth: bool) -> Value:
    return Value(str(truth).lower(), BOOLEAN, truth)


def null_if(condition: str) -> tuple[str, ...]:
    """A check that makes the value NULL, and with it every operator that takes the check over."""
    return (f"WHEN {condition} THEN NULL",)


def whole_arithmetic(op: str, left: Value, right: Value) -> Value:
    """`+ - * / %` on integers of one type. An overflow fails, and a quotient is truncated."""
    # Written as an operator, `x + 1 > 5` would become `x > 4` and never overflow.
    if op in _CHECKED:
        return called(_CHECKED[op], left.type, left, right)
    sign = "//" if op == "/" else op
    return computed(f"({left.raw} {sign} {right.raw})", left.type, left, right)


def to_even(sql: str) -> str:
    """C's `rint` of a double: a half goes to the even neighbour."""
    return (
        f"CASE WHEN abs({sql} - trunc({sql})) = 0.5 THEN 2 * round({sql} / 2) ELSE round({sql}) END"
    )
