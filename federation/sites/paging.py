"""The queries with which a result is counted, and cut into pages by key.

`key_at` and `count_of` may have a sub-select in FROM, which not every TAP service takes.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from decimal import Decimal

from federation.catalogue import Table
from federation.sites.loads import Bound
from federation.sql import tree
from federation.sql.functions import VOLATILE
from federation.sql.tree import Call, Derived, Expr, Item, Op, Order, Query, Ref, Select, number
from federation.sql.walk import conjunction, find, has_window, is_grouped, leaves, padded
from federation.types import Kind

COUNT = Call("count")


def items_of(exprs: Sequence[Expr]) -> tuple[Item, ...]:
    return tuple(Item(f"c{n}", expr) for n, expr in enumerate(exprs))


def key_of(table: Table, alias: str) -> tuple[Ref, ...]:
    """Nothing if the table has no key, or one whose values cannot be written back exactly."""
    exact = (Kind.INTEGER, Kind.DECIMAL, Kind.TEXT)
    usable = all(table.column(name).type.kind in exact for name in table.key)
    return tuple(Ref(alias, name) for name in table.key) if usable else ()


def is_row_wise(query: Query) -> bool:
    """Whether each of its rows comes from one row of its FROM clause, the same every time."""
    if not isinstance(query, Select) or query.distinct or is_grouped(query) or has_window(query):
        return False
    return not any(call.name in VOLATILE for call in find(query, Call))


def identity(query: Query) -> tuple[Ref, ...]:
    """The columns that tell a result's rows apart: all its tables' keys. Nothing if none do."""
    if not (isinstance(query, Select) and is_row_wise(query)) or padded(query.source):
        return ()
    keys = [
        key_of(leaf.table, leaf.alias) if isinstance(leaf, tree.Scan) else ()
        for leaf in leaves(query.source)
    ]
    return tuple(ref for key in keys for ref in key) if all(keys) else ()


def paging_key(query: Query) -> tuple[Ref, ...]:
    """Its `identity`, if sorting by that keeps the order that it asks for."""
    key = identity(query)
    if not isinstance(query, Select) or query.offset:
        return ()
    return key if query.order_by == sorted_by(key)[: len(query.order_by)] else ()


def sorted_by(key: Sequence[Expr], *, descending: bool = False) -> tuple[Order, ...]:
    return tuple(Order(part, descending) for part in key)


def within(select: Select, *tests: Expr | None) -> Select:
    return replace(select, where=conjunction([select.where, *tests]))


def compared(key: Sequence[Ref], op: str, bound: Bound | None) -> Expr | None:
    """That the key is `>`, `>=` or `<` a bound, part by part."""
    if not bound:
        return None
    first = tree.Literal("text", bound[0]) if isinstance(bound[0], str) else number(bound[0])
    rest = compared(key[1:], op, bound[1:])
    if rest is None:
        return Op(op, (key[0], first))
    return Op("or", (Op(op[0], (key[0], first)), Op("and", (Op("=", (key[0], first)), rest))))


def key_at(select: Select, key: Sequence[Ref], place: int) -> Select:
    """The key of the row at this place, counted from 1."""
    first = replace(select, items=items_of(key), order_by=sorted_by(key), limit=number(place))
    refs = [Ref("head", item.name) for item in first.items]
    order = sorted_by(refs, descending=True)
    return Select(items_of(refs), Derived(first, "head"), order_by=order, limit=number(1))


def bound_of(row: Sequence[object]) -> Bound | None:
    """None if a part is NULL, or no whole number or text."""
    whole = [int(v) if isinstance(v, Decimal) and v == int(v) else v for v in row]
    parts = tuple(part for part in whole if isinstance(part, int | str))
    return parts if len(parts) == len(row) else None


def count_of(query: Query) -> Select:
    if isinstance(query, Select) and is_row_wise(query):
        if query.limit is None and query.offset is None:
            return Select(items_of([COUNT]), query.source, query.where)
        query = replace(query, items=items_of([number(1)]), order_by=())
    return Select(items_of([COUNT]), Derived(query, "counted"))


def repeats_of(select: Select, key: Sequence[Ref]) -> Select:
    """Gives a row if the key repeats or is NULL."""
    faults = tuple(Op("<>", (Call("count", (part,)), number(1))) for part in key)
    having = faults[0] if len(faults) == 1 else Op("or", faults)
    return Select(
        items_of([COUNT]), select.source, select.where, tuple(key), having, limit=number(1)
    )
