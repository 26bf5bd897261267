"""Predicates read as intervals on a column.

`5 < r` is the interval (5, ∞) on `r`, `r BETWEEN 1 AND 2` is [1, 2], and `r IN (1, 2)` is [1, 1] or
[2, 2]. Nothing is rounded here. The caller passes `constant`, which gives the value of an
expression in the form that it needs, or None for one that it does not take as a constant.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

from federation.sql.tree import MIRRORED, Expr, Op, Ref
from federation.sql.walk import conjuncts

V = TypeVar("V")

_MIRRORED = {**MIRRORED, "=": "="}


class IntervalEnd(NamedTuple, Generic[V]):
    value: V
    #: The constant as it was written.
    expr: Expr
    closed: bool


class ColumnPredicate(NamedTuple, Generic[V]):
    """A test that a row passes if its column lies in one of the intervals. NULL lies in none."""

    column: Ref
    #: As if the column stood on the left. Only `in` has more than one interval.
    op: str
    #: The low and the high end of each; None where there is no limit.
    intervals: list[tuple[IntervalEnd[V] | None, IntervalEnd[V] | None]]


def read_predicate(test: Expr, constant: Callable[[Expr], V | None]) -> ColumnPredicate[V] | None:
    """None unless the test compares one column with constants."""
    match test:
        case Op(op, (other, Ref() as column)) if op in _MIRRORED and not isinstance(other, Ref):
            op, args = _MIRRORED[op], [other]
        case Op(op, (Ref() as column, *args)) if op in _MIRRORED or op in ("between", "in"):
            pass
        case _:
            return None
    closed = op not in ("<", ">")
    ends = [IntervalEnd(value, a, closed) for a in args if (value := constant(a)) is not None]
    if len(ends) < len(args):
        return None
    if op == "in":
        return ColumnPredicate(column, op, [(end, end) for end in ends])
    low, high = None if "<" in op else ends[0], None if ">" in op else ends[-1]
    return ColumnPredicate(column, op, [(low, high)])


def read_conjuncts(
    where: Expr | None, constant: Callable[[Expr], V | None]
) -> tuple[list[ColumnPredicate[V]], list[Expr]]:
    """The conjuncts that are intervals, and those that were not understood."""
    read = [(test, read_predicate(test, constant)) for test in conjuncts(where)]
    return [found for _, found in read if found], [test for test, found in read if not found]
