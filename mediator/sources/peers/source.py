"""A mediator's part in a group of peers. Every method blocks, and any thread may call it."""

from __future__ import annotations

import math
import secrets
import socket
import sqlite3
import time
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, suppress
from dataclasses import replace
from typing import Any, cast
from urllib.parse import urlsplit

from federation.catalogue import Column, Table
from federation.io_context import IOContext
from federation.peer_settings import PeerSettings, peer_url
from federation.sql import tree
from federation.sql.walk import map_children
from federation.statistics import TableStatistics
from mediator.cache.advice.adviser import Adviser
from mediator.cache.loads import Load, Supply
from mediator.execution.sources import Offer, RouteHandler, Services, Source, Tier
from mediator.objects import ObjectId
from mediator.prepared import PreparedSubQuery
from mediator.sources.answers.source import AnswerSource, may_keep
from mediator.sources.columns.reader import Reader
from mediator.sources.cubes import OWNER, CubeSource
from mediator.sources.peers.advisory import PeerAdvisory
from mediator.sources.peers.client import Client
from mediator.sources.peers.fragments import Fragments
from mediator.sources.peers.hand_off import EvictionHandOff
from mediator.sources.peers.holdings import CacheHoldings
from mediator.sources.peers.kept_answers import KeptAnswerLoans
from mediator.sources.peers.lender import Lender
from mediator.sources.peers.look_up import PeerLookUp, find
from mediator.sources.peers.messages import Ask, Gift, Lookup, Message, Notice, Reply
from mediator.sources.peers.networks import Networks
from mediator.sources.peers.node import Node
from mediator.sources.peers.notices import send_notice, take_notice
from mediator.sources.peers.questions import Questions
from mediator.sources.peers.routes import PeerRoutes
from mediator.sources.peers.statistics import PeerStatistics
from mediator.sources.peers.supply import PeerSupply
from mediator.sources.peers.transport import PeerTransport

#: Seconds between greetings to the peers that are down, and to all that the settings list.
_RETRY, _GREETING = 2.0, 60.0
#: Seconds between reports to a broker when nothing has changed.
_RENEWAL = 5.0
#: Of `[service] memory`: what one sub-query may borrow, and what may wait for volunteers.
_BORROWED_SHARE, _HAND_OFF_SHARE = 0.05, 0.05


