"""The open sites and their catalogue. A site that is down keeps the catalogue it last had."""

from __future__ import annotations

import logging
import re
import threading
from collections import Counter
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from sqlite3 import Error as SQLiteError

from federation.catalogue import Catalogue, TableId
from federation.declarations import declared
from federation.errors import SiteError
from federation.settings import Settings
from federation.sites import open_site
from federation.sites.protocol import Reflection
from federation.trips import Cancellation, Trip
from mediator.members.snapshots import digest, fingerprint, reflection_from, reflection_json
from mediator.objects import Extent
from mediator.store.file import CacheFile

log = logging.getLogger(__name__)

_PASSWORD = re.compile(r"(?<=://)([^:/@]*):[^/]*@|password=[^&]*")


class Members:
    def __init__(self, settings: Settings, file: CacheFile) -> None:
        self.sites = {name: open_site(site) for name, site in settings.sites.items()}
        #: Why each site that could not be reflected since the start could not.
        self.down: dict[str, SiteError] = {}
        self.versions: dict[str, str] = {}
        self._file = file
        self._reflections: dict[str, Reflection] = {}
        self._fingerprints: dict[TableId, str] = {}
        self._unbooked: Counter[str] = Counter()
        self._lock = threading.Lock()
        try:
            for name in self.sites:
                self._recall(name)
            self.reflect(self.sites)
        except BaseException:
            self.close()
            raise

    def reflect(self, names: Iterable[str]) -> None:
        """Ask these sites what they hold, and make a new `catalogue`."""
        with ThreadPoolExecutor(8) as pool:
            list(pool.map(self._reflect, names))
        parts = [
            declared(self._reflections[n], s.settings)
            for n, s in self.sites.items()
            if n in self._reflections
        ]
        tables = [table for part in parts for table in part.tables]
        kinds = {name: site.kind for name, site in self.sites.items()}
        self._fingerprints = {table.id: fingerprint(table) for table in tables}
        self.catalogue = Catalogue(tables, kinds, (f for part in parts for f in part.functions))

    def is_known(self, name: str) -> bool:
        return name in self._reflections

    def release(self, extent: Extent) -> str | None:
        """What the extent's rows depend on, as one word; None if its table is gone."""
        site = extent.table.site
        ids = [extent.table, *([TableId(site, extent.anchor.table)] if extent.anchor else [])]
        prints = [self._fingerprints.get(id) for id in ids]
        if None in prints:
            return None
        return digest([self._address(site), self.versions.get(site), prints])

    def set_version(self, name: str, version: str) -> None:
        self.versions[name] = version
        self._save(name)

    @contextmanager
    def errand(self, name: str, cancellation: Cancellation | None = None) -> Iterator[Trip]:
        """A trip that no query is to pay for. Its bytes are booked with the site's next entry."""
        trip = Trip(cancellation or Cancellation())
        try:
            yield trip
        finally:
            with self._lock:
                self._unbooked[name] += trip.bytes

    def take_unbooked(self, name: str) -> int:
        with self._lock:
            return self._unbooked.pop(name, 0)

    def close(self) -> None:
        for site in self.sites.values():
            site.close()

    def _reflect(self, name: str) -> None:
        site = self.sites[name]
        try:
            with self.errand(name) as trip:
                if site.settings.version_query:
                    self.versions[name] = site.version(trip)
                self._reflections[name] = site.reflect(trip)
        except SiteError as error:
            if name not in self.down:
                log.warning("%s", error.message)
            self.down[name] = error
        else:
            self.down.pop(name, None)
            self._save(name)

    def _address(self, name: str) -> str:
        """A new password is no new site."""
        return digest(_PASSWORD.sub(r"\1", self.sites[name].settings.url))

    def _save(self, name: str) -> None:
        saved = {"address": self._address(name), "version": self.versions.get(name)}
        # It is only for a start while the site is down, so a full disk need not stop anything.
        with suppress(SQLiteError):
            self._file.remember(f"site {name}", saved | reflection_json(self._reflections[name]))

    def _recall(self, name: str) -> None:
        saved = self._file.recall(f"site {name}")
        if saved is not None and saved["address"] == self._address(name):
            self._reflections[name] = reflection_from(saved)
            if saved["version"] is not None and self.sites[name].settings.version_query:
                self.versions[name] = saved["version"]
