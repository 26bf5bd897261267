"""The boxes that a row must lie in to pass a predicate.

`ra BETWEEN 10 AND 11 AND (dec > 5 OR dec < -5)` has two. A footprint may be too large, but never
too small: whatever is not understood is taken to pass every row.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence

from federation.catalogue import Table
from federation.sql.tree import Expr, Literal, Op, Ref
from federation.types import Kind
from mediator.cache.regions.cells import FINEST, SIDES, Box
from mediator.intervals import IntervalEnd, read_predicate

#: The text of a literal: its own, or that of another statement of its template.
Spelling = Callable[[Literal], str]
#: The boxes, given the literals' texts.
Footprint = Callable[[Spelling], list[Box]]

_Value = Callable[[Spelling], float]

#: Twice the spacing of single precision near 360, to which a site may round a constant.
_MARGIN = 2**-14
_MOST_BOXES = 16
_NUMBERS = ("integer", "decimal", "float")
_EVERYWHERE = Box(-math.inf, math.inf, -math.inf, math.inf)


def as_written(literal: Literal) -> str:
    return literal.text


def footprint(tests: Sequence[Expr], alias: str, table: Table) -> Footprint | None:
    """Of a scan's rows that pass all the tests; None if no test bounds their position."""
    if table.sky is None:
        return None
    kinds = [table.column(name).type.kind for name in table.sky]
    if not all(kind in (Kind.FLOAT, Kind.DECIMAL, Kind.INTEGER) for kind in kinds):
        return None
    axes = {Ref(alias, name): axis for axis, name in enumerate(table.sky)}
    return _FootprintReader(axes, all(kind is Kind.FLOAT for kind in kinds)).all_of(tests)


class _FootprintReader:
    def __init__(self, axes: dict[Ref, int], binary: bool) -> None:
        self._axes = axes
        self._binary = binary

    def all_of(self, tests: Sequence[Expr]) -> Footprint | None:
        limits: list[tuple[int, _Value]] = []
        choices: list[list[Footprint]] = []
        pending = list(tests)
        while pending:
            test = pending.pop()
            if not isinstance(test, Op):
                continue
            if test.op == "and":
                pending += test.args
            elif test.op == "or":
                branches = [found for arg in test.args if (found := self.all_of([arg]))]
                if len(branches) == len(test.args):
                    choices.append(branches)
            elif test.op == "between":
                # One end may be a constant though the other is not.
                pending += Op(">=", test.args[:2]), Op("<=", test.args[::2])
            elif (read := read_predicate(test, _constant)) and read.op != "in":
                axis = self._axes.get(read.column)
                for side, end in enumerate(read.intervals[0]):
                    if end and axis is not None:
                        limits.append((2 * axis + side, self._edge(end, 1 if side else -1)))
        if not limits and not choices:
            return None

        def boxes(spell: Spelling) -> list[Box]:
            ends = list(_EVERYWHERE)
            for at, value in limits:
                ends[at] = (min if at % 2 else max)(ends[at], value(spell))
            found = [Box(*ends)]
            for branches in choices:
                either = [box for branch in branches for box in branch(spell)]
                found = _few([_shared(a, b) for a in found for b in either])
            return _few(found)

        return boxes

    def _edge(self, end: IntervalEnd[_Value], outward: int) -> _Value:
        """A box's edge at this end of an interval, moved outward by any rounding."""
        plain = end.expr if self._binary and isinstance(end.expr, Literal) else None

        def at(spell: Spelling) -> float:
            edge = end.value(spell)
            if not abs(edge) < 720:
                return outward * math.inf
            # A short constant on a cell's edge is the same number in every precision.
            if plain and edge % SIDES[FINEST] == 0 and len(spell(plain)) < 16:
                return edge - _MARGIN if outward > 0 and not end.closed else edge
            return edge + outward * _MARGIN

        return at


def _constant(expr: Expr) -> _Value | None:
    """Numbers, and their sums and differences. A quotient or a product depends on the site."""
    if isinstance(expr, Literal):
        return (lambda spell: float(spell(expr))) if expr.kind in _NUMBERS else None
    if not isinstance(expr, Op) or expr.op not in ("neg", "+", "-"):
        return None
    terms = [term for arg in expr.args if (term := _constant(arg))]
    if len(terms) < len(expr.args):
        return None
    signs = {"neg": (-1,), "+": (1, 1), "-": (1, -1)}[expr.op]

    def total(spell: Spelling) -> float:
        values = [sign * term(spell) for sign, term in zip(signs, terms, strict=True)]
        # Large terms could cancel, and leave more rounding than the margin allows for.
        return sum(values) if all(abs(value) < 720 for value in values) else math.nan

    return total


def _shared(a: Box, b: Box) -> Box:
    return Box(max(a.ra0, b.ra0), min(a.ra1, b.ra1), max(a.dec0, b.dec0), min(a.dec1, b.dec1))


def _few(boxes: Iterable[Box]) -> list[Box]:
    """Without the empty ones; too many give way to one around them all."""
    kept = [box for box in boxes if box.ra0 <= box.ra1 and box.dec0 <= box.dec1]
    if len(kept) <= _MOST_BOXES:
        return kept
    ra0, ra1, dec0, dec1 = zip(*kept, strict=True)
    return [Box(min(ra0), max(ra1), min(dec0), max(dec1))]
