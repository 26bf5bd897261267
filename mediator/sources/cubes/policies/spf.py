"""Smallest Penalty First: goodness = uses × the cost of computing it again ÷ size.

It would be computed from its father, the smallest cached fragment that answers it, or else by
the site.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from mediator.sources.cubes.policies.protocol import Admission, Past, per_byte, unless_outweighed
from mediator.sources.cubes.prices import CubeCostModel
from mediator.sources.cubes.views import Fragment


class SmallestPenaltyFirst:
    def __init__(self, past: Past, prices: CubeCostModel) -> None:
        self._prices = prices
        self._fathers: dict[Fragment, Fragment | None] = {}

    def victims(self, admission: Admission) -> list[Fragment] | None:
        new, cached = admission.new, admission.cached
        self._follow(cached)
        prices, goodness = self._prices, {}
        for fragment, father in [*self._fathers.items(), (new, _father(new, cached))]:
            penalty = prices.local(father) if father else prices.again(fragment)
            goodness[fragment] = per_byte(fragment.uses * penalty, fragment)
        return unless_outweighed(goodness, admission)

    def _follow(self, cached: Sequence[Fragment]) -> None:
        """Only a newcomer or an orphan has to be compared with all the others."""
        known, present = self._fathers, set(cached)
        newcomers = [fragment for fragment in cached if fragment not in known]
        self._fathers = {}
        for fragment in cached:
            father = known.get(fragment)
            settled = fragment in known and (father is None or father in present)
            among = [*filter(None, [father]), *newcomers] if settled else cached
            self._fathers[fragment] = _father(fragment, among)


def _father(fragment: Fragment, among: Iterable[Fragment]) -> Fragment | None:
    able = (each for each in among if each is not fragment and each.view.answers(fragment.view))
    return min(able, key=lambda each: each.rows, default=None)
