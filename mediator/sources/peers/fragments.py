"""Aggregate fragments between peers. One that holds fragments of a table rolls them up itself."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass

from federation.io_context import Cancellation, IOContext
from federation.semantics import Translation
from federation.sql.tree import Query
from mediator.decisions import Decision, NotServedError, Routing
from mediator.engine.spool import Spool
from mediator.execution.answer import Outcome, Traffic
from mediator.execution.sources import Offer, Tier
from mediator.planner import SubQuery
from mediator.prepared import PreparedSubQuery
from mediator.sources.cubes import OWNER
from mediator.sources.cubes.open_cube import OpenCube
from mediator.sources.peers.codec import PeerError
from mediator.sources.peers.holdings import results_of
from mediator.sources.peers.look_up import PeerLookUp
from mediator.sources.peers.transport import PeerTransport
from mediator.yields.estimator import Estimator
from mediator.yields.shares import columns_of

#: The search tells who has fragments of a table, and not which. So many of them are asked.
_MOST_ASKED = 4


@dataclass(slots=True)
class Fragments:
    """Asks peers to roll up what this mediator's cubes lack, and does the same for them."""

    cubes: Sequence[OpenCube]
    transport: PeerTransport
    estimator: Estimator
    look_up: Callable[[PreparedSubQuery, IOContext, IOContext], PeerLookUp]

    def offer(self, prepared: PreparedSubQuery, io: IOContext) -> Offer | None:
        """For a cube's sub-query that this mediator's fragments lack."""
        subquery, translation, stop = prepared.subquery, prepared.translation, io.cancellation
        own_cache = self.transport.own_cache
        cubes = [cube for cube in self.cubes if cube.recognises(subquery)]
        if translation is None or not cubes or any(c.at_hand(prepared, stop) for c in cubes):
            return None
        with self.transport.transaction():
            ids = (results_of(table.id) for table, _ in prepared.scans)
            wanted = {own_cache.advisory.inventory.key(id): id for id in ids}
        with self.transport.aside(subquery.site, stop) as context:
            look_up = self.look_up(prepared, context.io, io)
            findings = look_up.find(wanted)
        prices = {s.peer: s.cost_per_byte for sources in findings.sources.values() for s in sources}
        price = own_cache.registry.sites[subquery.site].settings.cost_per_byte
        peers = [peer for peer in prices if prices[peer] < price][:_MOST_ASKED]
        if not peers or not findings.askable:
            return None

        def take(outcome: Outcome) -> Spool:
            look_up.context = self.transport.context(outcome.traffic.peer)
            for peer in peers:
                with suppress(PeerError):
                    return look_up.ask(peer, translation.types, 0)
            raise NotServedError("no peer's fragments cover it")

        cost = findings.estimate * prices[peers[0]] / price
        reason = f"rolled up by a peer, from its fragments of cube {cubes[0].settings.name}"
        return Offer(Tier.PAID, Routing(Decision.PEER, reason), take, cost)

    def answer(
        self,
        subquery: SubQuery,
        local: Query,
        translation: Translation,
        oldest: float,
        cancellation: Cancellation,
    ) -> Spool | None:
        """For a peer: from this mediator's fragments, if they suffice and none is too old."""
        own_cache = self.transport.own_cache
        results = [
            s for s in own_cache.cache.results(OWNER) if s.id.extent.table.site == subquery.site
        ]
        if not results or any(stored.layout.made < oldest for stored in results):
            return None
        site, query = own_cache.registry.sites[subquery.site], subquery.query
        estimate = self.estimator.estimate(query, site.transfer, 0)
        sql, scans = site.write(query), list(columns_of(local).values())
        prepared = PreparedSubQuery(subquery, sql, estimate, local, scans, translation)
        for cube in self.cubes:
            if (offer := cube.at_hand(prepared, cancellation)) is not None:
                spool = offer.take(Outcome(subquery.site, subquery.name, 0, Traffic(cancellation)))
                assert isinstance(spool, Spool)
                return spool
        return None
