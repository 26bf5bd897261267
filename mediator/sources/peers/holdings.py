"""The cache as peers see it. Call it within the cache's `transaction`."""

from __future__ import annotations

import time
from collections.abc import Sequence

from federation.catalogue import TableId
from mediator.cache.cache import Cache
from mediator.objects import Extent, ObjectId
from mediator.sites.registry import SiteRegistry
from mediator.sources.peers.advisory import PeerAdvisory
from mediator.sources.peers.messages import Holding, State
from mediator.sources.peers.names import Names
from mediator.sources.peers.pool import PooledPolicy

_STATE_VERSION = 1


class CacheHoldings:
    """Describes the cached objects to peers, under names that they share."""

    #: Replaced along with the cache's adviser.
    advisory: PeerAdvisory

    def __init__(self, cache: Cache, registry: SiteRegistry, growing: Sequence[str]) -> None:
        self.cache = cache
        self.registry = registry
        extents = {stored.id.extent for stored in cache.store.objects()}
        self.names = Names(registry, ((e.table, e.anchor) for e in extents if e.anchor), growing)
        #: How far each load has come, once it has begun.
        self.states: dict[ObjectId, State] = {}
        saved = cache.store.file.recall("peers") or {}
        saved = saved if saved.get("version") == _STATE_VERSION else {}
        #: When each site was last said to have changed.
        self._notices: dict[str, float] = saved.get("notices", {})
        self._unordered = {TableId(*each) for each in saved.get("unordered", ())}
        self._saved = self._state()

    @property
    def pool(self) -> PooledPolicy:
        return self.advisory.policy

    def name(self, key: str) -> str | None:
        return self.names.of_key(key)

    def key(self, name: str) -> str | None:
        id = self.names.id(name)
        return id and self.advisory.inventory.key(id)

    def holding(self, key: str, name: str) -> Holding | None:
        id, size = self.advisory.inventory.ids[key], self.pool.contents.sizes[key]
        lendable, copy = self.lines_up(id.extent.table), key in self.pool.copies
        if (stored := self.cache.store.complete(id)) is not None:
            if stored.layout.release != self.registry.release(id.extent):
                return None
            return Holding(name, stored.size, State.HELD, stored.layout.made, lendable, copy, True)
        if id == results_of(id.extent.table):
            return Holding(name, size, State.HELD, time.time(), lendable=False)
        state = self.states.get(id, State.ORDERED)
        return Holding(name, size, state, time.time(), lendable, copy, True)

    def lines_up(self, id: TableId) -> bool:
        """Whether a table's columns line up, wherever and whenever each was loaded."""
        table = self.registry.catalogue.tables.get(id)
        if table is None or id in self.cache.unordered or id in self._unordered:
            return False
        site = self.registry.sites[id.site].settings
        # A row's hidden address orders its loads, and may differ between copies of a database.
        return table.ordered and site.ttl is None and not (table.locator and site.identity)

    def oldest(self, site: str) -> float:
        """Rows that left the site before this time are of no use here."""
        ttl = self.registry.sites[site].settings.ttl
        return max(self._notices.get(site, 0.0), 0 if ttl is None else time.time() - ttl)

    def notice(self, site: str) -> None:
        self._notices[site] = time.time()

    def unsaved(self) -> dict[str, object] | None:
        """What must outlive a restart, if it has changed since this was last asked."""
        self._unordered |= self.cache.unordered
        state, saved = self._state(), self._saved
        self._saved = state
        return state if state != saved else None

    def _state(self) -> dict[str, object]:
        unordered = sorted(self._unordered)
        return {"version": _STATE_VERSION, "notices": dict(self._notices), "unordered": unordered}


def results_of(table: TableId) -> ObjectId:
    """The object that stands for all the aggregate fragments that were computed from a table."""
    return ObjectId(Extent(table), "")
