"""LUF-Future: goodness = the profit that a fragment is expected to bring the next query ÷ size.

The next query drills down or rolls up from the present one, and either keeps its region or
changes it along one dimension. The four kinds are equally likely; a step of d levels has a chance
in proportion to 1/d, shared evenly among the nodes that far away.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from operator import ge

from mediator.sources.cubes.policies.protocol import (
    Admission,
    Goodness,
    Past,
    per_byte,
    unless_outweighed,
)
from mediator.sources.cubes.prices import CubeCostModel
from mediator.sources.cubes.views import Fragment, Node, View

Span = tuple[float, float]
#: For each dimension, the fewest and the most levels that a step moves along it.
Steps = tuple[tuple[int, int], ...]


@dataclass(frozen=True, slots=True)
class FutureUsability:
    past: Past
    prices: CubeCostModel

    def victims(self, admission: Admission) -> list[Fragment] | None:
        return unless_outweighed(self.goodness(admission.candidates), admission)

    def goodness(self, fragments: Sequence[Fragment]) -> Goodness:
        views = [asked.view for asked in self.past.recent if not asked.view.statement]
        if not views:
            return dict.fromkeys(fragments, 0.0)
        present, prices = views[-1], self.prices
        selected = _selection_level(present)
        # The site's cost for each share of the facts, taken to be as the present query's is.
        rate = prices.at_site(present) / max(1e-12, prices.space.share(present.box))
        return {f: per_byte(self._usability(f, present, selected, rate), f) for f in fragments}

    def _usability(self, fragment: Fragment, query: View, selected: Node, rate: float) -> float:
        held, space = fragment.view, self.prices.space
        if not (all(map(ge, held.level, selected)) and held.has_parts_of(query)):
            return 0.0
        shares = space.shares(tuple(a & b for a, b in zip(held.box, query.box, strict=True)))
        down, up, widening = chances(query.level, selected, held.level, space.finest)

        def profit(share: float) -> float:
            return max(0.0, rate * share - self.prices.local(fragment))

        total = profit(math.prod(shares)) * (down + up)
        for number, members in enumerate(space.members):
            if others := math.prod(shares[:number] + shares[number + 1 :]):
                asked, own = _span(query.box[number], members), _span(held.box[number], members)
                narrowed = down and down * profit(others * drilled_length(asked, own))
                widened = widening[number] * profit(others * rolled_length(asked, own))
                total += (narrowed + widened) / len(shares)
        return total / 4


def drilled_length(query: Span, held: Span) -> float:
    """EL_SD: the mean overlap with `held` of a range whose two ends fall evenly within `query`."""
    (s1, e1), s2, e2 = query, max(query[0], held[0]), min(query[1], held[1])
    if e2 <= s2:
        return 0.0
    l1, l2, before, after = e1 - s1, e2 - s2, s2 - s1, e1 - e2
    # The paper prints the last term without its divisor.
    return l2**2 / (3 * l1**2) * (l2 + 3 * before + 3 * after + 6 * before * after / l2)


def rolled_length(query: Span, held: Span) -> float:
    """EL_SR: the mean overlap with `held` of `query`, once its ends have moved out into 0 to 1.

    The paper's six cases are one integral: a point below the query is reached with a chance that
    falls evenly to nothing at 0, and one above it likewise at 1.
    """
    (s1, e1), (s2, e2) = query, held
    length = max(0.0, min(e1, e2) - max(s1, s2))
    if s2 < s1:
        length += (min(e2, s1) ** 2 - s2**2) / (2 * s1)
    if e2 > e1:
        length += ((1 - max(s2, e1)) ** 2 - (1 - e2) ** 2) / (2 * (1 - e1))
    return length


@lru_cache(maxsize=65_536)
def chances(
    level: Node, selected: Node, held: Node, finest: Node
) -> tuple[float, float, tuple[float, ...]]:
    """That a fragment at `held` is fine enough for the next query, given the query's kind.

    The kinds: a drill-down, a roll-up, and a roll-up that widens each one of the dimensions.
    """
    down = 0.0
    if all(map(ge, held, level)):
        able = tuple((0, h - at) for h, at in zip(held, level, strict=True))
        down = _chance(
            able, _nodes(tuple((0, f - at) for f, at in zip(finest, level, strict=True)))
        )
    heights = [at - s for at, s in zip(level, selected, strict=True)]
    able = tuple((max(0, at - h), top) for at, h, top in zip(level, held, heights, strict=True))
    above = _nodes(tuple((0, top) for top in heights))
    # A widening roll-up goes up to the selection's level in at least one dimension.
    widening = above - _nodes(tuple((0, top - 1) for top in heights))
    each = tuple(
        _chance((*able[:number], (top, top), *able[number + 1 :]), widening)
        for number, top in enumerate(heights)
    )
    return down, _chance(able, above), each


def _chance(able: Steps, possible: Counter[int]) -> float:
    distances, reached = [d for d in possible if d], _nodes(able)
    weight = sum(1 / d for d in distances)
    return sum(reached[d] / possible[d] / d / weight for d in distances)


@lru_cache(maxsize=4096)
def _nodes(steps: Steps) -> Counter[int]:
    """How many nodes lie at each distance."""
    counts = Counter({0: 1})
    for fewest, most in steps:
        further: Counter[int] = Counter()
        for distance, count in counts.items():
            for step in range(fewest, most + 1):
                further[distance + step] += count
        counts = further
    return counts


def _selection_level(view: View) -> Node:
    depths = [0] * len(view.level)
    for condition in view.conditions:
        depths[condition.dimension] = max(depths[condition.dimension], condition.depth)
    return tuple(map(min, depths, view.level))


def _span(bits: int, members: int) -> Span:
    """Members lie in the hierarchy's order. A scattered set counts as a range of its size."""
    start = max(0, (bits & -bits).bit_length() - 1)
    return start / max(1, members), (start + bits.bit_count()) / max(1, members)
