"""The peers, as the cache sees them."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass

from federation.catalogue import Column, Table
from federation.io_context import IOContext
from federation.sql import tree
from federation.sql.walk import map_children
from federation.statistics import TableStatistics
from mediator.cache.advice.adviser import Adviser
from mediator.cache.loads import Load, Supply
from mediator.execution.sources import Services
from mediator.objects import ObjectId
from mediator.prepared import PreparedSubQuery
from mediator.sources.columns.reader import Reader
from mediator.sources.peers.advisory import PeerAdvisory
from mediator.sources.peers.hand_off import EvictionHandOff
from mediator.sources.peers.look_up import PeerLookUp, find
from mediator.sources.peers.questions import Questions
from mediator.sources.peers.statistics import PeerStatistics
from mediator.sources.peers.supply import PeerSupply
from mediator.sources.peers.transport import PeerTransport

#: Of `[service] memory`: what one sub-query may borrow.
_BORROWED_SHARE = 0.05


@dataclass(slots=True)
class PeerCaches:
    """Implements `cache.remote.RemoteCaches`."""

    services: Services
    transport: PeerTransport
    questions: Questions
    reader: Reader
    hand_off: EvictionHandOff
    figures: PeerStatistics

    def advisory(self, adviser: Adviser) -> PeerAdvisory:
        keeps = self.services.settings.cache.policy != "none"
        self.transport.own_cache.advisory = PeerAdvisory(adviser, keeps, self.hand_off.evicting)
        return self.transport.own_cache.advisory

    def look_up(self, prepared: PreparedSubQuery, remote: IOContext, io: IOContext) -> PeerLookUp:
        site_stats, query = self.services.site_stats, prepared.subquery.query

        def fold(node: tree.Node) -> tree.Node:
            if isinstance(node, tree.SiteCall) and all(type(a) is tree.Literal for a in node.args):
                return site_stats.constant(node, io) or node
            return map_children(node, fold)

        folded = query if prepared.local is query else fold(query)
        assert isinstance(folded, tree.Query)
        means = (
            self.transport,
            self.questions,
            self.reader,
            prepared,
            folded,
            self.transport.context(remote),
        )
        most = self.services.settings.service.memory * _BORROWED_SHARE
        return PeerLookUp(*means, most, site_stats.statistics)

    def holds(self, ids: Sequence[ObjectId], io: IOContext) -> set[ObjectId]:
        with self.transport.transaction() as adviser:
            wanted = {adviser.inventory.key(id): id for id in ids}
        with self.transport.aside(ids[0].extent.table.site, io.cancellation) as context:
            findings = find(self.transport, wanted, context)
        return {id for key, id in wanted.items() if findings.lender(key)}

    def supply(self, load: Load) -> AbstractContextManager[Supply]:
        return PeerSupply(self.transport, load).claimed()

    def statistics(
        self, table: Table, columns: Sequence[Column], io: IOContext
    ) -> TableStatistics | None:
        return self.figures.ask(table, columns, io)
