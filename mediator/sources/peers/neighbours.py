"""PeerOLAP's network reorganisation: connections are cached, by least frequent use.

Hits are counted for more peers than there are neighbours. At each `period`, those with the most
become the neighbours. The relation is not mutual.
"""

from __future__ import annotations

from collections.abc import Iterable

#: Hits are counted for this many peers at most.
_KNOWN = 256
#: What is left of a count after a reorganisation, so that old favourites can be displaced.
_FADING = 0.75


class Neighbours:
    def __init__(self, known: Iterable[str], most: int, period: int) -> None:
        self.hits = dict.fromkeys(known, 0.0)
        self._listed = frozenset(self.hits)
        self._most = max(most, len(self.hits))
        self._period = period
        self._searches = 0
        self._current = list(self.hits)
        #: Peers that failed, and whether each is left alone until it is heard from again.
        self.down: dict[str, bool] = {}
        self._barred: set[str] = set()
        self._ranked: tuple[str, ...] | None = None

    @property
    def ranked(self) -> tuple[str, ...]:
        """The neighbours to ask, the most beneficial first. Every reply has them."""
        if self._ranked is None:
            usable = filter(self.usable, self._current)
            self._ranked = tuple(sorted(usable, key=self.hits.__getitem__, reverse=True))
        return self._ranked

    def usable(self, peer: str) -> bool:
        return not self.down.get(peer) and peer not in self._barred

    def meet(self, peer: str) -> None:
        """A peer has spoken. It becomes a neighbour at once if there is a free place."""
        if peer in self._barred:
            return
        if peer not in self.hits:
            if len(self.hits) >= _KNOWN:
                spare = self.hits.keys() - self._current - self._listed
                if not spare:
                    return
                self._forget(min(spare, key=lambda each: (self.hits[each], each)))
            self.hits[peer] = 0.0
        if self._period and len(self._current) < self._most and peer not in self._current:
            self._current.append(peer)
            self._ranked = None

    def answered(self, peer: str) -> None:
        if self.down.pop(peer, False):
            self._ranked = None
        self.meet(peer)

    def failed(self, peer: str, *, at_once: bool = False) -> None:
        """One that failed `at_once` costs nothing to ask again."""
        if len(self.down) >= _KNOWN:
            self.down = {each: rests for each, rests in self.down.items() if each in self.hits}
        self.down[peer], self._ranked = not at_once, None

    def bar(self, peer: str) -> None:
        """It is this mediator itself, under one of its names."""
        if len(self._barred) < _KNOWN:
            self._barred.add(peer)
        self._forget(peer)

    def hit(self, peer: str) -> None:
        self.meet(peer)
        if peer in self.hits:
            self.hits[peer] += 1
            self._ranked = None

    def searched(self) -> None:
        self._searches += 1
        if self._period and self._searches % self._period == 0:
            hits, current = self.hits, set(self._current)
            order = sorted(hits, key=lambda p: (p in self.down, -hits[p], p not in current))
            self._current, self._ranked = order[: self._most], None
            self.hits = {peer: count * _FADING for peer, count in hits.items()}

    def _forget(self, peer: str) -> None:
        self.hits.pop(peer, None)
        self.down.pop(peer, None)
        if peer in self._current:
            self._current.remove(peer)
            self._ranked = None
