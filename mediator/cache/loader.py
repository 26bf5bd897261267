"""Carrying out loads: range by range, each committed with its entry in the ledger."""

from __future__ import annotations

import logging
import sqlite3
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, nullcontext, suppress
from dataclasses import dataclass, field, replace
from weakref import WeakValueDictionary

import pyarrow as pa

from federation.catalogue import Column, Table
from federation.errors import BypassYieldError, CacheError, CancelledError, QueryError
from federation.io_context import IOContext
from federation.sites.protocol import RANGE_ROWS, KeyRange, RepeatedKeyError, UnloadableError
from mediator.cache.advice.bundles import OVERRUN
from mediator.cache.cache import Cache
from mediator.cache.loads import Load, Loaded, Supply
from mediator.cache.regions import rows_of
from mediator.cache.workers import NextChunks
from mediator.ledger import Cost, Entry, Ledger
from mediator.objects import ALL_COLUMNS, Extent, ObjectId
from mediator.sites.registry import SiteRegistry
from mediator.store.chunks import pack
from mediator.store.manifest import Layout, Stored
from mediator.store.store import DroppedError, NoRoomError, SlippedRowsError

log = logging.getLogger(__name__)

#: For each site: loads at once that queries wait for, and others.
_AWAITED, _BACKGROUND = 4, 2
#: A load that the policy ordered is given up at `OVERRUN` times its expected size, and this more.
_OVERRUN_BYTES = 64_000
#: Seconds to wait for running queries to let go of evicted chunks.
_ROOM_TIMEOUT = 20.0


class _OverrunError(Exception):
    pass


class Loader:
    """Fetches the objects that the adviser orders, on a few threads for each site."""

    def __init__(
        self,
        cache: Cache,
        registry: SiteRegistry,
        ledger: Ledger,
        confirm: Callable[[str, IOContext], None],
    ) -> None:
        """`confirm` checks a site's version, which voids the load if it has changed."""
        self._cache = cache
        self._registry = registry
        self._ledger = ledger
        self._confirm = confirm
        # Apart, so that no query waits behind a long load, or behind another site that hangs.
        self._pools: dict[tuple[str, bool], ThreadPoolExecutor] = {}
        self._turns: WeakValueDictionary[Extent, threading.Lock] = WeakValueDictionary()
        self._lock = threading.Lock()

    def start(self, loads: Iterable[Load], *, awaited: bool = False) -> None:
        for load in loads:
            key, threads = (load.extent.table.site, awaited), _AWAITED if awaited else _BACKGROUND
            self._pools.setdefault(key, ThreadPoolExecutor(threads, "load")).submit(self.run, load)

    def run(self, load: Load) -> None:
        """Never raises: what went wrong is in `load.error`."""
        with self._lock:
            turn = self._turns.setdefault(load.extent, threading.Lock())
        remote = self._cache.remote
        try:
            with turn, remote.supply(load) if remote else nullcontext() as supply:
                self._attempts(load, supply)
        except Exception as error:
            load.error = self._explained(load, error)
        finally:
            with suppress(sqlite3.Error):
                self._cache.settle(load)
            load.done.set()

    def close(self) -> None:
        """Stop loading. What has been committed is resumed by the next order for it."""
        for load in set(self._cache.loading.values()):
            load.cancellation.cancel()
        for pool in list(self._pools.values()):
            pool.shutdown()

    def _attempts(self, load: Load, supply: Supply | None) -> None:
        cache, table = self._cache, load.extent.table
        while True:
            io = IOContext(load.cancellation)
            transfer = _Transfer(load, cache, self._registry, self._ledger, io, supply)
            try:
                # A load by hand has someone to watch it, and may begin with a very long count.
                watchdog = self._registry.unless_silent(
                    table.site, load.cancellation, transfer.moved
                )
                with nullcontext() if load.held else watchdog:
                    return transfer.run(self._confirm)
            except RepeatedKeyError:
                if table in cache.unordered:
                    raise
                log.warning("the key of %s repeats, so its columns are loaded together", table)
                cache.unordered.add(table)
            except UnloadableError as error:
                if not any(cache.is_loadable(table, column) for column in error.columns):
                    raise
                cache.refuse(table, error.columns, str(error))
                # The values may not fit because the column has a new type.
                with self._registry.background(table.site, load.cancellation) as probe:
                    self._confirm(table.site, probe)
            transfer.discard()

    def _explained(self, load: Load, error: Exception) -> Exception:
        extent = load.extent
        match error:
            case DroppedError() | CancelledError():
                return CacheError(
                    f"the load of {extent} was stopped: it was evicted or invalidated"
                )
            case _OverrunError():
                error = CacheError("it is far larger than expected")
            case NoRoomError():
                error = CacheError("it does not fit in the cache; raise [cache] size")
            case SlippedRowsError():
                self._cache.drop(lambda id: id.extent.table == extent.table)
                error = CacheError("the table has changed, so all of it is dropped; load it again")
            case sqlite3.Error():
                self._cache.file_failed(error)
                error = CacheError(f"the cache file cannot be written: {error}")
            case QueryError():
                derived = [column.name for column in load.table.columns if column.derived]
                self._cache.refuse(extent.table, derived, f"it fails on load: {error.message}")
            case BypassYieldError():
                pass
            case _:
                log.exception("the load of %s failed", extent)
        log.warning("%s was not loaded: %s", extent, error)
        is_ours = isinstance(error, CacheError)
        return CacheError(f"{extent} was not loaded: {error}") if is_ours else error


