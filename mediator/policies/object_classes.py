"""BundleBY's rent: what bypassed yields have paid toward objects, and the forecast from that.

An object class is one sort of object: whole columns, or one table's cells.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

from mediator.policies.protocol import REMEMBERED, Need
from mediator.policies.ranking import prune

#: The horizon is the cache's age times `OUTLOOK`, or times `OUTLOOK + CONFIDENCE` once it has saved
#: as much as it has spent. It is from `NEAREST` to `HORIZON` sub-queries, or the age if greater.
OUTLOOK, CONFIDENCE, NEAREST, HORIZON = 2, 50, 2_000, 15_000
#: The class's demand is a mean over about so many sub-queries.
MEMORY = 5_000
#: How much of the class's mean demand is expected of any one object.
CLASS_WEIGHT = 0.3
#: The allowance for early loads is `SEQUENCE_SHARE` plus the demand rate, times the sequence cost,
#: plus `SAVINGS_FACTOR` times the savings. It is at most `MOST_SHORTFALL` times the sequence cost.
SEQUENCE_SHARE, SAVINGS_FACTOR, MOST_SHORTFALL = 0.02, 4.0, 2.0
#: Fewer sub-queries than this are little to go by.
WARM_UP = 200


@dataclass(slots=True)
class ObjectClass:
    """The rent and demand of one class. Its field names are keys of the saved state."""

    #: The cost with no cache, the part of it that was saved, and what early loads fell short by.
    sequence: float = 0.0
    saved: float = 0.0
    risked: float = 0.0
    #: By object outside the cache: when it was first missed and its fetch cost, and its rent.
    missed: dict[str, tuple[int, float]] = field(default_factory=dict)
    paid: dict[str, float] = field(default_factory=dict)
    #: The fetch cost of all of `missed`; its decayed sum over time; the decayed sum of its yields.
    stock: float = 0.0
    exposure: float = 0.0
    flow: float = 0.0
    time: int = 0

    def advance(self, time: int) -> None:
        kept = math.exp((self.time - time) / MEMORY)
        self.exposure = self.exposure * kept + self.stock * MEMORY * (1 - kept)
        self.flow *= kept
        self.time = time

    def miss(self, needs: Sequence[Need]) -> None:
        missed = self.missed
        for key, _, fetch, _ in needs:
            if key not in missed:
                missed[key] = self.time, fetch
                self.stock += fetch

    def prune(self) -> None:
        """Past the limit, forget the objects that are furthest from being paid for."""
        missed = self.missed
        if len(missed) > REMEMBERED:
            worth = {key: self.paid.get(key, 0.0) / fetch for key, (_, fetch) in missed.items()}
            prune(worth, REMEMBERED, float)
            for key in [key for key in missed if key not in worth]:
                self.settle(key)

    def settle(self, key: str) -> None:
        """The object is cached, or forgotten."""
        self.paid.pop(key, None)
        if key in self.missed:
            self.stock = max(0.0, self.stock - self.missed.pop(key)[1])

    def pay(self, needs: Sequence[Need], cost: float) -> None:
        """Share out rent by what each object lacks, and any excess by price. It may be negative."""
        paid = self.paid
        had = [paid.get(need[0], 0.0) for need in needs]
        if cost < 0:
            kept = max(0.0, 1 + cost / (sum(had) or 1))
            paid.update((n.key, p * kept) for n, p in zip(needs, had, strict=True) if p)
            return
        lacks = [n[2] - p if n[2] > p else 0.0 for n, p in zip(needs, had, strict=True)]
        lack = sum(lacks)
        part = min(1.0, cost / lack) if lack else 0.0
        over = (cost - lack) / sum([need[2] for need in needs]) if cost > lack else 0.0
        for need, before, own in zip(needs, had, lacks, strict=True):
            paid[need[0]] = before + part * own + over * need[2]

    def horizon(self) -> float:
        """How many sub-queries a load is expected to serve for. It grows with age and savings."""
        payoff = self.saved / max(1.0, self.sequence - self.saved + self.risked)
        earned = min(HORIZON, self.time * (OUTLOOK + CONFIDENCE * payoff**2))
        return max(NEAREST, self.time, earned)

    def demand_rate(self) -> float:
        """What a missing object is expected to yield on average, as a multiple of its price."""
        exposure = self.exposure + self.stock * WARM_UP
        return self.horizon() * self.flow / exposure if exposure else 0.0

    def forecasts(self, needs: Sequence[Need]) -> list[float]:
        """What each object is expected to save from now on.

        That is its rent so far, as in ski rental. It is more for demand that has lasted through
        much of the cache's life, since that is likely to last to the horizon; and it includes a
        part of what the class's other objects draw.
        """
        time, paid, missed = self.time, self.paid, self.missed
        common = CLASS_WEIGHT * self.demand_rate()
        lasting = self.horizon() / (time + WARM_UP / 2) / (time + 1)
        return [
            common * fetch + paid[key] * max(1.0, lasting * (time + 1 - missed[key][0]))
            if key in paid and key in missed
            else common * fetch
            for key, _, fetch, _ in needs
        ]

    def allowance(self) -> float:
        """How far short of its price the next load may be."""
        allowed = (
            SEQUENCE_SHARE + self.demand_rate()
        ) * self.sequence + SAVINGS_FACTOR * self.saved
        return (
            min(allowed, MOST_SHORTFALL * self.sequence) * min(1.0, self.time / WARM_UP)
            - self.risked
        )
