"""PeerOLAP's Least Benefit First (its Algorithm 1), which admits what comes from a peer.

An object's benefit is the cost of getting it again, for each of its bytes. Its weight starts
there and returns there at each hit. Each candidate takes its own benefit off the weight under the
clock's hand, and is admitted if the lightest objects that would make room weigh no more together.
"""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Iterator
from itertools import count

from sortedcontainers import SortedList

from mediator.policies.contents import Contents


class BenefitClock:
    def __init__(self, contents: Contents) -> None:
        self._contents = contents
        self._benefits: dict[str, float] = {}
        #: The hand is at the first.
        self._weights: OrderedDict[str, float] = OrderedDict()
        #: Of equal weights, the one that was set first goes first.
        self._stamps: dict[str, int] = {}
        self._stamping = count()
        self._lightest = SortedList()

    def __contains__(self, key: str) -> bool:
        return key in self._benefits

    def benefit(self, key: str) -> float:
        return self._benefits[key]

    def enter(self, key: str, benefit: float) -> None:
        self._benefits[key] = benefit
        self.weigh(key, benefit)

    def hit(self, key: str) -> None:
        if key in self._benefits and self._weights[key] != self._benefits[key]:
            self.weigh(key, self._benefits[key])

    def leave(self, key: str) -> None:
        if self._benefits.pop(key, None) is not None:
            self._lightest.remove((self._weights.pop(key), self._stamps.pop(key), key))

    def tick(self, benefit: float) -> None:
        if self._weights:
            key, weight = next(iter(self._weights.items()))
            self.weigh(key, max(0.0, weight - benefit))
            self._weights.move_to_end(key)

    def consider(self, size: int, benefit: float) -> tuple[list[str], float] | None:
        """The victims for a candidate, and its benefit less their weight; None if it is refused."""
        victims = self._contents.room(size, lambda: self._no_heavier(benefit))
        if victims is None:
            return None
        gain = benefit - sum(self._weights[key] for key in victims)
        return (victims, gain) if gain >= 0 else None

    def _no_heavier(self, benefit: float) -> Iterator[str]:
        for weight, _, key in self._lightest:
            if weight > benefit:
                return
            yield key

    def weigh(self, key: str, weight: float) -> None:
        if key in self._weights:
            self._lightest.remove((self._weights[key], self._stamps[key], key))
        self._weights[key], self._stamps[key] = weight, next(self._stamping)
        self._lightest.add((weight, self._stamps[key], key))
