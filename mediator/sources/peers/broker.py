"""The grid paper's broker: an index of what each mediator holds, which spares them the search.

For centralized control it also rules on admission and eviction, by the cache-server paper's
Smallest Penalty First over the demand of all mediators.
"""

from __future__ import annotations

import heapq
from dataclasses import dataclass, field
from itertools import count

from mediator.policies.protocol import REMEMBERED
from mediator.policies.ranking import prune
from mediator.sources.peers.messages import Holding, Located, Lookup, Ruling

#: Seconds of silence after which a mediator's objects leave the index.
LEASE = 30.0
#: Demand halves in this many lookups for each mediator.
_HALF_LIFE = 2_000
#: The goodness of a second copy, as a share of the first's.
_SPARE = 0.01
_MOST_VICTIMS = 256


@dataclass(slots=True)
class _Member:
    since: str
    heard: float
    holdings: dict[str, Holding] = field(default_factory=dict)


class Broker:
    def __init__(self, node: str) -> None:
        self._node = node
        self._numbers = count()
        self._members: dict[str, _Member] = {}
        self._holders: dict[str, dict[str, Holding]] = {}
        #: By name: each mediator's tally, and their sum when the object was last loaded.
        self._rents: dict[str, dict[str, float]] = {}
        self._spent: dict[str, float] = {}
        self._demand: dict[str, float] = {}
        self._inflation = 1.0

    def expire(self, now: float) -> None:
        for url in [url for url, member in self._members.items() if member.heard < now - LEASE]:
            self._dismiss(url)

    def locate(self, lookup: Lookup, now: float) -> Located:
        sender = lookup.sender
        member = self._register(lookup, now) if sender else None
        holdings: dict[str, list[Holding]] = {}
        rents = {}
        for name in lookup.names:
            for url, holding in self._holders.get(name, {}).items():
                if url != sender:
                    holdings.setdefault(url, []).append(holding)
            if tallies := self._rents.get(name):
                rents[name] = sum(tallies.values()) - tallies.get(sender, 0.0)
        return Located(
            self._node,
            member.since if member else "",
            {url: tuple(own) for url, own in holdings.items()},
            rents,
            self._rule(lookup, member) if member and lookup.centralized else None,
        )

    def _register(self, lookup: Lookup, now: float) -> _Member | None:
        sender = lookup.sender
        if not lookup.since:
            self._dismiss(sender)
            self._members[sender] = _Member(f"{self._node}.{next(self._numbers)}", now)
        elif sender not in self._members or self._members[sender].since != lookup.since:
            return None
        member = self._members[sender]
        member.heard = now
        for name, tally in lookup.rents.items():
            self._rents.setdefault(name, {})[sender] = tally
        for name in lookup.lost:
            self._remove(sender, name)
        for holding in lookup.gained:
            member.holdings[holding.name] = holding
            self._holders.setdefault(holding.name, {})[sender] = holding
            self._spent[holding.name] = self._paid(holding.name)
        self._note_demand(lookup)
        if max(len(self._rents), len(self._spent)) > 10 * REMEMBERED:
            self._rents, self._spent = {}, {}
        return member

    def _note_demand(self, lookup: Lookup) -> None:
        # Later demand counts for more, so that nothing need be cooled.
        if lookup.names:
            self._inflation *= 2 ** (1 / _HALF_LIFE / len(self._members))
        for name, more in lookup.demand.items():
            self._demand[name] = self._demand.get(name, 0.0) + more * self._inflation
        prune(self._demand, REMEMBERED, float)
        if self._inflation > 1e30:
            self._demand = {name: each / self._inflation for name, each in self._demand.items()}
            self._inflation = 1.0

    def _rule(self, lookup: Lookup, member: _Member) -> Ruling | None:
        if not lookup.names:
            return None

        def goodness(name: str) -> float:
            first = next(iter(self._holders.get(name, ())), lookup.sender) == lookup.sender
            return self._demand.get(name, 0.0) / self._inflation * (1 if first else _SPARE)

        worst = heapq.nsmallest(_MOST_VICTIMS, ((goodness(n), n) for n in member.holdings))
        return Ruling(
            {n: max(0.0, self._paid(n) - self._spent.get(n, 0.0)) for n in lookup.names},
            {name: goodness(name) for name in lookup.names},
            {name: value for value, name in worst},
        )

    def _paid(self, name: str) -> float:
        return sum(self._rents.get(name, {}).values())

    def _dismiss(self, url: str) -> None:
        if url in self._members:
            for name in list(self._members[url].holdings):
                self._remove(url, name)
            del self._members[url]

    def _remove(self, url: str, name: str) -> None:
        if self._members[url].holdings.pop(name, None) is not None:
            del self._holders[name][url]
            if not self._holders[name]:
                del self._holders[name]
