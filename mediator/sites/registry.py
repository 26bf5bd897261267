"""The open sites and their catalogue. A site that is down keeps the catalogue it last had."""

from __future__ import annotations

import logging
import re
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from federation.catalogue import ArchiveTerms, Catalogue, Listing, Table, TableId
from federation.declarations import declared, named_in_settings
from federation.errors import SettingsError, SiteError
from federation.io_context import Cancellation, IOContext
from federation.kinds import KINDS
from federation.settings import Settings, SiteSettings
from federation.sites import open_site
from federation.sites.archive_protocol import TapArchive, at_archive
from federation.sites.protocol import Reflection, Site
from mediator.housekeeping import Housekeeper
from mediator.objects import Extent
from mediator.sites.archives import ArchiveMetadata
from mediator.sites.snapshots import digest, fingerprint
from mediator.sites.stored_catalogues import StoredCatalogues, with_earlier_keys
from mediator.sites.text_comparisons import TextComparisons
from mediator.sites.watched import WatchedSite
from mediator.store.file import CacheFile

log = logging.getLogger(__name__)

_PASSWORD = re.compile(r"(?<=://)([^:/@]*):[^/]*@|password=[^&]*")
#: Of the queries' timeout: how long a site may be silent when asked about what it holds.
_TIMEOUT_SHARE = 0.1


class SiteDescription(NamedTuple):
    version: str | None
    reflection: Reflection


class SiteChange(NamedTuple):
    """What a reload does to the sites. Each new or changed one has been asked what it holds."""

    settings: Settings
    adapters: dict[str, Site]
    answers: dict[str, SiteDescription | SiteError]


class _Sites(dict[str, WatchedSite]):
    """A site that a reload has removed is still found by name, for the queries that use it."""

    def __init__(self, sites: dict[str, WatchedSite], earlier: _Sites | None = None) -> None:
        super().__init__(sites)
        self.ever: dict[str, WatchedSite] = {**(earlier.ever if earlier else {}), **sites}

    def __missing__(self, name: str) -> WatchedSite:
        return self.ever[name]


