"""The cheapest way to serve a sub-query from what peers have, weighed against its bypass.

One peer that has every object can send the answer. Otherwise the missing objects are borrowed,
each from its cheapest holder. Where parts serve apart, the site sends those too dear to borrow.
"""

from __future__ import annotations

import math
from collections.abc import Container, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from mediator.policies.protocol import Need, Part, Request
from mediator.sources.peers.messages import Holding, Ruling, State

#: Roughly, the bytes of a message and its reply's framing.
MESSAGE_BYTES = 400


class Replica(NamedTuple):
    peer: str
    cost_per_byte: float
    hops: int
    holding: Holding
    #: Of its bytes, what the sub-query would borrow.
    share: float = 1.0

    @property
    def borrowed(self) -> float:
        return self.holding.size * self.share

    @property
    def cost(self) -> float:
        """Of all of it."""
        return self.holding.size * self.cost_per_byte

    @property
    def rank(self) -> tuple[bool, float, bool, int]:
        holding = self.holding
        return holding.state is not State.HELD, self.cost_per_byte, holding.copy, self.hops


@dataclass(slots=True)
class Findings:
    """What a search found, by the policy's keys."""

    asked: Sequence[str] = ()
    #: The best first.
    sources: dict[str, list[Replica]] = field(default_factory=dict)
    #: By key, and by the node that paid.
    rents: dict[str, dict[str, float]] = field(default_factory=dict)
    ruling: Ruling | None = None
    #: The sub-query's expected yield in bytes, and what bypassing it would cost.
    estimate: float = 0.0
    cost: float = 0.0
    #: The most bytes that it may borrow.
    most_borrowed: float = math.inf
    #: Whether it can be put to a peer as SQL.
    askable: bool = True
    #: For some of this mediator's copies, whether a peer still has the original.
    originals: dict[str, bool] = field(default_factory=dict)

    def lender(self, key: str) -> Replica | None:
        return next((each for each in self.sources.get(key, ()) if each.holding.lendable), None)

    def lenders(self, needs: Iterable[Need]) -> dict[str, Replica] | None:
        """None unless all can be borrowed."""
        lenders = {}
        for need in needs:
            if (source := self.lender(need.key)) is None:
                return None
            lenders[need.key] = source
        size = sum(source.borrowed for source in lenders.values())
        return lenders if size <= self.most_borrowed else None

    def is_cheap(self, lenders: Mapping[str, Replica], share: float) -> bool:
        """Whether these can be borrowed for less than this share of a bypass."""
        size = sum(source.borrowed for source in lenders.values())
        return size <= self.most_borrowed and borrowing(lenders) < share * self.cost

    def answerer(self, keys: Iterable[str]) -> Replica | None:
        """The best peer that has all of these."""
        common: dict[str, Replica] | None = None
        for key in keys:
            own = {source.peer: source for source in self.sources.get(key, ())}
            if common is not None:
                own = {p: max(s, common[p], key=_rank) for p, s in own.items() if p in common}
            if not (common := own):
                return None
        return min(common.values(), key=_rank) if common else None


class AccessPath(NamedTuple):
    #: Where each object that is not cached here is to be found.
    sources: Mapping[str, Replica]
    #: Whether their one peer sends the answer instead.
    answered: bool = False
    cost: float = 0.0


NO_PATH = AccessPath({})


def route_for(request: Request, cached: Container[str], findings: Findings) -> AccessPath:
    if not findings.sources:
        return NO_PATH
    parts = [part for part, _ in request.parts]
    if not (lacking := missing(parts, cached)):
        return NO_PATH
    routes = []
    keys = (need.key for part in parts for need in part.needs)
    if findings.askable and (source := findings.answerer(keys)):
        cost = (findings.estimate + MESSAGE_BYTES) * source.cost_per_byte
        own = {
            need.key: next(s for s in findings.sources[need.key] if s.peer == source.peer)
            for need in lacking
        }
        routes.append(AccessPath(own, True, cost))
    if lenders := findings.lenders(lacking):
        routes.append(AccessPath(lenders, False, borrowing(lenders)))
    best = min(routes, key=lambda route: route.cost, default=None)
    if best is not None and best.cost < findings.cost:
        return best
    chosen: dict[str, Replica] = {}
    room = findings.most_borrowed
    for part, share in request.parts if request.divisible else ():
        lenders = findings.lenders(missing([part], cached))
        if lenders and borrowing(lenders) < findings.cost * share and part.size <= room:
            chosen.update(lenders)
            room -= part.size
    return AccessPath(chosen, False, borrowing(chosen))


def borrowing(lenders: Mapping[str, Replica]) -> float:
    transport = {source.peer: source.cost_per_byte for source in lenders.values()}
    rows = sum(source.cost * source.share for source in lenders.values())
    return rows + MESSAGE_BYTES * sum(transport.values())


def missing(parts: Iterable[Part], cached: Container[str]) -> list[Need]:
    return list({n.key: n for part in parts for n in part.needs if n.key not in cached}.values())


def _rank(source: Replica) -> tuple[bool, float, bool, int]:
    return source.rank
