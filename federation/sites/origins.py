"""Which catalogue column, if any, an expression passes on unchanged."""

from __future__ import annotations

from federation.catalogue import Column
from federation.sql import tree
from federation.sql.walk import walk


class Origins:
    def __init__(self, query: tree.Query) -> None:
        self._query = query
        self._sources = {node.alias: node for node in walk(query) if isinstance(node, tree.Leaf)}

    def outputs(self) -> list[Column | None]:
        return [self.column(item.expr) for item in _items(self._query)]

    def column(self, expr: tree.Expr) -> Column | None:
        if not isinstance(expr, tree.Ref):
            return None
        columns: tuple[Column, ...] = ()
        match self._sources.get(expr.source):
            case tree.Scan(table):
                columns = table.columns
            case tree.FunctionScan(function):
                columns = function.columns
            case tree.Derived(query):
                inner = (item.expr for item in _items(query) if item.name == expr.name)
                return self.column(next(inner, tree.NULL))
        return next((column for column in columns if column.name == expr.name), None)


def _items(query: tree.Query) -> tuple[tree.Item, ...]:
    while not isinstance(query, tree.Select):
        query = query.left if isinstance(query, tree.SetOp) else query.body
    return query.items
