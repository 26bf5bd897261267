"""`ROLLUP`, `CUBE` and `GROUPING SETS`, as the list of sets that they stand for.

`GROUP BY a, ROLLUP (b, c)` has the sets `(a, b, c)`, `(a, b)` and `(a)`.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import combinations

from sqlglot import exp

from federation.errors import QueryError
from federation.sql.tree import Expr, GroupingSets
from mediator.planner.parse import allow_only, unsupported

Sets = list[tuple[Expr, ...]]

#: PostgreSQL's own limits.
_MOST_SETS, _MOST_IN_CUBE = 4096, 12
_CLAUSES = ("expressions", "rollup", "cube", "grouping_sets")


def bind_group_by(group: exp.Group | None, key: Callable[[exp.Expr], Expr]) -> tuple[Expr, ...]:
    if group is None:
        return ()
    allow_only(group, *_CLAUSES)
    if group.args.get("all") is False:
        raise unsupported("GROUP BY DISTINCT")
    sets: Sets = [()]
    for element in (each for clause in _CLAUSES for each in group.args.get(clause) or ()):
        choices = _sets(element, key)
        if len(sets) * len(choices) > _MOST_SETS:
            raise QueryError(f"there are more than {_MOST_SETS} grouping sets", code="too_large")
        sets = [before + choice for before in sets for choice in choices]
    if len(sets) == 1 and sets[0]:
        return sets[0]
    keys = tuple(dict.fromkeys(each for one in sets for each in one))
    return (GroupingSets(keys, tuple(tuple(sorted({*map(keys.index, one)})) for one in sets)),)


def _sets(element: exp.Expr, key: Callable[[exp.Expr], Expr]) -> Sets:
    if isinstance(element, exp.GroupingSets):
        return [one for each in element.expressions for one in _sets(each, key)]
    if not isinstance(element, exp.Rollup | exp.Cube):
        return [_keys(element, key)]
    if not element.expressions:
        raise unsupported(f"WITH {element.key.upper()}")
    units = [_keys(each, key) for each in element.expressions]
    sizes = range(len(units), -1, -1)
    if isinstance(element, exp.Rollup):
        return [sum(units[:size], ()) for size in sizes]
    if len(units) > _MOST_IN_CUBE:
        raise QueryError(f"CUBE takes at most {_MOST_IN_CUBE} elements", code="too_large")
    return [sum(chosen, ()) for size in sizes for chosen in combinations(units, size)]


def _keys(element: exp.Expr, key: Callable[[exp.Expr], Expr]) -> tuple[Expr, ...]:
    return tuple(map(key, element.expressions if isinstance(element, exp.Tuple) else [element]))
