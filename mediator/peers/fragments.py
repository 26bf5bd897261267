"""Aggregate fragments between peers. One that holds fragments of a table rolls them up itself."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING

from federation.semantics import Translation
from federation.sql.tree import Query
from federation.trips import Cancellation, Trip
from mediator.caching.reader import NotServedError
from mediator.engine.spool import Spool
from mediator.execution.sources import Appraisal, Offer, Trips
from mediator.peers.codec import PeerError
from mediator.peers.links import Links
from mediator.peers.shelf import CacheShelf, results_of
from mediator.peers.visit import Visit
from mediator.planner import SubQuery
from mediator.yields.estimator import Estimator
from mediator.yields.shares import columns_of

if TYPE_CHECKING:
    from mediator.cubes.source import CubeSource

#: The search tells who has fragments of a table, and not which. So many of them are asked.
_MOST_ASKED = 4


@dataclass(slots=True)
class Fragments:
    cubes: Sequence[CubeSource]
    links: Links
    estimator: Estimator
    visit: Callable[[SubQuery, Appraisal, Trip, Trip], Visit]

    @property
    def shelf(self) -> CacheShelf:
        return self.links.shelf

    def offer(self, subquery: SubQuery, appraisal: Appraisal, trip: Trip) -> Offer | None:
        """As a `sources.Source`: for a cube's sub-query that this mediator's fragments lack."""
        translation, stop = appraisal.translation, trip.cancellation
        cubes = [cube for cube in self.cubes if cube.recognises(subquery)]
        if (
            translation is None
            or not cubes
            or any(c.at_hand(subquery, appraisal, stop) for c in cubes)
        ):
            return None
        with self.links.lock:
            ids = (results_of(table.id) for table, _ in appraisal.scans)
            wanted = {self.shelf.adviser.inventory.key(id): id for id in ids}
        with self.links.aside(subquery.site, stop) as errand:
            visit = self.visit(subquery, appraisal, errand.trip, trip)
            findings = visit.find(wanted)
        links = {s.peer: s.cost_per_byte for sources in findings.sources.values() for s in sources}
        price = self.shelf.members.sites[subquery.site].settings.cost_per_byte
        peers = [peer for peer in links if links[peer] < price][:_MOST_ASKED]
        if not peers or not findings.askable:
            return None

        def take(trips: Trips) -> Spool:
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
        site, query = self.shelf.members.sites[subquery.site], subquery.query
        estimate, scans = self.estimator.estimate(query, site.wire, 0), columns_of(local).values()
        appraisal = Appraisal(site.write(query), estimate, local, list(scans), translation)
        for cube in self.cubes:
            if (offer := cube.at_hand(subquery, appraisal, cancellation)) is not None:
                return offer.take(Trips(cancellation))
        return None
