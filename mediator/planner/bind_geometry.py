"""ADQL's geometry as arithmetic on coordinates.

`1 = CONTAINS(POINT('ICRS', ra, dec), CIRCLE('ICRS', 10, 20, 0.5))`
becomes `sky_distance(ra, dec, 10, 20) <= 0.5`.

A shape is bound to a call, such as `circle(10, 20, 0.5)`, that no site ever sees: a function here
takes it apart, or else `split_shapes` does.
"""

from __future__ import annotations

import math
from collections.abc import Callable

from sqlglot import exp

from federation.counts import format_count
from federation.errors import QueryError
from federation.sql.constants import constant
from federation.sql.tree import Call, Case, Cast, Expr, Literal, Op, When, number
from mediator.planner.parse import unsupported
from mediator.planner.polygons import Polygon, radians
from mediator.planner.split_shapes import SHAPES, shape_of
from mediator.planner.tokens import MARK

Bind = Callable[[exp.Expr], Expr]

PREDICATES = ("contains", "intersects")
_MEASURES = ("area", "centroid", "coord1", "coord2", "coordsys", "distance")
FUNCTIONS = (*PREDICATES, *SHAPES, *_MEASURES, "region")
_FRAMES = ("", "ICRS", "FK5", "J2000", "UNKNOWN", "UNKNOWNFRAME")
_COORDINATES = {"point": 2, "circle": 3, "box": 4, "distance": 4}
_ZERO = number(0)


def function_name(node: exp.Expr) -> str:
    return node.name.removeprefix(MARK).lower() if isinstance(node, exp.Anonymous) else ""


def bind_geometry(node: exp.Expr, bind: Bind) -> Expr:
    """A geometric function as a value."""
    name = function_name(node)
    if name in PREDICATES:
        test = bind_predicate(node, bind)
        return Case((When(test, number(1)), When(Op("not", (test,)), number(0))))
    if name in SHAPES or name == "distance":
        return Call("sky_distance" if name == "distance" else name, _coordinates(node, bind))
    if name == "region":
        raise QueryError("REGION is not supported; use CIRCLE or POLYGON", code="unsupported")
    (shape,) = _shapes(node, 1, bind)
    if name == "coordsys":
        frame = _frame(node.expressions[0].unnest())
        return Literal("text", (frame and frame.is_string and frame.name) or "ICRS")
    if name == "area":
        return _area(shape)
    if name == "centroid" and shape.name == "polygon":
        return Call("point", tuple(map(number, _polygon(shape).centroid)))
    if name == "centroid" and shape.name != "box":
        return Call("point", shape.args[:2])
    if shape.name != "point":
        raise unsupported(f"{name.upper()} of a {shape.name.upper()}")
    coordinate = shape.args[name == "coord2"]
    return Cast(coordinate, "double") if isinstance(coordinate, Literal) else coordinate


def bind_shape_cast(value: exp.Expr, name: str, bind: Bind) -> Expr:
    """`CAST('10 20' AS POINT)`: the text holds the coordinates, with spaces between."""
    if not value.is_string:
        shape = shape_of(bind(value))
        if shape is None or shape.name != name:
            raise unsupported(f"CAST to {name.upper()} of anything but constant text")
        return shape
    try:
        numbers = [float(word) for word in value.name.split()]
    except ValueError:
        numbers = [math.nan]
    if not all(map(math.isfinite, numbers)):
        raise QueryError(f"{value.name!r} is no {name.upper()}; write numbers with spaces between")
    return Call(name, _counted(name, list(map(number, numbers))))


