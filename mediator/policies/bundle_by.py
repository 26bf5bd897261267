"""BundleBY: ski rental for the set of objects that a sub-query lacks.

A bypassed yield is paid toward the missing objects alone, in proportion to what each still
lacks. They are loaded together once all are paid for.
"""

from __future__ import annotations

from typing import Any

from mediator.policies.contents import Contents
from mediator.policies.gds import GreedyDualSize
from mediator.policies.protocol import REMEMBERED, Need, Request
from mediator.policies.ranking import prune


class BundleBY(GreedyDualSize):
    def __init__(self, contents: Contents) -> None:
        super().__init__(contents)
        self._paid: dict[str, float] = {}

    def access(self, request: Request, cost: float) -> None:
        if not self._contents.has(request):
            wanted = self.wanted(request, cost)
            if not (wanted and self._load(wanted)):
                self.correct(request, cost, False)
                return
            for need in wanted:
                self._paid.pop(need.key, None)
        for part, _ in request.parts:
            self._refresh(part.needs)

    def wanted(self, request: Request, cost: float) -> list[Need]:
        missing = self._contents.missing(request)
        return missing if cost >= sum(map(self._lack, missing)) else []

    def correct(self, request: Request, error: float, hit: bool) -> None:
        missing = self._contents.missing(request)
        lack = sum(map(self._lack, missing))
        if lack > 0:
            for need in missing:
                paid = self._paid.get(need.key, 0.0) + min(1, error / lack) * self._lack(need)
                self._paid[need.key] = max(0.0, paid)
            prune(self._paid, REMEMBERED, float)

    def state(self) -> dict[str, Any]:
        return super().state() | {"paid": dict(self._paid)}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self._paid = dict(state["paid"])

    def _lack(self, need: Need) -> float:
        return max(0.0, need.fetch - self._paid.get(need.key, 0.0))
