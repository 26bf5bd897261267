"""What a cube has saved, as the papers' detailed cost saving ratio (DCSR)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from mediator.decisions import Decision


@dataclass(slots=True)
class Savings:
    """Of the sub-queries that a cube recognised. A cost is bytes and time, counted in bytes."""

    queries: int = 0
    hits: int = 0
    partial_hits: int = 0
    cost: float = 0.0
    #: With no cache. The site's time for what it was not asked is an estimate.
    uncached_cost: float = 0.0

    def add(self, decision: Decision, cost: float, uncached_cost: float) -> None:
        self.queries += 1
        self.hits += decision is Decision.CACHE
        self.partial_hits += decision is Decision.PARTIAL
        self.cost += cost
        self.uncached_cost += uncached_cost

    def as_dict(self) -> dict[str, Any]:
        dcsr = round(1 - self.cost / self.uncached_cost, 4) if self.uncached_cost else None
        counts = {"queries": self.queries, "hits": self.hits, "partial_hits": self.partial_hits}
        return {**counts, "dcsr": dcsr}
