"""`x = ANY (ARRAY[1, 2])` and `x <> ALL ('{1,2}')` as comparisons with each element.

The elements must be constants. Any other use of an array is left to the site.
"""

from __future__ import annotations

import re
from collections.abc import Callable

from sqlglot import exp

from federation.sql import tree
from federation.sql.tree import Cast, Expr, Literal, Op
from federation.types import ColumnType, Kind
from mediator.planner.bind_casts import bind_cast
from mediator.planner.bind_geometry import function_name
from mediator.planner.parse import unsupported
from mediator.planner.sites import is_volatile

_ELEMENT = r'\s*(?:"((?:[^"\\]|\\.)*)"|([^\s{},"\\](?:[^{},"\\]*[^\s{},"\\])?))\s*'
_ARRAY_TEXT = re.compile(rf"\s*\{{(?:\s*|{_ELEMENT}(?:,{_ELEMENT})*+)\}}\s*", re.DOTALL)
_INTEGER = re.compile(r"-?[0-9]+")
_BITS = {"smallint": 16, "integer": 32, "bigint": 64}


def quantifier(node: exp.Expr) -> tuple[str, exp.Expr] | None:
    """`any` or `all`, and what it ranges over."""
    if isinstance(node, exp.Any | exp.All):
        return node.key, node.this
    if function_name(node) in ("all", "some") and len(node.expressions) == 1:
        return function_name(node).replace("some", "any"), node.expressions[0]
    return None


def compare_with_array(
    op: str,
    quantifier: str,
    value: Expr,
    type: ColumnType | None,
    array: exp.Expr,
    bind: Callable[[exp.Expr], Expr],
) -> Expr:
    """`type` is that of `value`, if it is a column."""
    if is_volatile(value):
        raise unsupported("comparing a random number with an array")
    elements = _elements(array.unnest(), type, bind)
    if not elements:
        return tree.FALSE if quantifier == "any" else tree.TRUE
    # IN gives its list the type of what is sought, which changes nothing only for these.
    alike = type is not None and type.kind in (Kind.INTEGER, Kind.TEXT) and not type.padded
    if alike and (op, quantifier) in (("=", "any"), ("<>", "all")):
        test = Op("in", (value, *elements))
        return test if quantifier == "any" else Op("not", (test,))
    tests = tuple(Op(op, (value, element)) for element in elements)
    return Op("or" if quantifier == "any" else "and", tests) if len(tests) > 1 else tests[0]


def _elements(
    array: exp.Expr, type: ColumnType | None, bind: Callable[[exp.Expr], Expr]
) -> list[Expr]:
    inner = array.this.unnest() if isinstance(array, exp.Cast) else array
    if inner.is_string and _ARRAY_TEXT.fullmatch(inner.name):
        elements: list[Expr] = list(_listed(inner.name))
        untyped = True
    elif function_name(inner) == "array":
        elements, untyped = list(map(bind, inner.expressions)), False
    else:
        raise unsupported("ANY or ALL of an array that is not written out")
    if not all(isinstance(element, Literal) for element in elements):
        raise unsupported("an array of anything but constants")
    if isinstance(array, exp.Cast):
        return [_simplest(bind_cast(element, array.to), type) for element in elements]
    kinds = {each.kind for each in elements if isinstance(each, Literal)} - {"null"}
    if untyped and type is not None and type.kind is Kind.INTEGER:
        to = next(name for name, bits in _BITS.items() if bits >= type.bits)
        return [_simplest(Cast(element, to), type) for element in elements]
    if not untyped and kinds <= {"text"}:
        return [_simplest(Cast(element, "text"), type) for element in elements]
    if "text" in kinds and len(kinds) > 1:
        raise unsupported("an array of both text and numbers")
    return elements


def _listed(text: str) -> list[Literal]:
    inside = text.strip()[1:-1]
    found = re.finditer(f"{_ELEMENT}(?:,|$)", inside, re.DOTALL) if inside.strip() else ()
    return [
        tree.NULL
        if (each[2] or "").upper() == "NULL"
        else Literal("text", each[2] or re.sub(r"(?s)\\(.)", r"\1", each[1]))
        for each in found
    ]


def _simplest(cast: Cast, type: ColumnType | None) -> Expr:
    """A cast constant as a plain one, which prunes and narrows, where that means the same."""
    value = cast.arg
    if not isinstance(value, Literal) or type is None or cast.params:
        return cast
    if value.kind == "null" and type.kind in (Kind.INTEGER, Kind.TEXT):
        return value
    if cast.to in _BITS and _INTEGER.fullmatch(value.text):
        fits = abs(number := int(value.text)) < 2 ** (_BITS[cast.to] - 1)
        return tree.number(number) if fits else cast
    plain_text = type.kind is Kind.TEXT and not type.padded
    return value if cast.to == "text" and value.kind == "text" and plain_text else cast
