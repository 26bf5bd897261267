"""Find the semi-joins that are sound, and the cross-matches.

In `q1 LEFT JOIN q2 ON q1.id = q2.id`, the site of `q2` need send only rows with `q1`'s ids; the
reverse would lose rows. Whether an edge is worth using is decided when the sizes are known.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from federation.kinds import KINDS
from federation.sql.tree import (
    Derived,
    Expr,
    FromItem,
    Join,
    Nested,
    Node,
    Op,
    Query,
    Ref,
    Select,
    number,
)
from federation.sql.walk import conjuncts, find, has_window, is_grouped, padded, rewrite
from federation.types import DIGITS, ColumnType, Kind
from mediator.planner.bound_cones import nearness
from mediator.planner.merge_derived import is_row_wise
from mediator.planner.plan import KeyEdge, Match, Plan, SkyEdge
from mediator.planner.sites import LOCAL
from mediator.planner.split_joins import aliases_of


def find_semi_joins(plan: Plan) -> Plan:
    assert plan.combine is not None
    edges: list[KeyEdge | SkyEdge | None] = []
    matches: dict[int, Match] = {}
    for select in find(plan.combine, Select):
        for test, droppable in _tests(select):
            edges += (_key_edge(*pair, plan) for pair in _pairs(test, droppable))
            nearby = list(_sky_edges(test, droppable, plan))
            edges += (edge for edge in nearby if all(_reducible(r, plan) for r in edge.target))
            if nearby and nearby[0].per_row is None:
                matches.setdefault(id(test), Match(nearby[0], f"match{len(matches) + 1}"))

    def paired(node: Node) -> Node | None:
        match = matches.get(id(node))
        if match is None or not isinstance(node, Op):
            return None
        sides = (match.edge.source, match.edge.target)
        return Op("and", (Op("=", tuple(Ref(ra.source, match.column) for ra, _ in sides)), node))

    return replace(
        plan,
        combine=rewrite(plan.combine, paired),
        edges=tuple(dict.fromkeys(filter(None, edges))),
        matches=tuple(matches.values()),
    )


def _tests(select: Select) -> Iterator[tuple[Expr, set[str]]]:
    """Each condition, with the aliases whose rows do not matter unless they pass it."""
    if select.source is not None:
        yield from ((test, aliases_of(select.source)) for test in conjuncts(select.where))
        yield from _join_tests(select.source)


def _join_tests(source: FromItem) -> Iterator[tuple[Expr, set[str]]]:
    if isinstance(source, Join):
        side = {"inner": source, "left": source.right, "right": source.left}.get(source.kind)
        if side is not None:
            yield from ((test, aliases_of(side)) for test in conjuncts(source.on))
        yield from _join_tests(source.left)
        yield from _join_tests(source.right)


def _pairs(test: Expr, droppable: set[str]) -> Iterator[tuple[Ref, Ref]]:
    """The (source, target) columns that this test requires to be equal."""
    match test:
        case Op("=", (Ref() as a, Ref() as b)):
            yield from ((s, t) for s, t in ((a, b), (b, a)) if t.source in droppable)
        case Nested("in", Select(items=(item,)) as inner, Ref() as outer):
            if isinstance(item.expr, Ref) and outer.source in droppable:
                yield item.expr, outer
            own = aliases_of(inner.source) - padded(inner.source) if inner.source else set()
            if isinstance(item.expr, Ref) and item.expr.source in own and is_row_wise(inner):
                yield outer, item.expr
        case Nested("exists", Select() as inner) if not is_grouped(inner):
            for part in conjuncts(inner.where):
                if isinstance(part, Op):
                    yield from _pairs(part, droppable)


def _key_edge(source: Ref, target: Ref, plan: Plan) -> KeyEdge | None:
    source = _origin(source, plan.combine)
    ours, theirs = plan.subquery(source.source), plan.subquery(target.source)
    if ours is None or theirs is None or ours is theirs or not _reducible(target, plan):
        return None
    a, b = ours.types[source.name], theirs.types[target.name]
    if a is None or b is None:
        return None
    if is_whole(a) and is_whole(b):
        return KeyEdge(source, target)
    if a.kind is not Kind.TEXT or b.kind is not Kind.TEXT:
        return None
    if KINDS[ours.kind].compares_bytes(a) and KINDS[theirs.kind].compares_bytes(b):
        return KeyEdge(source, target)
    alike = (ours.kind, a.collation, a.padded) == (theirs.kind, b.collation, b.padded)
    return KeyEdge(source, target, exact=False) if alike else None


def is_whole(type: ColumnType) -> bool:
    whole_decimal = type.kind is Kind.DECIMAL and type.scale == 0
    return type.kind is Kind.INTEGER or whole_decimal or type.declared.upper() == DIGITS


def _origin(ref: Ref, combine: Query | None) -> Ref:
    """The sub-query's column that a sub-select's output merely passes on."""
    for derived in find(combine, Derived) if combine else ():
        if derived.alias == ref.source and isinstance(derived.query, Select):
            value = next(item.expr for item in derived.query.items if item.name == ref.name)
            return _origin(value, combine) if isinstance(value, Ref) else ref
    return ref


def _reducible(target: Ref, plan: Plan) -> bool:
    """Whether a filter on this output can go into its sub-query's WHERE."""
    subquery = plan.subquery(target.source)
    if subquery is None or subquery.site == LOCAL or not isinstance(subquery.query, Select):
        return False
    query = subquery.query
    value = next(item.expr for item in query.items if item.name == target.name)
    if query.limit or query.offset or has_window(query) or not isinstance(value, Ref):
        return False
    return value in query.group_by or not is_grouped(query)


def _sky_edges(test: Expr, droppable: set[str], plan: Plan) -> Iterator[SkyEdge]:
    near, per_row = nearness(test), None
    if near is None and isinstance(test, Op) and test.op in ("<", "<=", ">", ">="):
        distance, per_row = test.args if test.op in ("<", "<=") else test.args[::-1]
        near = nearness(Op("<=", (distance, number(1))))
    if near is None:
        return
    sides = []
    for ra, dec in (near.first, near.second):
        if isinstance(ra, Ref) and isinstance(dec, Ref) and ra.source == dec.source:
            sides += [(ra, dec)] if plan.subquery(ra.source) else []
    if len({ra.source for ra, _ in sides}) == 2:
        for source, target in (sides, sides[::-1]):
            own = per_row is None or {ref.source for ref in find(per_row, Ref)} == {
                source[0].source
            }
            if own and target[0].source in droppable:
                yield SkyEdge(source, target, near.radius, per_row)
