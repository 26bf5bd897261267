"""The grid paper's goodness: volume × savings ÷ size, which decays until the fragment is used.

Volume is the share of the whole lattice that a fragment can be rolled up to. A dimension can be
summed away only if the fragment has all of it.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

from mediator.sources.cubes.policies.protocol import Admission, Past, per_byte, unless_outweighed
from mediator.sources.cubes.prices import CubeCostModel
from mediator.sources.cubes.views import Fragment, Space, View

#: What is left of a goodness after a query that did not use it. The paper gives no figure.
_DECAY = 0.99


@dataclass(frozen=True, slots=True)
class VolumeGoodness:
    past: Past
    prices: CubeCostModel

    def victims(self, admission: Admission) -> list[Fragment] | None:
        return unless_outweighed({f: self._goodness(f) for f in admission.candidates}, admission)

    def _goodness(self, fragment: Fragment) -> float:
        prices = self.prices
        savings = max(0.0, prices.again(fragment) - prices.local(fragment))
        fresh = per_byte(volume(fragment.view, prices.space) * savings, fragment)
        return fresh * _DECAY ** (self.past.time - fragment.used[-1])


def volume(view: View, space: Space) -> float:
    views = math.prod(depth + 1 for depth in space.finest)
    if view.statement:
        return 1 / views
    each = zip(view.level, view.box, space.whole, strict=True)
    reached = math.prod(max(1, depth + (bits == whole)) for depth, bits, whole in each)
    return reached * space.share(view.box) / views