@dataclass(slots=True)
class _Transfer:
    """One attempt at a load."""

    load: Load
    cache: Cache
    registry: SiteRegistry
    ledger: Ledger
    io: IOContext
    supply: Supply | None
    drafts: dict[Stored, list[Column]] = field(default_factory=dict)
    fetched: dict[ObjectId, int] = field(default_factory=dict)
    booked: int = 0
    expected: int = 0

    def run(self, confirm: Callable[[str, IOContext], None]) -> None:
        load, store = self.load, self.cache.store
        self.io.cancellation.check()
        table = load.table
        if table.id in self.cache.unordered:
            table = replace(table, key=(), locator="")
        try:
            layout = self._layout(table)
            wanted = {id: columns for id in load.sizes if (columns := self._columns(id))}
            if not wanted:
                return
            self.expected = sum(load.sizes.values())
            drafts = self.cache.begin(load, list(wanted), layout)
            self.drafts = dict(zip(drafts, wanted.values(), strict=True))
            self._fetch(table, layout)
            # Rows from peers alone are of the version that their names stand for.
            if self.supply is None or self.io.bytes:
                confirm(table.site, self.io)
            self._finish()
        except (_OverrunError, NoRoomError):
            self.discard()
            raise
        finally:
            store.release(self.drafts)
            self._book()

    def moved(self) -> int:
        return self.io.bytes + (self.supply.io.bytes if self.supply else 0)

    def discard(self) -> None:
        if not self.load.void:
            self.cache.store.drop(stored.id for stored in self.drafts)

    def _layout(self, table: Table) -> Layout:
        extent, site = self.load.extent, self.registry.sites[table.site]
        # Rows that may change between two loads line up only within one statement.
        changing = site.settings.ttl is not None
        if changing or not table.ordered:
            self.cache.take_along(self.load)
        layout = self.cache.store.layout(extent)
        if layout is not None:
            return layout
        release = self.registry.release(extent) or ""
        in_ranges = extent.cell is None and table.ordered
        ranges = (self.supply or site).key_ranges(table, self.io) if in_ranges else [KeyRange()]
        if changing:
            ranges = [replace(keys, rows=None) for keys in ranges]
        layout = self.cache.store.new_layout(extent, ranges, release)
        return layout if self.supply is None else replace(layout, made=self.supply.made)

    def _columns(self, id: ObjectId) -> list[Column]:
        table = self.load.table
        whole = [column for column in table.columns if column.derived is None]
        columns = whole if id.column == ALL_COLUMNS else [table.column(id.column)]
        return [column for column in columns if self.cache.is_loadable(table.id, column.name)]

    def _fetch(self, table: Table, layout: Layout) -> None:
        site = self.supply or self.registry.sites[table.site]
        where = rows_of(layout.extent, self.registry.catalogue)
        single = len(layout.ranges) == 1
        workers = self.cache.workers
        workers = workers if workers is not None and workers.takes(layout) else None
        if workers is not None and not single and self.supply is None:
            with closing(workers.load(table, self.drafts, self.io)) as ranges:
                for packed in ranges:
                    self._write(packed, layout)
                    rows = sum(next(iter(packed)).counts)
                    self._check_size(rows, sum(stored.size for stored in self.drafts))
            return
        for position, keys in enumerate(layout.ranges):
            # One range is one scan, which cannot start in the middle: its first chunks come again.
            lacking = [s for s in self.drafts if single or len(s.counts) == position]
            columns = list({c.name: c for stored in lacking for c in self.drafts[stored]}.values())
            if not columns:
                continue
            schema = pa.schema(column.type.field(column.name) for column in columns)
            with closing(site.load(table, columns, where, keys, self.io)) as batches:
                watched = self._watched(batches, schema)
                pieces = cut(watched, schema, RANGE_ROWS if single else None)
                for number, piece in enumerate(pieces, position):
                    due = [s for s in lacking if len(s.counts) == number]
                    packed = {s: {c.name: pack(piece[c.name]) for c in self.drafts[s]} for s in due}
                    if workers is not None and packed:
                        packed = workers.put(number, packed, self.io.cancellation)
                    self._write(packed, layout)

    def _watched(
        self, batches: Iterable[pa.RecordBatch], schema: pa.Schema
    ) -> Iterator[pa.RecordBatch]:
        rows = sum(next(iter(self.drafts)).counts) if len(self.drafts) else 0
        size = sum(stored.size for stored in self.drafts)
        for batch in batches:
            self.io.cancellation.check()
            rows, size = rows + batch.num_rows, size + batch.nbytes
            self._check_size(rows, size)
            yield pa.RecordBatch.from_arrays(batch.columns, schema=schema)

    def _check_size(self, rows: int, size: int) -> None:
        if not self.load.held and size > OVERRUN * self.expected + _OVERRUN_BYTES:
            self.load.abandoned_rows = rows
            raise _OverrunError

    def _write(self, packed: NextChunks, layout: Layout) -> None:
        store = self.cache.store
        sizes = {s: sum(chunk.size for chunk in chunks.values()) for s, chunks in packed.items()}
        for stored, more in sizes.items():
            added = next(iter(packed[stored].values())).rows
            size, rows = stored.size + more, sum(stored.counts) + added
            if size > self.load.sizes[stored.id]:
                total = max(rows, sum(keys.rows or 0 for keys in layout.ranges))
                projected = size * total // rows if rows else size
                if not self.cache.resize(self.load, stored.id, projected, total):
                    raise NoRoomError
        deadline = time.monotonic() + _ROOM_TIMEOUT
        while not store.make_room(sum(sizes.values())):
            self.io.cancellation.check()
            if time.monotonic() > deadline:
                raise NoRoomError
            time.sleep(0.02)
        self._book(sizes)
        with store.file.writing():
            for stored, chunks in packed.items():
                store.append(stored, chunks)
            self.ledger.flush()

    def _finish(self) -> None:
        load = self.load
        for stored in self.drafts:
            if not self.cache.resize(load, stored.id, stored.size, sum(stored.counts)):
                raise NoRoomError
        self._book()
        with self.cache.store.file.writing():
            self.cache.store.finish(list(self.drafts))
            self.cache.store.hold([stored for stored in self.drafts if stored.id in load.held])
            self.ledger.flush()
        load.loaded = [
            Loaded(s.id, s.size, sum(s.counts), self.fetched.get(s.id, 0)) for s in self.drafts
        ]

    def _book(self, sizes: dict[Stored, int] | None = None) -> None:
        """Enter the bytes that have moved since the last entry, shared by size."""
        load, count = self.load, self.io.bytes - self.booked
        lent = self.supply.io.bytes - load.peer_bytes if self.supply else 0
        if not count and not lent:
            return
        load.peer_bytes += lent
        self.booked += count
        load.fetch_bytes += count
        weights = {s.id: size for s, size in sizes.items()} if sizes else dict(load.sizes)
        total = sum(weight + 1e-9 for weight in weights.values())
        shares = {id: (weight + 1e-9) / total for id, weight in weights.items()}
        left = count
        for number, (id, share) in enumerate(shares.items(), 1):
            part = left if number == len(shares) else round(count * share)
            self.fetched[id], left = self.fetched.get(id, 0) + part, left - part
        table = load.extent.table
        detail = {
            "extent": load.extent,
            "shares": [[table.name, id.column, share] for id, share in shares.items()],
            "sizes": {id.column: load.sizes[id] for id in shares},
        }
        cost = Cost(fetch_bytes=count, peer_bytes=lent)
        self.ledger.book(Entry(load.query, table.site, "load", cost, detail=detail))


def cut(
    batches: Iterable[pa.RecordBatch], schema: pa.Schema, rows: int | None
) -> Iterator[pa.Table]:
    """Tables of exactly so many rows, and then the rest: at least one, however batches fall."""
    waiting: list[pa.RecordBatch] = []
    count = 0
    for batch in batches:
        waiting.append(batch)
        count += batch.num_rows
        while rows is not None and count > rows:
            table = pa.Table.from_batches(waiting, schema)
            yield table.slice(0, rows)
            waiting, count = table.slice(rows).to_batches(), count - rows
    yield pa.Table.from_batches(waiting, schema)
