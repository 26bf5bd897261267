"""Aggregate fragments between peers. One that holds fragments of a table rolls them up itself."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING

from federation.io_context import Cancellation, IOContext
from federation.semantics import Translation
from federation.sql.tree import Query
from mediator.engine.spool import Spool
from mediator.execution.sources import Offer, PreparedSubQuery, Traffic
from mediator.planner import SubQuery
from mediator.sources.columns.reader import NotServedError
from mediator.sources.peers.codec import PeerError
from mediator.sources.peers.holdings import CacheHoldings, results_of
from mediator.sources.peers.look_up import PeerLookUp
from mediator.sources.peers.transport import PeerTransport
from mediator.yields.estimator import Estimator
from mediator.yields.shares import columns_of

if TYPE_CHECKING:
    from mediator.sources.cubes.source import CubeSource

#: The search tells who has fragments of a table, and not which. So many of them are asked.
_MOST_ASKED = 4


@dataclass(slots=True)
class Fragments:
    cubes: Sequence[CubeSource]
    links: PeerTransport
    estimator: Estimator
    visit: Callable[[SubQuery, PreparedSubQuery, IOContext, IOContext], PeerLookUp]

    @property
    def shelf(self) -> CacheHoldings:
        return self.links.shelf

    def offer(self, subquery: SubQuery, prepared: PreparedSubQuery, io: IOContext) -> Offer | None:
        """As a `sources.Source`: for a cube's sub-query that this mediator's fragments lack."""
        translation, stop = prepared.translation, io.cancellation
        cubes = [cube for cube in self.cubes if cube.recognises(subquery)]
        if (
            translation is None
            or not cubes
            or any(c.at_hand(subquery, prepared, stop) for c in cubes)
        ):
            return None
        with self.links.lock:
            ids = (results_of(table.id) for table, _ in prepared.scans)
            wanted = {self.shelf.adviser.inventory.key(id): id for id in ids}
        with self.links.aside(subquery.site, stop) as errand:
            visit = self.visit(subquery, prepared, errand.io, io)
            findings = visit.find(wanted)
        links = {s.peer: s.cost_per_byte for sources in findings.sources.values() for s in sources}
        price = self.shelf.registry.sites[subquery.site].settings.cost_per_byte
        peers = [peer for peer in links if links[peer] < price][:_MOST_ASKED]
        if not peers or not findings.askable:
            return None

        def take(trips: Traffic) -> Spool:
            visit.errand = self.links.errand(trips.peer)
            for peer in peers:
                with suppress(PeerError):
                    return visit.ask(peer, translation.types, 0)
            raise NotServedError("no peer's fragments cover it")

        # An offer of no bytes would come before the cached columns.
        cost = max(1e-9, findings.estimate * links[peers[0]] / price)
        reason = f"rolled up by a peer, from its fragments of cube {cubes[0].settings.name}"
        return Offer("peer", reason, cost, take, lambda outcome, seconds: None)

    def answer(
        self,
        subquery: SubQuery,
        local: Query,
        translation: Translation,
        oldest: float,
        cancellation: Cancellation,
    ) -> Spool | None:
        """For a peer: from this mediator's fragments, if they suffice and none is too old."""
        results = [s for s in self.shelf.cache.results() if s.id.extent.table.site == subquery.site]
        if not results or any(stored.layout.made < oldest for stored in results):
            return None
        site, query = self.shelf.registry.sites[subquery.site], subquery.query
        estimate, scans = (
            self.estimator.estimate(query, site.transfer, 0),
            columns_of(local).values(),
        )
        prepared = PreparedSubQuery(site.write(query), estimate, local, list(scans), translation)
        for cube in self.cubes:
            if (offer := cube.at_hand(subquery, prepared, cancellation)) is not None:
                return offer.take(Traffic(cancellation))
        return None
