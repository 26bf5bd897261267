"""Greedy-Dual-Size, in line: load whatever a sub-query needs, and bypass only what cannot fit.

A requested object gets the priority L + fetch cost / size. The lowest priority is evicted first,
and becomes L. OnlineBY and SpaceEffBY run this on the requests that they let through.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any

from mediator.policies.contents import Contents
from mediator.policies.protocol import Need, Request
from mediator.policies.ranking import Ranking


class GreedyDualSize:
    def __init__(self, contents: Contents) -> None:
        self._contents = contents
        self._ranking = Ranking()
        self._inflation = 0.0

    def access(self, request: Request, cost: float) -> None:
        if self._contents.has(request) or self._load(self.wanted(request, cost)):
            for part, _ in request.parts:
                self._refresh(part.needs)

    def wanted(self, request: Request, cost: float) -> list[Need]:
        return self._contents.missing(request)

    def correct(self, request: Request, error: float, hit: bool) -> None:
        """Yields play no part."""

    def pay(self, request: Request, cost: float) -> None:
        """It goes by the yields that `access` and `correct` tell."""

    def victims(self) -> Iterator[str]:
        return self._ranking.ascending()

    def admit(self, key: str) -> None:
        if self._ranking.rank(key) is None:
            self._ranking.changed[key] = (self._inflation + 1, self._contents.time)

    def forget(self, key: str) -> None:
        self._ranking.remove(key)

    def state(self) -> dict[str, Any]:
        ranks = {key: list(rank) for key, rank in self._ranking.ranks().items()}
        return {"inflation": self._inflation, "ranks": ranks}

    def changes(self) -> dict[str, Any] | None:
        return None

    def restore(self, state: dict[str, Any]) -> None:
        self._inflation = state["inflation"]
        for key, (priority, time) in state["ranks"].items():
            if key in self._contents.sizes:
                self._ranking.changed[key] = (priority, time)

    def _request(self, need: Need) -> None:
        """A request for one whole object."""
        if need.key in self._contents.sizes or self._load([need]):
            self._refresh([need])

    def _refresh(self, needs: Iterable[Need]) -> None:
        ranks, inflation, time = self._ranking.changed, self._inflation, self._contents.time
        for key, size, fetch, _ in needs:
            ranks[key] = (inflation + fetch / size, time)

    def _load(self, needs: list[Need]) -> bool:
        victims = self._contents.room(sum([need.size for need in needs]), self.victims)
        if victims is None:
            return False
        for key in victims:
            priority, _ = self._ranking.rank(key) or (0.0, 0)
            self._inflation = max(self._inflation, priority)
            self._contents.evict(key)
            self.forget(key)
        for need in needs:
            self._contents.load(need)
        return True
