"""What ADQL and T-SQL write alike: TOP, no truth values, and few parentheses.

Archives limit a statement's length, or parse nested parentheses in exponential time. Every output
column is named by its place, `c0`, `c1`, …, since a derived table's columns must have names.
"""

from __future__ import annotations

from dataclasses import replace
from typing import ClassVar, NoReturn

from federation.errors import QueryError
from federation.sql import tree
from federation.sql.functions import AGGREGATES
from federation.sql.tree import Call, Case, Expr, Item, Literal, Op, Query, Select, When, number
from federation.sql.walk import find
from federation.sql.writer import Writer

_COMPARISONS = ("=", "<>", "<", "<=", ">", ">=")
_TESTS = {*_COMPARISONS, "and", "or", "not", "same", "between", "in", "like", "ilike"}
_RANKS = {"+": 1, "-": 1, "*": 2, "/": 2}
_WRAPPED = "w"
ONE, ZERO = number(1), number(0)


class ArchiveWriter(Writer):
    """Writes one statement, whose sources it is made with."""

    language: ClassVar[str]

    def __init__(self, query: Query) -> None:
        self.tables = {scan.alias: scan.table for scan in find(query, tree.Scan)}
        self._places = {
            tree.Ref(derived.alias, name): place
            for derived in find(query, tree.Derived)
            if derived.alias != _WRAPPED
            for place, name in enumerate(tree.output_names(derived.query))
        }

    def refuse(self, what: str) -> NoReturn:
        message = f"{self.language} has no {what}, so the archive cannot be asked for it"
        raise QueryError(message, code="unsupported")

    def query(self, query: Query, *, named: bool = True) -> str:
        if isinstance(query, tree.Recursive):
            self.refuse("recursive sub-query")
        if isinstance(query, tree.SetOp) and (query.order_by or query.limit or query.offset):
            query = sorted_outside(query)
        return super().query(query)

    def select(self, select: Select, *, named: bool = True) -> str:
        items = tuple(Item(f"c{n}", item.expr) for n, item in enumerate(select.items))
        return super().select(replace(select, items=items))

    def select_head(self, select: Select) -> str:
        top = "" if select.limit is None else f" TOP {select.limit.text}"
        return super().select_head(select) + top

    def item(self, item: Item, *, named: bool) -> str:
        return f"{self.expr(item.expr)} AS {item.name}"

    def group_key(self, expr: Expr, select: Select) -> str:
        return self.expr(expr)

    def order(self, key: tree.Order, text: str) -> str:
        plain = text + " DESC" * key.descending
        if key.nulls_first is None:
            return plain
        return f"{self.expr(flag(Op('is null', (key.expr,))))}{' DESC' * key.nulls_first}, {plain}"

    def column(self, ref: tree.Ref) -> str:
        return self.name(ref.name)

    def expr(self, expr: Expr) -> str:
        if isinstance(expr, tree.Ref):
            place = self._places.get(expr)
            if place is not None:
                return f"{expr.source}.c{place}"
            known = expr.source != _WRAPPED
            return f"{expr.source}.{self.column(expr) if known else expr.name}"
        if _is_test(expr):
            return self.case(Case((When(expr, ONE), When(Op("not", (expr,)), ZERO))))
        return super().expr(expr)

    def literal(self, literal: Literal) -> str:
        if literal.kind == "boolean":
            return "1" if literal.text.lower() == "true" else "0"
        if literal.kind == "bits":
            return self.literal(Literal("hex", literal.text or "0"))
        is_number = literal.kind in ("integer", "decimal", "float")
        return literal.text if is_number else super().literal(literal)

    def condition(self, expr: Expr) -> str:
        if isinstance(expr, tree.Nested) and expr.kind != "scalar":
            return self.nested(expr)[1:-1]
        if not (isinstance(expr, Op) and _is_test(expr)):
            return self.condition(Op("<>", (expr, ZERO)))
        op, args = expr.op, expr.args
        if op in ("and", "or"):
            return f" {op.upper()} ".join(self._part(arg, op) for arg in args)
        match op:
            case "not":
                return f"NOT ({self.condition(args[0])})"
            case "is true" | "is false":
                test = args[0] if op == "is true" else Op("not", args)
                return f"{self.expr(flag(test))} = 1"
            case "same":
                both = Op("and", tuple(Op("is null", (arg,)) for arg in args))
                return f"{self.expr(flag(Op('or', (Op('=', args), both))))} = 1"
            case "ilike":
                folded = (Call("lower", (arg,)) for arg in args[:2])
                return self.condition(Op("like", (*folded, *args[2:])))
        first, *rest = map(self.expr, args)
        match op:
            case "is null":
                return f"{first} IS NULL"
            case "between":
                return f"{first} BETWEEN {rest[0]} AND {rest[1]}"
            case "in":
                return f"{first} IN ({','.join(rest)})"
            case "like":
                return f"{first} LIKE {' ESCAPE '.join(rest)}"
        # Both languages take either spelling, but DaCHS 2.7 only this one.
        return f"{first} {'!=' if op == '<>' else op} {rest[0]}"

    def _part(self, test: Expr, within: str) -> str:
        text = self.condition(test)
        return f"({text})" if within == "and" and isinstance(test, Op) and test.op == "or" else text

    def operator(self, expr: Op) -> str:
        if expr.op == "neg":
            return f"-{self.tight(expr.args[0])}"
        if expr.op == "^":
            return self.call(Call("power", expr.args))
        if expr.op not in _RANKS:
            self.refuse(f"operator {expr.op}")
        (left, right), rank = expr.args, _RANKS[expr.op]
        return f"{self.tight(left, rank)} {expr.op} {self.tight(right, rank + 1)}"

    def tight(self, expr: Expr, rank: int = 3) -> str:
        """An operand, in parentheses unless it binds at least as tightly as `rank`."""
        text = self.expr(expr)
        loose = isinstance(expr, Op) and _RANKS.get(expr.op, 0) < rank
        return f"({text})" if loose or text.startswith("-") else text

    def call(self, call: Call) -> str:
        if call.filter is not None and call.name in AGGREGATES:
            value, *rest = call.args or (ONE,)
            call = replace(call, args=(Case((When(call.filter, value),)), *rest), filter=None)
        if call.order_by:
            self.refuse("ORDER BY inside an aggregate")
        return super().call(call)

    def interval(self, interval: tree.Interval) -> str:
        self.refuse("INTERVAL")


