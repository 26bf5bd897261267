"""Lowest Benefit First, of the OLAP cache servers: goodness = benefit ÷ size.

A fragment's benefit is what queries would cost more without it, each answered by the one cheapest
fragment or by the site, and weighed by its frequency. As in the usability paper's comparison, the
queries are the recent ones and not the whole lattice. PeerOLAP's LBF is another policy.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from mediator.sources.cubes.policies.protocol import (
    Admission,
    Goodness,
    Past,
    per_byte,
    unless_lowest,
)
from mediator.sources.cubes.prices import CubeCostModel
from mediator.sources.cubes.views import Fragment


@dataclass(frozen=True, slots=True)
class LowestBenefitFirst:
    past: Past
    prices: CubeCostModel

    def victims(self, admission: Admission) -> list[Fragment] | None:
        return unless_lowest(self._goodness, admission)

    def _goodness(self, fragments: Sequence[Fragment]) -> Goodness:
        goodness, prices = dict.fromkeys(fragments, 0.0), self.prices
        for view, _, times in self.past.recent:
            able = sorted((f for f in fragments if f.view.answers(view)), key=prices.local)
            if able:
                best = able[0]
                site = prices.again(best) if view.statement else prices.at_site(view)
                otherwise = min([site, *map(prices.local, able[1:2])])
                goodness[best] += per_byte(times * max(0, otherwise - prices.local(best)), best)
        return goodness