class SiteRegistry:
    """Opens the sites, and keeps their catalogue and versions."""

    def __init__(self, settings: Settings, file: CacheFile, housekeeper: Housekeeper) -> None:
        self.sites = _Sites({n: WatchedSite(open_site(site)) for n, site in settings.sites.items()})
        #: Adapters that a reload has replaced, and when no query can be using them any more.
        self._retired: list[tuple[float, Site]] = []
        #: Why each site that could not be reflected since the start could not.
        self.down: dict[str, SiteError] = {}
        self.versions: dict[str, str] = {}
        #: The sites that have a newer version than `catalogue` describes.
        self.outdated: set[str] = set()
        self._stored = StoredCatalogues(file)
        #: Held while a table's columns are added to a site's reflection.
        self._adding = threading.Lock()
        self._listings: dict[str, Listing] = {}
        self._housekeeper = housekeeper
        self._timeout = settings.service.timeout
        self._reflections: dict[str, Reflection] = {}
        self._fingerprints: dict[TableId, str] = {}
        self._unbooked: Counter[str] = Counter()
        self._lock = threading.Lock()
        try:
            unknown = [name for name in self.sites if not self._recall(name)]
            with ThreadPoolExecutor(8) as pool:
                self._adopt(dict(zip(unknown, pool.map(self.ask, unknown), strict=True)))
            self.archives = ArchiveMetadata(self, file)
            self.comparisons = TextComparisons(self, file)
        except BaseException:
            self.close()
            raise

    def ask(
        self, name: str, cancellation: Cancellation | None = None, site: Site | None = None
    ) -> SiteDescription | SiteError:
        """What a site holds, or why it did not say. Nothing changes until that is adopted."""
        site = site or self.sites[name]
        try:
            with (
                self.background(name, cancellation) as background,
                self.briefly(name, background, site) as io,
            ):
                version = site.version(io) if site.settings.version_query else None
                earlier, found = self._reflections.get(name), site.reflect(io)
                if found.listed:
                    adapter = site.adapter if isinstance(site, WatchedSite) else site
                    wanted = self._wanted(found, earlier, site.settings)
                    tables = at_archive(adapter, lambda archive: archive.describe(wanted, io), io)
                    found = replace(found, tables=tuple(tables))
                return SiteDescription(version, with_earlier_keys(found, earlier))
        except SiteError as error:
            return error

    def adopt(self, answers: dict[str, SiteDescription | SiteError]) -> None:
        """Make a new `catalogue` with these sites' answers."""
        self._adopt(answers)
        for name in (n for n, answer in answers.items() if isinstance(answer, SiteDescription)):
            self.archives.forget(name)
            self.comparisons.verdicts.forget(name)

    def save(self) -> None:
        self.archives.save()
        self.comparisons.verdicts.save()

    def try_out(self, settings: Settings) -> SiteChange:
        """Open and ask the sites that these settings add or change, or refuse the settings."""
        adapters: dict[str, Site] = {}
        try:
            for name, site in settings.sites.items():
                if name not in self.sites or site != self.sites[name].settings:
                    adapters[name] = open_site(site)
            with ThreadPoolExecutor(8) as pool:
                asked = pool.map(lambda name: self.ask(name, site=adapters[name]), adapters)
                answers = dict(zip(adapters, asked, strict=True))
            for name, answer in answers.items():
                if isinstance(answer, SiteDescription):
                    declared(answer.reflection, settings.sites[name])
                elif name in self.sites and self.sites[name].health.state == "up":
                    raise SettingsError(f"with its new settings, {answer.message}")
        except BaseException:
            for adapter in adapters.values():
                adapter.close()
            raise
        return SiteChange(settings, adapters, answers)

    def reconfigure(self, change: SiteChange) -> None:
        old, wanted = self.sites, change.settings.sites
        unused_at = time.monotonic() + self._timeout
        self._timeout = change.settings.service.timeout
        gone = old.keys() - wanted.keys()
        self._retired += [
            (unused_at, old[n].adapter) for n in old if n in gone | {*change.adapters}
        ]
        addresses = {name: self._address(name) for name in old}
        for name in old.keys() & change.adapters.keys():
            old[name].use(change.adapters[name])
        sites = {n: old[n] if n in old else WatchedSite(change.adapters[n]) for n in wanted}
        self.sites = _Sites(sites, old)
        for name in (n for n in old if n in gone or addresses[n] != self._address(n)):
            for known in (self._reflections, self.versions, self.down):
                known.pop(name, None)
        for name in (name for name in change.adapters if not wanted[name].version_query):
            self.versions.pop(name, None)
        if gone or change.adapters:
            self.adopt(change.answers)

    def close_retired(self) -> None:
        while self._retired and self._retired[0][0] < time.monotonic():
            self._retired.pop(0)[1].close()

    def is_known(self, name: str) -> bool:
        return name in self._reflections

    def release(self, extent: Extent) -> str | None:
        """A hash of the site's URL and version, and the table's schema; None if it is gone."""
        site = extent.table.site
        ids = [extent.table, *([TableId(site, extent.anchor.table)] if extent.anchor else [])]
        prints = [self._fingerprints.get(id) for id in ids]
        if None in prints:
            return None
        return digest([self._address(site), self.versions.get(site), prints])

    def site_release(self, name: str) -> str:
        """A hash of the site's URL and version."""
        return digest([self._address(name), self.versions.get(name)])

    def set_version(self, name: str, version: str) -> None:
        self.outdated.add(name)
        self.versions[name] = version
        self._save(name)

    @contextmanager
    def background(
        self, name: str, cancellation: Cancellation | None = None
    ) -> Iterator[IOContext]:
        """For requests that no query pays for. They are booked with the site's next entry."""
        io = IOContext(cancellation or Cancellation())
        try:
            yield io
        finally:
            with self._lock:
                self._unbooked[name] += io.bytes

    @contextmanager
    def briefly(self, name: str, io: IOContext, site: Site | None = None) -> Iterator[IOContext]:
        """For a request that can be done without: a `StalledError` ends it, and not its query."""
        site, part = site or self.sites[name], IOContext(Cancellation())
        seconds = self._timeout * _TIMEOUT_SHARE
        if KINDS[site.kind].is_archive:
            seconds += site.settings.sync_timeout
        try:
            with (
                io.cancellation.interrupting(part.cancellation.cancel),
                self._housekeeper.unless_silent(
                    name, part.cancellation, lambda: part.bytes, seconds
                ),
            ):
                yield part
        finally:
            io.bytes += part.bytes

    def unless_silent(
        self, name: str, cancellation: Cancellation, progress: Callable[[], int]
    ) -> AbstractContextManager[None]:
        """Work at a site that may take any time, but not be silent for longer than a query."""
        return self._housekeeper.unless_silent(name, cancellation, progress, self._timeout)

    def take_unbooked(self, name: str) -> int:
        with self._lock:
            return self._unbooked.pop(name, 0)

    def close(self) -> None:
        for site in (*self.sites.values(), *(adapter for _, adapter in self._retired)):
            site.close()

    def _wanted(
        self, found: Reflection, earlier: Reflection | None, settings: SiteSettings
    ) -> list[Table]:
        """The listed tables whose columns are read at once."""
        used = {(t.schema, t.name) for t in self._stored.in_use(earlier)} if earlier else set()
        tables = [t.table(settings.name) for t in found.listed if (t.schema, t.name) in used]
        return list({t.id: t for t in (*tables, *named_in_settings(found, settings))}.values())

    def _read(self, tables: Sequence[Table]) -> list[Table]:
        """Ask for the columns of listed tables."""
        found: list[Table] = []
        for name in dict.fromkeys(table.site for table in tables):
            site, own = self.sites[name], [table for table in tables if table.site == name]
            with self.background(name) as background, self.briefly(name, background) as io:
                new = site.at_archive(partial(_describe, own), io)
            with self._adding:
                known = self._reflections[name]
                read = {table.id: table for table in (*known.tables, *new)}
                self._reflections[name] = replace(known, tables=tuple(read.values()))
                part = declared(replace(known, tables=tuple(new), functions=()), site.settings)
                self._fingerprints.update((table.id, fingerprint(table)) for table in part.tables)
                self._save(name)
            found += part.tables
        return found

    def _terms(self, name: str) -> ArchiveTerms:
        settings, known = self.sites[name].settings, self._reflections.get(name, Reflection(()))
        if name not in self._listings or self._listings[name].tables is not known.listed:
            self._listings[name] = Listing(known.listed)
        schemas = frozenset(schema.lower() for schema in settings.schemas)
        return ArchiveTerms(schemas, known.limits, settings.plain_box, self._listings[name])

    def _adopt(self, answers: dict[str, SiteDescription | SiteError]) -> None:
        answers = {name: answer for name, answer in answers.items() if name in self.sites}
        for name, answer in answers.items():
            if isinstance(answer, SiteError):
                self.sites[name].health.failed(answer)
                if name not in self.down:
                    log.warning("%s", answer.message)
                self.down[name] = answer
                continue
            self._reflections[name] = answer.reflection
            if answer.version is not None:
                self.versions[name] = answer.version
            self._save(name, listing=True)
        parts = [
            declared(self._reflections[n], s.settings)
            for n, s in self.sites.items()
            if n in self._reflections
        ]
        tables = [table for part in parts for table in part.tables]
        kinds = {name: site.kind for name, site in self.sites.items()}
        self._fingerprints = {table.id: fingerprint(table) for table in tables}
        functions = (function for part in parts for function in part.functions)
        archives = {
            name: self._terms(name) for name, kind in kinds.items() if KINDS[kind].is_archive
        }
        self.catalogue = Catalogue(tables, kinds, functions, archives=archives, read=self._read)
        for name, answer in answers.items():
            if isinstance(answer, SiteDescription):
                self.down.pop(name, None)
                self.outdated.discard(name)

    def _address(self, name: str) -> str:
        """A new password is no new site."""
        return digest(_PASSWORD.sub(r"\1", self.sites[name].settings.url))

    def _save(self, name: str, *, listing: bool = False) -> None:
        settings, version = self.sites[name].settings, self.versions.get(name)
        self._stored.save(settings, self._address(name), version, self._reflections[name], listing)

    def _recall(self, name: str) -> bool:
        """Whether what is stored will do without asking the site."""
        settings = self.sites[name].settings
        stored = self._stored.recall(settings, self._address(name))
        if stored is None:
            return False
        self._reflections[name] = stored.reflection
        if stored.version is not None and settings.version_query:
            self.versions[name] = stored.version
        return stored.current and not settings.version_query


def _describe(tables: Sequence[Table], archive: TapArchive, io: IOContext) -> list[Table]:
    return archive.describe(tables, io)
