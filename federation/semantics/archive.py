"""What the dialects of TAP and SkyServer share: a short list of what is vouched for, and readings.

Both start from PostgreSQL's dialect, which gives `combine` a nearest meaning for everything. For
the cache they keep only the operators and functions in `vouched`.

Where an archive's arithmetic is not fixed, a number has *readings*: the two other values that the
archive might have for it. A comparison is served while all readings agree on it, row by row.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Mapping, Sequence
from decimal import Decimal
from typing import Any, ClassVar

from federation.semantics import strings
from federation.semantics.aggregates import RowSet
from federation.semantics.dialect import Dialect, Mode, Rule
from federation.semantics.postgresql import numbers
from federation.semantics.postgresql.coercion import as_float, exact_constant
from federation.semantics.postgresql.dialect import PostgresDialect
from federation.semantics.values import (
    BOOLEAN,
    DOUBLE,
    NULL,
    REAL,
    TEXT,
    Value,
    computed,
    listed,
    string,
)
from federation.sql.tree import Cast, Literal
from federation.types import Kind

#: Degrees by which an archive's own geometry may differ from ours.
_GEOMETRY = "1e-7"
#: The fewest decimal places to which an engine carries a quotient of decimals.
_QUOTIENT = Decimal("1e-6")
_OPERATIONS: dict[str, Callable[..., Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "neg": operator.neg,
    "abs": abs,
}
_UNFIXED = "the archive's last digits are not known, and decide this"
_NOT_ASCII = "how the archive compares text beyond ASCII is not known"

Readings = tuple[Value, Value]


def is_real(value: Value) -> bool:
    return value.kind is Kind.FLOAT and value.type.bits == 32


def is_double(value: Value) -> bool:
    return value.kind is Kind.FLOAT and value.type.bits == 64


def narrowed(dialect: Dialect, values: Sequence[Value]) -> list[Value]:
    """SQL Server's way: beside a real, every number but a double becomes a real."""
    if any(map(is_real, values)) and all(v.type.numeric and not is_double(v) for v in values):
        return [as_float(dialect, value, REAL) for value in values]
    return list(values)


