"""One mediator among its peers: whom it asks, what it replies, and what it makes of the replies.

Its conversations are generators, which the service runs over HTTP and the simulator by calls.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Protocol

from federation.peer_settings import PeerSettings
from mediator.policies.protocol import Need
from mediator.sources.peers.access_paths import Findings, Replica
from mediator.sources.peers.broker import Broker
from mediator.sources.peers.messages import (
    Ask,
    Bid,
    Figures,
    Found,
    Gift,
    Holding,
    Located,
    Lookup,
    Reply,
    Ruling,
    State,
    StatisticsRequest,
)
from mediator.sources.peers.neighbours import Neighbours
from mediator.sources.peers.pool import PooledPolicy
from mediator.sources.peers.search import Conversation, Round, search

#: The most changes that one lookup reports; the rest follow in the next ones.
_MOST_REPORTED = 5_000
_MOST_CONSULTED = 8


class Holdings(Protocol):
    """The cache, as far as peers are concerned. A key is the policy's word for an object."""

    @property
    def pool(self) -> PooledPolicy: ...

    def name(self, key: str) -> str | None: ...

    def key(self, name: str) -> str | None: ...

    def holding(self, key: str, name: str) -> Holding | None:
        """Of an object that the pool counts as cached; None if it is not to be offered."""


