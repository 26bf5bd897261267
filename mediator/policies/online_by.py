"""OnlineBY (Figure 2 of the paper): ski rental for each object, over Greedy-Dual-Size.

Each access adds yield / fetch cost to the object's counter, cached or not. At 1 the counter
drops by 1, and Greedy-Dual-Size is asked for the object.
"""

from __future__ import annotations

from typing import Any

from mediator.policies.contents import Contents
from mediator.policies.gds import GreedyDualSize
from mediator.policies.protocol import REMEMBERED, Need, Request
from mediator.policies.ranking import prune

# Ten tenths must count as one.
_FULL = 1 - 1e-9


class OnlineBY(GreedyDualSize):
    def __init__(self, contents: Contents) -> None:
        super().__init__(contents)
        self._counters: dict[str, float] = {}

    def access(self, request: Request, cost: float) -> None:
        counters = self._counters
        for part, weight in request.parts:
            paid = cost * weight
            for need in part.needs:
                key, _, fetch, share = need
                counter = counters.get(key, 0.0) + paid * share / fetch
                if counter >= _FULL:
                    counter -= 1
                    self._request(need)
                counters[key] = counter
        prune(counters, REMEMBERED, float)

    def wanted(self, request: Request, cost: float) -> list[Need]:
        return [
            need
            for need, paid in request.shares(cost)
            if need.key not in self._contents.sizes
            and self._counters.get(need.key, 0.0) + paid / need.fetch >= _FULL
        ]

    def correct(self, request: Request, error: float, hit: bool) -> None:
        for need, paid in request.shares(error):
            counter = self._counters.get(need.key, 0.0)
            self._counters[need.key] = max(0.0, counter + paid / need.fetch)

    def state(self) -> dict[str, Any]:
        return super().state() | {"counters": dict(self._counters)}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self._counters = dict(state["counters"])
