"""Running one sub-query: estimate it, ask the policy, bypass it or serve it, and book it."""

from __future__ import annotations

import time
from collections.abc import Generator, Iterable, Sequence
from contextlib import closing, contextmanager, nullcontext, suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING

import pyarrow as pa

from federation.errors import SiteError
from federation.io_context import IOContext
from federation.semantics import NotIdenticalError, semantics_of
from federation.sites.protocol import Site
from federation.sql.tree import Query, output_names
from mediator.cache.cache import Cache, Pin
from mediator.cache.freshness import Freshness
from mediator.cache.loader import Loader
from mediator.engine.spool import Spool
from mediator.execution.answer import Outcome, QueryContext
from mediator.execution.sources import Offer, PreparedSubQuery, Source, Traffic, offers_for
from mediator.execution.views import Views
from mediator.ledger import Cost, Entry, Ledger, shipped
from mediator.planner import SubQuery, localise
from mediator.sites.registry import SiteRegistry
from mediator.sites.statistics import StatisticsCache
from mediator.sources.columns.reader import NotServedError, Reader
from mediator.yields.estimator import Estimate, Estimator
from mediator.yields.shares import Scanned, columns_of, shares_by_width

if TYPE_CHECKING:
    from mediator.sources.peers.cooperation import PeerGroup
    from mediator.sources.peers.look_up import PeerLookUp

Batches = Generator[pa.RecordBatch, None, None]

#: Loading first always saves the result's bytes, but a query is not kept waiting for a load that
#: is both larger than this and more than this many times its own yield.
_BRIEF_LOAD, _WAITING_RATIO = 16_000_000, 4


@dataclass(slots=True)
class _Tally:
    rows: int = 0
    row_bytes: int = 0
    whole: bool = False
    #: When the first rows came.
    answered: float = 0.0


