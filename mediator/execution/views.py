"""Whether a plain view is cached as itself, or read from its table's columns.

A table's columns serve all its views, but hold rows that one view may never need. So the table is
read where what the cache lacks of it costs at most twice what it lacks of the view, unless
only the view would fit.
"""

from __future__ import annotations

from collections.abc import Container, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass

from federation.catalogue import Column, Table
from federation.errors import SiteError
from federation.io_context import IOContext
from federation.sql.tree import Query
from federation.sql.walk import wants_no_rows
from mediator.cache.cache import Cache
from mediator.objects import ALL_COLUMNS, Extent, ObjectId
from mediator.planner import open_views
from mediator.sites.registry import SiteRegistry
from mediator.sites.statistics import StatisticsCache
from mediator.yields.shares import Scanned, columns_of, narrowest

_DEARER = 2


@dataclass(slots=True)
class Views:
    """Rewrites a scan of a plain view as a filtered scan of its table, where that pays."""

    registry: SiteRegistry
    site_stats: StatisticsCache
    cache: Cache

    def opened(self, query: Query, scans: Iterable[Scanned], io: IOContext) -> Query:
        site = next((table.site for table, _ in scans if table.selection), None)
        if site is None or not self._knows_definitions(site):
            return query
        probe = None if wants_no_rows(query) else io
        bases = {}
        for alias, (view, columns) in columns_of(query).items():
            base = self.registry.catalogue.base_of(view, columns)
            if base is not None and self._is_better(base, view, columns, probe):
                bases[alias] = base
        return open_views(query, bases)

    def _knows_definitions(self, site: str) -> bool:
        """A `ttl` renews a site's rows, and not its catalogue."""
        return self.registry.sites[site].settings.ttl is None and site not in self.registry.outdated

    def _is_better(
        self, base: Table, view: Table, columns: Sequence[Column], io: IOContext | None
    ) -> bool:
        assert view.selection is not None
        names = {column.name for column in columns} | {test[0] for test in view.selection.tests}
        needed = [base.column(name) for name in sorted(names)]
        if self.cache.obstacle([(base, tuple(needed))]):
            return False
        if not (own := self._lacking(view, columns)):
            return False
        if io is not None:
            with suppress(SiteError):
                self.site_stats.learn(base, [c for c in needed if not c.type.fixed_width], io)
        if self._pays(base, needed, view, columns, own, ()):
            return True
        if self.cache.remote is None or io is None:
            return False
        named = ((base, needed), (view, columns))
        ids = [ObjectId(Extent(t.id), c.name) for t, some in named for c in some or [narrowest(t)]]
        near = self.cache.remote.holds(ids, io)
        own = self._lacking(view, columns, near)
        return bool(own) and self._pays(base, needed, view, columns, own, near)

    def _pays(
        self,
        base: Table,
        needed: Sequence[Column],
        view: Table,
        columns: Sequence[Column],
        own: float,
        near: Container[ObjectId],
    ) -> bool:
        if not (shared := self._lacking(base, needed, near)):
            return True
        rows, all_rows = (self.site_stats.statistics(table).rows for table in (view, base))
        if not rows or not all_rows or all_rows * shared > _DEARER * rows * own:
            return False
        here = [column for column in needed if ObjectId(Extent(base.id), column.name) not in near]
        return self._fits(base, here, all_rows) or not self._fits(view, columns, rows)

    def _fits(self, table: Table, columns: Sequence[Column], rows: int) -> bool:
        columns = columns or [narrowest(table)]
        size = sum(self.site_stats.stored_bytes(table, column, rows) for column in columns)
        return size <= self.cache.store.capacity

    def _lacking(
        self, table: Table, columns: Sequence[Column], near: Container[ObjectId] = ()
    ) -> float:
        """The bytes of a row that are neither cached nor on their way."""

        def has(name: str) -> bool:
            id = ObjectId(Extent(table.id), name)
            return id in near or id in self.cache or self.cache.store.complete(id) is not None

        lacking = [column for column in columns or [narrowest(table)] if not has(column.name)]
        return 0 if has(ALL_COLUMNS) else sum(column.width for column in lacking)
