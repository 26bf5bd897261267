"""SQLite's arithmetic. Whatever has no value (`1 / 0`, `sqrt(-1)`, `Inf - Inf`) is NULL."""

from __future__ import annotations

import math

from federation.semantics.aggregates import RowSet, float_total
from federation.semantics.dialect import Dialect, Mode, Rule
from federation.semantics.sqlite import library
from federation.semantics.sqlite.library import by_sqlite
from federation.semantics.sqlite.storage import (
    MIXED,
    as_any,
    as_integer,
    as_number,
    as_real,
    both_whole,
    by_class,
    is_mixed,
    is_opaque,
    mixed,
    wholeness,
)
from federation.semantics.values import (
    BIGINT,
    DOUBLE,
    EXACT_DOUBLE,
    Value,
    called,
    case,
    computed,
    converted,
    integer,
    null_if,
    whole_arithmetic,
)
from federation.types import ANY, Kind


def arithmetic(op: str, dialect: Dialect, left: Value, right: Value) -> Value:
    a, b = as_number(dialect, left), as_number(dialect, right)
    if dialect.mode is Mode.WIDE and both_whole(a, b) != "false":
        return _exactly(dialect, f"? {op} ?", left, right)
    if a.kind is Kind.INTEGER and b.kind is Kind.INTEGER:
        return whole_arithmetic(op, a, _divisor(b) if op == "/" else b)
    x, y = as_real(dialect, a), as_real(dialect, b)
    result, whole = _real_arithmetic(op, x, _divisor(y) if op == "/" else y), both_whole(a, b)
    if whole == "false":
        return result
    if op == "/":
        truncated = called("trunc", DOUBLE, result)
        result = by_class(dialect, Value(x.sql, MIXED, note=whole), truncated, result)
    return mixed(dialect, result, whole)


def _exactly(dialect: Dialect, expression: str, *values: Value) -> Value:
    return by_sqlite(expression, ANY, *(as_any(dialect, value) for value in values))


def _divisor(value: Value) -> Value:
    return value if value.const else value.checked(null_if(f"{value.raw} = 0"))


def _real_arithmetic(op: str, x: Value, y: Value) -> Value:
    # NaN carries through arithmetic, so one check after the last step is enough.
    kept = [v._replace(checks=tuple(c for c in v.checks if (c,) != _no_nan(v))) for v in (x, y)]
    result = computed(f"({x.raw} {op} {y.raw})", DOUBLE, *kept)
    harmless = any(v.const and math.isfinite(v.const) for v in (x, y)) and kept == [x, y]
    return result if harmless else result.checked(_no_nan(result))


def _no_nan(value: Value) -> tuple[str, ...]:
    return null_if(f"isnan({value.raw})")


def remainder(dialect: Dialect, left: Value, right: Value) -> Value:
    """Of the operands as integers; a real if either was one."""
    whole = both_whole(as_number(dialect, left), as_number(dialect, right))
    if dialect.mode is Mode.WIDE and whole != "true":
        return _exactly(dialect, "? % ?", left, right)
    result = whole_arithmetic("%", as_integer(dialect, left), _divisor(as_integer(dialect, right)))
    if whole == "true":
        return result
    real = converted(result, DOUBLE)
    return real if whole == "false" else mixed(dialect, real, whole)


def negate(dialect: Dialect, value: Value) -> Value:
    return arithmetic("-", dialect, integer(0), value)


def bitwise(op: str, dialect: Dialect, left: Value, right: Value) -> Value:
    a, b = as_integer(dialect, left), as_integer(dialect, right)
    if op in "&|" or (op == ">>" and b.const is not None and 0 <= b.const < 64):
        return computed(f"({a.raw} {op} {b.raw})", BIGINT, a, b)
    if op == "xor":
        return called("xor", BIGINT, a, b)
    if a.const is not None and b.const is not None:
        return integer(library.evaluate(f"? {op} ?", a.const, b.const))
    return by_sqlite(f"? {op} ?", BIGINT, a, b)


def invert(dialect: Dialect, value: Value) -> Value:
    number = as_integer(dialect, value)
    return computed(f"(~{number.raw})", BIGINT, number)


def maths(name: str, formula: str | None = None, arguments: int = 1, domain: str = "") -> Rule:
    """A function of doubles, NULL outside `domain`. `formula` is DuckDB's, where it differs."""

    def rule(dialect: Dialect, *values: Value) -> Value:
        if len(values) != arguments:
            dialect.refuse(f"{name} takes {arguments} arguments")
        marks = ", ".join(["{}"] * arguments)
        known = library.logarithm(name) if name in ("log10", "log2") else formula
        if not library.has_maths() or any(map(is_opaque, values)):
            return _by_name(name, *values)
        if known is None and name in ("log10", "log2"):
            return _by_name(name, *values)
        reals = [as_real(dialect, value) for value in values]
        sql = (known or f"{name}({marks})").format(*(real.raw for real in reals))
        result = computed(sql, DOUBLE, *reals)
        outside = null_if(f"NOT {reals[0].raw} {domain}") if domain else _no_nan(result)
        return result.checked(outside)

    return rule