class Node:
    """Searches among the peers and replies to them, with no I/O of its own."""

    def __init__(
        self,
        id: str,
        settings: PeerSettings,
        own_cache: Holdings,
        cost_per_byte: Callable[[str], float],
    ) -> None:
        """`cost_per_byte` is that of the link to a peer; infinite if it may not be used."""
        self.id = id
        self.url = settings.url
        self.settings = settings
        self.neighbours = Neighbours(settings.urls, settings.neighbours, settings.reorganise)
        #: Any mediator acts as the broker of those that name it as theirs.
        self.broker = Broker(id)
        self.broker_lost = False
        self._own_cache = own_cache
        self.cost_per_byte = cost_per_byte
        self._since = ""
        self._reported: PooledPolicy | None = None

    @property
    def brokered(self) -> bool:
        return self.settings.control != "autonomous" and not self.broker_lost

    def listening(self, url: str) -> None:
        self.url, self._since = url, ""
        self.neighbours.bar(url)

    def usable(self, peer: str) -> bool:
        return self.neighbours.usable(peer) and self.cost_per_byte(peer) < math.inf

    def find(self, keys: Iterable[str]) -> Conversation[Findings]:
        """Who has these objects, and what has been paid toward them?"""
        named = {name: key for key in keys if (name := self._own_cache.name(key)) is not None}
        findings = Findings(list(named.values()))
        if not named:
            return findings
        copies = self._own_cache.pool.copies
        others = [key for key in copies.due() if key not in named.values()]
        named.update((name, key) for key in others if (name := self._own_cache.name(key)))
        reviewed = [key for key in named.values() if key in copies]

        def enter_holdings(peer: str, hops: int, holdings: Sequence[Holding]) -> None:
            if holdings and self.usable(peer):
                cost = self.cost_per_byte(peer)
                for holding in holdings:
                    if holding.name in named:
                        source = Replica(peer, cost, hops, holding)
                        findings.sources.setdefault(named[holding.name], []).append(source)

        def enter_rents(reply: Found | Located) -> None:
            for name, tally in reply.rents.items():
                if name in named:
                    findings.rents.setdefault(named[name], {})[reply.node] = tally

        located = (yield from self.report(tuple(named))) if self.brokered else None
        if located is not None:
            for peer, holdings in located.holdings.items():
                enter_holdings(peer, 1, holdings)
                # They are whom to ask, should the broker be lost.
                if self.usable(peer):
                    self.neighbours.meet(peer)
            enter_rents(located)
            findings.ruling = located.ruling and self._by_key(located.ruling)
        else:
            settings, ask = self.settings, Ask(self.url, tuple(named))
            first = [peer for peer in self.neighbours.ranked if self.usable(peer)]
            lazy = settings.search == "lazy"
            for peer, hops, found in (
                yield from search(ask, first, settings.hops, self.usable, lazy=lazy)
            ):
                if found.node != self.id:
                    enter_holdings(peer, hops, found.holdings)
                    enter_rents(found)
            self.neighbours.searched()
        for key in reviewed:
            findings.originals[key] = any(not s.holding.copy for s in findings.sources.get(key, ()))
        for key in others:
            findings.sources.pop(key, None)
        for sources in findings.sources.values():
            sources.sort(key=lambda source: source.rank)
        return findings

    def report(self, names: tuple[str, ...] = ()) -> Conversation[Located | None]:
        """Tell the broker what has changed. Until it answers again, a lost one is not used."""
        broker = self.settings.broker
        located = (yield Round({broker: self._lookup(names)}, 0.5)).get(broker)
        self.broker_lost = not isinstance(located, Located)
        self._since = located.since if isinstance(located, Located) else ""
        return located if isinstance(located, Located) else None

    def greet(self, peers: Iterable[str]) -> Conversation[None]:
        """Make itself known to these peers, and to as many of theirs as it has places for."""
        ask = Ask(self.url, ())
        yield from search(ask, list(peers), self.settings.hops, self.usable, lazy=False)

    def consult(self, survey: StatisticsRequest, price: float) -> Conversation[list[Figures]]:
        """The statistics of neighbours, if asking costs less than a probe at this price a byte."""
        near = [peer for peer in self.neighbours.ranked if self.usable(peer)][:_MOST_CONSULTED]
        asked = [peer for peer in near if self.cost_per_byte(peer) * len(near) < price]
        if not asked:
            return []
        replies = yield Round(dict.fromkeys(asked, Ask(self.url, (), survey)), 0.5)
        return [r.figures for r in replies.values() if isinstance(r, Found) and r.figures]

    def give(self, holdings: Sequence[Holding], worth: float) -> Conversation[str | None]:
        """Voluntary caching: the neighbour that gains most by keeping these, if any takes them."""
        gift = Gift(self.url, tuple(holdings), worth, firm=False)
        bids = yield Round(dict.fromkeys(filter(self.usable, self.neighbours.ranked), gift), 1.0)
        gains = {peer: bid.gain for peer, bid in bids.items() if isinstance(bid, Bid) and bid.gain}
        best, taken = max(gains, key=gains.__getitem__, default=None), None
        if best is not None:
            taken = (yield Round({best: replace(gift, firm=True)}, 1.0)).get(best)
        accepted = isinstance(taken, Bid) and taken.gain > 0
        # Volunteers that ignore hits drop a gift however much it is used, so spilling would churn.
        self._own_cache.pool.spilling = accepted and self.settings.caching == "hit-aware"
        return best if accepted else None

    def heard(self, peer: str, reply: Reply) -> None:
        if isinstance(reply, Found) and reply.node == self.id:
            self.neighbours.bar(peer)
        elif not isinstance(reply, Located):
            self.neighbours.answered(peer)

    def tell(self, ask: Ask) -> Found:
        if ask.sender and ask.sender != self.url and self.cost_per_byte(ask.sender) < math.inf:
            # Asking for nothing is a greeting, from a peer that has come or come back.
            (self.neighbours.meet if ask.names else self.neighbours.answered)(ask.sender)
        pool, holdings, rents = self._own_cache.pool, [], {}
        cached, told = pool.contents.sizes, pool.rents.told
        for name in ask.names:
            key = self._own_cache.key(name)
            if key in cached and (holding := self._own_cache.holding(key, name)):
                holdings.append(holding)
            if key and (tally := told(key)):
                rents[name] = tally
        return Found(self.id, tuple(holdings), rents, self.neighbours.ranked)

    def gifts(self, gift: Gift) -> list[Need]:
        """What it could take of a gift, at the paper's benefit: the site's cost less the link's."""
        worth = gift.worth - self.cost_per_byte(gift.sender)
        if not self.settings.voluntary or not gift.sender or worth <= 0:
            return []
        sizes = {self._own_cache.key(holding.name): holding.size for holding in gift.holdings}
        cached = self._own_cache.pool.contents.sizes
        return [Need(k, s, s * worth, 1.0) for k, s in sizes.items() if k and s and k not in cached]

    def served(self, keys: Iterable[str], cost: float, *, borrowed: bool = True) -> None:
        if self.settings.caching == "hit-aware":
            self._own_cache.pool.served(keys, cost, borrowed=borrowed)

    def _lookup(self, names: tuple[str, ...]) -> Lookup:
        own_cache, pool = self._own_cache, self._own_cache.pool
        if pool is not self._reported or not self._since:
            self._reported, self._since, pool.reporting = pool, "", True
            pool.changed.update(pool.contents.sizes, pool.rents.own)
        keys = sorted(pool.changed)[:_MOST_REPORTED]
        pool.changed.difference_update(keys)
        gained, lost, rents = [], [], {}
        for key in keys:
            if (name := own_cache.name(key)) is None:
                continue
            holding = own_cache.holding(key, name) if key in pool.contents.sizes else None
            if holding is None:
                lost.append(name)
            else:
                gained.append(holding)
                if holding.state is not State.HELD:
                    pool.changed.add(key)
            if key in pool.rents.own:
                rents[name] = pool.rents.own[key]
        latest = list(pool.demand.items())[-_MOST_REPORTED:]
        demand = {name: max(0.0, each) for key, each in latest if (name := own_cache.name(key))}
        pool.demand.clear()
        central = self.settings.control == "centralized"
        changes = tuple(gained), tuple(lost), rents, demand
        return Lookup(self.url, names, self._since, *changes, central)

    def _by_key(self, ruling: Ruling) -> Ruling:
        def keyed(named: Mapping[str, float]) -> dict[str, float]:
            return {key: each for name, each in named.items() if (key := self._own_cache.key(name))}

        return Ruling(keyed(ruling.paid), keyed(ruling.goodness), keyed(ruling.victims))


def gives_way(own_url: str, sources: Iterable[Replica]) -> tuple[bool, bool]:
    """For a mediator about to fetch an object: whether to wait for a peer, and to drop its claim.

    Of two that claim at once, the one with the lesser URL keeps its claim. It waits until the other
    has either withdrawn or begun to fetch, since it cannot know whether that one has seen it.
    """
    wait = withdraw = False
    for source in sources:
        state = source.holding.state
        if source.holding.lendable and state in (State.CLAIMING, State.FETCHING):
            wait = True
            withdraw |= state is State.FETCHING or source.peer < own_url
    return wait, withdraw
