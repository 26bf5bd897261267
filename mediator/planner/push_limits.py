"""Send a LIMIT to a site where every row that it drops there would be dropped anyway.

That holds for a side of UNION ALL, and for the preserved side of LEFT JOINs when nothing is
filtered or grouped afterwards and the order is that side's own. It never holds below an inner join.
"""

from __future__ import annotations

from dataclasses import replace

from federation.sql.tree import Input, Join, Literal, Query, Ref, Select, SetOp, number
from federation.sql.walk import substitute, walk
from federation.types import Kind
from mediator.planner.merge_derived import is_row_wise
from mediator.planner.plan import Plan, SubQuery
from mediator.planner.sites import LOCAL


def push_limits(plan: Plan) -> Plan:
    assert plan.combine is not None
    limited: dict[str, SubQuery] = {}
    for query in (node for node in walk(plan.combine) if isinstance(node, Select | SetOp)):
        rows = rows_wanted(query)
        for select in _limited_selects(query) if rows is not None else ():
            subquery = _limited(replace(select, limit=None, offset=None), rows, plan)
            if subquery is not None:
                limited[subquery.name] = subquery
    return replace(plan, subqueries=tuple(limited.get(s.name, s) for s in plan.subqueries))


def rows_wanted(query: Select | SetOp) -> Literal | None:
    """LIMIT and OFFSET together."""
    if query.limit is None or query.offset is None:
        return query.limit
    return number(min(int(query.limit.text) + int(query.offset.text), 2**63 - 1))


def _limited_selects(query: Select | SetOp) -> list[Select]:
    if isinstance(query, Select):
        return [query]
    return [] if query.order_by else _branches(replace(query, limit=None, offset=None))


def _branches(query: Query) -> list[Select]:
    if not isinstance(query, Select | SetOp) or query.limit or query.offset:
        return []
    if isinstance(query, Select):
        return [query]
    return (
        _branches(query.left) + _branches(query.right) if query.op == "union" and query.all else []
    )


def _limited(select: Select, rows: Literal | None, plan: Plan) -> SubQuery | None:
    source = select.source
    while isinstance(source, Join) and source.kind == "left":
        source = source.left
    subquery = plan.subquery(source.name) if isinstance(source, Input) else None
    if subquery is None or subquery.site == LOCAL or select.where or not is_row_wise(select):
        return None
    query = subquery.query
    if not isinstance(query, Select) or query.limit or query.offset:
        return None
    for key in select.order_by:
        own = isinstance(key.expr, Ref) and key.expr.source == subquery.name
        type = subquery.types[key.expr.name] if own and isinstance(key.expr, Ref) else None
        # The site must sort as the mediator will, NULLs included.
        if type is None or type.kind in (Kind.TEXT, Kind.OTHER) or subquery.kind != plan.kind:
            return None
    values = {item.name: item.expr for item in query.items}
    order_by = tuple(substitute(key, values) for key in select.order_by) or query.order_by
    return replace(subquery, query=replace(query, order_by=order_by, limit=rows))
