"""Kept answers between peers. One that is about to be shipped is first sought among them.

Its name is the words of its tables and the sub-query's key, so it is the same at every mediator
that has the same release. A mediator that keeps nothing, or an older one, knows no such name.
"""

from __future__ import annotations

from collections.abc import Generator
from contextlib import closing, suppress
from dataclasses import dataclass
from pathlib import Path

from federation.sql.tree import output_names
from mediator.decisions import Decision, NotServedError, Routing
from mediator.engine.spool import Spool
from mediator.execution.answer import Outcome
from mediator.execution.sources import Offer, Tier
from mediator.prepared import PreparedSubQuery
from mediator.sources.answers.fingerprints import answer_key, is_modelled
from mediator.sources.answers.index import KeptAnswer
from mediator.sources.answers.storage import KeptStore
from mediator.sources.peers.codec import PeerError
from mediator.sources.peers.frames import read_fields, read_rows, write_fields, write_rows
from mediator.sources.peers.messages import Ask, Holding, Opening, Recall
from mediator.sources.peers.search import search
from mediator.sources.peers.transport import PeerContext, PeerTransport

_MOST_TRIED = 2
#: A kept answer is stored compressed, and may be this many times larger as it is sent.
_EXPANSION = 16


@dataclass(slots=True)
class KeptAnswerLoans:
    """Borrows the peers' kept answers, and lends this mediator's."""

    store: KeptStore
    transport: PeerTransport
    spill: Path

    def offer(self, prepared: PreparedSubQuery) -> Offer:
        def expect(outcome: Outcome) -> None:
            self._holders(prepared, outcome, self.transport.context(outcome.traffic.peer))

        def take(outcome: Outcome) -> Spool:
            context, before = self.transport.context(outcome.traffic.peer), outcome.reason
            for peer, holding in self._holders(prepared, outcome, context)[:_MOST_TRIED]:
                with suppress(PeerError, OSError):
                    return self._borrow(prepared, peer, holding, context)
            raise NotServedError(before)

        return Offer(Tier.PAID, Routing(), take, 0, expect, kept=True)

    def holdings(self, names: tuple[str, ...]) -> tuple[Holding, ...]:
        """Of the names that a peer asks for, those of answers that are kept here."""
        found = ((name, self._named(name)) for name in names if "=" in name)
        return tuple(Holding(name, kept.size, made=kept.made) for name, kept in found if kept)

    def serve(self, recall: Recall) -> Generator[bytes, None, None]:
        """The frames of the reply."""
        try:
            answer = self._named(recall.name)
            if answer is None or answer.made < recall.oldest:
                raise NotServedError("it no longer keeps that answer, for this release")
            with closing(self.store.whole(answer)) as rows:
                fields = write_fields(rows.schema)
                frames = write_rows(Opening(rows.rows, rows.rows), rows.batches())
                yield next(frames) + fields
                yield from frames
        except NotServedError as error:
            yield from write_rows(Opening(refusal=str(error)), ())

    def _holders(
        self, prepared: PreparedSubQuery, outcome: Outcome, context: PeerContext
    ) -> list[tuple[str, Holding]]:
        """The cheapest first. If there are any, the outcome is routed to a peer."""
        transport, subquery = self.transport, prepared.subquery
        node, own_cache = transport.node, transport.own_cache
        price = own_cache.registry.sites[subquery.site].settings.cost_per_byte

        def usable(peer: str) -> bool:
            return node.usable(peer) and node.cost_per_byte(peer) < price

        with transport.transaction():
            words = [own_cache.names.word(table.id) for table in subquery.tables]
            first, oldest = (
                [*filter(usable, node.neighbours.ranked)],
                own_cache.oldest(subquery.site),
            )
        holders = []
        if first and words and all(words):
            name = f"{'='.join(sorted(map(str, words)))}={answer_key(prepared)}"
            lazy = node.settings.search == "lazy"
            asking = search(Ask(node.url, (name,)), first, node.settings.hops, usable, lazy=lazy)
            holders = [
                (peer, holding)
                for peer, _, found in transport.converse(asking, context)
                for holding in found.holdings[:1]
                if found.node != node.id and holding.name == name and holding.made >= oldest
            ]
        if not holders:
            raise NotServedError(outcome.reason)
        outcome.routing = Routing(Decision.PEER, "a peer has kept its answer")
        return sorted(holders, key=lambda each: node.cost_per_byte(each[0]))

    def _borrow(
        self, prepared: PreparedSubQuery, peer: str, holding: Holding, context: PeerContext
    ) -> Spool:
        subquery, size = prepared.subquery, holding.size
        recall = Recall(holding.name, context.left, self.transport.own_cache.oldest(subquery.site))
        with self.transport.transfer(peer, recall, size, _EXPANSION * size, context) as reply:
            opening, body = reply
            schema = read_fields(body)
            if is_modelled(prepared) and len(schema) != len(output_names(subquery.query)):
                raise PeerError("it sent other columns than were asked for")
            return Spool(read_rows(body, schema, opening.rows), self.spill)

    def _named(self, name: str) -> KeptAnswer | None:
        *words, key = name.split("=")
        own_cache = self.transport.own_cache
        with self.transport.transaction():
            sites = {table and table.site for table in map(own_cache.names.table, words)}
        if len(sites) != 1 or not isinstance(site := sites.pop(), str):
            return None
        answer = self.store.find(site, key)
        return answer if answer and answer.width and answer.made >= own_cache.oldest(site) else None
