"""Sharing a sub-query's yield among the tables and columns that it reads, as the paper does."""

from __future__ import annotations

from collections.abc import Callable, Iterable

from federation.catalogue import Column, Table, TableId
from federation.sql.tree import Query, Ref, Scan
from federation.sql.walk import walk

Scanned = tuple[Table, tuple[Column, ...]]
Width = Callable[[Table, Column], float]


def columns_of(query: Query) -> dict[str, Scanned]:
    """Each scan's table and the columns referred to anywhere, in order of name, by alias."""
    tables: dict[str, Table] = {}
    names: dict[str, set[str]] = {}
    for node in walk(query):
        if type(node) is Ref:
            names.setdefault(node.source, set()).add(node.name)
        elif type(node) is Scan:
            tables[node.alias] = node.table
    return {
        alias: (table, tuple(map(table.column, sorted(names.get(alias, ())))))
        for alias, table in tables.items()
    }


def narrowest(table: Table) -> Column:
    """The column that stands for a table's rows where a query, like `count(*)`, names none."""
    return min(table.columns, key=lambda column: (column.derived is not None, column.width))


def shares_by_width(scans: Iterable[Scanned], width: Width) -> dict[tuple[TableId, str], float]:
    """In proportion to width, over every column referred to. The shares add up to 1."""
    widths = {
        (table.id, column.name): max(1.0, width(table, column))
        for table, columns in scans
        for column in columns or (narrowest(table),)
    }
    total = sum(widths.values())
    return {name: each / total for name, each in widths.items()}
