"""Answer a sub-query in two parts, when some of its rows are cached and the rest are shipped.

Both parts run the same SELECT on their own rows, and a merge finishes it: the first ten of
`ORDER BY r LIMIT 10` are among the first ten of each part, and a count is the sum of two.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

from federation.sql.tree import Expr, Input, Item, Join, Nested, Node, Query, Ref, Scan, Select
from federation.sql.walk import find, grouping_sets, has_window, is_grouped, leaves, rewrite
from mediator.planner.partial_aggregates import aggregates_of, in_parts, is_divisible
from mediator.planner.push_limits import rows_wanted

PARTS = "parts"


@dataclass(frozen=True, slots=True)
class Parts:
    part: Select
    #: Over `Input(PARTS)`: the rows of both parts.
    merge: Select


def can_split_rows(query: Query) -> bool:
    if not isinstance(query, Select) or has_window(query) or any(find(query, Nested)):
        return False
    if grouping_sets(query):
        return False
    if not all(isinstance(leaf, Scan) for leaf in leaves(query.source)):
        return False
    if any(join.kind in ("right", "full") for join in find(query, Join)):
        return False
    return all(map(is_divisible, aggregates_of(query)))


def split_rows(query: Query, kind: str) -> Parts | None:
    """None where the parts would not give exactly the site's answer."""
    if not (isinstance(query, Select) and can_split_rows(query)):
        return None
    outputs: dict[Expr, str] = {}

    def output(expr: Expr) -> Expr:
        return Ref(PARTS, outputs.setdefault(expr, f"c{len(outputs) + 1}"))

    rest = replace(query, source=None, where=None)
    if is_grouped(query):
        merged: dict[Node, Expr | None] = {key: output(key) for key in query.group_by}
        merged |= {call: in_parts(call, query, kind, output) for call in aggregates_of(query)}
        merge = rewrite(rest, merged.get)
        stray = any(ref.source != PARTS for ref in find(merge, Ref))
        if stray or None in merged.values() or not outputs:
            return None
        part = Select((), query.source, query.where, query.group_by)
    else:
        items = tuple(replace(item, expr=output(item.expr)) for item in query.items)
        order_by = tuple(replace(key, expr=output(key.expr)) for key in query.order_by)
        merge = replace(rest, items=items, order_by=order_by)
        rows = rows_wanted(query)
        part = replace(query, order_by=query.order_by if rows else (), limit=rows, offset=None)
    part = replace(part, items=tuple(Item(name, expr) for expr, name in outputs.items()))
    return Parts(part, replace(merge, source=Input(PARTS, PARTS)))
