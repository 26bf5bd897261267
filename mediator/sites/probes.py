"""Asking a site that has been quiet whether it is there. Only a look at its state causes that."""

from __future__ import annotations

import threading
import time
from contextlib import suppress

from federation.errors import BypassYieldError
from federation.kinds import KINDS
from federation.sql import tree
from mediator.housekeeping import StalledError
from mediator.sites.registry import SiteRegistry

#: Seconds between probes of a database, and of an archive: when it is up, and when it is not.
_INTERVALS = {False: (30.0, 1.0), True: (600.0, 60.0)}
_ONE = (tree.Item("one", tree.number(1)),)


class SiteProber:
    def __init__(self, registry: SiteRegistry) -> None:
        self._registry = registry
        #: When each site's last probe ended; infinite while one runs.
        self._probed: dict[str, float] = {}
        self._lock = threading.Lock()

    def refresh(self) -> None:
        """Start the probes that are due. It does not wait for them."""
        now = time.time()
        for name, site in self._registry.sites.items():
            health = site.health
            calm = health.state == "up" and health.silence < health.patience / 3
            interval = _INTERVALS[KINDS[site.kind].is_archive][not calm]
            with self._lock:
                latest = max(health.last_reply or 0, self._probed.get(name, 0))
                # A site that has never described itself is asked for that in any case.
                if now - latest < interval or name in self._registry.down:
                    continue
                self._probed[name] = float("inf")
            threading.Thread(target=self._probe, args=[name], name="probe", daemon=True).start()

    def _probe(self, name: str) -> None:
        registry, site = self._registry, self._registry.sites[name]
        query = tree.Select(_ONE)
        tables = [table for id, table in registry.catalogue.tables.items() if id.site == name]
        # ADQL has no SELECT without a table.
        if KINDS[site.kind].is_archive and tables:
            plainest = min(tables, key=lambda table: table.view)
            query = tree.Select(_ONE, tree.Scan(plainest, "t"), limit=tree.number(1))
        try:
            with suppress(BypassYieldError), registry.background(name) as background:
                try:
                    with registry.briefly(name, background) as io:
                        list(site.run(query, io))
                except StalledError as error:
                    site.health.failed(error)
        finally:
            self._probed[name] = time.time()
