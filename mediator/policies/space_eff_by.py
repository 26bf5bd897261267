"""SpaceEffBY (Figure 3 of the paper): OnlineBY with a coin in place of each counter.

An access asks Greedy-Dual-Size for the object with probability yield / fetch cost. Nothing is
kept about objects outside the cache, so a wrong estimate cannot be corrected afterwards.
"""

from __future__ import annotations

from random import Random
from typing import Any

from mediator.policies.contents import Contents
from mediator.policies.gds import GreedyDualSize
from mediator.policies.protocol import Need, Request


class SpaceEffBY(GreedyDualSize):
    def __init__(self, contents: Contents, random: Random) -> None:
        super().__init__(contents)
        self._random = random

    def access(self, request: Request, cost: float) -> None:
        toss = self._random.random
        for part, weight in request.parts:
            paid = cost * weight
            for need in part.needs:
                if toss() * need.fetch < paid * need.share:
                    self._request(need)

    def wanted(self, request: Request, cost: float) -> list[Need]:
        """What is more likely to be loaded than not."""
        return [
            need
            for need, paid in request.shares(cost)
            if need.key not in self._contents.sizes and 2 * paid > need.fetch
        ]

    def state(self) -> dict[str, Any]:
        version, words, _ = self._random.getstate()
        return super().state() | {"random": [version, list(words)]}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        version, words = state["random"]
        self._random.setstate((version, tuple(words), None))
