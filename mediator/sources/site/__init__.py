"""The bypass: a sub-query is shipped to its site, and the rows are streamed as they come."""

from __future__ import annotations

from federation.io_context import IOContext
from mediator.decisions import Routing
from mediator.execution.answer import Outcome
from mediator.execution.sources import Batches, Offer, Services, Source, Tier
from mediator.prepared import PreparedSubQuery


class SiteSource(Source):
    """The last resort, which makes an offer for every sub-query."""

    name, tier = "site", Tier.SITE

    def __init__(self, services: Services) -> None:
        self._registry = services.registry

    def offers(self, prepared: PreparedSubQuery, io: IOContext) -> list[Offer]:
        def ship(outcome: Outcome) -> Batches:
            for query in prepared.batches or [prepared.subquery.query]:
                yield from self._registry.sites[outcome.site].run(query, outcome.traffic.bypass)

        return [Offer(Tier.SITE, Routing(), ship, prepared.estimate.bytes)]


open_source = SiteSource
