"""A mediator's part in a group of peers. Every method blocks, and any thread may call it."""

from __future__ import annotations

import logging
import math
import secrets
import socket
import sqlite3
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any
from urllib.parse import urlsplit

from federation.catalogue import Catalogue
from federation.io_context import IOContext
from federation.peer_settings import peer_url
from federation.settings import CacheSettings, Settings
from federation.sql import tree
from federation.sql.walk import map_children
from mediator.cache.loads import Load, Supply
from mediator.decisions import Adviser, Facts
from mediator.execution.sources import PreparedSubQuery
from mediator.execution.subqueries import Runner
from mediator.objects import ObjectId
from mediator.planner import SubQuery
from mediator.sites.registry import SiteRegistry
from mediator.sites.statistics import StatisticsCache
from mediator.sources.peers.adviser import PooledAdviser
from mediator.sources.peers.client import Client
from mediator.sources.peers.fragments import Fragments
from mediator.sources.peers.hand_off import EvictionHandOff
from mediator.sources.peers.holdings import CacheHoldings
from mediator.sources.peers.lender import Lender
from mediator.sources.peers.look_up import PeerLookUp, find
from mediator.sources.peers.messages import Ask, Gift, Lookup, Message, Reply
from mediator.sources.peers.networks import Networks
from mediator.sources.peers.node import Node
from mediator.sources.peers.questions import Questions
from mediator.sources.peers.statistics import PeerStatistics
from mediator.sources.peers.supply import PeerSupply
from mediator.sources.peers.transport import PeerTransport

if TYPE_CHECKING:
    from mediator.sources.cubes.source import CubeSource

log = logging.getLogger(__name__)

#: Seconds between greetings to the peers that are down, and to all that the settings list.
_RETRY, _GREETING = 2.0, 60.0
#: Seconds between reports to a broker when nothing has changed.
_RENEWAL = 5.0
#: Of `[service] memory`: what one sub-query may borrow, and what may wait for volunteers.
_BORROWED_SHARE, _GIFT_SHARE = 0.05, 0.05


