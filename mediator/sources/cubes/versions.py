"""Telling what has become of an append-only table, by its version column and its rows."""

from __future__ import annotations

import datetime
import math
from decimal import Decimal
from typing import Any

from federation.io_context import IOContext
from federation.sites.protocol import Site
from federation.sql.tree import Call, Case, Expr, Item, Literal, Op, Select, When, number
from federation.sql.walk import conjunction
from mediator.decisions import NotServedError
from mediator.sources.cubes.cube import Cube
from mediator.sources.cubes.views import Mark


def probe(cube: Cube, site: Site, known: Mark | None, io: IOContext) -> tuple[Mark, bool]:
    """The table's mark, and whether the rows up to the `known` version are as many as they were."""
    assert cube.version is not None
    exprs = [Call("max", (cube.version,)), Call("count")]
    if known and known.version:
        exprs.append(Call("count", (Case((When(_after(cube, known), number(1)),)),)))
    query = Select(tuple(Item(f"c{n}", expr) for n, expr in enumerate(exprs)), cube.fact)
    (batch,) = (batch for batch in site.run(query, io) if batch.num_rows)
    newest, rows, *later = (column[0].as_py() for column in batch.columns)
    type = cube.type_of(cube.version)
    if isinstance(newest, str) and type and type.numeric:
        newest = _decimal(newest)
    now = Mark(_literal(newest), rows)
    appended = known is not None and bool(later) and 0 < later[0] == rows - known.rows
    return now, appended or now == known


def between(cube: Cube, old: Mark | None, new: Mark | None) -> Expr | None:
    """True of the rows that came after `old` and by `new`. Those with no version are the oldest."""
    since = None if old is None else _after(cube, old)
    return conjunction([since, None if new is None else fails(_after(cube, new))])


def fails(test: Expr) -> Expr:
    """True where the test is false or NULL."""
    return Op("not", (Op("is true", (test,)),))


def _after(cube: Cube, mark: Mark) -> Expr:
    assert cube.version is not None and mark.version is not None
    return Op(">", (cube.version, mark.version))


def _decimal(text: str) -> Decimal | str:
    try:
        return Decimal(text)
    except ArithmeticError:
        return text


def _literal(value: Any) -> Literal | None:
    if value is None:
        return None
    if type(value) is int or (type(value) is float and math.isfinite(value)):
        return number(value)
    if isinstance(value, Decimal) and value.is_finite():
        return Literal("decimal", f"{value:f}")
    if isinstance(value, datetime.datetime):
        # Sessions at the sites run in UTC.
        return Literal("text", value.replace(tzinfo=None).isoformat(" "))
    if isinstance(value, str | datetime.date):
        return Literal("text", str(value))
    raise NotServedError(f"{value!r} is no version; use a column of numbers, dates or times")
