"""A site with mirrors. A bypass goes to the one that is expected to answer first.

That is the grid paper's choice of replica. Its servers are polled for an estimate; databases give
none, so ours is each mirror's recent time to the first rows, times the work that it has in hand.
A mirror that fails before its first rows is passed over for a while, and the next one is asked.
"""

from __future__ import annotations

import logging
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass
from typing import TypeVar

import pyarrow as pa

from federation.catalogue import Column, Table
from federation.errors import SiteError
from federation.io_context import IOContext
from federation.sites.protocol import Batches, KeyRange, Reflection, Site
from federation.sql.tree import Expr, Query
from federation.sql.verbatim import Verbatim
from federation.statistics import TableStatistics

T = TypeVar("T")

log = logging.getLogger(__name__)

#: Seconds for which a mirror that failed, or has another version, comes last.
_REST = 10.0
#: The weight of the latest time in a mirror's mean.
_LATEST = 0.3
#: Each bypass multiplies an idle mirror's time by this, so that it is tried again in the end.
_FADING = 0.98


@dataclass(slots=True, eq=False)
class _Mirror:
    site: Site
    seconds: float | None = None
    running: int = 0
    resting_until: float = 0.0
    version: str | None = None
    #: Whether it has been asked for its version since the site last was.
    checked: bool = False
    schema: object = None

    @property
    def resting(self) -> bool:
        return time.monotonic() < self.resting_until

    @property
    def expected(self) -> tuple[float, int]:
        return (self.seconds or 0.0) * (1 + self.running), self.running


class MirroredSite:
    """Several servers as one site. Any request but a bypass goes to the first one that is up."""

    def __init__(self, sites: Sequence[Site]) -> None:
        self._mirrors = [_Mirror(site) for site in sites]
        self._lock = threading.Lock()
        self._version: str | None = None
        self._schema: object = None
        self.first = first = sites[0]
        self.settings, self.kind = first.settings, first.kind
        self.transfer, self.key_batch = first.transfer, first.key_batch

    def reflect(self, io: IOContext) -> Reflection:
        def ask(mirror: _Mirror) -> Reflection:
            reflection = mirror.site.reflect(io)
            self._schema = mirror.schema = _schema_of(reflection)
            return reflection

        return self._in_turn(ask, self._mirrors)

    def has_changed(self, io: IOContext) -> bool:
        return self._in_turn(lambda mirror: mirror.site.has_changed(io), self._mirrors)

    def statistics(self, table: Table, columns: Sequence[Column], io: IOContext) -> TableStatistics:
        return self._call(lambda site: site.statistics(table, columns, io), io, self._mirrors)

    def version(self, io: IOContext) -> str:
        def ask(mirror: _Mirror) -> str:
            version = mirror.site.version(io)
            # A lagging mirror must not undo a new version. One that was current may report one.
            level = mirror is self._mirrors[0] or mirror.version == self._version
            if not level and self._version not in (None, version):
                raise self._other_version()
            self._version = mirror.version = version
            for each in self._mirrors:
                each.checked = each is mirror
            return version

        return self._in_turn(ask, self._mirrors)

    def write(self, query: Query) -> str:
        return self.first.write(query)

    def run(self, query: Query | Verbatim, io: IOContext) -> Batches:
        with self._lock:
            order = sorted(self._mirrors, key=lambda mirror: mirror.expected)
            for mirror in order[1:]:
                mirror.seconds = mirror.seconds and mirror.seconds * _FADING
        return self._stream(lambda site: site.run(query, io), io, order, timed=True)

    def key_ranges(self, table: Table, io: IOContext) -> list[KeyRange]:
        return self._call(lambda site: site.key_ranges(table, io), io, self._loaders(table))

    def load(
        self,
        table: Table,
        columns: Sequence[Column],
        where: Expr | None,
        keys: KeyRange,
        io: IOContext,
    ) -> Batches:
        def load(site: Site) -> Batches:
            return site.load(table, columns, where, keys, io)

        return self._stream(load, io, self._loaders(table), timed=False)

    def call(self, work: Callable[[Site], T], io: IOContext) -> T:
        """A request that only one kind of site takes."""
        return self._call(work, io, self._mirrors)

    def close(self) -> None:
        for mirror in self._mirrors:
            mirror.site.close()

    def _loaders(self, table: Table) -> list[_Mirror]:
        """A row's hidden address differs between mirrors, and their columns would not line up."""
        return self._mirrors[:1] if table.locator else self._mirrors

    def _call(self, work: Callable[[Site], T], io: IOContext, order: Sequence[_Mirror]) -> T:
        return self._in_turn(lambda mirror: work(self._current(mirror, io)), order)

    def _stream(
        self,
        start: Callable[[Site], Batches],
        io: IOContext,
        order: Sequence[_Mirror],
        *,
        timed: bool,
    ) -> Batches:
        def begin(mirror: _Mirror) -> tuple[_Mirror, pa.RecordBatch | None, Batches]:
            started = time.monotonic()
            self._count(mirror, 1)
            try:
                batches = start(self._current(mirror, io))
                return mirror, next(batches, None), batches
            except BaseException:
                self._count(mirror, -1)
                raise
            finally:
                # A query that timed out also shows that the mirror is slow.
                if timed:
                    took = time.monotonic() - started
                    mirror.seconds = _LATEST * took + (1 - _LATEST) * (mirror.seconds or took)

        mirror, first, batches = self._in_turn(begin, order)
        try:
            with closing(batches):
                if first is not None:
                    yield first
                yield from batches
        except SiteError:
            mirror.resting_until = time.monotonic() + _REST
            raise
        finally:
            self._count(mirror, -1)

    def _in_turn(self, work: Callable[[_Mirror], T], order: Sequence[_Mirror]) -> T:
        failures = []
        for mirror in sorted(order, key=lambda each: each.resting):
            try:
                result = work(mirror)
            except SiteError as error:
                if not mirror.resting:
                    number = self._mirrors.index(mirror)
                    which = f"mirror {number}" if number else "its url"
                    log.warning("%s (%s)", error.message, which)
                mirror.resting_until = time.monotonic() + _REST
                failures.append(error)
            else:
                mirror.resting_until = 0.0
                return result
        raise failures[0]

    def _current(self, mirror: _Mirror, io: IOContext) -> Site:
        """Its site, unless that has other tables or another version than were last reported."""
        if self._schema is not None and mirror.schema is not self._schema:
            if _schema_of(mirror.site.reflect(io)) != self._schema:
                raise SiteError(f"site {self.settings.name} has other tables at a mirror")
            mirror.schema = self._schema
        if self._version is not None and not mirror.checked:
            mirror.version = mirror.site.version(io)
            if mirror.version != self._version:
                raise self._other_version()
            mirror.checked = True
        return mirror.site

    def _other_version(self) -> SiteError:
        return SiteError(f"site {self.settings.name} has another version at a mirror")

    def _count(self, mirror: _Mirror, change: int) -> None:
        with self._lock:
            mirror.running += change


def _schema_of(reflection: Reflection) -> object:
    """Collation decides answers, and the order in which the rows of a text key are loaded."""
    return {
        table.id: (table.collation, [(column.name, column.type) for column in table.columns])
        for table in reflection.tables
    }
