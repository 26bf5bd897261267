"""Noticing that a site has changed, and dropping what that affects.

A site is an immutable release unless its settings give a `ttl` or a `version_query`. Whatever the
settings, a changed URL or schema is noticed at the start, and a notice is acted on at once. A
database's schema is also checked when a name is not found, and at each load if it may change.
"""

from __future__ import annotations

import logging
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Iterable

from federation.catalogue import Catalogue, Column, Table, TableId
from federation.errors import SiteError
from federation.io_context import Cancellation, IOContext
from federation.kinds import KINDS
from mediator.cache.cache import Cache
from mediator.housekeeping import StalledError, holding
from mediator.objects import Extent, ObjectId
from mediator.sites.registry import SiteChange, SiteRegistry
from mediator.sites.statistics import StatisticsCache

log = logging.getLogger(__name__)

#: Seconds before a site that did not answer is asked again unbidden.
_RETRY = 5.0


class Freshness:
    """Checks each site's `ttl` and version, and drops from the cache what is out of date."""

    def __init__(
        self,
        registry: SiteRegistry,
        site_stats: StatisticsCache,
        cache: Cache,
        changed: Callable[[], None],
    ) -> None:
        """`changed` is called when a site's data or catalogue may have changed."""
        self._registry = registry
        self._site_stats = site_stats
        self._cache = cache
        self._changed = changed
        self._next_asking: dict[str, float] = {}
        #: Sites that hung when asked for their version. No query waits for them to be asked again.
        self._silent: set[str] = set()
        self._learnt_at = defaultdict(time.time, dict.fromkeys(registry.sites, time.time()))
        #: When each site was last asked what it holds, and the lock that is held meanwhile.
        self._asked_at = defaultdict[str, float](float)
        self._turns = defaultdict[str, threading.Lock](threading.Lock)
        #: Never held during a request to a site, so that a site that hangs holds up no other.
        self._lock = threading.Lock()

    def check(self, name: str, io: IOContext) -> bool:
        """Before a sub-query: make sure that what is cached of its site may be served.

        Returns whether the schema has turned out to have changed, so that plans are out of date.
        """
        settings, before = self._registry.sites[name].settings, self._registry.catalogue
        if settings.ttl is not None:
            oldest = time.time() - settings.ttl
            self._cache.expire(name, oldest)
            if self._learnt_at[name] < oldest:
                self._learnt_at[name] = time.time()
                self._site_stats.forget(lambda id: id.site == name, name)
                self.check_schema(name, io)
        if settings.version_query and name not in self._silent:
            self._ask_version(name, io)
        after = self._registry.catalogue
        return after is not before and _columns(after, name) != _columns(before, name)

    def check_schema(self, name: str, io: IOContext) -> bool:
        """Reflect a database again if its schema has changed, and say whether it had."""
        registry = self._registry
        if KINDS[registry.sites[name].kind].is_archive or name in {*registry.down, *self._silent}:
            return False
        try:
            with registry.briefly(name, io) as probe:
                changed = registry.sites[name].has_changed(probe)
        except SiteError:
            return False
        if changed:
            log.info("site %s has a new schema", name)
            self._reflect(name, Cancellation())
        return changed

    def check_schemas(self, names: Iterable[str], cancellation: Cancellation) -> bool:
        """The same for several, where no sub-query pays for the asking."""
        changed = False
        for name in list(names):
            with self._registry.background(name, cancellation) as io:
                changed |= self.check_schema(name, io)
        return changed

    def stands(self, name: str, made: float, since: float) -> bool:
        """Whether `check` would leave alone an answer given at `since`, of rows `made` then."""
        settings, learnt = self._registry.sites[name].settings, self._learnt_at[name]
        ttl = settings.ttl
        if ttl is not None and (learnt > since or min(made, learnt) < time.time() - ttl):
            return False
        return not settings.version_query or time.monotonic() < self._next_asking.get(name, 0)

    def _ask_version(self, name: str, io: IOContext) -> None:
        if time.monotonic() < self._next_asking.get(name, 0):
            return
        try:
            with self._registry.briefly(name, io) as probe:
                version = self._registry.sites[name].version(probe)
        except SiteError as error:
            if isinstance(error, StalledError):
                self._silent.add(name)
            self._next_asking[name] = time.monotonic() + _RETRY
            log.warning("%s; what is cached of it is served as it is", error.message)
        else:
            self._take_version(name, version)

    def confirm(self, name: str, io: IOContext) -> None:
        """At the end of a load: ask the site for its version, if it has one, and its schema."""
        site = self._registry.sites[name]
        if site.settings.version_query:
            self._take_version(name, site.version(io))
        self.check_schema(name, io)

    def _take_version(self, name: str, version: str) -> None:
        interval = self._registry.sites[name].settings.version_interval
        self._next_asking[name] = time.monotonic() + interval
        # Under the lock, so that none finds the version unchanged before the cache is emptied.
        with self._lock:
            changed = version != self._registry.versions.get(name)
            if changed:
                log.info("site %s has a new version", name)
                self._registry.set_version(name, version)
                self._drop(name, None)
            self._silent.discard(name)
        if changed:
            # Not under the caller's cancellation: a load that finds the change is stopped by it.
            self._reflect(name, Cancellation())

    def invalidate(self, name: str, table: Table | None = None) -> list[ObjectId]:
        """Drop what is cached or loading of a site, or of a table and all the views beside it."""
        with self._lock:
            dropped = self._drop(name, table)
        self._reflect(name, Cancellation())
        return dropped

    def adopt(self, change: SiteChange) -> None:
        """Go on with the sites of a reload. What is cached of one that has moved is dropped."""
        registry = self._registry
        with self._lock:
            before = {id: registry.release(Extent(id)) for id in registry.catalogue.tables}
            # A site may have kept answers and no table whose columns have been read.
            sites = {name: registry.site_release(name) for name in registry.sites}
            registry.reconfigure(change)
            after = {id: registry.release(Extent(id)) for id in registry.catalogue.tables}
            self._silent &= registry.sites.keys() - change.adapters.keys()
            for name in {id.site for id in before | after if before.get(id) != after.get(id)}:
                self._site_stats.forget(lambda id: before.get(id) != after.get(id), name)
            if after != before or sites != {n: registry.site_release(n) for n in registry.sites}:
                self._cache.follow_catalogue()
            self._changed()

    def revisit(self) -> None:
        """Ask again the sites that were down or silent when they were last asked."""
        for name in list(self._silent):
            with self._registry.background(name) as io:
                self._ask_version(name, io)
        for name in list(self._registry.down):
            if time.monotonic() >= self._next_asking.get(f"{name} down", 0):
                self._reflect(name, Cancellation())

    def look_for(self, names: Iterable[str], cancellation: Cancellation) -> None:
        """Reflect these sites now, for a query that may need them."""
        for name in names:
            self._reflect(name, cancellation)

    def _drop(self, name: str, table: Table | None) -> list[ObjectId]:
        tables = self._registry.catalogue.tables

        # A plain view may be read from its table's columns.
        base = table.selection.table if table and table.selection else None
        # A table shows the rows of its descendants, and a change to it may be one to them.
        family = {table.id.name, *table.descendants} if table else set()

        def is_affected(id: TableId) -> bool:
            kin = id in tables and not family.isdisjoint(tables[id].descendants)
            named = table is None or id.name in (*family, base) or kin
            reads_it = named or id not in tables or tables[id].view
            return id.site == name and reads_it

        def holds_it(id: ObjectId) -> bool:
            anchor = id.extent.anchor
            by_anchor = anchor is not None and is_affected(
                TableId(id.extent.table.site, anchor.table)
            )
            return by_anchor or is_affected(id.extent.table)

        dropped = self._cache.drop(holds_it)
        self._site_stats.forget(is_affected, name)
        self._cache.forgive(is_affected)
        return dropped

    def _reflect(self, name: str, cancellation: Cancellation) -> None:
        registry, arrived = self._registry, time.monotonic()
        with holding(self._turns[name], cancellation):
            if self._asked_at[name] > arrived:
                return
            asked = time.monotonic()
            answer = registry.ask(name, cancellation)
            self._asked_at[name] = asked
            self._next_asking[f"{name} down"] = time.monotonic() + _RETRY
            with self._lock:
                before = {id: registry.release(Extent(id)) for id in registry.catalogue.tables}
                registry.adopt({name: answer})
                after = {id: registry.release(Extent(id)) for id in registry.catalogue.tables}
                if after != before:
                    self._site_stats.forget(lambda id: before.get(id) != after.get(id), name)
                    self._cache.forgive(lambda id: before.get(id) != after.get(id))
                    self._cache.follow_catalogue()
                self._changed()


def _columns(catalogue: Catalogue, site: str) -> dict[TableId, tuple[Column, ...]]:
    """None of an archive, whose columns are read only when they are needed."""
    if site not in catalogue.kinds or KINDS[catalogue.kinds[site]].is_archive:
        return {}
    return {id: table.columns for id, table in catalogue.tables.items() if id.site == site}
