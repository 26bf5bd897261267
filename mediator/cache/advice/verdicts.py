"""Where a sub-query runs, given what is cached, and how that is put to the service."""

from __future__ import annotations

from collections.abc import Mapping, Set
from dataclasses import dataclass, field

from mediator.cache.advice.bundles import Bundle, Bundles
from mediator.cache.advice.demands import Demand
from mediator.cache.regions.filters import in_cells
from mediator.decisions import Verdict
from mediator.objects import ObjectId
from mediator.policies.protocol import Request

#: A partial answer must save this many bytes for each cell that its remainder has to name.
_REMAINDER_BYTES = 100


@dataclass(slots=True)
class Judgement:
    """A decision as the adviser keeps it. A simulation needs no more."""

    demand: Demand
    estimate: float
    offers: Bundles
    #: The offer of cells, if one was made.
    cells: Bundle | None = None
    #: Each request that the policy saw, the share of the yield it was told, and if it was a hit.
    accesses: list[tuple[Request, float, bool]] = field(default_factory=list)
    loads: Mapping[ObjectId, int] = field(default_factory=dict)
    evictions: tuple[ObjectId, ...] = ()
    decision: str = "bypass"
    #: What the cache reads, and the share of the yield that the site is expected to send.
    local: Bundle | None = None
    shipped: float = 1.0

    def serve(self, offer: Bundle) -> None:
        self.decision, self.local, self.shipped = "cache", offer, 0.0

    def settle(self, cached: Set[str]) -> None:
        """Serve as much as these objects allow."""
        self.decision, self.local, self.shipped = "bypass", None, 1.0
        whole, cells = self.offers.whole, self.cells
        if whole.pieces and all(cached >= piece.part.keys for piece in whole.pieces):
            self.serve(whole)
        elif cells is not None:
            there = [piece for piece in cells.pieces if cached >= piece.part.keys]
            if len(there) == len(cells.pieces):
                self.serve(cells)
            elif there and cells.cover:
                self._split(cells, Bundle(there, cells.request))

    def verdict(self, why_bypass: str) -> Verdict:
        verdict = Verdict(self.decision, why_bypass, self.loads, self.evictions, memo=self)
        if self.local is None:
            return verdict
        verdict.objects, verdict.reads = self.local.objects, self.local.reads
        what = "columns" if self.local is self.offers.whole else "sky cells"
        verdict.reason = f"loading its {what} now pays" if self.loads else f"its {what} are cached"
        if self.decision == "partial" and self.cells is not None:
            table, members = self.demand.shape.placed[0]
            left = [p.cell for p, _ in self.cells.cover if p.cell and p not in self.local.pieces]
            verdict.remainder = in_cells(table, members[0].alias, left)
            verdict.reason = f"cached sky cells save about {1 - self.shipped:.0%} of its result"
        return verdict

    def _split(self, cells: Bundle, local: Bundle) -> None:
        left = [taken for piece, taken in cells.cover if piece not in local.pieces]
        # The other tables must all be there, and some cell too.
        if len(left) == len(cells.pieces) - len(local.pieces) and len(left) < len(cells.cover):
            shipped = cells.shipped(left)
            if (1 - shipped) * self.estimate > _REMAINDER_BYTES * len(left):
                self.decision, self.local, self.shipped = "partial", local, shipped