class PeerSource(Source):
    """Offers the peers' kept answers, and roll-ups of their fragments. As the cache's
    `RemoteCaches`, it also has their columns weighed in the policy's own offer."""

    name, tier, takes_opaque = "peers", Tier.PAID, True

    def __init__(self, settings: PeerSettings, services: Services) -> None:
        self.settings = settings
        #: The messages that no sub-query or load is booked for.
        self._upkeep = IOContext()
        self._networks = Networks(settings)
        self._due = dict.fromkeys(("retry", "greeting", "renewal"), 0.0)
        self._services = services
        whole, self._questions = services.settings, Questions(services.registry)
        self._reader = reader = Reader(services.cache, services.engine, services.spill)
        growing = [cube.table for cube in whole.cubes.values() if cube.version]
        own_cache = CacheHoldings(services.cache, services.registry, growing)
        self._node = Node(secrets.token_hex(8), settings, own_cache, self._cost_per_byte)
        self._client = Client(settings, self._networks, services.spill)
        self.transport = transport = PeerTransport(
            self._node, own_cache, self._client, services.ledger
        )
        self._statistics = PeerStatistics(transport, services.site_stats)
        self._hand_off = EvictionHandOff(
            transport, services.loader, whole.service.memory * _HAND_OFF_SHARE
        )
        services.cache.attach(self)
        cubes = cast(CubeSource, services.sources[OWNER]).cubes
        self._fragments = Fragments(cubes, transport, services.estimator, self.look_up)
        answers, self._kept = services.sources.get(AnswerSource.name), None
        if isinstance(answers, AnswerSource):
            self._kept = KeptAnswerLoans(answers.store, transport, services.spill)
        means = self._questions, reader, self._hand_off, self._fragments, self._kept
        self.lender = Lender(transport, *means)
        self._routes = PeerRoutes(settings.token, whole.service.timeout, self.reply, self.lender)

    def offers(self, prepared: PreparedSubQuery, io: IOContext) -> list[Offer]:
        whole = not (prepared.batches or prepared.subquery.opaque)
        offers = [self._fragments.offer(prepared, io) if whole else None]
        if self._kept is not None and may_keep(prepared, self._services):
            offers.append(self._kept.offer(prepared))
        return [offer for offer in offers if offer]

    def routes(self) -> dict[str, RouteHandler]:
        return {"/peers/{version}/{kind}": self._routes.receive}

    def chores(self) -> list[tuple[float, Callable[[], None]]]:
        giving = [(0.05, self.give)] if self.settings.voluntary else []
        return [(0.2, self.keep_in_touch), (1, self.save), *giving]

    def listening(self, url: str) -> None:
        parts = urlsplit(url)
        if parts.hostname in ("0.0.0.0", "::"):
            url = f"{parts.scheme}://{socket.getfqdn()}:{parts.port}"
        with self.transport.transaction():
            self._node.listening(self.settings.url or peer_url(url) or "")
        self._due = dict.fromkeys(self._due, 0.0)

    def advisory(self, adviser: Adviser) -> PeerAdvisory:
        keeps = self._services.settings.cache.policy != "none"
        self.transport.own_cache.advisory = PeerAdvisory(adviser, keeps, self._hand_off.evicting)
        return self.transport.own_cache.advisory

    def look_up(self, prepared: PreparedSubQuery, remote: IOContext, io: IOContext) -> PeerLookUp:
        site_stats, query = self._services.site_stats, prepared.subquery.query

        def fold(node: tree.Node) -> tree.Node:
            if isinstance(node, tree.SiteCall) and all(type(a) is tree.Literal for a in node.args):
                return site_stats.constant(node, io) or node
            return map_children(node, fold)

        folded = query if prepared.local is query else fold(query)
        assert isinstance(folded, tree.Query)
        means = self.transport, self._questions, self._reader, prepared, folded
        most = self._services.settings.service.memory * _BORROWED_SHARE
        return PeerLookUp(*means, self.transport.context(remote), most, site_stats.statistics)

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
        return self._statistics.ask(table, columns, io)

    def reply(self, message: Message) -> Reply:
        match message:
            case Ask():
                with self.transport.transaction():
                    found = self._node.tell(message)
                if self._kept is not None and (kept := self._kept.holdings(message.names)):
                    found = replace(found, holdings=found.holdings + kept)
                if message.survey is None:
                    return found
                return replace(found, figures=self._statistics.tell(message.survey))
            case Lookup():
                with self.transport.transaction():
                    return self._node.broker.locate(message, time.monotonic())
            case Gift():
                return self._hand_off.consider(message)
            case Notice():
                return take_notice(message, self._services.registry, self._services.invalidate)

    def announce(self, site: str, table: str) -> dict[str, Any]:
        known = {*self.settings.urls, *(peer["url"] for peer in self.transport.describe())}
        peers, registry = sorted(known - {self._node.url}), self._services.registry
        return {"peers": send_notice(self._client, peers, registry, site, table, self._upkeep)}

    def notice(self, site: str) -> None:
        """The site is said to have changed, so nothing that peers loaded before now will do."""
        with self.transport.transaction():
            self.transport.own_cache.notice(site)
        self._hand_off.forget()
        self.save()

    def keep_in_touch(self) -> None:
        """Greet peers, and keep the broker's index fresh."""
        transport, node, settings = self.transport, self._node, self.settings
        with transport.transaction():
            node.broker.expire(time.monotonic())
            greeted = set(node.neighbours.down) if self._is_due("retry", _RETRY) else set()
            changed = node.brokered and bool(transport.own_cache.pool.changed)
        if self._is_due("greeting", _GREETING):
            self._networks.resolve()
            greeted.update(settings.urls)
        if greeted:
            transport.converse(node.greet(sorted(greeted)), transport.own_context(self._upkeep))
        if settings.control != "autonomous" and (self._is_due("renewal", _RENEWAL) or changed):
            transport.converse(node.report(), transport.own_context(self._upkeep))

    def give(self) -> None:
        self._hand_off.give(self._upkeep)

    def save(self) -> None:
        with self.transport.transaction():
            state = self.transport.own_cache.unsaved()
        if state is not None:
            with suppress(sqlite3.Error):
                self._services.cache.store.file.remember("peers", state)

    def stats(self) -> dict[str, Any]:
        node = self._node
        shown = {
            "url": node.url,
            "control": self.settings.control if node.brokered else "autonomous",
            "messages": self.transport.messages,
            "upkeep_bytes": self._upkeep.bytes,
            "sent_bytes": self._routes.sent,
            "known": self.transport.describe(),
        }
        return {"peers": shown}

    def close(self) -> None:
        self._routes.close()
        self._client.close()

    def _cost_per_byte(self, peer: str) -> float:
        if not self._networks.may_allow(peer):
            return math.inf
        return self.settings.costs.get(peer, self.settings.cost_per_byte)

    def _is_due(self, chore: str, seconds: float) -> bool:
        if due := time.monotonic() >= self._due[chore]:
            self._due[chore] = time.monotonic() + seconds
        return due
