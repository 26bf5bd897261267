"""Which catalogue column, if any, an expression passes on unchanged."""

from __future__ import annotations

from functools import cached_property

from federation.catalogue import Column
from federation.sql import tree
from federation.sql.walk import walk
from federation.types import DIGITS


class Lineage:
    """Traces a query's expressions back to the catalogue's columns."""

    def __init__(self, query: tree.Query) -> None:
        self._query = query

    @cached_property
    def _sources(self) -> dict[str, tree.Leaf]:
        return {node.alias: node for node in walk(self._query) if isinstance(node, tree.Leaf)}

    def outputs(self) -> list[Column | None]:
        return [self.column(item.expr) for item in tree.output_items(self._query)]

    def column(self, expr: tree.Expr) -> Column | None:
        if not isinstance(expr, tree.Ref):
            return None
        columns: tuple[Column, ...] = ()
        match source := self._sources.get(expr.source):
            case tree.Scan(table):
                columns = table.columns
            case tree.Input():
                columns = source.columns
            case tree.FunctionScan(function):
                columns = function.columns
            case tree.Derived(query):
                inner = (item.expr for item in tree.output_items(query) if item.name == expr.name)
                return self.column(next(inner, tree.NULL))
        return next((column for column in columns if column.name == expr.name), None)

    def holds_digits(self, expr: tree.Expr) -> bool:
        """Whether it is a column in which SQLite keeps long integers as text."""
        column = self.column(expr)
        return column is not None and column.type.declared.upper() == DIGITS