def bind_predicate(node: exp.Expr, bind: Bind) -> Expr:
    """CONTAINS or INTERSECTS as a truth value."""
    name, shapes = function_name(node), _shapes(node, 2, bind)
    if name == "intersects":
        shapes.sort(key=lambda shape: SHAPES.index(shape.name))
    inner, outer = shapes
    match inner.name, outer.name:
        case "point", "box":
            return _in_box(*inner.args, *outer.args)
        case "point", "polygon":
            return _polygon(outer).holds(*inner.args)
        case "point" | "circle", "point" | "circle":
            radius = (*outer.args, _ZERO)[2]
            if inner.name == "circle":
                radius = Op("-" if name == "contains" else "+", (radius, inner.args[2]))
            return Op("<=", (Call("sky_distance", inner.args[:2] + outer.args[:2]), radius))
        case "circle", "polygon":
            polygon, (ra, dec, radius) = _polygon(outer), inner.args
            if name == "intersects":
                return Op(
                    "or", (polygon.holds(ra, dec), polygon.edge_within(ra, dec, radius, "<="))
                )
            clear = Op("not", (polygon.edge_within(ra, dec, radius, "<"),))
            return Op("and", (polygon.holds(ra, dec), clear))
        case "polygon", "circle":
            # It must keep out of the rest of the sky, which is a circle about the antipode.
            polygon, (ra, dec, radius) = _polygon(inner), outer.args
            far = Op("+", (ra, number(180))), Op("neg", (dec,))
            touches = polygon.edge_within(*far, Op("-", (number(180), radius)), "<")
            return Op("not", (Op("or", (polygon.holds(*far), touches)),))
    raise unsupported(f"{name.upper()} of a {inner.name.upper()} and a {outer.name.upper()}")


def _in_box(ra: Expr, dec: Expr, ra0: Expr, dec0: Expr, width: Expr, height: Expr) -> Expr:
    """A box of coordinates, as most TAP services take it, which may straddle ra = 0."""

    def near(value: Expr, centre: Expr, size: Expr) -> Expr:
        half = Op("/", (size, number(2.0)))
        return Op("between", (value, Op("-", (centre, half)), Op("+", (centre, half))))

    turns = (ra0, Op("-", (ra0, number(360.0))), Op("+", (ra0, number(360.0))))
    in_ra = Op("or", tuple(near(ra, turn, width) for turn in turns))
    return Op("and", (near(dec, dec0, height), in_ra))


def _area(shape: Call) -> Expr:
    """In square degrees."""
    if shape.name == "box":
        raise unsupported("AREA of a BOX")
    if shape.name == "circle":
        sine = Call("sin", (Op("/", (radians(shape.args[2]), number(2.0))),))
        return Op("*", (number(360**2 / math.pi), Call("power", (sine, number(2.0)))))
    return number(_polygon(shape).area if shape.name == "polygon" else 0.0)


def _polygon(shape: Call) -> Polygon:
    values = [value for value in map(constant, shape.args) if value is not None]
    if len(values) != len(shape.args):
        raise unsupported("computing with a POLYGON whose vertices are not constants")
    return Polygon(values)


def _shapes(node: exp.Expr, count: int, bind: Bind) -> list[Call]:
    shapes = [shape for each in node.expressions if (shape := shape_of(bind(each)))]
    if not len(shapes) == len(node.expressions) == count:
        wanted = "one geometry" if count == 1 else "two geometries"
        raise QueryError(
            f"{function_name(node).upper()} takes {wanted}, made by POINT, CIRCLE, BOX or POLYGON"
        )
    return shapes


def _frame(node: exp.Expr) -> exp.Expr | None:
    first = node.expressions[0] if function_name(node) in SHAPES and node.expressions else None
    return first if first is not None and (first.is_string or isinstance(first, exp.Null)) else None


def _coordinates(node: exp.Expr, bind: Bind) -> tuple[Expr, ...]:
    """A function's coordinates, with its frame checked and its POINTs opened."""
    name, frame = function_name(node), _frame(node)
    if frame and frame.is_string and frame.name.upper().partition(" ")[0] not in _FRAMES:
        raise unsupported(f"the coordinate frame {frame.name}")
    values: list[Expr] = []
    for argument in node.expressions[frame is not None :]:
        value = bind(argument)
        shape = shape_of(value)
        if argument.is_string or (shape and (shape.name != "point" or len(values) % 2)):
            raise QueryError(f"{name.upper()} takes numbers, or a POINT for a pair of them")
        values += shape.args if shape else [value]
    numbers = [constant(value) for value in values]
    if name == "polygon" and None not in numbers:
        # The tests that are made of these must not be refilled with another statement's.
        values = [number(value) for value in numbers if value is not None]
    return _counted(name, values)


def _counted(name: str, values: list[Expr]) -> tuple[Expr, ...]:
    if name == "polygon" and (len(values) < 6 or len(values) % 2):
        given = format_count(len(values), "number")
        raise QueryError(f"POLYGON takes 3 or more pairs of coordinates, not {given}")
    if len(values) != _COORDINATES.get(name, len(values)):
        count = _COORDINATES[name]
        raise QueryError(f"{name.upper()} takes {count} coordinates, not {len(values)}")
    return tuple(values)
