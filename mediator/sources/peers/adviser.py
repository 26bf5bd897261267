"""The adviser of a mediator that has peers: what they hold counts, where using it pays."""

from __future__ import annotations

from collections.abc import Callable, Container, Mapping, Sequence, Set
from dataclasses import dataclass, field

from federation.catalogue import Catalogue
from federation.settings import CacheSettings
from federation.sql.tree import Query
from mediator.cache.advice.adviser import PolicyAdviser
from mediator.cache.advice.bundles import Bundle
from mediator.cache.advice.inventory import Inventory
from mediator.cache.advice.verdicts import Judgement
from mediator.cache.regions.cells import FINEST, ancestor
from mediator.decisions import Facts, Verdict
from mediator.objects import ALL_COLUMNS, Cell, ObjectId
from mediator.policies.protocol import Need
from mediator.sources.peers.access_paths import NO_PATH, AccessPath, Replica
from mediator.sources.peers.pool import PooledPolicy

#: A peer may have judged the sky's density otherwise, so larger cells are asked for too.
_LEVELS_ABOVE = 2


@dataclass(slots=True)
class PeerVerdict(Verdict):
    """Its `objects` are those that it reads here."""

    #: The others, by key, and where each is.
    lacking: Mapping[str, ObjectId] = field(default_factory=dict)
    route: AccessPath = NO_PATH


@dataclass(slots=True)
class AtPeers:
    """The pool's present findings, as the adviser's `Elsewhere`."""

    policy: PooledPolicy
    inventory: Inventory
    #: The objects that the findings are about.
    sought: Mapping[str, ObjectId] = field(default_factory=dict)

    def cells(self, whole: Bundle, cover: Callable[[], Bundle | None]) -> Bundle | None:
        pool, own = self.policy, cover()
        findings = pool.findings
        if own is None or not findings.sources:
            return own
        route = pool.route(whole.request)
        if route.sources and not self._served(own, route.cost):
            return None
        if self._served(own, findings.cost):
            return own
        # For a moment the peers' cells stand in the inventory, so that the cover makes use of them.
        guests = [
            (self.inventory.layer(id.extent.table, id.extent.anchor), id.extent.cell, id.column)
            for key in findings.sources
            if key not in pool.contents.sizes and (id := self.sought[key]).extent.cell
        ]
        for layer, cell, column in guests:
            layer.add(cell, column)
        try:
            theirs = cover()
        finally:
            for layer, cell, column in guests:
                layer.remove(cell, column)
        return theirs if theirs is not None and self._served(theirs, findings.cost) else own

    def readable(self, offer: Bundle) -> Set[str]:
        cached, lent = self.policy.contents.sizes, self.policy.route(offer.request).sources
        return {key for key in offer.ids if key in cached or key in lent} if lent else cached.keys()

    def _served(self, offer: Bundle, most: float) -> bool:
        """Whether peers have all of it that is not here, at less than this cost."""
        route, missing = self.policy.route(offer.request), self.policy.contents.missing
        return route.cost < most and len(route.sources) == len(missing(offer.request))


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
        self.pool = PooledPolicy(self.policy, self.contents, keeps=settings.policy != "none")
        self.pool.locked = self.is_locked
        self.at_peers = AtPeers(self.pool, self.inventory)
        self.look_to(self.at_peers)
        #: The lender of each load that must not go to the site, until the load begins.
        self.promised: dict[ObjectId, Replica] = {}
        self._tables = catalogue.tables
        self._evicting = evicting

    def wants(self, query: Query, estimate: float) -> tuple[dict[str, ObjectId], list[Need]]:
        """What to ask peers for, by key, and the whole columns that a bypass would pay toward.

        Nothing if this cache can serve the sub-query.
        """
        choices = self.choices(query, estimate)
        if not choices or any(self.contents.has(offer.request) for offer in choices):
            return {}, []
        wanted = {key: id for offer in choices for key, id in offer.ids.items()}
        for extent, column in list(wanted.values()):
            if (cell := extent.cell) is not None:
                for above in range(max(0, cell.level - _LEVELS_ABOVE), cell.level):
                    id = ObjectId(extent._replace(cell=Cell(*ancestor(cell, above))), column)
                    wanted[self.inventory.key(id)] = id
        return wanted, self.contents.missing(choices[0].request)

    def decide(self, query: Query, estimate: float, locked: Container[ObjectId]) -> Verdict:
        verdict, pool = super().decide(query, estimate, locked), self.pool
        for id in verdict.loads:
            key = self.inventory.key(id)
            if key in pool.from_peers and (lender := pool.findings.lender(key)):
                self.promised[id] = lender
            pool.from_peers.discard(key)
        worths, pool.evicted = pool.evicted, {}
        victims = {id: self.inventory.key(id) for id in verdict.evictions}
        if given := {id: worths[key] for id, key in victims.items() if key in worths}:
            self._evicting(given)
        return self._with_peers(verdict)

    def preview(self, query: Query, estimate: float) -> Verdict:
        return self._with_peers(super().preview(query, estimate))

    def can_keep(self, id: ObjectId) -> bool:
        """Whether an object that a peer has named is one that this mediator could have loaded."""
        (table_id, cell, anchor), column = id
        table = self._tables.get(table_id)
        if table is None or not self.is_useful(id):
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
        gain, verdict = self.order(lambda: self.pool.bid(needs, firm=firm), ids, locked)
        self.pool.from_peers.clear()
        return gain, verdict

    def _with_peers(self, verdict: Verdict) -> Verdict:
        judgement: Judgement = verdict.memo
        if not self.pool.findings.sources:
            return verdict
        if judgement.decision != "cache":
            judgement.settle(self.at_peers.readable(judgement.cells or judgement.offers.whole))
        if (local := judgement.local) is None:
            return verdict
        verdict, route = judgement.verdict(""), self.pool.route(local.request)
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
