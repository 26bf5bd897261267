"""Serving peers, from the cache alone. Nothing here can reach a site."""

from __future__ import annotations

import time
from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass

import pyarrow as pa

from federation.catalogue import TableId
from federation.io_context import Cancellation
from federation.semantics import NotIdenticalError, semantics_of
from mediator.decisions import Decision, NotServedError
from mediator.engine.spool import Spool
from mediator.objects import ObjectId
from mediator.planner import localise, open_views
from mediator.sources.columns.reader import Reader
from mediator.sources.peers.fragments import Fragments
from mediator.sources.peers.frames import write_rows
from mediator.sources.peers.hand_off import EvictionHandOff
from mediator.sources.peers.kept_answers import KeptAnswerLoans
from mediator.sources.peers.messages import Borrow, Opening, Question, Recall, RowRequest
from mediator.sources.peers.pushdown import filter_rows, positions_of
from mediator.sources.peers.questions import Questions
from mediator.sources.peers.transport import PeerTransport
from mediator.store.chunks import DamagedChunkError
from mediator.store.manifest import Stored
from mediator.yields.shares import columns_of

#: The share of the asker's timeout for which a load that is under way is waited for.
_WAITING = 0.5
_GONE = "it no longer has what was asked for, in this release"


@dataclass
class Lender:
    """Answers a peer's requests for rows: cached columns, a sub-query on them, or a kept answer."""

    transport: PeerTransport
    questions: Questions
    reader: Reader
    hand_off: EvictionHandOff
    fragments: Fragments
    kept: KeptAnswerLoans | None

    def serve(
        self, message: RowRequest, cancellation: Cancellation
    ) -> Generator[bytes, None, None]:
        """The frames of the reply. All is read before the first, so a slow peer pins nothing."""
        if isinstance(message, Recall):
            refusal = write_rows(Opening(refusal=_GONE), ())
            yield from self.kept.serve(message) if self.kept else refusal
            return
        with ExitStack() as stack:
            try:
                if isinstance(message, Borrow):
                    rows, total = self._lend(message, cancellation)
                else:
                    rows = self._answer(message, cancellation)
                    total = rows.rows
                stack.callback(rows.close)
                # The site may have changed meanwhile, and the rows be those of its next release.
                self._ids(message) if isinstance(message, Borrow) else self._tables(message)
                frames = write_rows(Opening(rows.rows, total), rows.batches())
            except (NotServedError, NotIdenticalError) as error:
                frames = write_rows(Opening(refusal=str(error)), ())
            yield from frames

    def _lend(self, borrow: Borrow, cancellation: Cancellation) -> tuple[Spool, int]:
        ids = self._ids(borrow)
        if not self.transport.own_cache.lines_up(next(iter(ids.values())).extent.table):
            raise NotServedError("its rows do not line up with another mediator's")
        if not borrow.pick and (given := self.hand_off.waiting(ids, borrow.oldest)) is not None:
            window = given.slice(min(borrow.start, given.num_rows), borrow.rows)
            return self._spooled(window.to_batches()), given.num_rows
        self._await(ids.values(), borrow.patience, cancellation)
        with self.reader.using(list(dict.fromkeys(ids.values()))) as objects:
            self._check(objects, borrow.oldest)
            owners = {name: stored for stored in objects for name in stored.columns}
            if not ids.keys() <= owners.keys():
                raise NotServedError(_GONE)
            try:
                spool = self._spooled(self._window({name: owners[name] for name in ids}, borrow))
            except DamagedChunkError as error:
                self.reader.cache.drop(set(ids.values()).__contains__)
                raise NotServedError(f"its copy is damaged: {error}") from None
        self._served(list(ids.values()), borrow.worth, borrowed=True)
        return spool, sum(objects[0].counts)

    def _ids(self, borrow: Borrow) -> dict[str, ObjectId]:
        names = self.transport.own_cache.names
        with self.transport.transaction():
            named = {column: names.id(name) for column, name in borrow.columns.items()}
        ids = {column: id for column, id in named.items() if id is not None}
        if len(ids) < len(named) or len({id.extent for id in ids.values()}) != 1:
            raise NotServedError(_GONE)
        return ids

    def _tables(self, question: Question) -> set[TableId]:
        with self.transport.transaction():
            named = {self.transport.own_cache.names.table(word) for word in question.tables}
        tables = {table for table in named if table is not None}
        if None in named or len({table.site for table in tables}) != 1:
            raise NotServedError(_GONE)
        return tables

    def _window(self, owners: dict[str, Stored], borrow: Borrow) -> Iterator[pa.RecordBatch]:
        store, first = self.reader.cache.store, 0
        if (pick := borrow.pick) is not None:
            picked = None if pick.gaps is None else positions_of(pick.gaps)
            yield from filter_rows(store, owners, pick.within, picked)
            return
        for position, count in enumerate(next(iter(owners.values())).counts):
            low, high = max(borrow.start, first), min(borrow.start + borrow.rows, first + count)
            if low < high:
                arrays = [store.read(stored.columns[n][position]) for n, stored in owners.items()]
                yield pa.record_batch(arrays, list(owners)).slice(low - first, high - low)
            first += count

    def _spooled(self, batches: Iterable[pa.RecordBatch]) -> Spool:
        try:
            return Spool(batches, self.reader.spill)
        except OSError as error:
            raise NotServedError("it has no room on disk for the reply") from error

    def _answer(self, question: Question, cancellation: Cancellation) -> Spool:
        tables = self._tables(question)
        site = next(iter(tables)).site
        subquery = self.questions.read(question.sql, question.digest, site)
        if subquery is None:
            raise NotServedError("it does not read the statement as the asker does")
        catalogue = self.transport.own_cache.registry.catalogue
        local = localise(subquery.query, catalogue, lambda call: None)
        # The asker names a view's table where it reads the view from that.
        views = {a: scan for a, scan in columns_of(local).items() if scan[0].id not in tables}
        bases = {a: base for a, scan in views.items() if (base := catalogue.base_of(*scan))}
        local = open_views(local, bases)
        if not {table.id for table, _ in columns_of(local).values()} <= tables:
            raise NotServedError("the statement reads other tables than it names")
        oldest = max(question.oldest, self.transport.own_cache.oldest(site))
        translation = semantics_of(subquery.kind).translate(local)
        if spool := self.fragments.answer(subquery, local, translation, oldest, cancellation):
            return spool
        advice = self.reader.cache.preview(local, 0)
        if advice.decision is not Decision.CACHE or advice.loads:
            raise NotServedError(_GONE)
        self._await(advice.objects, question.patience, cancellation)
        with self.reader.using(advice.objects) as objects:
            self._check(objects, question.oldest)
            spool = self.reader.whole(local, translation, subquery.kind, advice, cancellation)
        self._served(advice.objects, question.worth, borrowed=False)
        return spool

    def _await(self, ids: Iterable[ObjectId], timeout: float, cancellation: Cancellation) -> None:
        loading = self.reader.cache.loading
        end = time.monotonic() + _WAITING * min(timeout, self.transport.node.settings.deadline)
        for load in {loading[id] for id in ids if id in loading}:
            load.done.wait(max(0.0, end - time.monotonic()))
        cancellation.check()

    def _check(self, objects: Sequence[Stored], oldest: float) -> None:
        own_cache = self.transport.own_cache
        for layout in {stored.layout for stored in objects}:
            recent = layout.made >= max(oldest, own_cache.oldest(layout.extent.table.site))
            if not recent or layout.release != own_cache.registry.release(layout.extent):
                raise NotServedError(_GONE)

    def _served(self, ids: Sequence[ObjectId], worth: float, *, borrowed: bool) -> None:
        if worth and ids:
            own_cache = self.transport.own_cache
            price = own_cache.registry.sites[ids[0].extent.table.site].settings.cost_per_byte
            with self.transport.transaction():
                keys = dict.fromkeys(map(own_cache.advisory.inventory.key, ids))
                self.transport.node.served(keys, worth * price, borrowed=borrowed)
