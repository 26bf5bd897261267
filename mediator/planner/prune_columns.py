"""Drop the outputs of sub-selects that nothing reads, so they are neither shipped nor cached.

`SELECT ra FROM (SELECT * FROM Star)` becomes `SELECT ra FROM (SELECT ra FROM Star)`.
"""

from __future__ import annotations

from dataclasses import replace

from federation.sql.tree import (
    Derived,
    Item,
    Nested,
    Node,
    Query,
    Ref,
    Select,
    SetOp,
    number,
    output_names,
)
from federation.sql.walk import find, is_grouped, rewrite

PLACEHOLDER = Item("one", number(1))


def prune_columns(query: Query) -> Query:
    while (pruned := _prune_once(query)) is not query:
        query = pruned
    return query


def _prune_once(query: Query) -> Query:
    used = set(find(query, Ref))

    def rule(node: Node) -> Node | None:
        if isinstance(node, Derived):
            names = output_names(node.query)
            keep = [n for n, name in enumerate(names) if Ref(node.alias, name) in used]
        elif isinstance(node, Nested) and node.kind == "exists":
            keep = []
        else:
            return None
        kept = _keeping(node.query, keep) if _can_prune(node.query) else node.query
        return None if kept == node.query else replace(node, query=kept)

    return rewrite(query, rule)


def _can_prune(query: Query) -> bool:
    # An unread aggregate still decides how many rows there are, and in SQLite which.
    if isinstance(query, Select):
        return not query.distinct and not is_grouped(query)
    if isinstance(query, SetOp) and query.op == "union" and query.all and not query.order_by:
        return _can_prune(query.left) and _can_prune(query.right)
    return False


def _keeping(query: Query, keep: list[int]) -> Query:
    if isinstance(query, SetOp):
        return replace(query, left=_keeping(query.left, keep), right=_keeping(query.right, keep))
    assert isinstance(query, Select)
    return replace(query, items=tuple(query.items[n] for n in keep) or (PLACEHOLDER,))
