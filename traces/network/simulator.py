"""Runs `mediator.sources.peers.node.Node`s against each other, with calls in place of HTTP.

Queries come one at a time, and loads and messages take no time. A site's byte costs 1.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

from federation.peer_settings import PeerSettings
from federation.settings import CacheSettings
from mediator.policies import new_policy
from mediator.policies.contents import Contents
from mediator.policies.protocol import Need, Part, Request
from mediator.sources.peers.access_paths import MESSAGE_BYTES, Findings
from mediator.sources.peers.messages import Ask, Bid, Gift, Holding, Lookup, Message, Reply
from mediator.sources.peers.node import Node
from mediator.sources.peers.pool import PooledPolicy
from mediator.sources.peers.search import Conversation
from traces.network.scenario import Scenario

T = TypeVar("T")


@dataclass(slots=True)
class Totals:
    queries: int = 0
    sequence_bytes: int = 0
    bypass_bytes: int = 0
    fetch_bytes: int = 0
    peer_bytes: int = 0
    #: Requests; each has a reply.
    messages: int = 0
    #: Of all the bytes on peers' links, messages included.
    peer_cost: float = 0.0

    @property
    def total_bytes(self) -> int:
        return self.bypass_bytes + self.fetch_bytes

    @property
    def saving(self) -> float:
        """The papers' detailed cost saving ratio."""
        return 1 - (self.total_bytes + self.peer_cost) / (self.sequence_bytes or 1)


class _SimulatedHoldings:
    def __init__(self, pool: PooledPolicy) -> None:
        self.pool = pool

    def name(self, key: str) -> str:
        return key

    def key(self, name: str) -> str:
        return name

    def holding(self, key: str, name: str) -> Holding:
        return Holding(name, self.pool.contents.sizes[key], copy=key in self.pool.copies)


def simulate_network(scenario: Scenario) -> Totals:
    network = _Network(scenario)
    for mediator, chunks in scenario.workload():
        network.query(str(mediator), chunks)
    return network.totals


class _Network:
    def __init__(self, scenario: Scenario) -> None:
        self.totals = Totals()
        self._cooperating = scenario.peers is not None
        self._sizes = sizes = scenario.sizes()
        self._parts = [Part([Need(str(n), size, size, 1.0)]) for n, size in enumerate(sizes)]
        self._settings = settings = scenario.peers or PeerSettings()
        self._nodes: dict[str, Node] = {}
        self._pools: dict[str, PooledPolicy] = {}
        self._costs: dict[str, dict[str, float]] = {}
        links = scenario.neighbours()
        for number, neighbours in enumerate(links):
            url, contents = str(number), Contents(int(scenario.cache * sum(sizes)))
            cache = CacheSettings(policy=scenario.policy, seed=scenario.seed + number)
            self._pools[url] = pool = PooledPolicy(
                new_policy(cache, contents), contents, keeps=scenario.policy != "none"
            )
            direct = scenario.tightness is None
            hops = [1.0] * len(links) if direct else _distances(links, number)
            costs = {str(peer): n * settings.cost_per_byte for peer, n in enumerate(hops)}
            own = replace(settings, url=url, urls=tuple(map(str, neighbours)), broker="0")
            self._nodes[url] = Node(url, own, _SimulatedHoldings(pool), costs.__getitem__)
            self._costs[url] = costs

    def query(self, url: str, chunks: range) -> None:
        node, pool, totals = self._nodes[url], self._pools[url], self.totals
        contents, parts = pool.contents, [self._parts[chunk] for chunk in chunks]
        size, keys = sum(part.size for part in parts), [str(chunk) for chunk in chunks]
        request = Request([(part, part.size / size) for part in parts], divisible=True)
        findings = Findings()
        if self._cooperating and not contents.has(request):
            findings = self._converse(url, node.find(keys))
        findings.estimate = findings.cost = size
        contents.time += 1
        contents.protected = keys.__contains__
        with pool.knowing(findings):
            pool.access(request, size)
            route = pool.route(request)
        contents.protected = ().__contains__
        totals.queries += 1
        totals.sequence_bytes += size
        lenders, shipped = dict(route.sources), 0
        for need in contents.loads:
            if (lender := findings.lender(need.key)) is not None:
                lenders[need.key] = lender
            else:
                totals.fetch_bytes += need.size
        for key, part in zip(keys, parts, strict=True):
            if (lender := lenders.get(key)) is not None:
                self._carry(url, lender.peer, part.size)
                node.neighbours.hit(lender.peer)
                self._nodes[lender.peer].served([key], part.size)
            elif key not in contents.sizes:
                shipped += part.size
        totals.bypass_bytes += shipped
        contents.account.shipped += shipped
        contents.account.saved += size - shipped
        pool.pay(request, shipped)
        self._settle(url)

    def _settle(self, url: str) -> None:
        """What the service does in the background: give away its victims, and tell the broker."""
        node, pool = self._nodes[url], self._pools[url]
        loaded, evicted, pool.evicted = bool(pool.contents.loads), pool.evicted, {}
        pool.contents.loads.clear()
        pool.contents.evictions.clear()
        pool.from_peers.clear()
        for key, worth in evicted.items() if self._settings.voluntary else ():
            size = self._sizes[int(key)]
            if (taker := self._converse(url, node.give([Holding(key, size)], worth))) is not None:
                self._carry(taker, url, size)
                self._settle(taker)
        if self._cooperating and node.brokered and (loaded or pool.changed):
            self._converse(url, node.report())

    def _converse(self, url: str, conversation: Conversation[T]) -> T:
        replies: Any = None
        while True:
            try:
                messages, _ = conversation.send(replies)
            except StopIteration as end:
                result: T = end.value
                return result
            replies = {peer: self._deliver(peer, each) for peer, each in messages.items()}
            self.totals.messages += len(replies)
            self.totals.peer_cost += len(replies) * MESSAGE_BYTES * self._settings.cost_per_byte
            for peer, reply in replies.items():
                self._nodes[url].heard(peer, reply)

    def _deliver(self, peer: str, message: Message) -> Reply:
        node = self._nodes[peer]
        match message:
            case Ask():
                return node.tell(message)
            case Lookup():
                return node.broker.locate(message, 0.0)
            case Gift():
                return Bid(self._pools[peer].bid(node.gifts(message), firm=message.firm))
        raise AssertionError("the simulator sends no notice")

    def _carry(self, url: str, peer: str, size: int) -> None:
        self.totals.peer_bytes += size
        self.totals.peer_cost += size * self._costs[url][peer]


def _distances(links: Sequence[Sequence[int]], start: int) -> list[float]:
    distances, waiting = [math.inf] * len(links), deque([start])
    distances[start] = 0
    while waiting:
        here = waiting.popleft()
        for there in links[here]:
            if distances[there] == math.inf:
                distances[there] = distances[here] + 1
                waiting.append(there)
    return distances
