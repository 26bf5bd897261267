"""Read a plain view from its table, so that the two share cached columns.

    SELECT s.ra FROM Star s   ->   SELECT s.ra FROM PhotoObjAll s WHERE s.type = 6

Only the cache's copy of a sub-query is rewritten. The site gets what the user wrote.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

from federation.catalogue import Table
from federation.sql.tree import Expr, FromItem, Join, Node, Op, Query, Ref, Scan, Select, number
from federation.sql.walk import conjunction, leaves, map_children, padded


def open_views(query: Query, bases: Mapping[str, Table]) -> Query:
    """`bases` gives the table to read for some aliases of views that have a `selection`."""

    def visit(node: Node) -> Node:
        node = map_children(node, visit)
        return _opened(node, bases) if isinstance(node, Select) else node

    result = visit(query) if bases else query
    assert isinstance(result, Query)
    return result


def _opened(select: Select, bases: Mapping[str, Table]) -> Select:
    scans = {s.alias: s for s in leaves(select.source) if isinstance(s, Scan) and s.alias in bases}
    # Grouping by a table's key lets its other columns be selected, which a view's does not.
    for key in select.group_by:
        if isinstance(key, Ref) and key.source in scans and key.name in bases[key.source].key:
            del scans[key.source]
    if not scans or select.source is None:
        return select
    outer, wheres = padded(select.source), [select.where]

    def visit(source: FromItem) -> FromItem:
        if isinstance(source, Join):
            left, right = visit(source.left), source.right
            if source.kind == "left" and isinstance(right, Scan) and right.alias in scans:
                on = conjunction([source.on, *_tests(right)])
                return Join("left", left, Scan(bases[right.alias], right.alias), on)
            return replace(source, left=left, right=visit(right))
        if isinstance(source, Scan) and source.alias in scans and source.alias not in outer:
            wheres.extend(_tests(source))
            return Scan(bases[source.alias], source.alias)
        return source

    source = visit(select.source)
    return replace(select, source=source, where=conjunction(wheres))


def _tests(scan: Scan) -> list[Expr]:
    assert scan.table.selection is not None
    return [
        Op(op, (Ref(scan.alias, column), *map(number, values)))
        for column, op, values in scan.table.selection.tests
    ]
