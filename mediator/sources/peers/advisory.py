"""The peers' part in decisions: what they hold counts, where using it pays."""

from __future__ import annotations

from collections.abc import Callable, Container, Mapping, Sequence, Set

from federation.catalogue import Catalogue
from federation.sql.tree import Query
from mediator.cache.advice.advice import Advice
from mediator.cache.advice.adviser import Adviser
from mediator.cache.advice.bundles import Bundle
from mediator.cache.regions.cells import FINEST, ancestor
from mediator.decisions import Decision
from mediator.objects import ALL_COLUMNS, Cell, ObjectId
from mediator.policies.protocol import Need
from mediator.sources.peers.access_paths import NO_PATH, Replica
from mediator.sources.peers.pool import PooledPolicy

#: A peer may have judged the sky's density otherwise, so larger cells are asked for too.
_LEVELS_ABOVE = 2


class PeerAdvisory:
    """Brings the findings of a search among the peers into an adviser's decisions."""

    def __init__(
        self, adviser: Adviser, keeps: bool, evicting: Callable[[Mapping[ObjectId, float]], None]
    ) -> None:
        """`evicting` is told the worth of a byte of each victim, while it is still in the store."""
        self.inventory = adviser.inventory
        self.policy = PooledPolicy(adviser.policy, adviser.contents, keeps=keeps)
        self.policy.locked = adviser.is_locked
        #: The objects that the findings are about, and how the latest advice reaches them.
        self.sought: Mapping[str, ObjectId] = {}
        self.path = NO_PATH
        #: The lender of each load that must not go to the site, until the load begins.
        self.promised: dict[ObjectId, Replica] = {}
        self._adviser = adviser
        self._evicting = evicting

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

    def readable(self, bundle: Bundle) -> Set[str]:
        cached, lent = self.policy.contents.sizes, self.policy.route(bundle.request).sources
        return (
            {key for key in bundle.ids if key in cached or key in lent} if lent else cached.keys()
        )

    def _served(self, bundle: Bundle, most: float) -> bool:
        """Whether peers have all of it that is not here, at less than this cost."""
        route, missing = self.policy.route(bundle.request), self.policy.contents.missing
        return route.cost < most and len(route.sources) == len(missing(bundle.request))

    def wants(self, query: Query, estimate: float) -> tuple[dict[str, ObjectId], list[Need]]:
        """What to ask peers for, by key, and the whole columns that a bypass would pay toward.

        Nothing if this cache can serve the sub-query.
        """
        choices = self._adviser.choices(query, estimate)
        if not choices or any(self.policy.contents.has(bundle.request) for bundle in choices):
            return {}, []
        wanted = {key: id for bundle in choices for key, id in bundle.ids.items()}
        for extent, column in list(wanted.values()):
            if (cell := extent.cell) is not None:
                for above in range(max(0, cell.level - _LEVELS_ABOVE), cell.level):
                    id = ObjectId(extent._replace(cell=Cell(*ancestor(cell, above))), column)
                    wanted[self.inventory.key(id)] = id
        return wanted, self.policy.contents.missing(choices[0].request)

    def amend(self, advice: Advice, *, firm: bool) -> None:
        if firm:
            self._carry_out(advice)
        if not self.policy.findings.sources:
            return
        if advice.decision is not Decision.CACHE:
            advice.settle(self.readable(advice.cells or advice.bundles.whole))
        if (local := advice.local) is None:
            return
        path = self.path = self.policy.route(local.request)
        lacking = {key: id for key, id in local.ids.items() if key in path.sources}
        copied = [self.promised[id] for id in advice.loads if id in self.promised]
        lenders = (*copied, *map(path.sources.__getitem__, lacking))
        if peers := ", ".join(sorted({each.peer for each in lenders})):
            what = "sky cells" if advice.cells else "columns"
            reason = f"{what} are {'borrowed' if lacking else 'copied'} from {peers}"
            if lacking and path.answered:
                reason = f"{peers} has its {what}"
            advice.borrowed = lacking
            advice.reason = reason + "; the site sends the rest" * advice.is_partial

    def _carry_out(self, advice: Advice) -> None:
        pool = self.policy
        for id in advice.loads:
            key = self.inventory.key(id)
            if key in pool.from_peers and (lender := pool.findings.lender(key)):
                self.promised[id] = lender
            pool.from_peers.discard(key)
        worths, pool.evicted = pool.evicted, {}
        victims = {id: self.inventory.key(id) for id in advice.evictions}
        if given := {id: worths[key] for id, key in victims.items() if key in worths}:
            self._evicting(given)

    def can_keep(self, id: ObjectId, catalogue: Catalogue) -> bool:
        """Whether an object that a peer has named is one that this mediator could have loaded."""
        (table_id, cell, anchor), column = id
        table = catalogue.tables.get(table_id)
        if table is None or not self._adviser.is_useful(id):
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
    ) -> tuple[float, dict[ObjectId, int], tuple[ObjectId, ...]]:
        """The gain in keeping a peer's objects; and if the bid is firm, its loads and evictions."""
        order = self._adviser.order(lambda: self.policy.bid(needs, firm=firm), ids, locked)
        self.policy.from_peers.clear()
        return order
