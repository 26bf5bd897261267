"""Open plain sub-selects that span sites, so that their tables can join those of their own site.

`SELECT s.z FROM (SELECT b.z, b.id FROM a, b WHERE p) s, c WHERE s.id = c.id`
becomes `SELECT b.z FROM a, b, c WHERE p AND b.id = c.id`.
"""

from __future__ import annotations

from dataclasses import replace

from federation.sql.tree import Derived, Leaf, Nested, Node, Query, Ref, Select
from federation.sql.walk import conjunction, find, has_window, is_grouped, leaves, padded, rewrite
from mediator.planner.sites import is_volatile, sites_of


def merge_derived(select: Select) -> Select:
    outer_padded = padded(select.source)
    for leaf in leaves(select.source):
        if leaf.alias not in outer_padded and _can_merge(leaf):
            assert isinstance(leaf, Derived) and isinstance(leaf.query, Select)
            return merge_derived(_merged(select, leaf.alias, leaf.query))
    return select


def is_row_wise(query: Query) -> bool:
    """Whether each row of the result comes from one row of FROM, whatever the other rows are."""
    if not isinstance(query, Select) or query.distinct or query.limit or query.offset:
        return False
    return not is_grouped(query) and not has_window(query)


def _can_merge(leaf: Leaf) -> bool:
    if not (isinstance(leaf, Derived) and isinstance(leaf.query, Select)) or leaf.lateral:
        return False
    query = leaf.query
    # An output is written out at each use, and a sub-select would then run at each.
    simple = not any(any(find(item, Nested)) for item in query.items) and not is_volatile(query)
    return simple and bool(query.source) and is_row_wise(query) and len(sites_of(query)) > 1


def _merged(select: Select, alias: str, inner: Select) -> Select:
    values = {item.name: item.expr for item in inner.items}

    def rule(node: Node) -> Node | None:
        if isinstance(node, Derived) and node.alias == alias:
            return inner.source
        return values[node.name] if isinstance(node, Ref) and node.source == alias else None

    merged = rewrite(select, rule)
    return replace(merged, where=conjunction([inner.where, merged.where]))
