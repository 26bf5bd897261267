"""The policies for fragments, a file each. They do no I/O, and count time in queries."""

from __future__ import annotations

from collections.abc import Callable

from mediator.sources.cubes.policies.lbf import LowestBenefitFirst
from mediator.sources.cubes.policies.lnc_ra import LeastNormalizedCost
from mediator.sources.cubes.policies.luf import LowestUsabilityFirst
from mediator.sources.cubes.policies.luf_future import FutureUsability
from mediator.sources.cubes.policies.luf_past import PastUsability
from mediator.sources.cubes.policies.protocol import FragmentPolicy, Past
from mediator.sources.cubes.policies.spf import SmallestPenaltyFirst
from mediator.sources.cubes.policies.volume import VolumeGoodness
from mediator.sources.cubes.prices import CubeCostModel

_POLICIES: dict[str, Callable[[Past, CubeCostModel], FragmentPolicy]] = {
    "spf": SmallestPenaltyFirst,
    "lbf": LowestBenefitFirst,
    "lnc-ra": LeastNormalizedCost,
    "volume": VolumeGoodness,
    "luf-past": PastUsability,
    "luf-future": FutureUsability,
    "luf": LowestUsabilityFirst,
}


def new_policy(name: str, past: Past, prices: CubeCostModel) -> FragmentPolicy:
    return _POLICIES[name](past, prices)
