"""A load's rows: from peers where they have them, and from the site where they do not.

No two mediators fetch an object at once. Each claims it first, and gives way to a peer that is
fetching it or has the better claim. Nothing that a peer says goes into a statement for the site.
"""

from __future__ import annotations

import time
from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager

import pyarrow as pa

from federation.catalogue import Column, Table
from federation.errors import CacheError
from federation.io_context import IOContext
from federation.sites.protocol import RANGE_ROWS, KeyRange
from federation.sql.tree import Expr
from mediator.cache.loader import cut
from mediator.cache.loads import Load
from mediator.objects import ALL_COLUMNS, ObjectId
from mediator.sources.peers.access_paths import Replica
from mediator.sources.peers.codec import PeerError
from mediator.sources.peers.look_up import find
from mediator.sources.peers.messages import State
from mediator.sources.peers.node import gives_way
from mediator.sources.peers.transport import LEAST_RATE, PeerTransport

#: Bytes. A copy of no more than this is laid out as one range, so that the site is asked nothing.
_SMALL = 64_000_000
#: A load of more bytes than this runs in the background, and waits a second longer for each
#: million of them.
_BRIEF = 16_000_000
_FIRST_PAUSE, _LONGEST_PAUSE = 0.01, 1.0


class PeerSupply:
    def __init__(self, transport: PeerTransport, load: Load) -> None:
        self._transport = transport
        self._load = load
        self._site = transport.own_cache.registry.sites[load.extent.table.site]
        self.io = IOContext(load.cancellation)
        size = sum(load.sizes.values())
        self._context = (
            transport.own_context(self.io, size / LEAST_RATE)
            if size > _BRIEF
            else transport.context(self.io)
        )
        self._sources: dict[ObjectId, Replica] = {}
        #: The objects whose loads were priced at a peer's link.
        self._promised: set[ObjectId] = set()

    @property
    def made(self) -> float:
        return min([time.time(), *(source.holding.made for source in self._sources.values())])

    @contextmanager
    def claimed(self) -> Iterator[PeerSupply]:
        own_cache, ids = self._transport.own_cache, list(self._load.sizes)
        with self._transport.transaction():
            promised = own_cache.advisory.promised
            self._sources = {id: promised.pop(id) for id in ids if id in promised}
            self._promised = set(self._sources)
            wanted = {
                own_cache.advisory.inventory.key(id): id for id in ids if id not in self._sources
            }
        try:
            if wanted and own_cache.lines_up(self._load.extent.table):
                self._claim(wanted)
            self._mark(ids, State.FETCHING)
            yield self
        finally:
            self._mark(ids, None)

    def key_ranges(self, table: Table, io: IOContext) -> list[KeyRange]:
        sizes = self._load.sizes
        if sizes.keys() <= self._sources.keys() and sum(sizes.values()) <= _SMALL:
            return [KeyRange()]
        return self._site.key_ranges(table, io)

    def load(
        self,
        table: Table,
        columns: Sequence[Column],
        where: Expr | None,
        keys: KeyRange,
        io: IOContext,
    ) -> Generator[pa.RecordBatch, None, None]:
        lent = {c: source for c in columns if table.ordered and (source := self._source(c))}
        done = 0
        try:
            if lent:
                with closing(self._mixed(table, columns, lent, where, keys, io)) as pieces:
                    for piece in pieces:
                        yield from piece.to_batches()
                        done += piece.num_rows
                return
            problem = "its rows do not line up with a peer's"
        except PeerError as error:
            self._sources, problem = {}, str(error)
        if self._promised:
            raise CacheError(problem)
        # The table is ordered, so the site can go on from where the peers left off.
        with closing(self._site.load(table, columns, where, keys, io)) as batches:
            for batch in batches:
                yield batch.slice(min(done, batch.num_rows))
                done = max(0, done - batch.num_rows)

    def _source(self, column: Column) -> Replica | None:
        extent = self._load.extent
        whole = None if column.derived else self._sources.get(ObjectId(extent, ALL_COLUMNS))
        return self._sources.get(ObjectId(extent, column.name), whole)

    def _mixed(
        self,
        table: Table,
        columns: Sequence[Column],
        lent: dict[Column, Replica],
        where: Expr | None,
        keys: KeyRange,
        io: IOContext,
    ) -> Generator[pa.Table, None, None]:
        layout = self._transport.own_cache.cache.store.layout(self._load.extent)
        ranges = layout.ranges if layout is not None else (keys,)
        single = len(ranges) == 1
        if not single and any(each.rows is None for each in ranges):
            raise PeerError("the site does not count the rows of its key ranges")
        start = sum(each.rows or 0 for each in ranges[: ranges.index(keys)])
        expected = None if single else sum(each.rows or 0 for each in ranges)
        rows = RANGE_ROWS if single else keys.rows or 0
        rest = [column for column in columns if column not in lent]
        schema = pa.schema(column.type.field(column.name) for column in rest)
        with closing(self._site.load(table, rest, where, keys, io)) as batches:
            named = (pa.RecordBatch.from_arrays(each.columns, schema=schema) for each in batches)
            pieces = cut(named, schema, rows if single else None)
            while True:
                arrays, total = self._transport.borrow(
                    lent, start, rows, 0, table.site, self._context
                )
                if rest:
                    own = next(pieces, schema.empty_table())
                    arrays.update(zip(schema.names, own.columns, strict=True))
                start += rows
                last = not single or start >= total
                beyond = last and rest and next(pieces, None) is not None
                if (
                    beyond
                    or expected not in (None, total)
                    or len(set(map(len, arrays.values()))) > 1
                ):
                    raise PeerError("a peer has other rows than the site")
                expected = total
                yield pa.table({column.name: arrays[column.name] for column in columns})
                if last:
                    return

    def _claim(self, wanted: dict[str, ObjectId]) -> None:
        transport, context, pause = self._transport, self._context, _FIRST_PAUSE
        claiming = True
        while wanted:
            self._mark(wanted.values(), State.CLAIMING if claiming else State.ORDERED)
            findings = find(transport, wanted, context)
            for key in list(wanted):
                lender = findings.lender(key)
                cheaper = lender and lender.cost_per_byte < self._site.settings.cost_per_byte
                if lender and cheaper and lender.holding.state is State.HELD:
                    self._sources[wanted.pop(key)] = lender
                    with transport.transaction():
                        transport.own_cache.pool.lent(key, lender)
            others = [source for key in wanted for source in findings.sources.get(key, ())]
            wait, withdraw = gives_way(transport.node.url, others)
            if (claiming and not wait) or pause > context.left:
                return
            claiming = not withdraw
            if wait:
                started = time.monotonic()
                time.sleep(pause)
                context.budget.spend(started)
                pause = min(2 * pause, _LONGEST_PAUSE)
            self.io.cancellation.check()

    def _mark(self, ids: Iterable[ObjectId], state: State | None) -> None:
        with self._transport.transaction():
            states = self._transport.own_cache.states
            for id in ids:
                if state is None:
                    states.pop(id, None)
                else:
                    states[id] = state
