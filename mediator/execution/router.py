"""The one order in which a sub-query's sources are tried, for `run` and `explain` alike."""

from __future__ import annotations

from collections.abc import Callable, Collection
from operator import attrgetter
from typing import TypeVar

from federation.io_context import IOContext
from mediator.decisions import NotServedError, Routing
from mediator.execution.answer import Outcome
from mediator.execution.sources import Offer, Source, Tier
from mediator.prepared import PreparedSubQuery

T = TypeVar("T")

_TIERS, _BYTES = tuple(Tier), attrgetter("bytes")


class Router:
    """Finds the first offer for one sub-query that works, asking sources only as it must."""

    def __init__(self, sources: Collection[Source], prepared: PreparedSubQuery) -> None:
        opaque = prepared.subquery.opaque
        self.sources = [each for each in sources if each.takes_opaque] if opaque else sources
        self._veto = next(filter(None, (each.veto(prepared) for each in self.sources)), "")
        if self._veto:
            self.sources = [each for each in self.sources if each.tier is Tier.SITE]
        self._prepared = prepared
        #: All that have been made so far.
        self.offers: list[Offer] = []

    def route(self, outcome: Outcome, io: IOContext, attempt: Callable[[Offer], T]) -> T:
        """What `attempt` returns for the first offer on which it raises no `NotServedError`."""
        reason = self._veto or self._prepared.obstacle
        for tier in _TIERS:
            for source in self.sources:
                if source.tier is tier:
                    self.offers += source.offers(self._prepared, io)
            for offer in sorted((o for o in self.offers if o.tier is tier), key=_BYTES):
                outcome.routing = Routing(offer.routing.decision, offer.routing.reason or reason)
                try:
                    return attempt(offer)
                except NotServedError as error:
                    reason = str(error)
                    outcome.traffic.write_off()
        raise AssertionError("the site's offer is never refused")
