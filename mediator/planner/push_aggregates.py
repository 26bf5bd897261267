"""Aggregate at a site before a join, where that leaves far fewer rows to ship.

For `SELECT b.name, sum(a.x) FROM a JOIN b ON a.k = b.k GROUP BY b.name`, the site of `a` sends
`SELECT k, sum(x) FROM a GROUP BY k`, and the sums are summed after the join.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from federation.kinds import KINDS
from federation.sql import tree
from federation.sql.tree import Call, Expr, Input, Item, Nested, Node, Query, Ref, Select
from federation.sql.walk import (
    find,
    free_sources,
    grouping_sets,
    is_aggregate,
    leaves,
    output_expressions,
    padded,
    rewrite,
    substitute,
    walk,
)
from federation.types import ColumnType, Kind
from mediator.planner.merge_derived import is_row_wise
from mediator.planner.partial_aggregates import aggregates_of, in_parts
from mediator.planner.plan import Plan, SubQuery
from mediator.planner.sites import LOCAL, is_volatile

#: The estimated bytes of a sub-query's result.
Yield = Callable[[SubQuery], float]

_WORTHWHILE = 0.7


def push_aggregates(plan: Plan, estimate: Yield) -> Plan:
    assert plan.combine is not None
    for select in find(plan.combine, Select):
        best, saving = None, 0.0
        for before, after, combined in _choices(select, plan):
            gain = _WORTHWHILE * estimate(before) - estimate(after)
            if gain > saving:
                best, saving = (after, combined), gain
        if best is not None:
            return push_aggregates(with_subquery(plan, best[0], select, best[1]), estimate)
    return plan


def with_subquery(plan: Plan, subquery: SubQuery, old: Query, new: Query) -> Plan:
    subqueries = tuple(subquery if s.name == subquery.name else s for s in plan.subqueries)
    combine = rewrite(plan.combine, lambda node: new if node == old else None)
    return replace(plan, subqueries=subqueries, combine=combine)


def _choices(select: Select, plan: Plan) -> list[tuple[SubQuery, SubQuery, Select]]:
    calls = aggregates_of(select)
    if not (calls or select.group_by) or any(find(select, Nested)) or is_volatile(select):
        return []
    if grouping_sets(select) or not _reads_only_keys(select):
        return []
    choices = []
    for leaf in leaves(select.source):
        subquery = plan.subquery(leaf.name) if isinstance(leaf, Input) else None
        if subquery is None or subquery.site == LOCAL or leaf.alias in padded(select.source):
            continue
        own = all(free_sources(call) <= {leaf.alias} and _cannot_fail(call) for call in calls)
        if own and is_row_wise(subquery.query) and _agrees(subquery, calls, plan.kind):
            grouped = _grouped(select, subquery, calls)
            choices += [(subquery, *grouped)] if grouped else []
    return choices


def _grouped(
    select: Select, subquery: SubQuery, calls: list[Call]
) -> tuple[SubQuery, Select] | None:
    query, name = subquery.query, subquery.name
    assert isinstance(query, Select)
    values = {item.name: item.expr for item in query.items}
    parts: dict[Expr, str] = {}

    def part(call: Call) -> Expr:
        return Ref(name, parts.setdefault(call, f"a{len(parts) + 1}"))

    merged: dict[Node, Expr | None] = {
        call: in_parts(substitute(call, values), query, subquery.kind, part) for call in calls
    }
    if None in merged.values():
        return None
    combined = rewrite(select, lambda node: merged.get(node) if is_aggregate(node) else None)
    read = {ref.name for ref in find(combined, Ref) if ref.source == name}
    keys = [item for item in query.items if item.name in read]
    # With no key, an empty table would still give one row.
    if not keys or not all(
        _groups_exactly(subquery.types[key.name], subquery.kind) for key in keys
    ):
        return None
    items = (*keys, *(Item(output, call) for call, output in parts.items()))
    query = replace(query, items=items, group_by=tuple(key.expr for key in keys))
    return replace(subquery, query=query), combined


def _reads_only_keys(select: Select) -> bool:
    """SQLite lets a column stand outside GROUP BY, and then takes it from a particular row."""

    def settled(node: Node) -> Node | None:
        return tree.NULL if is_aggregate(node) or node in select.group_by else None

    return not any(any(find(rewrite(e, settled), Ref)) for e in output_expressions(select))


def _cannot_fail(call: Call) -> bool:
    """The site will evaluate it on rows that the join would have dropped."""
    inside = [node for arg in call.args for node in walk(arg)]
    divides = any(isinstance(node, tree.Op) and node.op in ("/", "%", "^") for node in inside)
    return not divides and not any(isinstance(node, Call | tree.Cast) for node in inside)


def _agrees(subquery: SubQuery, calls: list[Call], kind: str) -> bool:
    """Between unlike sites, only counts and plain floats mean the same at both."""

    def is_float(arg: Expr) -> bool:
        type = subquery.types[arg.name] if isinstance(arg, Ref) else None
        return type is not None and type.kind is Kind.FLOAT and type.bits == 64

    return subquery.kind == kind or all(
        is_float(arg) or (call.name == "count" and isinstance(arg, Ref))
        for call in calls
        for arg in call.args
    )


def _groups_exactly(type: ColumnType | None, kind: str) -> bool:
    if type is None or type.kind is Kind.OTHER:
        return False
    return type.kind is not Kind.TEXT or KINDS[kind].compares_bytes(type)
