"""What bypasses have paid toward objects, here and at peers, as shares of their prices.

A mediator's own tally only grows, so hearing it twice credits nothing twice.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence

from cachetools import FIFOCache

from mediator.policies.protocol import REMEMBERED, Need
from mediator.policies.ranking import prune

#: No one report of a peer counts for more than so many times an object's price.
_MOST_CREDIT = 8.0


class Rents:
    def __init__(self) -> None:
        self.own: dict[str, float] = {}
        #: What the sub-queries that are still searching would pay.
        self._pledges: list[dict[str, float]] = []
        self._spent: dict[str, float] = {}
        self._heard = FIFOCache[str, dict[str, float]](REMEMBERED)

    def pay(self, needs: Sequence[Need], cost: float) -> None:
        """A refund is negative."""
        share = cost / (sum(need.fetch for need in needs) or 1)
        for need in needs:
            self.own[need.key] = max(0.0, self.own.get(need.key, 0.0) + share)
        prune(self.own, REMEMBERED, float)

    def pledge(self, needs: Sequence[Need], cost: float) -> Callable[[], None]:
        """Until the result is called, peers are told of this rent as if it had been paid.

        So of two mediators that search at the same moment, one at least sees the other's.
        """
        share = cost / (sum(need.fetch for need in needs) or 1)
        self._pledges.append(pledge := {need.key: min(share, _MOST_CREDIT) for need in needs})
        return lambda: self._pledges.remove(pledge)

    def told(self, key: str) -> float:
        tally = self.own.get(key, 0.0)
        for pledge in self._pledges:
            tally += pledge.get(key, 0.0)
        return tally

    def hear(self, key: str, tallies: Mapping[str, float]) -> float:
        """What these nodes have paid since they were last heard."""
        heard, news = self._heard.setdefault(key, {}), 0.0
        for node, tally in tallies.items():
            if tally > (before := heard.get(node, 0.0)):
                heard[node], news = tally, news + min(tally - before, _MOST_CREDIT)
        return news

    def spend(self, key: str) -> None:
        """The object has been loaded, here or at a peer."""
        self._spent[key] = self.total(key)
        prune(self._spent, REMEMBERED, float)

    def unspent(self, key: str) -> float:
        return self.total(key) - self._spent.get(key, 0.0)

    def total(self, key: str) -> float:
        return self.own.get(key, 0.0) + sum(self._heard.get(key, {}).values())