def flag(test: Expr) -> Expr:
    """1 where the test is true, and 0 where it is false or unknown."""
    return Case((When(test, ONE),), ZERO)


def place_of(index: int) -> tree.Ref:
    """A column of the query that `over` has wrapped."""
    return tree.Ref(_WRAPPED, f"c{index}")


def over(query: Query) -> Select:
    """The same rows, from the query as a derived table."""
    items = (Item(name, place_of(n)) for n, name in enumerate(tree.output_names(query)))
    return Select(tuple(items), tree.Derived(query, _WRAPPED))


def sorted_outside(query: Query) -> Select:
    """The same result from a derived table that also gives the sort keys, as plain columns."""
    if isinstance(query, tree.Recursive):
        return over(query)
    inner = replace(query, order_by=(), limit=None, offset=None)
    if isinstance(inner, Select):
        exprs: list[Expr] = [item.expr for item in inner.items]
        hidden = [key.expr for key in query.order_by if key.expr not in exprs]
        inner = replace(
            inner, items=(*inner.items, *(Item(f"#{n}", e) for n, e in enumerate(hidden)))
        )
        exprs += hidden
    else:
        exprs = [tree.Output(n) for n in range(len(tree.output_names(query)))]
    order = tuple(replace(key, expr=place_of(exprs.index(key.expr))) for key in query.order_by)
    outer = over(inner)
    items = outer.items[: len(tree.output_names(query))]
    return replace(outer, items=items, order_by=order, limit=query.limit, offset=query.offset)


def _is_test(expr: Expr) -> bool:
    if isinstance(expr, tree.Nested):
        return expr.kind != "scalar"
    return isinstance(expr, Op) and (expr.op in _TESTS or expr.op.startswith("is "))
