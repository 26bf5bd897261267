"""Compare an id that SQLite keeps as digits with a whole number by value, and not as text.

`id > 10000000000000000000` becomes `length(id) > 20 OR (length(id) = 20 AND id > '1000…')`.
SQLite alone would compare with the text `1.0e+19`, and return ids that are smaller.
"""

from __future__ import annotations

from federation.sql.lineage import Lineage
from federation.sql.tree import MIRRORED, Call, Expr, Literal, Node, Op, Query, number
from federation.sql.walk import rewrite

_ZERO = Literal("text", "0")


def compare_digits(query: Query) -> Query:
    holds_digits = Lineage(query).holds_digits

    def rule(node: Node) -> Node | None:
        match node:
            case Op("between", (id, low, high)) if (
                _is_whole(low) or _is_whole(high)
            ) and holds_digits(id):
                return rewrite(Op("and", (Op(">=", (id, low)), Op("<=", (id, high)))), rule)
            case Op(op, (a, b)) if op in MIRRORED:
                for id, sign, bound in ((a, op, b), (b, MIRRORED[op], a)):
                    if isinstance(bound, Literal) and _is_whole(bound) and holds_digits(id):
                        return _by_value(id, sign, str(int(bound.text)))
        return None

    return rewrite(query, rule)


def _is_whole(expr: Expr) -> bool:
    return isinstance(expr, Literal) and expr.kind == "integer" and expr.text.isdigit()


def _by_value(id: Expr, op: str, digits: str) -> Expr:
    """A minus sign sorts before every digit, so against 0 the order of text is right."""
    as_text = Op(op, (id, Literal("text", digits)))
    if digits == "0":
        return as_text
    length = (Call("length", (id,)), number(len(digits)))
    test = Op("or", (Op(op[0], length), Op("and", (Op("=", length), as_text))))
    if op[0] == ">":
        return Op("and", (Op(">=", (id, _ZERO)), test))
    return Op("or", (Op("<", (id, _ZERO)), test))
