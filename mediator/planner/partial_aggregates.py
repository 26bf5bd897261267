"""Aggregates that can be computed in parts, and how the parts are put together."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from federation.kinds import KINDS
from federation.semantics import semantics_of
from federation.sql.tree import Call, Cast, Expr, Item, Op, Select, number
from federation.sql.walk import is_aggregate, output_expressions, walk
from federation.types import Kind


def aggregates_of(select: Select) -> list[Call]:
    nodes = (node for expr in output_expressions(select) for node in walk(expr, nested=False))
    return list(dict.fromkeys(n for n in nodes if isinstance(n, Call) and is_aggregate(n)))


def is_divisible(call: Call) -> bool:
    plain = not call.distinct and call.filter is None and not call.order_by
    return plain and call.name in ("count", "sum", "min", "max", "avg")


def in_parts(call: Call, over: Select, kind: str, part: Callable[[Call], Expr]) -> Expr | None:
    """The aggregate over `over`'s rows, from its parts; `part` says where each will be found.

    None where the parts would not give the same digits, such as a sum in 4-byte floats.
    """
    if not is_divisible(call):
        return None
    if call.name == "count":
        return Cast(Call("coalesce", (Call("sum", (part(call),)), number(0))), "bigint")
    alone = Select((Item("value", call),), over.source)
    (type,) = semantics_of(kind).type_of(alone)
    if type is None or type.kind is Kind.OTHER:
        return None
    if call.name in ("min", "max"):
        return Call(call.name, (part(call),))
    if not type.numeric or (type.kind is Kind.FLOAT and type.bits == 32):
        return None
    if call.name == "sum":
        total = Call("sum", (part(call),))
        widens = type.kind is Kind.INTEGER and not KINDS[kind].dynamic_typing
        return Cast(total, "bigint") if widens else total
    if type.kind is Kind.INTEGER:
        return None
    values = (Cast(call.args[0], "double"),) if type.kind is Kind.FLOAT else call.args
    sums, counts = part(Call("sum", values)), part(replace(call, name="count"))
    return Op("/", (Call("sum", (sums,)), Call("sum", (counts,))))
