"""Expressions as typed DuckDB SQL. What differs between sites is left to the `Dialect`."""

from __future__ import annotations

import re
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

from federation.catalogue import Table
from federation.semantics.aggregates import RowSet
from federation.semantics.dialect import Dialect, Mode
from federation.semantics.values import BOOLEAN, INTEGER, NULL, Value, computed, null
from federation.semantics.vectors import STEADY_ERROR
from federation.sql import tree
from federation.sql.functions import AGGREGATES, VOLATILE
from federation.sql.tree import Call, Expr, Literal, Op, Order, Query, Ref, Select
from federation.sql.walk import find, free_sources, grouping_sets, is_aggregate, output_expressions
from federation.types import Kind

_COMPARISONS = frozenset({"=", "<>", "<", "<=", ">", ">=", "same"})
_NUMBERS = ("integer", "decimal", "float")
_RANGE_WITH_OFFSET = re.compile(r"RANGE\b.*\d", re.IGNORECASE)
#: Checks repeat their arguments, so deep nesting can multiply an expression's text.
_LONGEST_CALL = 1_000_000


class Relation(NamedTuple):
    """A translated query and its output columns."""

    sql: str
    columns: list[Value]

    def read(self, *, constants: bool = False) -> list[Value]:
        """Its columns, from a FROM clause that names it `s`."""
        return [
            Value(f"s.c{n}", column.type, column.const if constants else None)
            for n, column in enumerate(self.columns)
        ]


class Grouping(NamedTuple):
    select: Select
    #: What each GROUP BY expression is called after grouping.
    keys: dict[Expr, Value]
    #: What DuckDB groups by for each.
    terms: dict[Expr, str]


def standing_for(dialect: Dialect, value: Value, *, alike: bool = False) -> Value:
    """One value for a group. A site may pick any, so a check makes sure that all are the same."""
    sql = value.sql
    chosen = Value(f"first({sql})", value.type)
    if alike:
        return chosen
    differ = f"min({sql}) <> max({sql}) OR count({sql}) NOT IN (0, count(*))"
    return chosen.checked(dialect.doubt(differ, "the site picks one of a group's several values"))


