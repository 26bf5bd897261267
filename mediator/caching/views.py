"""Whether a plain view is cached as itself, or read from its table's columns.

A table's columns serve all its views, but hold rows that one view may never need. So the table is
read where what the cache lacks of it costs at most twice what it lacks of the view.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass

from federation.catalogue import Column, Table
from federation.errors import SiteError
from federation.sql.tree import Query
from federation.trips import Trip
from mediator.caching.cache import Cache
from mediator.members.knowledge import Knowledge
from mediator.members.members import Members
from mediator.objects import ALL_COLUMNS, Extent, ObjectId
from mediator.planner import open_views
from mediator.yields.shares import Scanned, columns_of, narrowest

_DEARER = 2


@dataclass(slots=True)
class Views:
    members: Members
    knowledge: Knowledge
    cache: Cache

    def opened(self, query: Query, scans: Iterable[Scanned], trip: Trip) -> Query:
        if not any(table.selection for table, _ in scans):
            return query
        bases = {}
        for alias, (view, columns) in columns_of(query).items():
            base = self.members.catalogue.base_of(view, columns)
            if base is not None and self._is_better(base, view, columns, trip):
                bases[alias] = base
        return open_views(query, bases)

    def _is_better(self, base: Table, view: Table, columns: Sequence[Column], trip: Trip) -> bool:
        assert view.selection is not None
        names = {column.name for column in columns} | {test[0] for test in view.selection.tests}
        needed = [base.column(name) for name in sorted(names)]
        if self.cache.obstacle([(base, tuple(needed))]):
            return False
        if not (own := self._lacking(view, columns)):
            return False
        with suppress(SiteError):
            self.knowledge.learn(base, [c for c in needed if not c.type.fixed_width], trip)
        if not (shared := self._lacking(base, needed)):
            return True
        rows, all_rows = (self.knowledge.statistics(table).rows for table in (view, base))
        return bool(rows and all_rows and all_rows * shared <= _DEARER * rows * own)

    def _lacking(self, table: Table, columns: Sequence[Column]) -> float:
        """The bytes of a row that are neither cached nor on their way."""

        def has(name: str) -> bool:
            id = ObjectId(Extent(table.id), name)
            return id in self.cache or self.cache.store.complete(id) is not None

        lacking = [column for column in columns or [narrowest(table)] if not has(column.name)]
        return 0 if has(ALL_COLUMNS) else sum(column.width for column in lacking)
