"""Loading and evicting on an operator's command."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from federation.catalogue import Column, Table
from federation.errors import CacheError, InputError
from federation.io_context import Cancellation, IOContext
from mediator.cache.cache import Cache
from mediator.cache.freshness import Freshness
from mediator.cache.loader import Loader
from mediator.ledger import Cost, Entry, Ledger
from mediator.objects import ALL_COLUMNS, Extent, ObjectId
from mediator.sites.statistics import StatisticsCache


@dataclass(slots=True)
class ManualControl:
    cache: Cache
    loader: Loader
    site_stats: StatisticsCache
    freshness: Freshness
    ledger: Ledger

    def load(
        self, table: Table, names: Sequence[str] | None, cancellation: Cancellation
    ) -> dict[str, Any]:
        """Of a whole table, columns that cannot be cached are left out and named."""
        columns, io = _columns(table, names), IOContext(cancellation)
        try:
            self.freshness.check(table.site, io)
            rows = self.site_stats.learn(table, columns, io).rows or 0
        finally:
            if io.bytes:
                self.ledger.book(Entry(0, table.site, "probe", Cost(fetch_bytes=io.bytes)))
        ids = {column: ObjectId(Extent(table.id), column.name) for column in columns}
        sizes = {id: self.site_stats.stored_bytes(table, c, rows) for c, id in ids.items()}
        ordered, awaited = self.cache.hold(table, sizes)
        for load in ordered:
            self.loader.run(load)
        for load in awaited:
            load.wait(Cancellation())
            if load.error is not None:
                raise load.error
        self.cache.sweep()
        found = {
            c.name: stored for c, id in ids.items() if (stored := self.cache.store.complete(id))
        }
        lacking = [column for column in columns if column.name not in found]
        skipped = {
            c.name: self.cache.obstacle([(table, (c,))]) or "it was evicted" for c in lacking
        }
        if skipped and (names is not None or not found):
            name, why = next(iter(skipped.items()))
            raise CacheError(f"{table.id}.{name} cannot be cached: {why}")
        return {
            "table": str(table.id),
            "columns": list(found),
            "skipped": skipped,
            "rows": sum(next(iter(found.values())).counts),
            "bytes": sum(stored.size for stored in found.values()),
            "fetch_bytes": io.bytes + sum(load.fetch_bytes for load in ordered),
        }

    def evict(self, table: Table, names: Sequence[str] | None) -> list[ObjectId]:
        """Naming a column evicts it from every cell, and the whole table if that is one object."""
        # A derived column is in no catalogue, so it is known only by being cached.
        cached = {s.id.column for s in self.cache.store.objects() if s.id.extent.table == table.id}
        others = [name for name in names or () if name not in cached]
        wanted = {*(names or ()), *(table.find_column(name).name for name in others)}

        def is_meant(id: ObjectId) -> bool:
            named = (
                names is None or id.column in wanted or (id.column == ALL_COLUMNS and bool(names))
            )
            return named and id.extent.table == table.id

        return self.cache.drop(is_meant)


def _columns(table: Table, names: Sequence[str] | None) -> list[Column]:
    if names is not None and not names:
        raise InputError("name at least one column, or leave `columns` out for all of them")
    return list(table.columns if names is None else dict.fromkeys(map(table.find_column, names)))