@dataclass(slots=True)
class Runner:
    registry: SiteRegistry
    site_stats: StatisticsCache
    freshness: Freshness
    estimator: Estimator
    cache: Cache
    loader: Loader
    reader: Reader
    ledger: Ledger
    #: Finish every load before going on, as a replay must to be repeatable.
    sequential: bool
    sources: Sequence[Source] = ()
    peers: PeerGroup | None = None
    views: Views | None = None

    def estimate(
        self, subquery: SubQuery, io: IOContext, sql: str = "", scans: Sequence[Scanned] = ()
    ) -> Estimate:
        query, transfer = subquery.query, self.registry.sites[subquery.site].transfer
        # What is cached can be served while its site is down, with or without an estimate.
        with suppress(SiteError):
            self.site_stats.learn_for(query, scans or columns_of(query).values(), io)
        return self.estimator.estimate(
            query, transfer, transfer.exchange_bytes(sql, len(output_names(query)))
        )

    def prepare(self, subquery: SubQuery, io: IOContext) -> PreparedSubQuery:
        sql = self.registry.sites[subquery.site].write(subquery.query)
        scans = list(columns_of(subquery.query).values())
        estimate = self.estimate(subquery, io, sql, scans)
        catalogue = self.registry.catalogue
        local = localise(subquery.query, catalogue, lambda call: self.site_stats.constant(call, io))
        if local is not subquery.query:
            scans = list(columns_of(local).values())
        if self.views and (opened := self.views.opened(local, scans, io)) is not local:
            local, scans = opened, list(columns_of(opened).values())
        prepared = PreparedSubQuery(sql, estimate, local, scans, None)
        try:
            prepared.obstacle = self.cache.obstacle(prepared.scans) or ""
            if not prepared.obstacle:
                prepared.translation = semantics_of(subquery.kind).translate(local)
        except NotIdenticalError as error:
            prepared.obstacle = str(error)
        return prepared

    def run(
        self,
        subquery: SubQuery,
        outcome: Outcome,
        context: QueryContext,
        batches: Sequence[Query] = (),
    ) -> Batches:
        """`batches` are what to send in its place, if it holds too many keys for one statement."""
        site, tally = self.registry.sites[subquery.site], _Tally()
        with self.probing(outcome, context, for_cache=True) as io:
            self.freshness.check(subquery.site, io)
        with self.probing(outcome, context) as io:
            prepared = self.prepare(subquery, io)
        outcome.sql, outcome.query = prepared.sql, prepared.local
        outcome.estimate, outcome.reason = prepared.estimate.bytes, prepared.obstacle
        offers: list[Offer] = []
        if self.sources:
            # Asked even if no offer can be used, since a source also notices stale columns.
            with self.probing(outcome, context, for_cache=True) as io:
                offers = offers_for(self.sources, subquery, prepared, io)
            offers = [] if batches else offers
        io, pin, spool = IOContext(context.cancellation), None, None
        trips, taken, started = Traffic(context.cancellation), False, time.perf_counter()
        try:
            spool = _take([offer for offer in offers if not offer.bytes], outcome, trips)
            taken = spool is not None
            if spool is None and prepared.translation is not None:
                visit = None
                if self.peers is not None:
                    visit = self.peers.visit(subquery, prepared, trips.peer, io)
                pin = self._decide(prepared, visit, context.number)
                reader = visit.reader_for(pin.verdict) if visit else self.reader
                spool = self._serve(subquery, prepared, pin, reader, outcome, io)
            if spool is None:
                spool = _take([offer for offer in offers if offer.bytes], outcome, trips)
                taken = spool is not None
            if spool is None:
                outcome.decision = "bypass"
                result = _shipped(site, batches or [subquery.query], io)
            else:
                result = _spooled(spool)
            with closing(result):
                for batch in result:
                    tally.answered = tally.answered or time.perf_counter()
                    tally.rows += batch.num_rows
                    tally.row_bytes += site.transfer.batch_bytes(batch)
                    yield batch
            tally.whole = True
        finally:
            if spool is not None:
                spool.close()
            statements = [site.write(batch) for batch in batches] or [prepared.sql]
            columns = len(output_names(subquery.query))
            exchanges = sum(site.transfer.exchange_bytes(sql, columns) for sql in statements)
            outcome.rows, outcome.measured = tally.rows, exchanges + tally.row_bytes
            cost = trips.cost(outcome.measured if taken else 0, outcome.decision)
            cost += Cost(fetch_bytes=io.bytes) if taken else _cost(outcome, io.bytes)
            self._book(outcome, prepared, context, cost)
            if tally.whole:
                self.estimator.observe(prepared.estimate, tally.rows, tally.row_bytes)
                for offer in offers:
                    offer.observe(outcome, tally.answered - started)
            if pin is not None:
                # Columns could have saved no more than another source left to be shipped.
                shipping = cost.bypass_bytes if taken else outcome.measured
                self.cache.observe(pin, shipping, tally.rows)

    @contextmanager
    def probing(
        self, outcome: Outcome, context: QueryContext, *, for_cache: bool = False
    ) -> Generator[IOContext, None, None]:
        """A trip to ask about the data. Only `for_cache` would it be spared with no cache."""
        io = IOContext(context.cancellation)
        try:
            yield io
        finally:
            if io.bytes:
                cost = Cost(fetch_bytes=io.bytes) if for_cache else shipped(io.bytes)
                outcome.cost += cost
                self.ledger.book(Entry(context.number, outcome.site, "probe", cost))

    def book_background(self, site: str) -> None:
        if count := self.registry.take_unbooked(site):
            self.ledger.book(Entry(0, site, "probe", shipped(count)))

    def _decide(self, prepared: PreparedSubQuery, visit: PeerLookUp | None, number: int) -> Pin:
        with visit.knowing(paying=True) if visit else nullcontext():
            estimate = prepared.estimate.bytes
            return self.cache.decide(prepared.local, prepared.scans, estimate, number)

    def _serve(
        self,
        subquery: SubQuery,
        prepared: PreparedSubQuery,
        pin: Pin,
        reader: Reader,
        outcome: Outcome,
        io: IOContext,
    ) -> Spool | None:
        """The result, if the verdict is to serve it and that works out."""
        verdict = outcome.verdict = pin.verdict
        outcome.decision, outcome.reason, outcome.loads = (
            verdict.decision,
            verdict.reason,
            pin.ordered,
        )
        try:
            self._await_loads(pin, outcome, io)
            if verdict.decision == "bypass":
                return None
            site = self.registry.sites[subquery.site]
            assert prepared.translation is not None
            if verdict.remainder is None:
                return reader.whole(
                    prepared.local, prepared.translation, site.kind, verdict, io.cancellation
                )
            return reader.in_parts(subquery.query, prepared.local, site, verdict, io)
        except NotServedError as error:
            outcome.reason = str(error)
            return None
        finally:
            self.cache.unpin(pin)

    def _await_loads(self, pin: Pin, outcome: Outcome, io: IOContext) -> None:
        if self.sequential:
            for load in pin.ordered:
                self.loader.run(load)
        size = sum(sum(dict(load.sizes).values()) for load in pin.awaited if not load.done.is_set())
        brief = size <= max(_BRIEF_LOAD, _WAITING_RATIO * outcome.estimate)
        for load in () if self.sequential else pin.ordered:
            self.loader.start([load], awaited=brief and load in pin.awaited)
        if not brief:
            raise NotServedError("what it reads is being loaded in the background")
        for load in pin.awaited:
            load.wait(io.cancellation)
        waited = [load for load in pin.ordered if self.sequential or load in pin.awaited]
        for load in waited:
            outcome.cost += Cost(fetch_bytes=load.fetch_bytes, peer_bytes=load.peer_bytes)
        for load in pin.awaited:
            if load.error is not None:
                raise NotServedError(str(load.error))

    def _book(
        self, outcome: Outcome, prepared: PreparedSubQuery, context: QueryContext, cost: Cost
    ) -> None:
        outcome.cost += cost
        shares = shares_by_width(prepared.scans, self.site_stats.width)
        detail = {
            "shares": [[id.name, column, round(part, 6)] for (id, column), part in shares.items()],
            "cacheable": prepared.translation is not None,
            "boxes": outcome.verdict.memo.demand.boxes
            if outcome.verdict and outcome.verdict.memo
            else (),
        }
        self.book_background(outcome.site)
        figures = (outcome.decision, outcome.reason, outcome.estimate, outcome.rows)
        self.ledger.book(Entry(context.number, outcome.site, "subquery", cost, *figures, detail))


def _take(offers: Iterable[Offer], outcome: Outcome, trips: Traffic) -> Spool | None:
    """The result of the first offer that works out."""
    for offer in offers:
        try:
            spool = offer.take(trips)
        except NotServedError as error:
            outcome.reason = str(error)
        else:
            outcome.decision, outcome.reason = offer.decision, offer.reason
            return spool
    return None


def _cost(outcome: Outcome, moved: int) -> Cost:
    if outcome.decision == "bypass":
        return shipped(moved)
    return Cost(outcome.measured, bypass_bytes=moved, cache_bytes=max(0, outcome.measured - moved))


def _shipped(site: Site, queries: Iterable[Query], io: IOContext) -> Batches:
    for query in queries:
        yield from site.run(query, io)


def _spooled(spool: Spool) -> Batches:
    yield from spool.batches()
