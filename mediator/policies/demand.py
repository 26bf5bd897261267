"""BundleBY's measure of demand: the yield for each byte of an object, fading with time."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from typing import Any

from mediator.policies.contents import Contents
from mediator.policies.protocol import REMEMBERED, Part
from mediator.policies.ranking import Ranking, prune

HALF_LIFE = 2_000

_MOST_PENDING = 10_000


class DecayedDemand:
    """Ranks objects by demand.

    Old yields are not decayed; new ones weigh more instead. So the order changes only on access.
    """

    def __init__(self, contents: Contents) -> None:
        self._contents = contents
        self._ranking = Ranking()
        self._inside: dict[str, float] = {}
        self._outside: dict[str, float] = {}
        #: Yields that have not yet been shared among their objects, so that a hit costs O(1).
        self._pending: dict[Part, float] = {}
        self._epoch = 0
        #: The objects whose demand has changed since `changes` was called; None if any may have.
        self._changed: set[str] | None = None

    def add(self, parts: Iterable[tuple[Part, float]], cost: float) -> None:
        pending = self._pending
        cost = self.weighed(cost)
        for part, weight in parts:
            pending[part] = pending.get(part, 0.0) + cost * weight
        if len(pending) > _MOST_PENDING:
            self._distribute()

    def weighed(self, cost: float) -> float:
        """What a yield counts for now. Demands read before this call may be on an older scale."""
        if self._contents.time - self._epoch > 100 * HALF_LIFE:
            self._rebase()
        return cost * math.exp2((self._contents.time - self._epoch) / HALF_LIFE)

    def of(self, key: str) -> float:
        if self._pending:
            self._distribute()
        return self._inside.get(key) or self._outside.get(key, 0.0)

    def least_wanted(self) -> Iterator[str]:
        self._distribute()
        return self._ranking.ascending()

    def enter(self, key: str) -> None:
        if key not in self._inside:
            demand = self._inside[key] = self._outside.pop(key, 0.0)
            self._ranking.changed[key] = demand, 0

    def leave(self, key: str) -> None:
        self._outside[key] = self._inside.pop(key, 0.0)
        self._ranking.remove(key)

    def state(self) -> dict[str, Any]:
        self._distribute()
        return {"epoch": self._epoch, "heat": self._outside | self._inside}

    def changes(self) -> dict[str, Any] | None:
        self._distribute()
        changed, self._changed = self._changed, set()
        if changed is None:
            return None
        return {"epoch": self._epoch, "heat": {key: self.of(key) for key in changed}}

    def restore(self, state: dict[str, Any]) -> None:
        self._epoch, self._outside = state["epoch"], dict(state["heat"])

    def _distribute(self) -> None:
        inside, outside, ranks = self._inside, self._outside, self._ranking.changed
        for part, cost in self._pending.items():
            more = cost / part.size
            for key, _, _, _ in part.needs:
                if key in inside:
                    demand = inside[key] = max(0.0, inside[key] + more)
                    ranks[key] = demand, 0
                else:
                    outside[key] = max(0.0, outside.get(key, 0.0) + more)
            if self._changed is not None:
                self._changed |= part.keys
        self._pending.clear()
        if len(outside) > REMEMBERED:
            prune(outside, REMEMBERED, float)
            self._changed = None

    def _rebase(self) -> None:
        """Scale all demands down, before they overflow."""
        self._distribute()
        scale = 2 ** ((self._epoch - self._contents.time) / HALF_LIFE)
        self._epoch, self._changed = self._contents.time, None
        for demands in (self._inside, self._outside):
            demands.update({key: demand * scale for key, demand in demands.items()})
        self._ranking.changed.update((key, (demand, 0)) for key, demand in self._inside.items())
