"""Reading a sub-query as a question to a cube: its grouping level, selection and aggregates.

    SELECT year, avg(amount) FROM sales WHERE region = 'EU' GROUP BY year ORDER BY 2 LIMIT 3

is at the level (year, all), selects on `region`, and has the parts sum(amount) and count(amount).
Its finish divides the one by the other, sorts and cuts.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

from federation.kinds import KINDS
from federation.semantics.sqlite.storage import MIXED
from federation.sql.tree import (
    Call,
    Cast,
    Collate,
    Expr,
    Join,
    Nested,
    Node,
    Op,
    Query,
    Ref,
    Scan,
    Select,
)
from federation.sql.walk import conjuncts, find, is_grouped, leaves, rewrite
from federation.sql.writer import Writer
from federation.types import Kind
from mediator.planner.partial_aggregates import aggregates_of, in_parts
from mediator.planner.sites import is_volatile
from mediator.sites.snapshots import digest
from mediator.sources.cubes.cube import ROWS, Cube, equality, hides_digits, is_plain
from mediator.sources.cubes.views import Condition

#: These give one answer for all the values that a site puts in one group. LIKE, for one, does not.
_COMPARISONS = ("=", "<>", "<", "<=", ">", ">=", "same", "between", "in", "is null")


@dataclass(frozen=True, slots=True)
class RecognisedQuery:
    level: tuple[int, ...]
    #: The cube's aliases for the tables that it joins.
    aliases: frozenset[str]
    conditions: tuple[Condition, ...]
    parts: dict[str, Call]
    #: The rest of the query, over rows of levels and parts. None if it cannot be rolled up.
    finish: Select | None


def recognise(query: Query, cube: Cube) -> RecognisedQuery | None:
    if not (isinstance(query, Select) and is_grouped(query)):
        return None
    if any(find(query, Nested)) or is_volatile(query) or not (joined := _joined(query, cube)):
        return None
    aliases, tests = joined
    select = _renamed(replace(query, source=None, where=Op("and", tuple(tests))), aliases)
    calls, level = aggregates_of(select), [0] * len(cube.dimensions)
    if any(ref not in cube.measures for call in calls for ref in find(call, Ref)):
        return None
    for key in select.group_by:
        if (grouped := cube.levels.get(key)) is None:
            return None
        level[grouped.dimension] = max(level[grouped.dimension], grouped.depth)
    conditions = []
    for test in conjuncts(select.where):
        if (condition := _condition(test, cube)) is None:
            return None
        conditions.append(condition)
    parts: dict[str, Call] = {}
    finish = None
    if all(_compares(condition.expr) for condition in conditions):
        finish = _finish(replace(select, where=None), calls, cube, parts)
    return RecognisedQuery(
        tuple(level), frozenset(aliases.values()), tuple(conditions), parts, finish
    )


def _joined(select: Select, cube: Cube) -> tuple[dict[str, str], list[Expr]] | None:
    """The cube's alias for each of the query's, and the conditions that are not its joins."""
    found, joins = leaves(select.source), list(find(select, Join))
    scans = [leaf for leaf in found if isinstance(leaf, Scan)]
    facts = [scan for scan in scans if scan.table.id == cube.fact.table.id]
    if not facts or scans != found or any(join.kind not in ("inner", "cross") for join in joins):
        return None
    tests = [test for join in joins for test in conjuncts(join.on)] + conjuncts(select.where)
    aliases = {facts[0].alias: cube.fact.alias}
    for arm in cube.arms:
        for scan in scans:
            if scan.alias in aliases or scan.table.id != arm.scan.table.id:
                continue
            tried = {**aliases, scan.alias: arm.scan.alias}
            equated = {
                test: frozenset(Ref(tried[ref.source], ref.name) for ref in find(test, Ref))
                for test in tests
                if equality(test) and all(ref.source in tried for ref in find(test, Ref))
            }
            if arm.equalities <= set(equated.values()):
                aliases = tried
                tests = [test for test in tests if equated.get(test) not in arm.equalities]
                break
    return (aliases, tests) if len(aliases) == len(scans) else None


def _renamed(select: Select, aliases: dict[str, str]) -> Select:
    return rewrite(select, lambda n: Ref(aliases[n.source], n.name) if type(n) is Ref else None)


def _condition(test: Expr, cube: Cube) -> Condition | None:
    named = []

    def as_column(node: Node) -> Node | None:
        if isinstance(node, Expr) and (level := cube.levels.get(node)):
            named.append(level)
            return level.ref
        return None

    expr = rewrite(test, as_column)
    if any(ref.source != ROWS for ref in find(expr, Ref)):
        return None
    if len({level.dimension for level in named}) != 1:
        return None
    return Condition(named[0].dimension, max(level.depth for level in named), expr)


def _compares(test: Expr) -> bool:
    """Whether it only compares levels with constants."""
    if isinstance(test, Op) and test.op in ("and", "or", "not"):
        return all(map(_compares, test.args))
    if not (isinstance(test, Op) and test.op in _COMPARISONS):
        return isinstance(test, Ref)
    others = [arg for arg in test.args if not isinstance(arg, Ref)]
    return len(others) == len(test.args) - 1 and all(
        is_plain(arg) and not any(find(arg, Ref)) and not any(find(arg, Collate)) for arg in others
    )


def _finish(select: Select, calls: list[Call], cube: Cube, parts: dict[str, Call]) -> Select | None:
    """Enters the parts that it needs in `parts`."""

    def part(call: Call) -> Expr:
        match call:
            case Call("count", (Ref(source, name),)) if source == cube.fact.alias:
                call = call if cube.fact.table.column(name).nullable else Call("count")
            case Call("sum", (Cast(value, "double"),)) if type := cube.type_of(value):
                # So that an average and a sum of one measure share their part.
                if KINDS[cube.kind].dynamic_typing and (type.kind is Kind.INTEGER or type == MIXED):
                    return Cast(part(Call("sum", (value,))), "double")
                if (type.kind, type.bits) == (Kind.FLOAT, 64):
                    return part(Call("sum", (value,)))
        name = f"{call.name}_{digest(Writer().expr(call))[:10]}"
        parts[name] = call
        return Ref(ROWS, name)

    merged: dict[Node, Expr | None] = {key: cube.levels[key].ref for key in select.group_by}
    for call in calls:
        if not _rolls_up(call, cube):
            return None
        merged[call] = in_parts(call, Select((), cube.star), cube.kind, part)
    if not parts:
        # A fragment needs a column, and a count is the one most likely to be wanted.
        part(Call("count"))
    finish = rewrite(select, merged.get)
    stray = any(ref.source != ROWS for ref in find(finish, Ref))
    return None if stray or None in merged.values() else finish


def _rolls_up(call: Call, cube: Cube) -> bool:
    if any(not is_plain(arg) or hides_digits(arg, cube.kind) for arg in call.args):
        return False
    # Which of two equal texts is the least is the site's own choice.
    type = cube.type_of(call) if call.name in ("min", "max") else None
    return type is None or type.kind is not Kind.TEXT
