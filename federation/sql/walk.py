"""Reading and rewriting query trees."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import fields
from operator import is_not
from typing import Any, TypeVar, get_args

from federation.sql.functions import AGGREGATES
from federation.sql.tree import (
    Call,
    Expr,
    FromItem,
    GroupingSets,
    Input,
    Interval,
    Join,
    Leaf,
    Literal,
    Nested,
    Node,
    Op,
    Output,
    Query,
    Ref,
    Scan,
    Select,
    number,
)

N = TypeVar("N", bound=Node)
T = TypeVar("T")

_FIELDS: dict[type, tuple[str, ...]] = {
    kind: tuple(field.name for field in fields(kind)) for kind in get_args(Node)
}
#: Most nodes are these, and planning is mostly traversal.
_CHILDLESS = {Ref, Literal, Scan, Input, Output, Interval}


def children(node: Node) -> list[Node]:
    found: list[Node] = []
    for name in _FIELDS[type(node)]:
        value = getattr(node, name)
        if type(value) in _FIELDS:
            found.append(value)
        elif type(value) is tuple and value and type(value[0]) in _FIELDS:
            found.extend(value)
    return found


def walk(node: Node, *, nested: bool = True) -> Iterator[Node]:
    """The node and all below it, parents first. Without `nested`, not expressions' own queries."""
    stack = [node]
    while stack:
        node = stack.pop()
        yield node
        if type(node) in _CHILDLESS:
            continue
        if nested or not isinstance(node, Nested):
            stack.extend(reversed(children(node)))
        elif node.operand is not None:
            stack.append(node.operand)


def find(node: Node, kind: type[T], *, nested: bool = True) -> Iterator[T]:
    return (found for found in walk(node, nested=nested) if isinstance(found, kind))


def map_children(node: N, change: Callable[[Any], Any]) -> N:
    """The node with `change` applied to each child; the very same node if nothing changed."""
    if type(node) in _CHILDLESS:
        return node
    values, changed = [], False
    for name in _FIELDS[type(node)]:
        value = new = getattr(node, name)
        if type(value) in _FIELDS:
            new = change(value)
        elif type(value) is tuple and value and type(value[0]) in _FIELDS:
            each = tuple(map(change, value))
            if any(map(is_not, each, value)):
                new = each
        changed = changed or new is not value
        values.append(new)
    build: Callable[..., N] = type(node)
    return build(*values) if changed else node


def rewrite(node: T, rule: Callable[[Node], Node | None]) -> T:
    """Rewrite from the top down: where `rule` returns a node, it takes that subtree's place."""

    def visit(current: Any) -> Any:
        replacement = rule(current)
        return map_children(current, visit) if replacement is None else replacement

    result: T = visit(node)
    return result


def substitute(node: T, values: Mapping[str, Expr]) -> T:
    """Replace each column by the expression that `values` has for its name."""
    return rewrite(node, lambda each: values[each.name] if isinstance(each, Ref) else None)


def conjuncts(expr: Expr | None) -> list[Expr]:
    if isinstance(expr, Op) and expr.op == "and":
        return [part for arg in expr.args for part in conjuncts(arg)]
    return [] if expr is None else [expr]


def conjunction(parts: Iterable[Expr | None]) -> Expr | None:
    flat = tuple(conjunct for part in parts for conjunct in conjuncts(part))
    return Op("and", flat) if len(flat) > 1 else next(iter(flat), None)


def leaves(source: FromItem | None) -> list[Leaf]:
    """The tables, functions and derived tables of one FROM clause, in order."""
    if isinstance(source, Join):
        return leaves(source.left) + leaves(source.right)
    return [] if source is None else [source]


def padded(source: FromItem | None) -> set[str]:
    """The aliases of one FROM clause that an outer join may fill with NULLs."""
    if not isinstance(source, Join):
        return set()
    aliases = padded(source.left) | padded(source.right)
    if source.kind in ("left", "full"):
        aliases.update(leaf.alias for leaf in leaves(source.right))
    if source.kind in ("right", "full"):
        aliases.update(leaf.alias for leaf in leaves(source.left))
    return aliases


def free_sources(node: Node) -> set[str]:
    """The aliases that a node refers to and does not itself define."""
    used, defined = set(), set()
    for found in walk(node):
        if isinstance(found, Ref):
            used.add(found.source)
        elif isinstance(found, Leaf):
            defined.add(found.alias)
    return used - defined


def is_aggregate(node: Node) -> bool:
    return isinstance(node, Call) and node.window is None and node.name in AGGREGATES


def output_expressions(select: Select) -> list[Expr]:
    """What a SELECT computes after it has filtered and grouped."""
    having = [] if select.having is None else [select.having]
    return [item.expr for item in select.items] + having + [key.expr for key in select.order_by]


def is_grouped(select: Select) -> bool:
    if select.group_by or select.having is not None:
        return True
    nodes = (node for expr in output_expressions(select) for node in walk(expr, nested=False))
    return any(map(is_aggregate, nodes))


def grouping_sets(select: Select) -> GroupingSets | None:
    first = next(iter(select.group_by), None)
    return first if isinstance(first, GroupingSets) else None


def wants_no_rows(query: Query) -> bool:
    """Clients ask for none to learn the columns, and expect that to cost nothing."""
    return getattr(query, "limit", None) == number(0)


def has_window(select: Select) -> bool:
    calls = (call for expr in output_expressions(select) for call in find(expr, Call, nested=False))
    return any(call.window is not None for call in calls)
