"""The catalogue's columns that a result merely passes on, with their units and descriptions."""

from __future__ import annotations

from federation.catalogue import Column
from federation.sql.tree import Derived, Expr, FunctionScan, Input, Query, Ref, Scan, Select, SetOp
from federation.sql.tree import output_names as names_of
from federation.sql.walk import leaves


def origins(query: Query) -> tuple[Column | None, ...]:
    if isinstance(query, Select):
        return tuple(_origin(item.expr, query) for item in query.items)
    return origins(query.left if isinstance(query, SetOp) else query.body)


def _origin(expr: Expr, select: Select) -> Column | None:
    if not isinstance(expr, Ref):
        return None
    match next((leaf for leaf in leaves(select.source) if leaf.alias == expr.source), None):
        case Scan(table):
            return table.column(expr.name)
        case Derived(query):
            return origins(query)[names_of(query).index(expr.name)]
        case Input(columns=columns):
            return next((column for column in columns if column.name == expr.name), None)
        case FunctionScan(function):
            return next((column for column in function.columns if column.name == expr.name), None)
    return None
