"""The dialect semantics of SkyServer, from SQL Server's documentation.

Numbers rank integer < decimal < real < float, and an operator takes the higher type. Text is
compared without case or trailing spaces, which is vouched for within ASCII. NULL sorts first.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

from federation.semantics import aggregates, decimals, strings
from federation.semantics.aggregates import RowSet
from federation.semantics.archive import ArchiveDialect, narrowed
from federation.semantics.dialect import Dialect, family
from federation.semantics.postgresql import numbers, totals
from federation.semantics.postgresql.coercion import as_float, as_number
from federation.semantics.postgresql.dialect import PostgresDialect
from federation.semantics.values import (
    BIGINT,
    BOOLEAN,
    DOUBLE,
    INTEGER,
    TEXT,
    Value,
    called,
    computed,
    converted,
    floating,
    is_fixed,
    listed,
)
from federation.sql.tree import Cast, Literal
from federation.types import ColumnType, Kind

_INEXACT = "acos asin atan atan2 cos degrees exp ln log log10 power radians sin tan"
#: These give an integer for an integer, and a decimal for a decimal.
_KEEP_TYPE = ("abs", "ceil", "floor", "round", "sign", "power", "degrees", "radians")


def _arithmetic(op: str, dialect: Dialect, left: Value, right: Value) -> Value:
    if op == "+" and left.kind is right.kind is Kind.TEXT:
        return strings.concatenate(dialect, left, right)
    if all(value.type.declared in ("tinyint", "bit") for value in (left, right)):
        dialect.unsure(f"{op} of {listed([left, right])} is left to SkyServer")
    if Kind.FLOAT not in (left.kind, right.kind) and any(map(_is_long, (left, right))):
        dialect.unsure("SQL Server reads a constant past 32 bits as a decimal")
    return numbers.arithmetic(op, dialect, *narrowed(dialect, (left, right)))


def _is_long(value: Value) -> bool:
    return type(value.const) is int and not -(2**31) <= value.const < 2**31


def _mathematical(name: str, dialect: Dialect, first: Value, *rest: Value) -> Value:
    number, keeps = as_number(dialect, first), name in _KEEP_TYPE
    if keeps and number.kind is not Kind.FLOAT and name not in ("abs", "ceil", "floor"):
        dialect.unsure(f"SQL Server gives {name} the type of its argument")
    whole = keeps and number.kind is Kind.INTEGER
    if whole and name in ("abs", "ceil", "floor"):
        number = converted(number, _widened(number.type))
        return numbers.signed("abs", dialect, number) if name == "abs" else number
    if keeps and number.kind is Kind.DECIMAL:
        dialect.unsure("SQL Server has its own precision for decimals")
    if not (keeps and number.kind is Kind.DECIMAL and name in ("abs", "round")):
        number = as_float(dialect, number)
    others = rest if name == "round" else [as_float(dialect, value) for value in rest]
    ours = "ln" if name == "log" else name
    inner = Dialect.rule(dialect, PostgresDialect.functions, ours, 1 + len(rest))
    result = inner(dialect, number, *others)
    if name == "round" and not rest and result.kind is Kind.FLOAT:
        result = called("round", DOUBLE, number)
    return _truncated(result, _widened(first.type)) if whole else result


def _widened(type: ColumnType) -> ColumnType:
    return BIGINT if type.bits == 64 else INTEGER


def _truncated(value: Value, type: ColumnType) -> Value:
    return converted(called("trunc", value.type, value), type)


def _like(dialect: Dialect, value: Value, pattern: Value, escape: Value | None = None) -> Value:
    if not isinstance(pattern.const, str) or "[" in pattern.const:
        dialect.unsure("a pattern with [ or from a column is left to SkyServer")
    reason = "how SkyServer matches text beyond ASCII is not known"
    text, wanted = (strings.only_ascii(dialect, dialect.text(v), reason) for v in (value, pattern))
    lowered = strings.ascii_case("lower", wanted)
    end = strings.like_pattern(dialect, lowered, strings.escape_of(dialect, escape, ""))
    result = computed(f"(lower({text.raw}) LIKE {end})", BOOLEAN, text, lowered)
    padded = f"{result.raw} <> (lower(rtrim({text.raw}, ' ')) LIKE {end})"
    return Value(
        result.checked(dialect.doubt(padded, "trailing spaces decide a match")).sql, BOOLEAN
    )


def _count(dialect: Dialect, rows: RowSet, value: Value | None = None) -> Value:
    return converted(aggregates.count(dialect, rows, value), INTEGER)


def _not_bit(dialect: Dialect, value: Value) -> Value:
    if value.type.declared == "bit":
        dialect.unsure("SQL Server does not aggregate bits")
    return value


def _extreme(name: str, dialect: Dialect, rows: RowSet, value: Value) -> Value:
    result = totals.extreme(name, dialect, rows, _not_bit(dialect, value))
    return result._replace(type=value.type) if is_fixed(value.type) else result


def _total(name: str, dialect: Dialect, rows: RowSet, value: Value) -> Value:
    number = as_number(dialect, _not_bit(dialect, value))
    if number.kind is Kind.FLOAT:
        return aggregates.float_total(dialect, rows, name, as_float(dialect, number))
    if number.kind is Kind.DECIMAL:
        dialect.unsure("SQL Server has its own precision for decimals")
        return totals.total(name, dialect, rows, number)
    # The sum has the result's type, so that even an average may overflow.
    type = _widened(number.type)
    total = converted(Value(rows.of("sum", number.sql), decimals.fixed(38, 0)), type)
    if name == "sum":
        return total
    return Value(f"({total.sql} // CAST({rows.of('count', number.sql)} AS INTEGER))", type)


class SkyServerDialect(ArchiveDialect):
    site = "SkyServer"
    nulls_low = True
    operators = {  # noqa: RUF012
        **PostgresDialect.operators,
        **family(_arithmetic, "+ - * / %"),
        **dict.fromkeys(("like", "ilike"), _like),
    }
    functions = {  # noqa: RUF012
        **PostgresDialect.functions,
        **family(_mathematical, " ".join((_INEXACT, *_KEEP_TYPE, "sqrt"))),
    }
    aggregates = {  # noqa: RUF012
        **PostgresDialect.aggregates,
        **family(_extreme, "min max"),
        **family(_total, "sum avg"),
        **family(aggregates.spread, "stddev_pop stddev_samp var_pop var_samp"),
        "stddev": partial(aggregates.spread, "stddev_samp"),
        "variance": partial(aggregates.spread, "var_samp"),
        "count": _count,
    }
    inexact = frozenset(_INEXACT.split())
    vouched = inexact | frozenset(
        """+ - * / % neg & | xor like ilike abs ceil floor pi sqrt coalesce sky_distance
        count min max sum avg""".split()  # noqa: SIM905
    )

    def literal(self, literal: Literal) -> Value:
        if literal.kind == "float" and abs(float(literal.text)) < 1e300:
            return floating(float(literal.text))
        return super().literal(literal)

    def as_compared(self, pair: Sequence[Value]) -> list[Value]:
        return super().as_compared(narrowed(self, pair))

    def comparable(self, values: Sequence[Value], *, ordered: bool) -> list[Value]:
        if all(value.kind is Kind.TEXT for value in values):
            return [self.key(value, ordered=ordered) for value in values]
        return super().comparable(narrowed(self, values), ordered=ordered)

    def key(self, value: Value, *, ordered: bool) -> Value:
        if value.kind is not Kind.TEXT:
            return super().key(value, ordered=ordered)
        key = self.folded(value)
        if not ordered:
            return key
        odd = f"regexp_matches({key.raw}, '[^a-z0-9 ]')"
        checks = self.doubt(odd, "where SkyServer sorts punctuation is not known")
        return key._replace(type=TEXT).checked(checks)

    def cast(self, value: Value, cast: Cast) -> Value:
        """A fraction is dropped, not rounded."""
        if cast.to in ("smallint", "integer", "bigint") and value.kind is Kind.FLOAT:
            whole = called("trunc", DOUBLE, as_float(self, self.settled(value)))
            return PostgresDialect.cast(self, whole, cast)
        return super().cast(value, cast)
