"""LUF: goodness = (past usability + future usability) ÷ size.

The paper does not print how it combines the two. Each is a profit expected of one query, so they
are added as they are, and fragments are evicted as under LUF-Past.
"""

from __future__ import annotations

from collections.abc import Sequence

from mediator.sources.cubes.policies.luf_future import FutureUsability
from mediator.sources.cubes.policies.luf_past import PastUsability
from mediator.sources.cubes.policies.protocol import Admission, Goodness, Past, unless_lowest
from mediator.sources.cubes.prices import CubeCostModel
from mediator.sources.cubes.views import Fragment


class LowestUsabilityFirst:
    def __init__(self, past: Past, prices: CubeCostModel) -> None:
        self._past = PastUsability(past, prices)
        self._future = FutureUsability(past, prices)

    def victims(self, admission: Admission) -> list[Fragment] | None:
        future = self._future.goodness(admission.candidates)
        rated: dict[Fragment, float] = {}

        def goodness(kept: Sequence[Fragment]) -> Goodness:
            # Rewriting is the dear part, and changes only when a fragment that it used has gone.
            if not rated or any(rated[gone] for gone in rated.keys() - set(kept)):
                rated.clear()
                rated.update(self._past.goodness(kept))
            return {fragment: rated[fragment] + future[fragment] for fragment in kept}

        return unless_lowest(goodness, admission)
