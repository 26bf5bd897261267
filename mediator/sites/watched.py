"""A site as the mediator uses it: every request waits its turn, and shows the site's health."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from functools import partial
from typing import TypeVar

from federation.catalogue import Column, Table
from federation.io_context import IOContext
from federation.kinds import KINDS
from federation.sites.archive_protocol import TapArchive, at_archive
from federation.sites.protocol import Batches, KeyRange, Reflection, Site
from federation.sql.tree import Expr, Query
from federation.sql.verbatim import Verbatim
from federation.statistics import TableStatistics
from mediator.sites.health import SiteHealth
from mediator.waiting import SLOT

T = TypeVar("T")

#: Seconds of silence after which a database, and an archive, counts as slow.
_PATIENCE, _ARCHIVE_PATIENCE = 3.0, 60.0


class WatchedSite:
    """Stands for a site for as long as the mediator runs. A reload may replace its adapter."""

    def __init__(self, adapter: Site) -> None:
        self.use(adapter)

    def use(self, adapter: Site) -> None:
        """Requests that have begun go on with the adapter that they have."""
        self.adapter, self.settings, self.kind = adapter, adapter.settings, adapter.kind
        self.transfer, self.key_batch = adapter.transfer, adapter.key_batch
        self.health = SiteHealth(_ARCHIVE_PATIENCE if KINDS[self.kind].is_archive else _PATIENCE)

    def reflect(self, io: IOContext) -> Reflection:
        return self._call(self.adapter.reflect, io)

    def has_changed(self, io: IOContext) -> bool:
        return self._call(self.adapter.has_changed, io)

    def statistics(self, table: Table, columns: Sequence[Column], io: IOContext) -> TableStatistics:
        return self._call(partial(self.adapter.statistics, table, columns), io)

    def version(self, io: IOContext) -> str:
        return self._call(self.adapter.version, io)

    def write(self, query: Query) -> str:
        return self.adapter.write(query)

    def run(self, query: Query | Verbatim, io: IOContext) -> Batches:
        return self._stream(partial(self.adapter.run, query), io)

    def key_ranges(self, table: Table, io: IOContext) -> list[KeyRange]:
        return self._call(partial(self.adapter.key_ranges, table), io)

    def load(
        self,
        table: Table,
        columns: Sequence[Column],
        where: Expr | None,
        keys: KeyRange,
        io: IOContext,
    ) -> Batches:
        return self._stream(partial(self.adapter.load, table, columns, where, keys), io)

    def at_archive(self, work: Callable[[TapArchive, IOContext], T], io: IOContext) -> T:
        """A request that only a TAP archive takes."""
        return self._call(partial(at_archive, self.adapter, lambda archive: work(archive, io)), io)

    def close(self) -> None:
        self.adapter.close()

    def _call(self, request: Callable[[IOContext], T], io: IOContext) -> T:
        slot, name, cancellation = SLOT.get(), self.settings.name, io.cancellation
        with (
            slot.suspended(cancellation, name),
            slot.turn_at(name, cancellation),
            self.health.awaiting(),
        ):
            return request(io)

    def _stream(self, request: Callable[[IOContext], Batches], io: IOContext) -> Batches:
        slot, name, cancellation = SLOT.get(), self.settings.name, io.cancellation
        health = self.health
        with ExitStack() as stack:
            with slot.suspended(cancellation, name):
                stack.enter_context(slot.turn_at(name, cancellation))
                with health.awaiting():
                    batches = stack.enter_context(closing(request(io)))
                    batch = next(batches, None)
            while batch is not None:
                yield batch
                with slot.suspended(cancellation, name, midstream=True), health.awaiting():
                    batch = next(batches, None)
