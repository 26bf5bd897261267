"""The dialect semantics of a TAP service, whose engine is unknown.

It vouches for what ADQL fixes, and for the rows on which PostgreSQL, SQL Server, Oracle and MySQL
agree. They differ over letter case and trailing spaces, the order of text, the place of NULLs, the
quotient of integers, and how many digits a computation with a 4-byte float keeps.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial

from federation.semantics import aggregates
from federation.semantics.aggregates import RowSet
from federation.semantics.archive import ArchiveDialect, is_double, is_real, narrowed
from federation.semantics.dialect import Dialect, Mode, Rule, family
from federation.semantics.postgresql import numbers, text, totals
from federation.semantics.postgresql.coercion import as_float, as_number
from federation.semantics.postgresql.dialect import PostgresDialect
from federation.semantics.values import BIGINT, BOOLEAN, Value, converted, listed
from federation.types import Kind

_CASE_BLIND = "some archives ignore letter case and trailing spaces, which decide this"
_KEEP_TYPE = ("ceil", "floor", "power")
_OWN_TYPE = "archives differ in the type that they give this result"


def _divide(dialect: Dialect, left: Value, right: Value) -> Value:
    result = numbers.arithmetic("/", dialect, left, right)
    if result.kind is not Kind.INTEGER:
        return result
    inexact = f"{left.raw} % {right.raw} <> 0"
    return result.checked(dialect.doubt(inexact, "archives differ over a quotient of integers"))


def _of_doubles(name: str, dialect: Dialect, first: Value, *rest: Value) -> Value:
    """ADQL's mathematical functions take and give doubles."""
    if Kind.FLOAT not in {value.kind for value in (first, *rest)} and name in _KEEP_TYPE:
        dialect.unsure(f"some archives give {name} the type of its argument")
    values = [as_float(dialect, value) for value in (first, *rest)]
    return Dialect.rule(dialect, PostgresDialect.functions, name, len(values))(dialect, *values)


def _like(dialect: Dialect, value: Value, pattern: Value) -> Value:
    assert isinstance(dialect, TapDialect)
    if not isinstance(pattern.const, str) or {"\\", "["} & set(pattern.const):
        dialect.unsure("archives differ over \\ and [ in a pattern")
    result = text.like("like", dialect, value, pattern)
    if not dialect.strict:
        return result
    folded = dialect.folded(dialect.text(value))
    blind = f"({folded.sql} LIKE {dialect.folded(pattern).raw})"
    return Value(
        result.checked(dialect.doubt(f"{blind} <> {result.raw}", _CASE_BLIND)).sql, BOOLEAN
    )


def _count(dialect: Dialect, rows: RowSet, value: Value | None = None) -> Value:
    result = aggregates.count(dialect, rows, value)
    if value is None or not rows.distinct or value.kind is not Kind.TEXT:
        return result
    differ = f"{result.raw} <> {rows.of('count', value.sql)}"
    return result.checked(dialect.doubt(differ, _CASE_BLIND))


def _extreme(name: str, dialect: Dialect, rows: RowSet, value: Value) -> Value:
    if value.type.numeric and dialect.strict:
        return Value(rows.of(name, dialect.stored(value).sql), value.type)
    dialect.unsure(f"the {name} of {listed([value])} is left to the archive")
    return totals.extreme(name, dialect, rows, value)


def _total(name: str, dialect: Dialect, rows: RowSet, value: Value) -> Value:
    number = as_number(dialect, value)
    if number.kind is Kind.INTEGER and name == "sum":
        return converted(totals.total(name, dialect, rows, number), BIGINT)
    if number.kind is not Kind.FLOAT:
        dialect.unsure(f"archives differ in the digits of the {name} of {listed([number])}")
        number = as_float(dialect, number)
    return totals.total(name, dialect, rows, number)


_MATHS = "acos asin atan atan2 ceil cos degrees exp floor ln log10 power radians sin sqrt tan"
_OTHERS = "+ - * / neg & | abs log pi like coalesce sky_distance count min max sum avg"


