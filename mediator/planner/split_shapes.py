"""Carry a geometry among a query's outputs as its coordinates, which every site can return exactly.

`SELECT POINT(ra, dec) AS p, z` becomes `SELECT ra AS p, z, dec AS p__2`, and the answer puts the
coordinates together again, as DALI's text.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import pyarrow as pa
import pyarrow.compute as pc

from federation.errors import QueryError
from federation.sql.tree import Call, Cast, Derived, Expr, Item, Node, Query, Ref, Select, SetOp
from federation.sql.walk import find, rewrite
from mediator.planner.parse import unsupported

SHAPES = ("point", "circle", "box", "polygon")


@dataclass(frozen=True, slots=True)
class ShapeOutput:
    xtype: str
    #: Where its coordinates stand among the outputs. The first place is the shape's own.
    places: tuple[int, ...]


def shape_of(expr: Expr) -> Call | None:
    return expr if isinstance(expr, Call) and expr.name in SHAPES else None


def seen_from_outside(expr: Expr, alias: str, name: str) -> Expr:
    """An output of a derived table, as the query around it refers to it."""
    shape = shape_of(expr)
    if shape is None:
        return Ref(alias, name)
    return Call(shape.name, tuple(Ref(alias, _part(name, n)) for n in range(len(shape.args))))


def split_shapes(query: Query) -> tuple[Query, tuple[ShapeOutput, ...]]:
    def rule(node: Node) -> Node | None:
        if isinstance(node, Derived):
            return replace(node, query=rewrite(_split(node.query)[0], rule))
        return None

    if not any(map(shape_of, find(query, Call))):
        return query, ()
    query, outputs = _split(query)
    query = rewrite(query, rule)
    for call in filter(shape_of, find(query, Call)):
        raise QueryError(
            f"a {call.name.upper()} can be selected, or given to a geometric function, and no more"
        )
    if any(output.xtype == "box" for output in outputs):
        raise unsupported("selecting a BOX")
    return query, outputs


def join_shapes(batch: pa.RecordBatch, outputs: tuple[ShapeOutput, ...]) -> pa.RecordBatch:
    """Each shape as text, with its `xtype` in its field. It is NULL if any coordinate is."""
    for output in outputs:
        texts = (batch[place].cast(pa.string()) for place in output.places)
        field = pa.field(output.xtype, pa.string(), metadata={"xtype": output.xtype})
        batch = batch.set_column(output.places[0], field, pc.binary_join_element_wise(*texts, " "))
    return batch.select(range(outputs[0].places[1])) if outputs else batch


def _split(query: Query) -> tuple[Query, tuple[ShapeOutput, ...]]:
    if isinstance(query, SetOp):
        (left, ours), (right, others) = _split(query.left), _split(query.right)
        if ours != others:
            raise QueryError(f"both sides of {query.op.upper()} must have the same geometries")
        return replace(query, left=left, right=right), ours
    if not isinstance(query, Select):
        return query, ()
    items, outputs = list(query.items), []
    for place, item in enumerate(query.items):
        if shape := shape_of(item.expr):
            parts = enumerate(shape.args)
            items[place], *rest = (Item(_part(item.name, n), _double(arg)) for n, arg in parts)
            places = (place, *range(len(items), len(items) + len(rest)))
            outputs.append(ShapeOutput(shape.name, places))
            items += rest
    return replace(query, items=tuple(items)), tuple(outputs)


def _double(expr: Expr) -> Expr:
    return expr if isinstance(expr, Ref) else Cast(expr, "double")


def _part(name: str, index: int) -> str:
    return f"{name}__{index + 1}" if index else name
