"""Least Normalized Cost Replacement and Admission: goodness = rate of use × site's cost ÷ size.

The rate is taken over a fragment's last few uses. A new fragment is admitted if its goodness is
above that of its victims taken as one.
"""

from __future__ import annotations

from dataclasses import dataclass

from mediator.sources.cubes.policies.protocol import Admission, Past, lowest_first, per_byte
from mediator.sources.cubes.prices import CubeCostModel
from mediator.sources.cubes.views import Fragment


@dataclass(frozen=True, slots=True)
class LeastNormalizedCost:
    past: Past
    prices: CubeCostModel

    def victims(self, admission: Admission) -> list[Fragment] | None:
        goodness = {each: per_byte(self._saving(each), each) for each in admission.candidates}
        victims = lowest_first(goodness, admission)
        theirs = sum(map(self._saving, victims)) / max(1, sum(each.size for each in victims))
        return victims if goodness[admission.new] > theirs else None

    def _saving(self, fragment: Fragment) -> float:
        rate = len(fragment.used) / (self.past.time - fragment.used[0] + 1)
        return rate * self.prices.again(fragment)
