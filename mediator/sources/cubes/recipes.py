"""A view as JSON, for the recipe that is stored with a fragment."""

from __future__ import annotations

import base64
from dataclasses import fields
from typing import Any

import pyarrow as pa

from federation.sql import tree
from mediator.objects import ObjectId, Recipe, result_id
from mediator.sites.snapshots import digest
from mediator.sources.cubes import OWNER
from mediator.sources.cubes.cube import Cube
from mediator.sources.cubes.views import Condition, Mark, View

#: Results with terms of another format are dropped.
TERMS_VERSION = 1

_NODES: dict[str, Any] = {
    node.__name__: node
    for node in (
        *(tree.Ref, tree.Literal, tree.Op, tree.Call, tree.Case, tree.When),
        *(tree.Cast, tree.Collate, tree.Interval),
    )
}


def new_recipe(cube: Cube, title: str, mark: Mark | None, **terms: Any) -> tuple[ObjectId, Recipe]:
    """A result's name stands for its terms, so the same result has one name in any cache."""
    name = cube.settings.name
    own = {"format": TERMS_VERSION, "cube": name, "signature": cube.signature}
    terms = {**own, "mark": mark_json(mark), **terms}
    id = result_id(cube.fact.table.site, f"{name}#{digest(terms)[:16]}")
    return id, Recipe(cube.tables, f"{name}: {title}", terms, OWNER)


def is_of(cube: Cube, recipe: Recipe) -> bool:
    terms = recipe.terms
    return (terms["format"], terms["signature"]) == (TERMS_VERSION, cube.signature)


def fragment_recipe(
    cube: Cube, view: View, mark: Mark | None, schema: pa.Schema
) -> tuple[ObjectId, Recipe]:
    pairs = zip(cube.dimensions, view.level, strict=True)
    by = ", ".join(levels[depth - 1].name for levels, depth in pairs if depth)
    title = ("one result" if view.statement else "totals") + f" by {by}" * bool(by)
    written = {
        "level": list(view.level),
        "conditions": [[c.dimension, c.depth, _json(c.expr)] for c in view.conditions],
        "parts": {name: _json(call) for name, call in sorted(view.parts.items())},
        "joins": sorted(view.joins),
        "statement": view.statement,
    }
    # Chunks keep no field's metadata, which is what tells a decimal's text from other text.
    fields = base64.b64encode(schema.serialize()).decode() if view.statement else ""
    return new_recipe(cube, title, mark, view=written, schema=fields)


def view_from(terms: dict[str, Any]) -> View:
    """With no region yet: that is worked out from the conditions and today's members."""
    written = terms["view"]
    return View(
        tuple(written["level"]),
        tuple(
            Condition(number, depth, _node(expr)) for number, depth, expr in written["conditions"]
        ),
        (),
        {name: _node(call) for name, call in written["parts"].items()},
        frozenset(written["joins"]),
        written["statement"],
    )


def schema_from(terms: dict[str, Any]) -> pa.Schema:
    return pa.ipc.read_schema(pa.py_buffer(base64.b64decode(terms["schema"])))


def mark_json(mark: Mark | None) -> list[Any] | None:
    return None if mark is None else [_json(mark.version), mark.rows]


def mark_from(written: list[Any] | None) -> Mark | None:
    return None if written is None else Mark(_node(written[0]), written[1])


def _json(value: Any) -> Any:
    if isinstance(value, tuple):
        return [_json(each) for each in value]
    if (name := type(value).__name__) in _NODES:
        return {name: [_json(getattr(value, f.name)) for f in fields(value) if f.compare]}
    return value


def _node(written: Any) -> Any:
    if isinstance(written, list):
        return tuple(map(_node, written))
    if isinstance(written, dict):
        ((name, values),) = written.items()
        return _NODES[name](*map(_node, values))
    return written
