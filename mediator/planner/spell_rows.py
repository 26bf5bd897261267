"""Spell out the forms that treat several values as one row, in SQL that every site has.

`(a, b) IN (SELECT …)` becomes EXISTS, `(a, b) < (c, d)` becomes comparisons of single values, and
`DISTINCT ON` becomes a `row_number()`.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

from sqlglot import exp

from federation.counts import format_count
from federation.errors import QueryError
from federation.sql import tree
from federation.sql.tree import Call, Derived, Expr, Item, Nested, Op, Ref, Select
from federation.sql.walk import conjunction, find
from mediator.planner.parse import unsupported
from mediator.planner.prune_columns import PLACEHOLDER
from mediator.planner.sites import is_volatile


def row_comparison(op: str, pairs: Sequence[tuple[Expr, Expr]]) -> Expr:
    """For `<`, `<=`, `>` and `>=`: the first pair that differs decides."""
    first, *rest = pairs
    if not rest:
        return Op(op, first)
    return Op("or", (Op(op[0], first), Op("and", (Op("=", first), row_comparison(op, rest)))))


def row_in(node: exp.In, row: Sequence[Expr], rows: Callable[[], Derived]) -> Expr:
    """`rows` binds the sub-select anew at each call."""

    def exists(*, unknown: bool) -> Expr:
        table = rows()
        names = tree.output_names(table.query)
        if len(names) != len(row):
            values = format_count(len(row), "value")
            raise QueryError(f"IN has {values}, and its sub-select returns {len(names)}")
        if any(map(is_volatile, (table, *row))):
            raise unsupported("IN of several columns with a random number or the time")
        pairs = zip(names, row, strict=True)
        test = conjunction(Op("=", (value, Ref(table.alias, name))) for name, value in pairs)
        assert test is not None
        where = Op("is null", (test,)) if unknown else test
        return Nested("exists", Select((PLACEHOLDER,), table, where))

    found = exists(unknown=False)
    if _only_truth_matters(node):
        return found
    unknown = Op("=", (tree.Cast(tree.NULL, "integer"), tree.number(0)))
    return Op("or", (found, Op("and", (exists(unknown=True), unknown))))


def _only_truth_matters(node: exp.Expr) -> bool:
    above = node.parent
    while isinstance(above, exp.And | exp.Or | exp.Paren):
        above = above.parent
    return isinstance(above, exp.Where | exp.Having | exp.Join) and not node.args.get("negate")


def distinct_on(select: Select, keys: tuple[Expr, ...], alias: str) -> Select:
    """The first row, in the query's order, of those that agree on the keys."""
    sorts = [key.expr for key in select.order_by]
    for expr in (*keys, *sorts):
        if any(call.window for call in find(expr, Call, nested=False)):
            raise unsupported("DISTINCT ON that is sorted by a window function")
    place = Call("row_number", window=tree.Window(keys, select.order_by))
    shown = [Item(f"c{n}", item.expr) for n, item in enumerate(select.items)]
    hidden = [Item(f"s{n}", expr) for n, expr in enumerate(sorts)]
    items = (*shown, *hidden, Item("place", place))
    inner = replace(select, items=items, distinct=False, order_by=(), limit=None, offset=None)
    return Select(
        tuple(Item(item.name, Ref(alias, f"c{n}")) for n, item in enumerate(select.items)),
        Derived(inner, alias),
        Op("=", (Ref(alias, "place"), tree.number(1))),
        order_by=tuple(
            replace(key, expr=Ref(alias, f"s{n}")) for n, key in enumerate(select.order_by)
        ),
        limit=select.limit,
        offset=select.offset,
    )
