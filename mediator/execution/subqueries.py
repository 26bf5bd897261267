"""Running one sub-query: estimate it, ask the policy, bypass it or serve it, and book it."""

from __future__ import annotations

import time
from collections.abc import Generator, Iterable, Sequence
from contextlib import closing, contextmanager, nullcontext, suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING

import pyarrow as pa

from federation.errors import SiteError
from federation.semantics import NotIdenticalError, semantics_of
from federation.sites.protocol import Site
from federation.sql.tree import Query, output_names
from federation.trips import Trip
from mediator.caching.cache import Cache, Ticket
from mediator.caching.loader import Loader
from mediator.caching.reader import NotServedError, Reader
from mediator.caching.views import Views
from mediator.engine.spool import Spool
from mediator.execution.answer import Context, Outcome
from mediator.execution.sources import Appraisal, Offer, Source, Trips, offers_for
from mediator.ledger import Cost, Entry, Ledger, shipped
from mediator.members.freshness import Freshness
from mediator.members.knowledge import Knowledge
from mediator.members.members import Members
from mediator.planner import SubQuery, localise
from mediator.yields.estimator import Estimate, Estimator
from mediator.yields.shares import Scanned, columns_of, shares_by_width

if TYPE_CHECKING:
    from mediator.peers.cooperation import Cooperation
    from mediator.peers.visit import Visit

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
    members: Members
    knowledge: Knowledge
    freshness: Freshness
    estimator: Estimator
    cache: Cache
    loader: Loader
    reader: Reader
    ledger: Ledger
    #: Finish every load before going on, as a replay must to be repeatable.
    sequential: bool
    sources: Sequence[Source] = ()
    peers: Cooperation | None = None
    views: Views | None = None

    def estimate(
        self, subquery: SubQuery, trip: Trip, sql: str = "", scans: Sequence[Scanned] = ()
    ) -> Estimate:
        query, wire = subquery.query, self.members.sites[subquery.site].wire
        # What is cached can be served while its site is down, with or without an estimate.
        with suppress(SiteError):
            self.knowledge.learn_for(query, scans or columns_of(query).values(), trip)
        return self.estimator.estimate(
            query, wire, wire.exchange_bytes(sql, len(output_names(query)))
        )

    def appraise(self, subquery: SubQuery, trip: Trip) -> Appraisal:
        sql = self.members.sites[subquery.site].write(subquery.query)
        scans = list(columns_of(subquery.query).values())
        estimate = self.estimate(subquery, trip, sql, scans)
        catalogue = self.members.catalogue
        local = localise(
            subquery.query, catalogue, lambda call: self.knowledge.constant(call, trip)
        )
        if local is not subquery.query:
            scans = list(columns_of(local).values())
        if self.views and (opened := self.views.opened(local, scans, trip)) is not local:
            local, scans = opened, list(columns_of(opened).values())
        appraisal = Appraisal(sql, estimate, local, scans, None)
        try:
            appraisal.obstacle = self.cache.obstacle(appraisal.scans) or ""
            if not appraisal.obstacle:
                appraisal.translation = semantics_of(subquery.kind).translate(local)
        except NotIdenticalError as error:
            appraisal.obstacle = str(error)
        return appraisal

    def run(
        self, subquery: SubQuery, outcome: Outcome, context: Context, batches: Sequence[Query] = ()
    ) -> Batches:
        """`batches` are what to send in its place, if it holds too many keys for one statement."""
        site, tally = self.members.sites[subquery.site], _Tally()
        with self.probing(outcome, context, for_cache=True) as trip:
            self.freshness.check(subquery.site, trip)
        with self.probing(outcome, context) as trip:
            appraisal = self.appraise(subquery, trip)
        outcome.sql, outcome.query = appraisal.sql, appraisal.local
        outcome.estimate, outcome.reason = appraisal.estimate.bytes, appraisal.obstacle
        offers: list[Offer] = []
        if self.sources:
            # Asked even if no offer can be used, since a source also notices stale columns.
            with self.probing(outcome, context, for_cache=True) as trip:
                offers = offers_for(self.sources, subquery, appraisal, trip)
            offers = [] if batches else offers
        trip, ticket, spool = Trip(context.cancellation), None, None
        trips, taken, started = Trips(context.cancellation), False, time.perf_counter()
        try:
            spool = _take([offer for offer in offers if not offer.bytes], outcome, trips)
            taken = spool is not None
            if spool is None and appraisal.translation is not None:
                visit = None
                if self.peers is not None:
                    visit = self.peers.visit(subquery, appraisal, trips.peer, trip)
                ticket = self._decide(appraisal, visit, context.number)
                reader = visit.reader_for(ticket.verdict) if visit else self.reader
                spool = self._serve(subquery, appraisal, ticket, reader, outcome, trip)
            if spool is None:
                spool = _take([offer for offer in offers if offer.bytes], outcome, trips)
                taken = spool is not None
            if spool is None:
                outcome.decision = "bypass"
                result = _shipped(site, batches or [subquery.query], trip)
            else:
                result = _spooled(spool)
            with closing(result):
                for batch in result:
                    tally.answered = tally.answered or time.perf_counter()
                    tally.rows += batch.num_rows
                    tally.row_bytes += site.wire.batch_bytes(batch)
                    yield batch
            tally.whole = True
        finally:
            if spool is not None:
                spool.close()
            statements = [site.write(batch) for batch in batches] or [appraisal.sql]
            columns = len(output_names(subquery.query))
            exchanges = sum(site.wire.exchange_bytes(sql, columns) for sql in statements)
            outcome.rows, outcome.measured = tally.rows, exchanges + tally.row_bytes
            cost = trips.cost(outcome.measured if taken else 0, outcome.decision)
            cost += Cost(fetch_bytes=trip.bytes) if taken else _cost(outcome, trip.bytes)
            self._book(outcome, appraisal, context, cost)
            if tally.whole:
                self.estimator.observe(appraisal.estimate, tally.rows, tally.row_bytes)
                for offer in offers:
                    offer.observe(outcome, tally.answered - started)
            if ticket is not None:
                # Columns could have saved no more than another source left to be shipped.
                shipping = cost.bypass_bytes if taken else outcome.measured
                self.cache.observe(ticket, shipping, tally.rows)

    @contextmanager
    def probing(
        self, outcome: Outcome, context: Context, *, for_cache: bool = False
    ) -> Generator[Trip, None, None]:
        """A trip to ask about the data. Only `for_cache` would it be spared with no cache."""
        trip = Trip(context.cancellation)
        try:
            yield trip
        finally:
            if trip.bytes:
                cost = Cost(fetch_bytes=trip.bytes) if for_cache else shipped(trip.bytes)
                outcome.cost += cost
                self.ledger.book(Entry(context.number, outcome.site, "probe", cost))

    def book_errands(self, site: str) -> None:
        if count := self.members.take_unbooked(site):
            self.ledger.book(Entry(0, site, "probe", shipped(count)))

    def _decide(self, appraisal: Appraisal, visit: Visit | None, number: int) -> Ticket:
        with visit.knowing(paying=True) if visit else nullcontext():
            estimate = appraisal.estimate.bytes
            return self.cache.decide(appraisal.local, appraisal.scans, estimate, number)

    def _serve(
        self,
        subquery: SubQuery,
        appraisal: Appraisal,
        ticket: Ticket,
        reader: Reader,
        outcome: Outcome,
        trip: Trip,
    ) -> Spool | None:
        """The result, if the verdict is to serve it and that works out."""
        verdict = outcome.verdict = ticket.verdict
        outcome.decision, outcome.reason, outcome.loads = (
            verdict.decision,
            verdict.reason,
            ticket.ordered,
        )
        try:
            self._await_loads(ticket, outcome, trip)
            if verdict.decision == "bypass":
                return None
            site = self.members.sites[subquery.site]
            assert appraisal.translation is not None
            if verdict.remainder is None:
                return reader.whole(
                    appraisal.local, appraisal.translation, site.kind, verdict, trip.cancellation
                )
            return reader.in_parts(subquery.query, appraisal.local, site, verdict, trip)
        except NotServedError as error:
            outcome.reason = str(error)
            return None
        finally:
            self.cache.unpin(ticket)

    def _await_loads(self, ticket: Ticket, outcome: Outcome, trip: Trip) -> None:
        if self.sequential:
            for load in ticket.ordered:
                self.loader.run(load)
        size = sum(
            sum(dict(load.sizes).values()) for load in ticket.awaited if not load.done.is_set()
        )
        brief = size <= max(_BRIEF_LOAD, _WAITING_RATIO * outcome.estimate)
        for load in () if self.sequential else ticket.ordered:
            self.loader.start([load], awaited=brief and load in ticket.awaited)
        if not brief:
            raise NotServedError("what it reads is being loaded in the background")
        for load in ticket.awaited:
            load.wait(trip.cancellation)
        waited = [load for load in ticket.ordered if self.sequential or load in ticket.awaited]
        for load in waited:
            outcome.cost += Cost(fetch_bytes=load.fetch_bytes, peer_bytes=load.peer_bytes)
        for load in ticket.awaited:
            if load.error is not None:
                raise NotServedError(str(load.error))

    def _book(self, outcome: Outcome, appraisal: Appraisal, context: Context, cost: Cost) -> None:
        outcome.cost += cost
        shares = shares_by_width(appraisal.scans, self.knowledge.width)
        detail = {
            "shares": [[id.name, column, round(part, 6)] for (id, column), part in shares.items()],
            "cacheable": appraisal.translation is not None,
            "boxes": outcome.verdict.memo.demand.boxes
            if outcome.verdict and outcome.verdict.memo
            else (),
        }
        self.book_errands(outcome.site)
        figures = (outcome.decision, outcome.reason, outcome.estimate, outcome.rows)
        self.ledger.book(Entry(context.number, outcome.site, "subquery", cost, *figures, detail))


def _take(offers: Iterable[Offer], outcome: Outcome, trips: Trips) -> Spool | None:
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


def _shipped(site: Site, queries: Iterable[Query], trip: Trip) -> Batches:
    for query in queries:
        yield from site.run(query, trip)


def _spooled(spool: Spool) -> Batches:
    yield from spool.batches()
