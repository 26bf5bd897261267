"""ADQL's geometry as comparisons of `sky_distance`.

`1 = CONTAINS(POINT('ICRS', ra, dec), CIRCLE('ICRS', 10, 20, 0.5))`
becomes `sky_distance(ra, dec, 10, 20) <= 0.5`.
"""

from __future__ import annotations

from collections.abc import Callable

from sqlglot import exp

from federation.errors import QueryError
from federation.sql.tree import Call, Case, Expr, Op, When, number
from mediator.planner.parse import unsupported
from mediator.planner.tokens import MARK

Bind = Callable[[exp.Expr], Expr]

PREDICATES = ("contains", "intersects")
_SHAPES = {"point": 2, "circle": 3, "box": 4}
FUNCTIONS = (*PREDICATES, *_SHAPES, "distance", "coord1", "coord2", "polygon", "region")
_FRAMES = ("", "ICRS", "FK5", "J2000", "UNKNOWN")


def function_name(node: exp.Expr) -> str:
    return node.name.removeprefix(MARK).lower() if isinstance(node, exp.Anonymous) else ""


def bind_geometry(node: exp.Expr, bind: Bind) -> Expr:
    """A geometric function as a value."""
    name = function_name(node)
    if name in PREDICATES:
        test = bind_predicate(node, bind)
        return Case((When(test, number(1)), When(Op("not", (test,)), number(0))))
    if name == "distance":
        return Call("sky_distance", _numbers(node, 4, bind))
    if name in ("coord1", "coord2"):
        return _numbers(node, 2, bind)[name == "coord2"]
    raise unsupported(f"{name.upper()} outside CONTAINS, INTERSECTS or DISTANCE")


def bind_predicate(node: exp.Expr, bind: Bind) -> Expr:
    """CONTAINS or INTERSECTS as a truth value."""
    name, shapes = function_name(node), [shape.unnest() for shape in node.expressions]
    if name == "intersects":
        shapes.sort(key=lambda shape: function_name(shape) != "point")
    kinds = " in ".join(map(function_name, shapes))
    if kinds not in ("point in circle", "point in box", "circle in circle"):
        raise unsupported(f"{name.upper()} of anything but a POINT or CIRCLE in a CIRCLE or BOX")
    inner, outer = (_numbers(shape, _SHAPES[function_name(shape)], bind) for shape in shapes)
    if kinds == "point in box":
        return _in_box(*inner, *outer)
    radius = outer[2]
    if kinds == "circle in circle":
        radius = Op("-" if name == "contains" else "+", (radius, inner[2]))
    return Op("<=", (Call("sky_distance", inner[:2] + outer[:2]), radius))


def _in_box(ra: Expr, dec: Expr, ra0: Expr, dec0: Expr, width: Expr, height: Expr) -> Expr:
    """A box of coordinates, as most TAP services take it, which may straddle ra = 0."""

    def near(value: Expr, centre: Expr, size: Expr) -> Expr:
        half = Op("/", (size, number(2.0)))
        return Op("between", (value, Op("-", (centre, half)), Op("+", (centre, half))))

    turns = (ra0, Op("-", (ra0, number(360))), Op("+", (ra0, number(360))))
    in_ra = Op("or", tuple(near(ra, turn, width) for turn in turns))
    return Op("and", (near(dec, dec0, height), in_ra))


def _numbers(node: exp.Expr, count: int, bind: Bind) -> tuple[Expr, ...]:
    """A function's coordinates, with its frame checked and its POINTs opened."""
    arguments = list(node.expressions)
    if arguments and (arguments[0].is_string or isinstance(arguments[0], exp.Null)):
        frame = arguments.pop(0)
        if frame.is_string and frame.name.upper().partition(" ")[0] not in _FRAMES:
            raise unsupported(f"the coordinate frame {frame.name}")
    values: list[Expr] = []
    for argument in arguments:
        is_point = function_name(argument) == "point"
        values += _numbers(argument, 2, bind) if is_point else [bind(argument)]
    if len(values) != count:
        name = function_name(node).upper()
        raise QueryError(f"{name} takes {count} coordinates, not {len(values)}")
    return tuple(values)