def _by_name(name: str, *values: Value) -> Value:
    return by_sqlite(f"CAST({name}({', '.join('?' * len(values))}) AS REAL)", DOUBLE, *values)


def log(dialect: Dialect, first: Value, second: Value | None = None) -> Value:
    if second is None:
        return maths("log10", domain="> 0")(dialect, first)
    return _by_name("log", first, second)


def to_whole(name: str, dialect: Dialect, value: Value) -> Value:
    """`floor`, `ceil` or `trunc`, which keep their argument's storage class."""
    number = as_number(dialect, value)
    if value.type is ANY:
        return _exactly(dialect, f"{name}(?)", value)
    if is_opaque(value):
        return mixed(dialect, _by_name(name, value), wholeness(number))
    if number.kind is Kind.INTEGER:
        return number._replace(type=BIGINT)
    result = called(name, MIXED if is_mixed(number) else DOUBLE, number)
    return result._replace(note=wholeness(number))


def absolute(dialect: Dialect, value: Value) -> Value:
    if value.type is ANY:
        return _exactly(dialect, "abs(?)", value)
    if is_opaque(value):
        return _by_name("abs", value)
    number = as_number(dialect, value)
    type = MIXED if is_mixed(number) else DOUBLE if number.kind is Kind.FLOAT else BIGINT
    return called("abs", type, number)._replace(note=wholeness(number))


def sign(dialect: Dialect, value: Value) -> Value:
    if is_opaque(value):
        return by_sqlite("sign(?)", BIGINT, value)
    number = as_number(dialect, value)
    return computed(f"CAST(sign({number.raw}) AS BIGINT)", BIGINT, number)


def rounded(dialect: Dialect, value: Value, digits: Value | None = None) -> Value:
    if digits is not None and digits.const != 0:
        return _by_name("round", value, digits)
    real = as_real(dialect, value)
    x = real.raw
    nearest = f"trunc({x} + CASE WHEN {x} < 0 THEN -0.5e0 ELSE 0.5e0 END) + 0e0"
    return computed(f"CASE WHEN abs({x}) > {2**52} THEN {x} ELSE {nearest} END", DOUBLE, real)


def total(name: str, dialect: Dialect, rows: RowSet, value: Value) -> Value:
    """`sum`, `total` or `avg`."""
    number = as_number(dialect, value)
    if is_opaque(value):
        if rows.distinct:
            dialect.unsure(f"{name} of distinct text")
        number = number._replace(note=None)
    if number.kind is Kind.INTEGER:
        result = _integer_total(dialect, rows, name, number.sql)
    else:
        result = float_total(dialect, rows, "avg" if name == "avg" else "sum", number)
        result = result.checked(_no_nan(result))
    if name == "total":
        sql = f"CASE WHEN {rows.of('count', number.sql)} = 0 THEN 0e0 ELSE {result.sql} END"
        return Value(sql, DOUBLE)
    if name == "avg" or not is_mixed(number):
        return result
    if value.type is ANY:
        integers = f'({value.sql})."integer"'
        exact = as_any(dialect, _integer_total(dialect, rows, name, integers)).sql
        alike = f"{rows.of('count', integers)} = {rows.of('count', value.sql)}"
        return Value(case([alike], [exact, as_any(dialect, result).sql]), ANY)
    whole = wholeness(number)
    if whole is None or rows.distinct or rows.sliding:
        return mixed(dialect, result, None)
    return mixed(dialect, result, rows.of("bool_and", f"{whole} OR {number.sql} IS NULL"))


def _integer_total(dialect: Dialect, rows: RowSet, name: str, sql: str) -> Value:
    exact = rows.of("sum", sql)
    size = rows._replace(distinct=False).of("sum", f"abs(CAST({sql} AS HUGEINT))")
    if name == "sum":
        overflow = dialect.doubt(f"{size} >= {2**63}", "a sum of integers may overflow on its way")
        return Value(f"CAST({exact} AS BIGINT)", BIGINT, None, overflow)
    lost = f"{size} > {EXACT_DOUBLE}" + (
        "" if rows.sliding else f" AND abs({exact}) < 1e-6 * {size}"
    )
    mean = f" / {rows.of('count', sql)}" if name == "avg" else ""
    checks = dialect.doubt(lost, "large integers are summed as reals, in the site's order")
    return Value(f"(CAST({exact} AS DOUBLE){mean})", DOUBLE, None, checks)
