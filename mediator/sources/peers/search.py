"""PeerOLAP's eager and lazy search, ring by ring.

Eager: ask all neighbours for everything, then all of theirs, up to the hop limit.
Lazy: ask all neighbours; from each, go on only to its most beneficial neighbour, and only for
what it lacked.

The paper's peers forward the request. Here they name their neighbours and the asker goes on
itself. It reaches the same peers, asks none twice, and alone decides whom it contacts.
"""

from __future__ import annotations

from collections.abc import Callable, Generator, Mapping, Sequence
from typing import NamedTuple, TypeAlias, TypeVar

from mediator.sources.peers.messages import Ask, Found, Message, Reply

T = TypeVar("T")

#: The most peers that one search asks.
MOST_ASKED = 256


class Round(NamedTuple):
    """Messages to send at once."""

    messages: Mapping[str, Message]
    #: The share of the time left that their replies may take.
    share: float


#: Yields rounds, and is sent the replies that came in time, by peer.
Conversation: TypeAlias = Generator[Round, Mapping[str, Reply], T]


class Sighting(NamedTuple):
    peer: str
    hops: int
    found: Found


def search(
    ask: Ask, neighbours: Sequence[str], hops: int, usable: Callable[[str], bool], *, lazy: bool
) -> Conversation[list[Sighting]]:
    ring, asked = dict.fromkeys(neighbours, ask), {ask.sender, *neighbours}
    sightings: dict[str, Sighting] = {}
    for hop in range(1, hops + 1):
        if not ring:
            break
        # Half is kept back, so that one stalled peer leaves time to use what the others have.
        replies = yield Round(ring, 0.5)
        last, ring = ring, {}
        for peer, wanted in last.items():
            found = replies.get(peer)
            if not isinstance(found, Found) or found.node in sightings:
                continue
            sightings[found.node] = Sighting(peer, hop, found)
            if hop == hops:
                continue
            onward = [each for each in found.neighbours if each not in asked and usable(each)]
            if lazy:
                had = {holding.name for holding in found.holdings}
                wanted = Ask(ask.sender, tuple(name for name in wanted.names if name not in had))
                onward = onward[:1] if wanted.names else []
            onward = onward[: max(0, MOST_ASKED - len(asked))]
            asked.update(onward)
            ring.update(dict.fromkeys(onward, wanted))
    return list(sightings.values())