class ArchiveDialect(PostgresDialect):
    """The base of the dialects of archives, whose exact arithmetic is not known."""

    vouched: ClassVar[frozenset[str]]
    #: Functions whose last digit is the archive's own.
    inexact: ClassVar[frozenset[str]] = frozenset()

    def __init__(self, mode: Mode) -> None:
        super().__init__(mode)
        #: By a value's SQL.
        self._readings: dict[str, Readings] = {}
        #: The values whose readings are bounds, and so always differ from them.
        self._bounded: set[str] = set()

    def other_operands(self, low: Sequence[Value], high: Sequence[Value]) -> list[Sequence[Value]]:
        """An operator's operands in each of their readings, as that reading converts them."""
        return [low, high]

    def rule(self, table: Mapping[str, Rule], name: str, count: int) -> Rule:
        rule = super().rule(table, name, count)
        if not self.strict:
            return rule
        if name not in self.vouched:
            self.refuse(f"{name} is not known to be evaluated as {self.site} does")
        if name in _OPERATIONS:
            return lambda _, *values: self._arithmetic(name, rule, values)

        def settled(_: Dialect, *args: Value | RowSet) -> Value:
            if any(isinstance(arg, RowSet) and arg.window for arg in args):
                self.refuse(f"window functions are left to {self.site}")
            values = [self.settled(arg) if isinstance(arg, Value) else arg for arg in args]
            result = rule(self, *values)
            if name == "sky_distance":
                return self._within(result, _GEOMETRY)
            if name in self.inexact and not (name == "power" and _is_square(values)):
                return self._within(result, f"abs({result.raw}) * 1e-15")
            return result

        return settled

    def _arithmetic(self, name: str, rule: Rule, values: Sequence[Value]) -> Value:
        if not all(value.type.numeric for value in values):
            self.refuse(f"{name} of {listed(values)} is left to {self.site}")
        kinds = {value.kind for value in values}
        if Kind.DECIMAL in kinds and Kind.FLOAT not in kinds:
            return self._of_decimals(name, values)
        bounded = [value for value in values if value.raw in self._bounded]
        if len(bounded) > 1:
            self.refuse(_UNFIXED)
        result = rule(self, *values)
        low, high = (rule(self, *operands) for operands in self._others(values))
        if not low.raw == high.raw == result.raw:
            self._readings[result.raw] = low, high
        if bounded:
            self._bounded.add(result.raw)
        return result

    def _of_decimals(self, name: str, values: Sequence[Value]) -> Value:
        """Engines differ in the digits that they keep, so only constants are worked out."""
        bounded = [value for value in values if value.raw in self._bounded]
        if any(value.const is None for value in values) or len(bounded) > 1:
            self.refuse(f"{self.site} has its own precision for decimals")
        if name == "/" and (not values[1].const or values[1] in bounded):
            self.refuse("a divisor is zero, or not known exactly")
        work = _OPERATIONS[name]
        lows, highs = zip(*(self._readings.get(v.raw, (v, v)) for v in values), strict=True)
        exact, low, high = (work(*(Decimal(v.const) for v in vs)) for vs in (values, lows, highs))
        rounded = name == "/" and not (abs(exact) < 10**20 and exact == exact.quantize(_QUOTIENT))
        if rounded:
            low, high = min(low, high) - _QUOTIENT, max(low, high) + _QUOTIENT
        elif not bounded:
            # An engine may take the constants for doubles.
            high = Decimal(work(*(float(value.const) for value in highs)))
            if float(high) == float(exact):
                return exact_constant(exact)
        own, below, above = (exact_constant(Decimal(f"{x:.20g}")) for x in (exact, low, high))
        # In parentheses, so that the same number written as a constant keeps no readings.
        own = own._replace(raw=f"({own.raw})")
        self._readings[own.raw] = below, above
        if rounded or bounded:
            self._bounded.add(own.raw)
        return own

    def _within(self, value: Value, slack: str) -> Value:
        low, high = (computed(f"({value.raw} {sign} {slack})", DOUBLE) for sign in "-+")
        self._readings[value.raw] = low, high
        self._bounded.add(value.raw)
        return value

    def _others(self, values: Sequence[Value], *, crossed: bool = False) -> list[Sequence[Value]]:
        pairs = [self._readings.get(value.raw, (value, value)) for value in values]
        if crossed:
            pairs[0] = pairs[0][::-1]
        low, high = ([pair[side]._replace(checks=()) for pair in pairs] for side in (0, 1))
        return self.other_operands(low, high)

    def settled(self, value: Value) -> Value:
        """The value itself, on the rows where it has only one reading."""
        if value.raw not in self._readings:
            return value
        if value.raw in self._bounded:
            self.refuse(f"the last digits of a result are {self.site}'s own")
        own = as_float(self, value).raw
        others = (f"{as_float(self, other).raw} <> {own}" for other in self._readings[value.raw])
        return value.checked(self.doubt(" OR ".join(others), _UNFIXED))

    def compare(self, op: str, left: Value, right: Value) -> Value:
        if not (left.type.numeric and right.type.numeric):
            return super().compare(op, left, right)
        sign = "IS NOT DISTINCT FROM" if op == "same" else op

        def test(pair: Sequence[Value]) -> str:
            a, b = self.as_compared(pair)
            return f"({a.sql} {sign} {b.sql})"

        own = test((left, right))
        if not self.strict:
            return Value(own, BOOLEAN)
        bounded = [value for value in (left, right) if value.raw in self._bounded]
        if bounded and op in ("=", "<>", "same"):
            self.refuse(_UNFIXED)
        readings = self._others((left, right))
        if len(bounded) > 1:
            readings += self._others((left, right), crossed=True)
        plain = test([value._replace(checks=()) for value in (left, right)])
        others = [other for other in dict.fromkeys(map(test, readings)) if other != plain]
        differ = " OR ".join(f"{other} <> {plain}" for other in others)
        return Value(
            Value(own, BOOLEAN, checks=self.doubt(differ, _UNFIXED) * bool(others)).sql, BOOLEAN
        )

    def as_compared(self, pair: Sequence[Value]) -> list[Value]:
        return self._comparable_numbers(*numbers.operands(self, *pair))

    def among(self, value: Value, choices: Sequence[Value]) -> Value:
        if any(v.kind is Kind.FLOAT or v.raw in self._readings for v in (value, *choices)):
            tests = (self.compare("=", value, choice).sql for choice in choices)
            return Value(f"({' OR '.join(tests)})", BOOLEAN)
        return Dialect.among(self, value, choices)

    def comparable(self, values: Sequence[Value], *, ordered: bool) -> list[Value]:
        kinds = {value.kind for value in values if value.type is not NULL}
        if not all(value.type.numeric or value.type is NULL for value in values):
            self.unsure(f"comparing {listed(values)} in this way is left to {self.site}")
        if len(kinds) > 1 and any(map(is_real, values)):
            self.unsure(_UNFIXED)
        return super().comparable([self.settled(value) for value in values], ordered=ordered)

    def key(self, value: Value, *, ordered: bool) -> Value:
        if not (value.type.numeric or value.kind is Kind.TEXT):
            self.unsure(f"grouping and sorting {listed([value])} is left to {self.site}")
        if ordered and value.raw in self._bounded:
            # Only rows whose values all but tie could change places.
            return value
        if value.kind is Kind.TEXT and self.strict:
            return self.folded(value)
        return super().key(self.settled(value), ordered=ordered)

    def folded(self, value: Value) -> Value:
        """Text without what a case-blind collation ignores."""
        text = strings.only_ascii(self, value, _NOT_ASCII)
        if isinstance(text.const, str):
            return string(text.const.lower().rstrip(" "))
        return computed(f"lower(rtrim({text.raw}, ' '))", TEXT, text)

    def unify(self, values: Sequence[Value]) -> list[Value]:
        typed = [value for value in values if value.type is not NULL]
        if any(v.kind is Kind.TEXT for v in typed) and any(v.kind is not Kind.TEXT for v in typed):
            self.unsure(f"{listed(typed)} have no common type")
        if any(map(is_real, typed)) and not all(is_real(v) or _is_small(v) for v in typed):
            self.unsure(_UNFIXED)
        return super().unify([self.settled(value) for value in values])

    def stored(self, value: Value) -> Value:
        if value.kind is Kind.DECIMAL and not value.type.declared:
            self.unsure(f"{self.site} has its own type for a computed decimal")
        return super().stored(self.settled(value))

    def truth(self, value: Value) -> str:
        self.unsure(f"{listed([value])} is used as a condition")
        return super().truth(value)

    def cast(self, value: Value, cast: Cast) -> Value:
        whole = value.kind is Kind.INTEGER and cast.to in ("smallint", "integer", "bigint")
        if not (whole or (value.type.numeric and cast.to in ("double", "real"))):
            self.unsure(f"a cast of {listed([value])} to {cast.to} is left to {self.site}")
        return super().cast(self.settled(value), cast)

    def collate(self, value: Value, collation: str) -> Value:
        self.unsure(f"COLLATE {collation} is left to {self.site}")
        return super().collate(value, collation)

    def literal(self, literal: Literal) -> Value:
        if literal.kind == "boolean":
            self.unsure(f"{self.site} has no TRUE or FALSE")
        if literal.kind == "bits":
            literal = Literal("hex", literal.text or "0")
        return super().literal(literal)


def _is_small(value: Value) -> bool:
    return type(value.const) is int and abs(value.const) < 2**24


def _is_square(values: Sequence[Value | RowSet]) -> bool:
    return isinstance(values[1], Value) and values[1].const == 2
