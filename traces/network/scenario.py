"""A generated network and its workload, after the experiments of PeerOLAP and the cache servers.

The data is a row of chunks. A query reads a few that lie side by side, and yields all of each, as
in those papers. Each group of mediators has a hot region of its own, with Zipf's law inside it.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import accumulate, combinations
from random import Random

from federation.errors import InputError
from federation.peer_settings import PeerSettings

MOST_MEDIATORS = 250

_CHUNK_BYTES = 1_000_000
_LONGEST_RUN = 3
_ZIPF = 0.5


@dataclass(frozen=True, slots=True)
class Scenario:
    mediators: int = 10
    queries: int = 20_000
    chunks: int = 2_000
    #: Each mediator's cache, as a share of the data.
    cache: float = 0.01
    #: Groups of mediators, the share of the data that is hot for each, and of its queries there.
    groups: int = 1
    hot: float = 0.1
    focus: float = 0.9
    #: The share of all queries that the first mediator gets; 0 for the same as the others.
    skew: float = 0.0
    #: The share of all pairs that are linked. If None, each starts with random neighbours.
    tightness: float | None = None
    policy: str = "bundle-by"
    seed: int = 0
    #: None for isolated caches.
    peers: PeerSettings | None = field(default_factory=PeerSettings)

    def __post_init__(self) -> None:
        if not 1 <= self.mediators <= MOST_MEDIATORS:
            raise InputError(f"a network has 1 to {MOST_MEDIATORS} mediators")
        if self.groups * self.hot > 1 + 1e-9 or self.hot * self.chunks < _LONGEST_RUN:
            raise InputError(
                "the hot regions do not fit the data; give fewer groups or more chunks"
            )

    def sizes(self) -> list[int]:
        random = Random(self.seed)
        return [round(_CHUNK_BYTES * random.uniform(0.5, 1.5)) for _ in range(self.chunks)]

    def neighbours(self) -> list[list[int]]:
        random, everyone = Random(self.seed + 1), range(self.mediators)
        if self.tightness is None:
            most = min(self.peers.neighbours if self.peers else 0, self.mediators - 1)
            return [random.sample([o for o in everyone if o != own], most) for own in everyone]
        pairs = list(combinations(everyone, 2))
        links: list[list[int]] = [[] for _ in everyone]
        for one, other in random.sample(pairs, round(self.tightness * len(pairs))):
            links[one].append(other)
            links[other].append(one)
        return links

    def workload(self) -> Iterator[tuple[int, range]]:
        """Each query's mediator and chunks."""
        random, width = Random(self.seed + 2), int(self.hot * self.chunks)
        dealer = Random(self.seed + 3)
        places = range(width - _LONGEST_RUN + 1)
        weights = list(accumulate((place + 1) ** -_ZIPF for place in places))
        for _ in range(self.queries):
            mediator = dealer.randrange(self.mediators)
            if self.skew and self.mediators > 1:
                mediator = 0 if dealer.random() < self.skew else dealer.randrange(1, self.mediators)
            first = random.randrange(self.chunks - _LONGEST_RUN + 1)
            if random.random() < self.focus:
                (place,) = random.choices(places, cum_weights=weights)
                first = mediator % self.groups * width + place
            yield mediator, range(first, first + random.randint(1, _LONGEST_RUN))
