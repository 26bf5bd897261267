"""The adviser of a mediator that has peers: what they hold counts, where using it pays."""

from __future__ import annotations

from collections.abc import Callable, Container, Mapping, Sequence
from dataclasses import dataclass, field

from federation.catalogue import Catalogue
from federation.settings import CacheSettings
from federation.sql.tree import Query
from mediator.advice.adviser import PolicyAdviser
from mediator.advice.demands import Demand
from mediator.advice.offers import Offer, Offers
from mediator.advice.verdicts import Judgement
from mediator.decisions import Facts, Verdict
from mediator.objects import ALL_COLUMNS, Cell, ObjectId
from mediator.peers.pool import Pool
from mediator.peers.routes import NO_ROUTE, Route, Source
from mediator.policies.protocol import Need
from mediator.regions.cells import FINEST, ancestor

#: A peer may have judged the sky's density otherwise, so larger cells are asked for too.
_LEVELS_ABOVE = 2


@dataclass(slots=True)
class PeerVerdict(Verdict):
    """Its `objects` are those that it reads here."""

    #: The others, by key, and where each is.
    lacking: Mapping[str, ObjectId] = field(default_factory=dict)
    route: Route = NO_ROUTE


class PooledAdviser(PolicyAdviser):
    def __init__(
        self,
        settings: CacheSettings,
        capacity: int,
        catalogue: Catalogue,
        facts: Facts,
        evicting: Callable[[Mapping[ObjectId, float]], None],
    ) -> None:
        """`evicting` is told the worth of a byte of each victim, while it is still in the store."""
        super().__init__(settings, capacity, catalogue, facts)
        self.pool = Pool(self._policy, self.contents, keeps=settings.policy != "none")
        self._policy = self.pool
        #: The objects that the present findings are about.
        self.sought: Mapping[str, ObjectId] = {}
        #: The lender of each load that must not go to the site, until the load begins.
        self.promised: dict[ObjectId, Source] = {}
        self._evicting = evicting

    def wants(self, query: Query, estimate: float) -> dict[str, ObjectId]:
        """What to ask peers for, by key; nothing if this cache can serve the sub-query."""
        demand = self._patterns.read(query).demand()
        offers = self._offers_for(demand.shape)
        if offers.unknown or self.contents.has(offers.whole.request):
            return {}
        cells = self._cells(offers, demand, estimate)
        if cells is not None and self.contents.has(cells.request):
            return {}
        wanted = dict(offers.whole.ids)
        if cells is not None:
            wanted.update(cells.ids)
            for extent, column in cells.objects:
                level = extent.cell.level if extent.cell else 0
                for above in range(max(0, level - _LEVELS_ABOVE), level):
                    assert extent.cell is not None
                    id = ObjectId(extent._replace(cell=Cell(*ancestor(extent.cell, above))), column)
                    wanted[self.inventory.key(id)] = id
        return wanted

    def judge(self, demand: Demand, estimate: float, locked: Container[ObjectId]) -> Judgement:
        judgement = super().judge(demand, estimate, locked)
        for id in judgement.loads:
            key = self.inventory.key(id)
            if key in self.pool.from_peers and (lender := self.pool.findings.lender(key)):
                self.promised[id] = lender
            self.pool.from_peers.discard(key)
        if self.pool.findings.sources and judgement.decision != "cache":
            self._settle(judgement)
        return judgement

    def preview(self, query: Query, estimate: float) -> Verdict:
        verdict = super().preview(query, estimate)
        if verdict.decision != "cache" and self.pool.findings.sources:
            self._settle(verdict.memo)
            if verdict.memo.local is not None:
                return self._verdict(verdict.memo)
        return verdict

    def can_keep(self, id: ObjectId) -> bool:
        """Whether an object that a peer has named is one that this mediator could have loaded."""
        (table_id, cell, anchor), column = id
        table = self._catalogue.tables.get(table_id)
        if table is None or not self._useful(id, False):
            return False
        placed = cell is not None and cell.level <= FINEST and bool(anchor or table.sky)
        known = column == ALL_COLUMNS or any(column == each.name for each in table.columns)
        return known and (placed or (cell is None and anchor is None))

    def bid(
        self,
        needs: Sequence[Need],
        ids: Mapping[str, ObjectId],
        locked: Container[ObjectId],
        *,
        firm: bool,
    ) -> tuple[float, Verdict]:
        """The gain in keeping a peer's objects, and if the bid is firm the loads that it means."""
        self._locked, self._reading, self.sought = locked, (), ids
        gain = self.pool.bid(needs, firm=firm)
        self.pool.from_peers.clear()
        verdict = Verdict("bypass", "", *self._carry_out())
        self.sought = {}
        return gain, verdict

    def _cells(self, offers: Offers, demand: Demand, estimate: float) -> Offer | None:
        findings = self.pool.findings
        if not findings.sources:
            return super()._cells(offers, demand, estimate)
        own = super()._cells(offers, demand, estimate)
        whole = self.pool.route(offers.whole.request)
        if own is None or (whole.sources and not self._served(own, whole.cost)):
            return None
        if self._served(own, findings.cost):
            return own
        # For a moment the peers' cells stand in the inventory, so that the cover makes use of them.
        guests = [
            (self.inventory.layer(id.extent.table, id.extent.anchor), id.extent.cell, id.column)
            for key in findings.sources
            if key not in self.contents.sizes and (id := self.sought[key]).extent.cell
        ]
        for layer, cell, column in guests:
            layer.add(cell, column)
        try:
            theirs = super()._cells(offers, demand, estimate)
        finally:
            for layer, cell, column in guests:
                layer.remove(cell, column)
        return theirs if theirs is not None and self._served(theirs, findings.cost) else own

    def _served(self, offer: Offer, most: float) -> bool:
        """Whether peers have all of it that is not here, at less than this cost."""
        route = self.pool.route(offer.request)
        return route.cost < most and len(route.sources) == len(self.contents.missing(offer.request))

    def _settle(self, judgement: Judgement) -> None:
        offer = judgement.cells or judgement.offers.whole
        if not (lent := self.pool.route(offer.request).sources):
            super()._settle(judgement)
        else:
            judgement.settle(
                {key for key in offer.ids if key in self.contents.sizes or key in lent}
            )

    def _verdict(self, judgement: Judgement) -> Verdict:
        verdict, local = super()._verdict(judgement), judgement.local
        if local is None:
            return verdict
        route = self.pool.route(local.request)
        lacking = {key: id for key, id in local.ids.items() if key in route.sources}
        copied = [self.promised[id] for id in verdict.loads if id in self.promised]
        peers = ", ".join(
            sorted({s.peer for s in (*copied, *map(route.sources.__getitem__, lacking))})
        )
        if not peers:
            return verdict
        what = "sky cells" if judgement.cells else "columns"
        rest = "; the site sends the rest" if verdict.remainder is not None else ""
        if not lacking:
            verdict.decision, verdict.reason = "peer", f"{what} are copied from {peers}{rest}"
            return verdict
        reason = (
            f"{peers} has its {what}" if route.answered else f"{what} are borrowed from {peers}"
        )
        return PeerVerdict(
            "peer",
            reason + rest,
            verdict.loads,
            verdict.evictions,
            tuple(id for key, id in local.ids.items() if key not in lacking),
            verdict.reads,
            verdict.remainder,
            judgement,
            lacking,
            route,
        )

    def _carry_out(self) -> tuple[dict[ObjectId, int], tuple[ObjectId, ...]]:
        evicted, self.pool.evicted = self.pool.evicted, {}
        if evicted:
            self._evicting({self.inventory.ids[key]: worth for key, worth in evicted.items()})
        return super()._carry_out()

    def _id(self, key: str) -> ObjectId:
        return self.sought.get(key) or super()._id(key)