class TapDialect(ArchiveDialect):
    site = "the archive"
    operators = {**PostgresDialect.operators, "/": _divide, "like": _like}  # noqa: RUF012
    functions = {  # noqa: RUF012
        **PostgresDialect.functions,
        **family(_of_doubles, _MATHS),
        "log": partial(_of_doubles, "ln"),
    }
    aggregates = {  # noqa: RUF012
        **PostgresDialect.aggregates,
        **family(_extreme, "min max"),
        **family(_total, "sum avg"),
        "count": _count,
    }
    vouched = frozenset([*_MATHS.split(), *_OTHERS.split()])

    def __init__(self, mode: Mode) -> None:
        super().__init__(mode)
        #: The values that one archive sends as a 4-byte float or an integer, another as a double.
        self._untyped: set[str] = set()

    def rule(self, table: Mapping[str, Rule], name: str, count: int) -> Rule:
        rule = super().rule(table, name, count)
        if not self.strict or name not in ("+", "-", "*", "/", "neg", "abs", "&", "|"):
            return rule

        def noted(dialect: Dialect, *values: Value) -> Value:
            result = rule(dialect, *values)
            mixed = is_double(result) and not any(
                is_double(value) and value.raw not in self._untyped for value in values
            )
            inherited = not is_double(result) and any(v.raw in self._untyped for v in values)
            if mixed or inherited or (name in ("abs", "&", "|") and not is_double(result)):
                self._untyped.add(result.raw)
            return result

        return noted

    def other_operands(self, low: Sequence[Value], high: Sequence[Value]) -> list[Sequence[Value]]:
        """SQL Server computes beside a real in 4 bytes, and MySQL always in 8."""
        return [narrowed(self, low), [as_float(self, v) if is_real(v) else v for v in high]]

    def stored(self, value: Value) -> Value:
        if value.raw in self._untyped:
            self.unsure(_OWN_TYPE)
        return super().stored(value)

    def unify(self, values: Sequence[Value]) -> list[Value]:
        if any(value.raw in self._untyped for value in values):
            self.unsure(_OWN_TYPE)
        return super().unify(values)

    def output(self, value: Value) -> Value:
        """VOTable has no decimals."""
        if value.kind is Kind.DECIMAL and not value.type.declared:
            value = as_float(self, self.settled(value))
        return super().output(value)

    def compare(self, op: str, left: Value, right: Value) -> Value:
        if not (self.strict and left.kind is right.kind is Kind.TEXT and op in ("=", "<>")):
            return super().compare(op, left, right)
        a, b = self.folded(left).sql, self.folded(right).sql
        equal = self._exactly(f"{a} = {b}", f"{left.sql} = {right.sql}")
        return Value(equal if op == "=" else f"(NOT {equal})", BOOLEAN)

    def among(self, value: Value, choices: Sequence[Value]) -> Value:
        if not (self.strict and all(each.kind is Kind.TEXT for each in (value, *choices))):
            return super().among(value, choices)
        keys = ", ".join(self.folded(choice).sql for choice in choices)
        exact = f"{value.sql} IN ({', '.join(choice.sql for choice in choices)})"
        return Value(self._exactly(f"{self.folded(value).sql} IN ({keys})", exact), BOOLEAN)

    def _exactly(self, blind: str, exact: str) -> str:
        """The case-blind test stands apart from its check, so that a join can hash on it."""
        check = Value("true", BOOLEAN, checks=self.doubt(f"{blind} AND NOT {exact}", _CASE_BLIND))
        return f"({blind} AND {check.sql})"

    def key(self, value: Value, *, ordered: bool) -> Value:
        if not ordered:
            return super().key(value, ordered=False)
        if value.kind is Kind.TEXT:
            self.unsure("the order of text is the archive's own")
        key = super().key(value, ordered=True)
        return key.checked(self.doubt(f"{key.raw} IS NULL", "archives differ in where NULL sorts"))
