"""LUF-Past: goodness = the profit that a fragment brings in rewriting the recent queries ÷ size.

A query's weight falls by e with every two queries that follow it, as in the paper's experiments.
"""

from __future__ import annotations

import math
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

_DECAY_QUERIES = 2


@dataclass(frozen=True, slots=True)
class PastUsability:
    past: Past
    prices: CubeCostModel

    def victims(self, admission: Admission) -> list[Fragment] | None:
        return unless_lowest(self.goodness, admission)

    def goodness(self, fragments: Sequence[Fragment]) -> Goodness:
        past, goodness = self.past, dict.fromkeys(fragments, 0.0)
        weights = [math.exp((asked.last - past.time) / _DECAY_QUERIES) for asked in past.recent]
        for asked, weight in zip(past.recent, weights, strict=True):
            for piece in past.rewrite(asked.view, fragments).pieces:
                usability = piece.profit * weight / sum(weights)
                goodness[piece.fragment] += per_byte(usability, piece.fragment)
        return goodness
