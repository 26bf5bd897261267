"""Reading one conjunct of a WHERE clause as a union of boxes, or as a circle.

`r < 20`, `id IN (1, 2)` and `(ra < 1 OR ra > 359) AND dec > 0` are unions of boxes. A conjunct that
is neither is known only by its key.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

from federation.kinds import SiteKind
from federation.sql.tree import Call, Expr, Op, Ref
from federation.sql.walk import find
from mediator.intervals import read_predicate
from mediator.planner.bound_cones import constant, nearness
from mediator.sources.answers.fingerprints import key_of
from mediator.sources.answers.regions import Circle
from mediator.sources.answers.scales import HIGH, FloatScale, Scale, Span, rounds_quotient

#: A column's key and its scale, if it has one.
Scales = Callable[[Ref], tuple[str, Scale | None]]

#: The most boxes that two unions may make together, beyond the number in the larger.
_MOST_PRODUCT = 4096
#: Degrees by which a site's geometry may differ from ours.
_GEOMETRY = 2e-7


class Term(NamedTuple):
    """One box of a union."""

    spans: dict[str, Span]
    #: The `id` of each comparison, or constant of a list, that it is made of.
    parts: tuple[int, ...]


@dataclass(slots=True)
class Condition:
    expr: Expr
    key: str
    #: None unless it is understood. A circle has one term that bounds nothing.
    terms: list[Term] | None = None
    circle: Circle | None = None
    #: The columns that it is understood to test.
    columns: set[str] = field(default_factory=set)
    #: What another query must test too, for the rows near this one's bounds to be the same.
    doubts: set[str] = field(default_factory=set)


def read_condition(expr: Expr, scales: Scales, kind: SiteKind) -> Condition:
    condition = Condition(expr, key_of(expr))
    if (terms := _terms(expr, scales, condition.columns)) is not None:
        condition.terms = terms
        for column, span in (each for term in terms for each in term.spans.items()):
            if span[:2] == span[2:]:
                continue
            # All tests with no upper bound agree on NaN.
            on_nan = span.low == span.outer_low and span.outer_high == HIGH
            alone = isinstance(expr, Op) and expr.op not in ("and", "or")
            condition.doubts.add(f"{column} may be NaN" if on_nan and alone else condition.key)
    elif (circle := _circle(condition, scales, kind)) is not None:
        condition.terms, condition.circle = [Term({}, ())], circle
        condition.columns = {circle.ra_column, circle.dec_column}
    else:
        condition.columns.clear()
    return condition


def both(first: Sequence[Term], second: Sequence[Term]) -> list[Term] | None:
    """The boxes that two unions have in common; None if they may be too many."""
    if len(first) * len(second) > 2 * max(len(first), len(second)) + _MOST_PRODUCT:
        return None
    terms = []
    for one in first:
        for other in second:
            spans = {**one.spans, **other.spans}
            for column in one.spans.keys() & other.spans.keys():
                a, b = one.spans[column], other.spans[column]
                lows = max(a.low, b.low), max(a.outer_low, b.outer_low)
                highs = min(a.high, b.high), min(a.outer_high, b.outer_high)
                if lows[1] > highs[1]:
                    break
                spans[column] = Span(lows[0], highs[0], lows[1], highs[1])
            else:
                terms.append(Term(spans, one.parts + other.parts))
    return terms


def _terms(expr: Expr, scales: Scales, columns: set[str]) -> list[Term] | None:
    if not isinstance(expr, Op):
        return None
    if expr.op not in ("and", "or"):
        return _comparison(expr, scales, columns)
    terms: list[Term] | None = [] if expr.op == "or" else [Term({}, ())]
    for arg in expr.args:
        if terms is None or (more := _terms(arg, scales, columns)) is None:
            return None
        if expr.op == "or":
            terms += more
        else:
            terms = both(terms, more)
    return terms


def _comparison(test: Op, scales: Scales, columns: set[str]) -> list[Term] | None:
    ref = next((arg for arg in test.args[:2] if isinstance(arg, Ref)), None)
    column, scale = scales(ref) if ref else ("", None)
    if scale is None:
        return None
    found = read_predicate(test, partial(scale.place, listed=test.op == "in"))
    if found is None or not (scale.ordered or found.op in ("=", "in")):
        return None
    columns.add(column)
    terms = []
    for low, high in found.intervals:
        span = scale.span(low and (low.value, low.closed), high and (high.value, high.closed))
        if span.outer_low <= span.outer_high:
            terms.append(Term({column: span}, (id(low.expr if low and test.op == "in" else test),)))
    return terms


def _circle(condition: Condition, scales: Scales, kind: SiteKind) -> Circle | None:
    test = condition.expr
    if (near := nearness(test)) is None or not 0 < near.radius < 90:
        return None
    quotients = [each for each in find(test, Op) if each.op == "/"]
    if any(constant(each) is None for each in quotients) or len(list(find(test, Call))) != 1:
        return None
    margin = _GEOMETRY
    if rounds_quotient(test):
        if len(quotients) > 1 or any(each.op == "*" for each in find(test, Op)):
            return None
        margin += 1e-4 if kind.decimal_quotients else 1e-6
    for position, centre in ((near.first, near.second), (near.second, near.first)):
        ra, dec = map(constant, centre)
        read = [scales(each) for each in position if isinstance(each, Ref)]
        columns = [column for column, scale in read if isinstance(scale, FloatScale)]
        if ra is not None and dec is not None and abs(dec) <= 90 and len(columns) == 2:
            return Circle(columns[0], columns[1], ra, dec, near.radius, margin, condition.key)
    return None