class PeerGroup:
    """The cache is made with its `new_adviser`, and then it is told to `join`."""

    def __init__(
        self, whole: Settings, registry: SiteRegistry, site_stats: StatisticsCache
    ) -> None:
        assert whole.peers is not None
        self.settings = settings = whole.peers
        self._memory = whole.service.memory
        self._growing = [cube.table for cube in whole.cubes.values() if cube.version]
        #: The messages that no sub-query or load is booked for.
        self._upkeep = IOContext()
        #: Bytes of rows that peers have been sent.
        self.sent = 0
        self._registry = registry
        self._site_stats = site_stats
        self._networks = Networks(settings)
        self._questions = Questions(registry)
        self._due = dict.fromkeys(("retry", "greeting", "renewal"), 0.0)

    def new_adviser(
        self, settings: CacheSettings, capacity: int, catalogue: Catalogue, facts: Facts
    ) -> Adviser:
        return PooledAdviser(settings, capacity, catalogue, facts, self._evicting)

    def join(self, runner: Runner, cubes: Sequence[CubeSource]) -> None:
        self._reader = reader = runner.reader
        shelf = CacheHoldings(runner.cache, self._registry, self._growing)
        self._node = Node(secrets.token_hex(8), self.settings, shelf, self._cost_per_byte)
        self._client = Client(self.settings, self._networks, reader.spill)
        self.links = PeerTransport(self._node, shelf, self._client, runner.ledger)
        self._hearsay = PeerStatistics(self.links, self._site_stats)
        self._site_stats.hearsay = self._hearsay.ask
        self._gifts = EvictionHandOff(self.links, runner.loader, self._memory * _GIFT_SHARE)
        fragments = Fragments(cubes, self.links, runner.estimator, self.visit)
        self.lender = Lender(self.links, self._questions, reader, self._gifts, fragments)
        if runner.views is not None:
            runner.views.elsewhere = self._at_peers
        runner.peers, runner.sources = self, [*runner.sources, *([fragments] if cubes else [])]

    @property
    def chores(self) -> list[tuple[float, Callable[[], None]]]:
        """What is to be done in the background, and the seconds between."""
        giving = [(0.05, self.give)] if self.settings.voluntary else []
        return [(0.2, self.keep_in_touch), (1, self.save), *giving]

    def listening(self, url: str) -> None:
        """The service is up at this URL, so peers can be told of it."""
        parts = urlsplit(url)
        if parts.hostname in ("0.0.0.0", "::"):
            url = f"{parts.scheme}://{socket.getfqdn()}:{parts.port}"
        with self.links.lock:
            self._node.listening(self.settings.url or peer_url(url) or "")
        self._due = dict.fromkeys(self._due, 0.0)

    def visit(
        self, subquery: SubQuery, prepared: PreparedSubQuery, peers: IOContext, site: IOContext
    ) -> PeerLookUp:
        def folded(node: tree.Node) -> tree.Node:
            if isinstance(node, tree.SiteCall) and all(type(a) is tree.Literal for a in node.args):
                return self._site_stats.constant(node, site) or node
            return map_children(node, folded)

        query = subquery.query if prepared.local is subquery.query else folded(subquery.query)
        assert isinstance(query, tree.Query)
        means = self.links, self._questions, self._reader
        errand, most = self.links.errand(peers), self._memory * _BORROWED_SHARE
        return PeerLookUp(
            *means, subquery, prepared, query, errand, most, self._site_stats.statistics
        )

    @contextmanager
    def looking(
        self, subquery: SubQuery, prepared: PreparedSubQuery, site: IOContext
    ) -> Iterator[None]:
        """For `explain`: the adviser knows what peers have, and they are told of no rent."""
        with (
            self.links.aside(subquery.site, site.cancellation) as errand,
            self.visit(subquery, prepared, errand.io, site).knowing(paying=False),
        ):
            yield

    def supply(self, load: Load) -> AbstractContextManager[Supply]:
        return PeerSupply(self.links, load).claimed()

    def reply(self, message: Message) -> Reply:
        match message:
            case Ask():
                with self.links.lock:
                    found = self._node.tell(message)
                if message.survey is None:
                    return found
                return replace(found, figures=self._hearsay.tell(message.survey))
            case Lookup():
                with self.links.lock:
                    return self._node.broker.locate(message, time.monotonic())
            case Gift():
                return self._gifts.consider(message)

    def failed_to_serve(self, error: Exception) -> None:
        if not isinstance(error, ConnectionError):
            log.warning("a peer could not be served: %s", error)

    def notice(self, site: str) -> None:
        """The site is said to have changed, so nothing that peers loaded before now will do."""
        with self.links.lock:
            self.links.shelf.notice(site)
        self._gifts.forget()
        self.save()

    def keep_in_touch(self) -> None:
        """Greet peers, and keep the broker's index fresh."""
        links, node, settings = self.links, self._node, self.settings
        with links.lock:
            node.broker.expire(time.monotonic())
            greeted = set(node.neighbours.down) if self._is_due("retry", _RETRY) else set()
            changed = node.brokered and bool(links.shelf.pool.changed)
        if self._is_due("greeting", _GREETING):
            self._networks.resolve()
            greeted.update(settings.urls)
        if greeted:
            links.converse(node.greet(sorted(greeted)), links.own_errand(self._upkeep))
        if settings.control != "autonomous" and (self._is_due("renewal", _RENEWAL) or changed):
            links.converse(node.report(), links.own_errand(self._upkeep))

    def give(self) -> None:
        self._gifts.give(self._upkeep)

    def save(self) -> None:
        with self.links.lock:
            state = self.links.shelf.unsaved()
        if state is not None:
            with suppress(sqlite3.Error):
                self._reader.cache.store.file.remember("peers", state)

    def describe(self) -> dict[str, Any]:
        node = self._node
        return {
            "url": node.url,
            "control": self.settings.control if node.brokered else "autonomous",
            "messages": self.links.messages,
            "upkeep_bytes": self._upkeep.bytes,
            "sent_bytes": self.sent,
            "known": self.links.describe(),
        }

    def close(self) -> None:
        self.save()
        self._client.close()

    def _cost_per_byte(self, peer: str) -> float:
        if not self._networks.may_allow(peer):
            return math.inf
        return self.settings.costs.get(peer, self.settings.cost_per_byte)

    def _at_peers(self, ids: Sequence[ObjectId], io: IOContext) -> set[ObjectId]:
        links = self.links
        with links.lock:
            wanted = {links.shelf.adviser.inventory.key(id): id for id in ids}
        with links.aside(ids[0].extent.table.site, io.cancellation) as errand:
            findings = find(links, wanted, errand)
        return {id for key, id in wanted.items() if findings.lender(key)}

    def _evicting(self, worths: Mapping[ObjectId, float]) -> None:
        self._gifts.evicting(worths)

    def _is_due(self, chore: str, seconds: float) -> bool:
        if due := time.monotonic() >= self._due[chore]:
            self._due[chore] = time.monotonic() + seconds
        return due
