"""Spherical polygons whose vertices are constants, and tests against them in plain arithmetic.

Edges are great circles, and the inside is the smaller part of the sky, whichever way the vertices
run. A polygon is cut into convex pieces, and a point is in a piece if it is on the inner side of
each edge's plane.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from federation.errors import QueryError
from federation.sql.tree import Call, Cast, Expr, Op, number

Vector = NDArray[np.float64]

MAX_VERTICES = 200
#: Radians. A point on an edge is inside, whichever way its sines were rounded.
_SLACK = 1e-14


class Polygon:
    def __init__(self, coordinates: Sequence[float]) -> None:
        """Right ascension and declination of each vertex in turn, in degrees."""
        given = [_vector(*pair) for pair in zip(coordinates[::2], coordinates[1::2], strict=True)]
        ring = [a for a, b in _edges(given) if np.linalg.norm(a - b) > _SLACK]
        if not 3 <= len(ring) <= MAX_VERTICES:
            raise QueryError(f"a POLYGON takes 3 to {MAX_VERTICES} distinct vertices")
        moment = sum((_normal(a, b) * _angle(a, b) for a, b in _edges(ring)), np.zeros(3))
        if moment @ np.sum(ring, axis=0) < 0:
            ring, moment = ring[::-1], -moment
        if _crosses_itself(ring) or not moment.any():
            raise QueryError("a POLYGON's edges must enclose an area, and must not cross")
        self._ring, self._centre = ring, moment / np.linalg.norm(moment)
        self._reach = max(_angle(self._centre, vertex) for vertex in ring)
        if self._reach >= math.pi / 2:
            raise QueryError("a POLYGON's vertices must lie within 90° of its centre; split it")

    @property
    def centroid(self) -> tuple[float, float]:
        return _position(self._centre)

    @property
    def area(self) -> float:
        """In square degrees: the signed triangles from one vertex to each edge."""
        o = self._ring[0]
        halves = (
            math.atan2(o @ np.cross(a - o, b - o), 1 + o @ a + a @ b + b @ o)
            for a, b in _edges(self._ring)
        )
        return 2 * sum(halves) * math.degrees(1) ** 2

    def holds(self, ra: Expr, dec: Expr) -> Expr:
        """The circle around it comes first, for indexes and regions to use."""
        pieces = (
            Op("and", tuple(_beside(_normal(*edge), ra, dec) for edge in _edges(piece)))
            for piece in _convex_pieces(self._ring)
        )
        reach = number(math.degrees(self._reach) + 1e-6)
        return Op("and", (Op("<=", (_distance(self._centre, ra, dec), reach)), _any(*pieces)))

    def edge_within(self, ra: Expr, dec: Expr, radius: Expr, op: str) -> Expr:
        """Whether the distance to the nearest edge is `<` or `<=` the radius."""
        tests: list[Expr] = []
        for a, b in _edges(self._ring):
            normal = _normal(a, b)
            abreast = (
                _beside(side, ra, dec) for side in (np.cross(normal, a), np.cross(b, normal))
            )
            height = Call("abs", (_dot(normal, ra, dec),))
            near = _any(
                Op(op, (height, Call("sin", (radians(radius),)))), Op(">", (radius, _RIGHT))
            )
            tests += Op(op, (_distance(a, ra, dec), radius)), Op("and", (*abreast, near))
        return _any(*tests)


_RIGHT = number(90)


def radians(angle: Expr) -> Expr:
    return Call("radians", (Cast(angle, "double"),))


def _any(*tests: Expr) -> Expr:
    return Op("or", tests) if len(tests) > 1 else tests[0]


def _distance(vector: Vector, ra: Expr, dec: Expr) -> Expr:
    return Call("sky_distance", (ra, dec, *map(number, _position(vector))))


def _beside(normal: Vector, ra: Expr, dec: Expr) -> Expr:
    return Op(">=", (_dot(normal, ra, dec), number(-_SLACK)))


def _dot(vector: Vector, ra: Expr, dec: Expr) -> Expr:
    x, y, z = map(float, vector)
    turn = Call("cos", (Op("-", (radians(ra), number(math.atan2(y, x)))),))
    level = Op("*", (Op("*", (number(math.hypot(x, y)), Call("cos", (radians(dec),)))), turn))
    return Op("+", (level, Op("*", (number(z), Call("sin", (radians(dec),))))))


def _convex_pieces(ring: list[Vector]) -> Iterator[list[Vector]]:
    """Cuts off one triangle after another, until what is left is convex."""
    ring = list(ring)
    while True:
        corners = [(ring[n - 1], ring[n], ring[(n + 1) % len(ring)]) for n in range(len(ring))]
        turns = [_normal(a, b) @ c for a, b, c in corners]
        if len(ring) == 3 or min(turns) >= -_SLACK:
            yield ring
            return
        for n, (corner, turn) in enumerate(zip(corners, turns, strict=True)):
            if abs(turn) <= _SLACK:
                del ring[n]
                break
            if turn > 0 and _is_empty(corner, ring):
                yield list(corner)
                del ring[n]
                break
        else:
            raise QueryError("a POLYGON's edges must not touch each other")


def _is_empty(triangle: Sequence[Vector], ring: list[Vector]) -> bool:
    normals = np.array([_normal(*edge) for edge in _edges(triangle)])
    inside = (np.array(ring) @ normals.T >= -_SLACK).all(axis=1)
    return int(inside.sum()) <= 3


def _crosses_itself(ring: list[Vector]) -> bool:
    normals = np.array([_normal(*edge) for edge in _edges(ring)])
    heights = normals @ np.array(ring).T
    sides = np.sign(heights) * (np.abs(heights) > _SLACK)
    # Whether the ends of edge j lie on both sides of the plane of edge i.
    straddles = sides * np.roll(sides, -1, axis=1) < 0
    pairs = combinations(range(len(ring)), 2)
    return any(straddles[i, j] and straddles[j, i] and sides[i, j] != sides[j, i] for i, j in pairs)


def _edges(ring: Sequence[Vector]) -> Iterator[tuple[Vector, Vector]]:
    return zip(ring, [*ring[1:], *ring[:1]], strict=True)


def _normal(a: Vector, b: Vector) -> Vector:
    # Taking the difference first keeps the digits of a short edge.
    normal = np.cross(a, b - a)
    length = np.linalg.norm(normal)
    if not length:
        raise QueryError("a POLYGON's edges must not touch each other, or span 180°")
    return np.asarray(normal / length, np.float64)


def _angle(a: Vector, b: Vector) -> float:
    return math.atan2(np.linalg.norm(np.cross(a, b - a)), a @ b)


def _vector(ra: float, dec: float) -> Vector:
    if abs(dec) > 90:
        raise QueryError(f"a POLYGON's vertex has the declination {dec:g}, beyond the pole")
    a, d = math.radians(ra), math.radians(dec)
    return np.array([math.cos(d) * math.cos(a), math.cos(d) * math.sin(a), math.sin(d)])


def _position(vector: Vector) -> tuple[float, float]:
    x, y, z = map(float, vector)
    return math.degrees(math.atan2(y, x)) % 360, math.degrees(math.atan2(z, math.hypot(x, y)))
