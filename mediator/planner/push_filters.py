"""Move a filter into the sub-select that it reads.

`SELECT * FROM (SELECT type, count(*) FROM … GROUP BY type) s WHERE s.type = 3` filters on
`type = 3` before it groups. A filter never passes a LIMIT or a window.
"""

from __future__ import annotations

from dataclasses import replace

from federation.sql.tree import Derived, Expr, Nested, Node, Query, Ref, Scan, Select, SetOp
from federation.sql.tree import output_names as names_of
from federation.sql.walk import conjunction, find, has_window, is_grouped, substitute
from federation.types import ColumnType, Kind
from mediator.planner.sites import is_volatile


def push_filter(derived: Derived, test: Expr) -> Derived | None:
    """The sub-select with the filter inside it, or None if that could change the answer."""
    if any(find(test, Nested)):
        return None
    names = names_of(derived.query)
    places = {ref: names.index(ref.name) for ref in find(test, Ref)}
    branches = _branches(derived.query)
    if branches is None:
        return None
    for place in places.values():
        types = {plain_type(branch.items[place].expr, branch) for branch in branches}
        if not all(_passes(branch, place) for branch in branches):
            return None
        # Rows that are merged as equal must be alike to the filter too, and a union may convert.
        merges = len(branches) > 1 or branches[0].distinct or is_grouped(branches[0])
        if merges and (len(types) > 1 or not _equal_means_same(types.pop())):
            return None

    def into(query: Query) -> Query:
        if isinstance(query, SetOp):
            return replace(query, left=into(query.left), right=into(query.right))
        assert isinstance(query, Select)
        values = {ref.name: query.items[place].expr for ref, place in places.items()}
        return replace(query, where=conjunction([query.where, substitute(test, values)]))

    return replace(derived, query=into(derived.query))


def plain_type(expr: Expr, within: Node) -> ColumnType | None:
    """The type of an expression that is just a table's column."""
    if isinstance(expr, Ref):
        for scan in find(within, Scan):
            if scan.alias == expr.source:
                return scan.table.column(expr.name).type
    return None


def _branches(query: Query) -> list[Select] | None:
    if not isinstance(query, Select | SetOp) or query.limit or query.offset:
        return None
    if isinstance(query, Select):
        return None if has_window(query) else [query]
    left, right = _branches(query.left), _branches(query.right)
    return left + right if left and right else None


def _passes(select: Select, place: int) -> bool:
    expr = select.items[place].expr
    if is_volatile(expr) or any(find(expr, Nested)):
        return False
    return expr in select.group_by or not is_grouped(select)


def _equal_means_same(type: ColumnType | None) -> bool:
    return type is not None and type.kind not in (Kind.TEXT, Kind.OTHER)
