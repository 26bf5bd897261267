"""Put a circle about each box on the sky, since many archives index positions only for CONTAINS.

`ra BETWEEN 10 AND 12 AND dec BETWEEN -1 AND 1` gains `sky_distance(ra, dec, 11, 0) <= 1.4144`.
The circle is a little too wide and the box stays, so no row is gained or lost.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace

from federation.sql.constants import constant
from federation.sql.tree import MIRRORED, Call, Expr, Node, Op, Query, Ref, Scan, Select, number
from federation.sql.walk import conjunction, conjuncts, find, map_children

Position = tuple[Ref, Ref]
Ranges = Mapping[Ref, tuple[float, float]]

_ANYWHERE = (-math.inf, math.inf)
#: In degrees. An index is of no use for a wider circle.
_WIDEST, _MARGIN = 60.0, 2e-4


def with_circles(query: Query) -> Query:
    """The very same query if it has no box."""
    scans = ((scan.alias, scan.table.sky) for scan in find(query, Scan))
    positions = [(Ref(alias, sky[0]), Ref(alias, sky[1])) for alias, sky in scans if sky]

    def visit(node: Node) -> Node:
        node = map_children(node, visit)
        if isinstance(node, Select) and node.where is not None:
            where = _circled(node.where, positions, {})
            return node if where is node.where else replace(node, where=where)
        return node

    result = visit(query) if positions else query
    assert isinstance(result, Query)
    return result


def cone(position: Position, ra: float, dec: float, radius: float) -> Expr:
    return Op("<=", (Call("sky_distance", (*position, number(ra), number(dec))), number(radius)))


def _circled(test: Expr, positions: list[Position], outer: Ranges) -> Expr:
    """`outer` are the ranges that the conditions around the test already ask for."""
    parts, ranges = conjuncts(test), dict(outer)
    for part in parts:
        for ref, low, high in _ranges(part):
            known = ranges.get(ref, _ANYWHERE)
            ranges[ref] = max(known[0], low), min(known[1], high)
    circles, still_open = [], []
    for position in (each for each in positions if not any(_is_cone(p, each) for p in parts)):
        if circle := _circle(*(ranges.get(ref, _ANYWHERE) for ref in position)):
            circles.append(cone(position, *circle))
        else:
            still_open.append(position)

    def inside(part: Expr) -> Expr:
        if still_open and isinstance(part, Op) and part.op == "or":
            return map_children(part, lambda arm: _circled(arm, still_open, ranges))
        return part

    changed = [*map(inside, parts), *circles]
    same = not circles and all(a is b for a, b in zip(changed, parts, strict=True))
    return test if same else conjunction(changed) or test


def _ranges(test: Expr) -> list[tuple[Ref, float, float]]:
    match test:
        case Op("between", (Ref() as ref, low, high)):
            return _ranges(Op(">=", (ref, low))) + _ranges(Op("<=", (ref, high)))
        case Op(op, (Ref() as ref, other)) if op in MIRRORED:
            if (value := constant(other)) is not None:
                return [(ref, -math.inf, value) if "<" in op else (ref, value, math.inf)]
        case Op(op, (other, Ref() as ref)) if op in MIRRORED:
            return _ranges(Op(MIRRORED[op], (ref, other)))
    return []


def _is_cone(test: Expr, position: Position) -> bool:
    match test:
        case Op("<" | "<=", (Call("sky_distance", args), radius)):
            return position in (args[:2], args[2:]) and constant(radius) is not None
    return False


def _circle(ra: tuple[float, float], dec: tuple[float, float]) -> tuple[float, float, float] | None:
    """Its centre and radius. Of a box that is at most 180° wide, a corner lies farthest out."""
    if not (0 <= ra[1] - ra[0] <= 180 and -90 <= dec[0] <= dec[1] <= 90):
        return None
    ra0, dec0 = round(sum(ra) / 2, 6), round(sum(dec) / 2, 6)
    across, middle = math.radians(ra[1] - ra[0]) / 2, math.radians(dec0)
    haversine = max(
        math.sin((edge - middle) / 2) ** 2
        + math.cos(edge) * math.cos(middle) * math.sin(across / 2) ** 2
        for edge in map(math.radians, dec)
    )
    radius = math.degrees(2 * math.asin(min(1.0, math.sqrt(haversine)))) + _MARGIN
    return (round(ra0 % 360, 6), dec0, round(radius, 5)) if radius <= _WIDEST else None
