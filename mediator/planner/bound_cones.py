"""Put a box beside each cone, so that a site's indexes, chunk pruning and regions can use it.

`sky_distance(ra, dec, 10, 60) <= 1` gains `dec BETWEEN 59 AND 61 AND ra BETWEEN 8 AND 12`.
The box is a little too wide and the cone stays, so no row is gained or lost.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from federation.sql.constants import constant as constant
from federation.sql.tree import (
    Call,
    Expr,
    Join,
    Node,
    Op,
    Query,
    Ref,
    Scan,
    Select,
    number,
)
from federation.sql.walk import conjunction, find, map_children

#: Degrees; more than a 4-byte float's rounding of a right ascension.
MARGIN = 1e-4


@dataclass(frozen=True, slots=True)
class Nearness:
    """A test that two positions lie within `radius` degrees."""

    first: tuple[Expr, Expr]
    second: tuple[Expr, Expr]
    radius: float


def nearness(test: Expr) -> Nearness | None:
    if not (isinstance(test, Op) and test.op in ("<", "<=", ">", ">=")):
        return None
    distance, bound = test.args if test.op in ("<", "<=") else test.args[::-1]
    scale: float | None = 1.0
    if isinstance(distance, Op) and distance.op == "*":
        distance, factor = sorted(distance.args, key=lambda arg: not isinstance(arg, Call))
        scale = constant(factor)
    # A site may round a quotient of integers down, which only makes the box wider than need be.
    radius = constant(bound, integer_division=True)
    if not (isinstance(distance, Call) and distance.name == "sky_distance"):
        return None
    if radius is None or scale is None or scale <= 0:
        return None
    ra1, dec1, ra2, dec2 = distance.args
    return Nearness((ra1, dec1), (ra2, dec2), max(0.0, radius / scale))


def half_width(dec: float, radius: float) -> float:
    """How far in right ascension a circle reaches from its centre; 180 if it holds a pole."""
    if abs(dec) + radius >= 90 - MARGIN:
        return 180.0
    return math.degrees(math.asin(math.sin(math.radians(radius)) / math.cos(math.radians(dec))))


def ra_ranges(low: float, high: float, *, signed: bool) -> list[tuple[float, float]]:
    """A range as it may be stored: in 0 to 360, and if `signed` in -180 to 180 too."""
    turns = ((low + turn, high + turn) for turn in (0, -360, 360))
    return [(a, b) for a, b in turns if b >= (-180 if signed else 0) and a <= 360]


def vouched_positions(query: Query) -> set[Ref]:
    """The columns of right ascension that are known to lie in 0 to 360."""
    scans = find(query, Scan)
    return {Ref(s.alias, s.table.sky[0]) for s in scans if s.table.sky and s.table.sky_declared}


def bound_cones(query: Query) -> Query:
    vouched = vouched_positions(query)

    def bounded(test: Expr) -> Expr:
        if isinstance(test, Op) and test.op in ("and", "or"):
            return Op(test.op, tuple(map(bounded, test.args)))
        near = nearness(test)
        return conjunction([*_box(near, vouched), test] if near else [test]) or test

    def visit(node: Node) -> Node:
        node = map_children(node, visit)
        if isinstance(node, Select) and node.where is not None:
            return replace(node, where=conjunction([bounded(node.where)]))
        if isinstance(node, Join) and node.on is not None:
            return replace(node, on=conjunction([bounded(node.on)]))
        return node

    result = visit(query)
    assert isinstance(result, Query)
    return result


def _box(near: Nearness, vouched: set[Ref]) -> list[Expr]:
    reach = near.radius + MARGIN
    for (ra, dec), centre in ((near.first, near.second), (near.second, near.first)):
        ra0, dec0 = map(constant, centre)
        if ra0 is None or dec0 is None or not (isinstance(ra, Ref) and isinstance(dec, Ref)):
            continue
        if abs(dec0) > 90:
            return []
        box: list[Expr] = [_between(dec, dec0 - reach, dec0 + reach)]
        width = half_width(dec0, reach)
        if width < 180:
            ranges = ra_ranges(ra0 % 360 - width, ra0 % 360 + width, signed=ra not in vouched)
            tests = tuple(_between(ra, *each) for each in ranges)
            box.append(tests[0] if len(tests) == 1 else Op("or", tests))
        return box
    dec, other = near.first[1], near.second[1]
    if isinstance(dec, Ref) and isinstance(other, Ref):
        edges = (Op(sign, (other, number(reach))) for sign in "-+")
        return [Op("between", (dec, *edges))]
    return []


def _between(column: Expr, low: float, high: float) -> Expr:
    return Op("between", (column, number(round(low, 6)), number(round(high, 6))))
