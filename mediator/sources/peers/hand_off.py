"""Voluntary caching: what the policy evicts is offered to the neighbours, and theirs taken in."""

from __future__ import annotations

import threading
import time
from collections.abc import Mapping
from contextlib import suppress
from typing import NamedTuple

import pyarrow as pa

from federation.io_context import IOContext
from mediator.cache.loader import Loader
from mediator.objects import Extent, ObjectId
from mediator.sources.peers.access_paths import Replica
from mediator.sources.peers.messages import Bid, Gift, Holding
from mediator.sources.peers.transport import PeerTransport
from mediator.store.chunks import DamagedChunkError
from mediator.store.manifest import Stored

#: Seconds for which a volunteer may come for what it was given.
_KEPT = 30.0


class _Parcel(NamedTuple):
    size: int
    made: float
    release: str
    until: float
    columns: dict[str, pa.ChunkedArray]


class EvictionHandOff:
    def __init__(self, transport: PeerTransport, loader: Loader, memory: float) -> None:
        """Evicted objects wait in up to `memory` bytes, so that their room is free at once."""
        self._transport = transport
        self._own_cache = transport.own_cache
        self._store = transport.own_cache.cache.store
        self._loader = loader
        self._memory = memory
        self._evicted: list[tuple[Stored, float]] = []
        self._parcels: dict[ObjectId, _Parcel] = {}
        self._giving = threading.Lock()

    def evicting(self, worths: Mapping[ObjectId, float]) -> None:
        """Within the cache's transaction: keep their chunks until `give` has read them."""
        if not (self._transport.node.settings.voluntary and self._transport.node.url):
            return
        room = self._memory - sum(parcel.size for parcel in self._parcels.values())
        room -= sum(stored.size for stored, _ in self._evicted)
        for id, worth in worths.items():
            stored = self._store.complete(id)
            if stored and stored.size <= room and self._own_cache.lines_up(id.extent.table):
                self._evicted += [(each, worth) for each in (self._store.use([id]) or {}).values()]
                room -= stored.size

    def give(self, io: IOContext) -> None:
        with self._giving:
            for holdings, worth in self._wrap().values():
                gift = self._transport.node.give(list(holdings.values()), worth)
                if self._transport.converse(gift, self._transport.own_context(io)) is None:
                    with self._transport.transaction():
                        for id in holdings:
                            self._parcels.pop(id, None)

    def waiting(self, ids: Mapping[str, ObjectId], oldest: float) -> pa.Table | None:
        """These columns of these objects, if all wait for their volunteer."""
        columns = {}
        for name, id in ids.items():
            parcel = self._parcels.get(id)
            if parcel is None or name not in parcel.columns:
                return None
            if parcel.release != self._own_cache.registry.release(id.extent):
                return None
            if parcel.made < max(oldest, self._own_cache.oldest(id.extent.table.site)):
                return None
            columns[name] = parcel.columns[name]
        return pa.table(columns)

    def forget(self) -> None:
        """A site has changed."""
        with self._transport.transaction():
            self._store.release(stored for stored, _ in self._evicted)
            self._parcels, self._evicted = {}, []

    def consider(self, gift: Gift) -> Bid:
        own_cache, node = self._own_cache, self._transport.node
        with self._transport.transaction():
            advisory, ids, holdings = own_cache.advisory, {}, {}
            for holding in gift.holdings:
                id = own_cache.names.id(holding.name)
                if id is None or not advisory.can_keep(id, own_cache.registry.catalogue):
                    continue
                table = id.extent.table
                if own_cache.lines_up(table) and holding.made >= own_cache.oldest(table.site):
                    ids[advisory.inventory.key(id)], holdings[id] = id, holding
            needs = [need for need in node.gifts(gift) if need.key in ids]
            gain, sizes, evictions = advisory.bid(needs, ids, own_cache.cache, firm=gift.firm)
            advisory.promised.update(
                (id, Replica(gift.sender, 0.0, 1, holdings[id])) for id in sizes
            )
            loads = own_cache.cache.carry_out(sizes, evictions)
        self._loader.start(loads)
        return Bid(gain)

    def _wrap(self) -> dict[Extent, tuple[dict[ObjectId, Holding], float]]:
        with self._transport.transaction():
            evicted, self._evicted, now = self._evicted, [], time.monotonic()
            self._parcels = {id: each for id, each in self._parcels.items() if each.until > now}
        bundles: dict[Extent, tuple[dict[ObjectId, Holding], float]] = {}
        try:
            for stored, worth in evicted:
                with suppress(DamagedChunkError):
                    if (holding := self._parcel(stored, now + _KEPT)) is not None:
                        bundles.setdefault(stored.id.extent, ({}, worth))[0][stored.id] = holding
        finally:
            self._store.release(stored for stored, _ in evicted)
        return bundles

    def _parcel(self, stored: Stored, until: float) -> Holding | None:
        id, layout = stored.id, stored.layout
        columns = {
            name: pa.chunked_array([self._store.read(chunk, keep=False) for chunk in chunks])
            for name, chunks in stored.columns.items()
        }
        with self._transport.transaction():
            name = self._own_cache.name(self._own_cache.advisory.inventory.key(id))
            if name is None or layout.release != self._own_cache.registry.release(id.extent):
                return None
            self._parcels[id] = _Parcel(stored.size, layout.made, layout.release, until, columns)
        return Holding(name, stored.size, made=layout.made)
