"""The policies for fragments, a file each. They do no I/O, and count time in queries."""

from __future__ import annotations

from collections.abc import Callable

from mediator.cubes.policies.lbf import LowestBenefitFirst
from mediator.cubes.policies.lnc_ra import LeastNormalizedCost
from mediator.cubes.policies.luf import LowestUsabilityFirst
from mediator.cubes.policies.luf_future import FutureUsability
from mediator.cubes.policies.luf_past import PastUsability
from mediator.cubes.policies.protocol import Past, Policy
from mediator.cubes.policies.spf import SmallestPenaltyFirst
from mediator.cubes.policies.volume import VolumeGoodness
from mediator.cubes.prices import Prices

_POLICIES: dict[str, Callable[[Past, Prices], Policy]] = {
    "spf": SmallestPenaltyFirst,
    "lbf": LowestBenefitFirst,
    "lnc-ra": LeastNormalizedCost,
    "volume": VolumeGoodness,
    "luf-past": PastUsability,
    "luf-future": FutureUsability,
    "luf": LowestUsabilityFirst,
}


def new_policy(name: str, past: Past, prices: Prices) -> Policy:
    return _POLICIES[name](past, prices)
