"""Arithmetic on constants."""

from __future__ import annotations

import math
import operator

from federation.sql.tree import Cast, Expr, Literal, Op
from federation.sql.walk import find

_ARITHMETIC = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}


def constant(expr: Expr, *, integer_division: bool = False) -> float | None:
    """The value of arithmetic on numbers, where all sites agree on it."""
    match expr:
        case Literal(kind="integer" | "decimal" | "float", text=text):
            return float(text) if math.isfinite(float(text)) else None
        case Cast(arg, "double"):
            return constant(arg)
        case Op("neg", (arg,)):
            value = constant(arg)
            return None if value is None else -value
        case Op(op, (left, right)) if op in _ARITHMETIC:
            a, b = constant(left), constant(right)
            if a is None or b is None or (op == "/" and b == 0):
                return None
            whole = all(literal.kind == "integer" for literal in find(expr, Literal))
            if op == "/" and whole and not integer_division and not any(find(expr, Cast)):
                return None
            result: float = _ARITHMETIC[op](a, b)
            return result if math.isfinite(result) else None
    return None