class ExpressionTranslator(ABC):
    """The half of the `Translator` that handles expressions."""

    def __init__(self, dialect: Dialect) -> None:
        self.dialect = dialect
        #: By alias: a source's columns, its table, and its query's grouping once that applies.
        self.sources: dict[str, Callable[[str], Value]] = {}
        self.tables: dict[str, Table] = {}
        self.groupings: dict[str, Grouping] = {}
        #: Of the SELECT being translated.
        self.grouping: Grouping | None = None
        self.local: set[str] = set()

    @abstractmethod
    def query(self, query: Query, *, outermost: bool = False) -> Relation: ...

    def value(self, expr: Expr) -> Value:
        if type(expr) is Ref:
            return self._ref(expr)
        if type(expr) is Literal:
            return null() if expr.kind == "null" else self.dialect.literal(expr)
        if self.grouping is not None and self.grouping.keys and expr in self.grouping.keys:
            return self.grouping.keys[expr]
        value = _NODES[type(expr)](self, expr)
        if len(value.raw) > _LONGEST_CALL and value.type is not BOOLEAN:
            self.dialect.refuse("an expression is nested too deeply")
        return value

    def condition(self, expr: Expr) -> str:
        value = self.value(expr)
        if value.type is BOOLEAN:
            return value.sql
        return "NULL::BOOLEAN" if value.type is NULL else self.dialect.truth(value)

    def sort_term(self, sql: str, order: Order) -> str:
        first = order.nulls_first
        if first is None:
            first = self.dialect.nulls_low != order.descending
        return f"{sql}{' DESC' * order.descending} NULLS {'FIRST' if first else 'LAST'}"

    def _ref(self, ref: Ref) -> Value:
        if ref.source not in self.sources:
            self.dialect.refuse(f"column {ref.name} belongs to an outer query")
        grouping = self.groupings.get(ref.source)
        if grouping is None:
            return self.sources[ref.source](ref.name)
        return grouping.keys.get(ref) or self._bare_column(ref, grouping)

    def _bare_column(self, ref: Ref, grouping: Grouping) -> Value:
        dialect, value = self.dialect, self.sources[ref.source](ref.name)
        table = self.tables.get(ref.source)
        if grouping_sets(grouping.select):
            dialect.refuse(f"column {ref.name} is neither grouped nor aggregated")
        if table is not None and table.key_enforced:
            key = [Ref(ref.source, name) for name in table.key]
            if key and all(column in grouping.keys for column in key):
                return standing_for(dialect, value, alike=True)
        if not dialect.bare_columns:
            dialect.unsure(f"column {ref.name} is neither grouped nor aggregated")
        elif not dialect.strict and (extreme := _only_extreme(grouping.select)):
            # SQLite takes bare columns from the row that holds the minimum or maximum.
            by = dialect.key(self._ungrouped(extreme.args[0]), ordered=True).sql
            best = f"arg_{extreme.name}_null({value.sql}, {by})"
            sql = f"CASE WHEN count({by}) > 0 THEN {best} ELSE last({value.sql}) END"
            return Value(sql, value.type)
        return standing_for(dialect, value)

    def _ungrouped(self, expr: Expr, *, truth: bool = False) -> Value:
        """An aggregate's argument, which sees rows and not groups."""
        outer = self.grouping, self.groupings
        self.grouping = None
        self.groupings = {a: g for a, g in self.groupings.items() if a not in self.local}
        value = Value(self.condition(expr), BOOLEAN) if truth else self.value(expr)
        self.grouping, self.groupings = outer
        return value

    def _operator(self, expr: Op) -> Value:
        dialect, op, args = self.dialect, expr.op, expr.args
        if op in _COMPARISONS:
            return dialect.compare(op, self.value(args[0]), self.value(args[1]))
        if op in ("and", "or"):
            return Value("(" + f" {op.upper()} ".join(map(self.condition, args)) + ")", BOOLEAN)
        if op == "not":
            return Value(f"(NOT {self.condition(args[0])})", BOOLEAN)
        if op in ("is true", "is false"):
            return Value(f"({self.condition(args[0])} {op.upper()})", BOOLEAN)
        if op == "neg" and isinstance(args[0], Literal) and args[0].kind in _NUMBERS:
            # Sites read the sign as part of the number, which decides its type.
            text = args[0].text
            if not text.startswith("-"):
                return dialect.literal(Literal(args[0].kind, f"-{text}"))
        if op == "in":
            return self._among(self.value(args[0]), args[1:])
        values = [self.value(arg) for arg in args]
        if op == "is null":
            return Value(f"({dialect.stored(values[0]).sql} IS NULL)", BOOLEAN)
        if op == "between":
            return dialect.between(*values)
        return dialect.rule(dialect.operators, op, len(values))(dialect, *values)

    def _among(self, value: Value, choices: tuple[Expr, ...]) -> Value:
        digits = [c.text for c in choices if type(c) is Literal and c.kind == "integer"]
        if len(digits) == len(choices) and (quick := self.dialect.among_integers(value, digits)):
            return quick
        return self.dialect.among(value, [self.value(choice) for choice in choices])

    def _call(self, call: Call) -> Value:
        dialect, name = self.dialect, call.name
        if name in VOLATILE:
            dialect.unsure(f"{name} differs from call to call")
        if name == "grouping":
            terms = self.grouping.terms if self.grouping else {}
            if not call.args or not terms.keys() >= set(call.args):
                dialect.refuse("GROUPING takes the keys of its query's GROUP BY")
            listing = ", ".join(terms[arg] for arg in call.args)
            return Value(f"CAST(GROUPING({listing}) AS INTEGER)", INTEGER)
        if call.window is not None or name in AGGREGATES:
            return self._aggregate(call)
        values = [self.value(arg) for arg in call.args]
        return dialect.rule(dialect.functions, name, len(values))(dialect, *values)

    def _aggregate(self, call: Call) -> Value:
        dialect, window = self.dialect, call.window
        read: Callable[[Expr], Value] = self.value
        suffix, condition = "", ""
        if window is None:
            read = self._ungrouped
            if len(self.sources) > len(self.local):
                used = free_sources(call)
                if used and used.isdisjoint(self.local):
                    dialect.refuse(f"{call.name} aggregates the rows of an outer query")
            if call.filter is not None:
                condition = self._ungrouped(call.filter, truth=True).sql
        else:
            suffix = f" OVER ({self._window(window)})"
            condition = "" if call.filter is None else self.condition(call.filter)
            if call.distinct:
                dialect.unsure("sites do not take DISTINCT in a window")
        if condition:
            suffix = f" FILTER (WHERE {condition}){suffix}"
        order = self._sort_terms(call.order_by, read)
        rows = RowSet(suffix, call.distinct, order, window)
        values = [read(arg) for arg in call.args]
        return dialect.rule(dialect.aggregates, call.name, len(values) + 1)(dialect, rows, *values)

    def _sort_terms(self, keys: tuple[Order, ...], read: Callable[[Expr], Value]) -> str:
        terms = (
            self.sort_term(self.dialect.key(value, ordered=True).sql, key)
            for key in keys
            if (value := read(key.expr)).const is None and value.type is not NULL
        )
        return ", ".join(terms)

    def _window(self, window: tree.Window) -> str:
        dialect, read = self.dialect, self.value
        if _RANGE_WITH_OFFSET.match(window.frame):
            read = self._range_key
        raising, dialect.raising = dialect.raising, STEADY_ERROR
        keys = [dialect.key(self.value(e), ordered=False).sql for e in window.partition_by]
        order = self._sort_terms(window.order_by, read)
        dialect.raising = raising
        parts = (keys and f"PARTITION BY {', '.join(keys)}", order and f"ORDER BY {order}")
        return " ".join(part for part in (*parts, window.frame) if part)

    def _range_key(self, expr: Expr) -> Value:
        value = self.value(expr)
        if value.kind is Kind.INTEGER:
            return computed(f"CAST({value.raw} AS HUGEINT)", value.type, value)
        self.dialect.unsure("a RANGE frame with an offset is known only for integers")
        return self.dialect.double(value)

    def _case(self, case: tree.Case) -> Value:
        results = [self.value(when.result) for when in case.whens]
        results.append(null() if case.default is None else self.value(case.default))
        return self.dialect.choose([self.condition(w.condition) for w in case.whens], results)

    def _site_call(self, call: tree.SiteCall) -> Value:
        function = call.function
        if self.dialect.mode is not Mode.TYPES or function.returns is None:
            self.dialect.refuse(f"{function.name} is a function of site {function.site}")
        return self.dialect.column("NULL", function.returns)

    def _nested(self, nested: tree.Nested) -> Value:
        dialect, rows = self.dialect, self.query(nested.query)
        if nested.kind == "exists":
            return Value(f"EXISTS ({rows.sql})", BOOLEAN)
        if len(rows.columns) != 1:
            dialect.refuse("a sub-select that is used as a value must have one column")
        column = rows.read()[0]
        if nested.operand is None:
            first = dialect.takes_first_row and not dialect.strict
            sql = f"(SELECT * FROM ({rows.sql}) LIMIT 1)" if first else f"({rows.sql})"
            return dialect.selected(column._replace(raw=sql))
        pair = (self.value(nested.operand), dialect.member(column))
        operand, key = dialect.comparable(pair, ordered=nested.op not in ("", "=", "<>"))
        keys = rows.sql if key.sql == column.raw else f"SELECT {key.sql} FROM ({rows.sql}) s"
        dialect.uses(nested.kind.upper())
        found = Value(f"({operand.sql} {nested.op} {nested.kind.upper()} ({keys}))", BOOLEAN)
        return dialect.sought(*pair, found)


def _only_extreme(select: Select) -> Call | None:
    calls = (c for expr in output_expressions(select) for c in find(expr, Call, nested=False))
    extremes = {call for call in calls if is_aggregate(call) and call.name in ("min", "max")}
    return extremes.pop() if len(extremes) == 1 else None


_NODES: dict[type, Callable[[ExpressionTranslator, Any], Value]] = {
    Op: ExpressionTranslator._operator,
    Call: ExpressionTranslator._call,
    tree.Case: ExpressionTranslator._case,
    tree.Cast: lambda self, cast: self.dialect.cast(self.value(cast.arg), cast),
    tree.Collate: lambda self, node: self.dialect.collate(self.value(node.arg), node.collation),
    tree.Interval: lambda self, interval: self.dialect.interval(interval),
    tree.SiteCall: ExpressionTranslator._site_call,
    tree.Nested: ExpressionTranslator._nested,
}
