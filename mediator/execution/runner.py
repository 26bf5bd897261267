"""Running one sub-query: prepare it, take the first offer that works, stream it, and book it."""

from __future__ import annotations

import time
from collections.abc import Generator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass

from federation.errors import SiteError, StalePlanError
from federation.io_context import IOContext
from federation.semantics import NotIdenticalError, semantics_of
from federation.sql.tree import Query, output_names
from mediator.cache.freshness import Freshness
from mediator.decisions import NotServedError
from mediator.engine.spool import Spool
from mediator.execution.answer import Outcome
from mediator.execution.router import Router
from mediator.execution.sources import Batches, Offer, Services, Tier
from mediator.execution.views import Views
from mediator.ledger import Cost, Entry, shipped
from mediator.planner import SubQuery, localise
from mediator.prepared import PreparedSubQuery
from mediator.yields.estimator import Estimate
from mediator.yields.shares import Scanned, columns_of, shares_by_width


@dataclass(slots=True)
class Runner:
    """Takes each sub-query from the plan to the ledger. It knows no source by name."""

    services: Services
    freshness: Freshness
    views: Views | None

    def estimate(
        self, subquery: SubQuery, io: IOContext, sql: str = "", scans: Sequence[Scanned] = ()
    ) -> Estimate:
        services, query = self.services, subquery.query
        # What is cached can be served while its site is down, with or without an estimate.
        with suppress(SiteError):
            services.site_stats.learn_for(query, scans or columns_of(query).values(), io)
        transfer = services.registry.sites[subquery.site].transfer
        exchange = transfer.exchange_bytes(sql, len(output_names(query)))
        return services.estimator.estimate(query, transfer, exchange)

    def prepare(self, subquery: SubQuery, io: IOContext) -> PreparedSubQuery:
        services, query = self.services, subquery.query
        verbatim = subquery.verbatim
        sql = verbatim.sql if verbatim else services.registry.sites[subquery.site].write(query)
        if subquery.refusal is not None:
            read: list[Scanned] = [(table, ()) for table in subquery.tables]
            obstacle = f"it goes to its site as written: {subquery.refusal.message}"
            estimate = self.estimate(subquery, io, sql)
            return PreparedSubQuery(subquery, sql, estimate, query, read, obstacle=obstacle)
        scans = list(columns_of(query).values())
        estimate = self.estimate(subquery, io, sql, scans)
        catalogue = services.registry.catalogue
        local = localise(query, catalogue, lambda call: services.site_stats.constant(call, io))
        if local is not query:
            scans = list(columns_of(local).values())
        if self.views and (opened := self.views.opened(local, scans, io)) is not local:
            local, scans = opened, list(columns_of(opened).values())
        prepared = PreparedSubQuery(subquery, sql, estimate, local, scans)
        try:
            prepared.obstacle = services.cache.obstacle(scans) or ""
            if not prepared.obstacle:
                translation = semantics_of(subquery.kind).translate(local)
                prepared.untried = services.registry.comparisons.untried(
                    subquery.site, local, lambda table: services.site_stats.statistics(table).rows
                )
                prepared.translation = translation
        except NotIdenticalError as error:
            prepared.obstacle = str(error)
        return prepared

    def prepare_checked(self, subquery: SubQuery, outcome: Outcome) -> PreparedSubQuery:
        """Check that its site has not changed, and prepare it, at the outcome's expense."""
        with self.probing(outcome, for_cache=True) as io:
            if self.freshness.check(subquery.site, io):
                raise StalePlanError(subquery.site)
        with self.probing(outcome) as io:
            prepared = self.prepare(subquery, io)
        outcome.sql, outcome.query = prepared.sql, prepared.local
        outcome.translated = prepared.translation is not None
        outcome.estimate = prepared.estimate.bytes
        return prepared

    def run(self, subquery: SubQuery, outcome: Outcome, batches: Sequence[Query] = ()) -> Batches:
        """`batches` are what to send in its place, if it holds too many keys for one statement."""
        prepared = self.prepare_checked(subquery, outcome)
        prepared.batches = batches
        bypass, limit = outcome.traffic.bypass, getattr(subquery.query, "limit", None)
        bypass.expected_rows = prepared.estimate.rows / (len(batches) or 1)
        bypass.row_limit = int(limit.text) if limit and limit.text.isdecimal() else None
        router, row_bytes, started = Router(self.services.sources.values(), prepared), 0, 0.0
        transfer = self.services.registry.sites[subquery.site].transfer

        def take(offer: Offer) -> Spool | Batches:
            nonlocal started
            started = started or time.perf_counter()
            outcome.kept = offer.kept
            result = offer.take(outcome)
            if prepared.untried and offer.computes and offer.tier is not Tier.SITE:
                self._confirm(prepared, outcome, result)
            return result

        try:
            with ExitStack() as stack:
                with self.probing(outcome, for_cache=True) as io:
                    result = stack.enter_context(closing(router.route(outcome, io, take)))
                rows = result.batches() if isinstance(result, Spool) else result
                for source in router.sources:
                    rows = source.watch(prepared, outcome, rows)
                for batch in stack.enter_context(closing(rows)):
                    outcome.seconds = outcome.seconds or time.perf_counter() - started
                    outcome.rows += batch.num_rows
                    row_bytes += transfer.batch_bytes(batch)
                    yield batch
            outcome.complete = True
            self.services.estimator.observe(prepared.estimate, outcome.rows, row_bytes)
        finally:
            self.book(prepared, outcome, row_bytes)
            for offer in router.offers:
                offer.observe(outcome)
            for source in router.sources:
                source.finished(prepared, outcome)

    @contextmanager
    def probing(
        self, outcome: Outcome, *, for_cache: bool = False
    ) -> Generator[IOContext, None, None]:
        """For asking a site about its data. What is asked `for_cache` counts as a fetch."""
        io = IOContext(outcome.traffic.cancellation)
        try:
            yield io
        finally:
            if io.bytes:
                cost = Cost(fetch_bytes=io.bytes) if for_cache else shipped(io.bytes)
                outcome.cost += cost
                self.services.ledger.book(Entry(outcome.number, outcome.site, "probe", cost))

    def _confirm(
        self, prepared: PreparedSubQuery, outcome: Outcome, result: Spool | Batches
    ) -> None:
        """Give up a result unless its site compares text as it was compared here."""
        with ExitStack() as stack:
            stack.callback(result.close)
            with self.probing(outcome, for_cache=True) as io:
                objection = self.services.registry.comparisons.objection(prepared.untried, io)
            if objection:
                raise NotServedError(objection)
            stack.pop_all()

    def book_background(self, site: str) -> None:
        if count := self.services.registry.take_unbooked(site):
            self.services.ledger.book(Entry(0, site, "probe", shipped(count)))

    def book(self, prepared: PreparedSubQuery, outcome: Outcome, row_bytes: int) -> None:
        services = self.services
        site = services.registry.sites[outcome.site]
        statements = [site.write(batch) for batch in prepared.batches] or [prepared.sql]
        columns = len(output_names(prepared.subquery.query))
        exchanges = sum(site.transfer.exchange_bytes(sql, columns) for sql in statements)
        outcome.measured = exchanges + row_bytes
        cost = outcome.traffic.cost(outcome.measured, outcome.decision, kept=outcome.kept)
        outcome.cost += cost
        outcome.shipped = cost.bypass_bytes
        shares = shares_by_width(prepared.scans, services.site_stats.width)
        detail = {
            "shares": [[id.name, column, round(part, 6)] for (id, column), part in shares.items()],
            "cacheable": prepared.translation is not None,
            "boxes": outcome.advice.demand.boxes if outcome.advice else (),
        }
        self.book_background(outcome.site)
        fields = (*outcome.routing, outcome.estimate, outcome.rows, detail)
        outcome.entry = Entry(outcome.number, outcome.site, "subquery", cost, *fields)
        services.ledger.book(outcome.entry)
