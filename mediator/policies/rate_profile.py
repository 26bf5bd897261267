"""Rate-Profile (section 4 of the paper): load what is expected to save faster than its victims.

In the cache, an object's rate profile is RP = Σy / ((t − loaded) · size).
Outside it, an episode of accesses has LARP = (Σy − fetch) / ((t − start) · size), as the paper's
prose describes it; its Equation 4, as printed, leaves the fetch cost undivided by time. An
episode is worth its best LARP, and LAR is the mean over episodes, each weighing half the next.
An object is loaded if its LAR is positive and above the RP of every victim. A cached object's Σy
counts only the queries that the cache served.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import takewhile
from typing import Any, NamedTuple

from mediator.policies.contents import Contents
from mediator.policies.protocol import REMEMBERED, Need, Request
from mediator.policies.ranking import Tournament, prune

_KEPT_EPISODES = 8
_AGEING = 0.5


class _Episodes(NamedTuple):
    """The present episode, and the worth of those before it, newest first."""

    start: int
    last: int
    total: float
    best: float
    earlier: tuple[float, ...] = ()

    def rate(self) -> float:
        """LAR."""
        total = self.best
        weight = weights = 1.0
        for rate in self.earlier:
            weight *= _AGEING
            total += weight * rate
            weights += weight
        return total / weights


class RateProfile:
    def __init__(self, contents: Contents, decay: float = 0.5, idle: int = 1000) -> None:
        self._contents = contents
        self._decay = decay
        self._idle = idle
        self._histories: dict[str, _Episodes] = {}
        self._loaded: dict[str, int] = {}
        self._saved: dict[str, float] = {}
        self._order = Tournament()
        self._changed: dict[str, None] = {}

    def access(self, request: Request, cost: float) -> None:
        saved, histories = self._saved, self._histories
        candidates = []
        for part, weight in request.parts:
            for need in part.needs:
                key, paid = need.key, cost * weight * need.share
                if key in saved:
                    continue
                history = histories[key] = self._extended(need, paid)
                if (history.best > 0 or history.earlier) and (rate := history.rate()) > 0:
                    candidates.append((rate, need))
        for rate, need in sorted(candidates, reverse=True):
            if need.key not in saved:
                self._load(need, rate)
        self._credit(request, cost)
        prune(histories, REMEMBERED, lambda history: history.last)

    def wanted(self, request: Request, cost: float) -> list[Need]:
        return [
            need
            for need, paid in request.shares(cost)
            if need.key not in self._saved
            and (rate := self._extended(need, paid).rate()) > 0
            and self._room(need, rate) is not None
        ]

    def correct(self, request: Request, error: float, hit: bool) -> None:
        if hit or request.divisible:
            self._credit(request, error)
        for need, paid in request.shares(error):
            if need.key not in self._saved and (history := self._histories.get(need.key)):
                total = max(0.0, history.total + paid)
                rate = _larp(need, total, history.last - history.start)
                # A best that the estimate itself set does not stand.
                estimated = _larp(need, history.total, history.last - history.start)
                best = rate if history.best == estimated else max(history.best, rate)
                self._histories[need.key] = history._replace(total=total, best=best)

    def pay(self, request: Request, cost: float) -> None:
        """It goes by the yields that `access` and `correct` tell."""

    def victims(self) -> Iterator[str]:
        for key in self._changed:
            slope = self._contents.sizes[key] / max(self._saved[key], 1e-9)
            self._order.set(key, slope, self._loaded[key])
        self._changed.clear()
        return self._order.descending(self._contents.time)

    def admit(self, key: str) -> None:
        self._loaded.setdefault(key, self._contents.time)
        self._saved.setdefault(key, 0.0)
        self._changed[key] = None

    def forget(self, key: str) -> None:
        self._loaded.pop(key, None)
        self._saved.pop(key, None)
        self._changed.pop(key, None)
        self._order.remove(key)

    def state(self) -> dict[str, Any]:
        return {
            "cached": {key: [self._loaded[key], saved] for key, saved in self._saved.items()},
            "histories": {key: [*h[:4], *h.earlier] for key, h in self._histories.items()},
        }

    def changes(self) -> dict[str, Any] | None:
        return None

    def restore(self, state: dict[str, Any]) -> None:
        for key, (start, last, total, best, *earlier) in state["histories"].items():
            self._histories[key] = _Episodes(start, last, total, best, tuple(earlier))
        for key, (loaded, saved) in state["cached"].items():
            if key in self._contents.sizes:
                self._loaded[key], self._saved[key], self._changed[key] = loaded, saved, None

    def _credit(self, request: Request, cost: float) -> None:
        """Share a yield among the objects that served it: all, or the cells that serve apart."""
        saved = self._saved
        whole = [(part, weight) for part, weight in request.parts if saved.keys() >= part.keys]
        for part, weight in whole if request.divisible or len(whole) == len(request.parts) else ():
            for key, _, _, share in part.needs:
                saved[key] = max(0.0, saved[key] + cost * weight * share)
                self._changed[key] = None

    def _extended(self, need: Need, paid: float) -> _Episodes:
        """The object's history with this access, which may open a new episode."""
        time = self._contents.time
        _, size, fetch, _ = need
        start, last, total, best, earlier = self._histories.get(need.key) or (time, time, 0, 0, ())
        if total or best:
            idle = time - last > self._idle
            if idle:
                best = max(best, _larp(need, total, last + self._idle - start))
            if idle or (best > 0 and _larp(need, total, time - 1 - start) < self._decay * best):
                start, total, best, earlier = time, 0.0, -math.inf, (best, *earlier)
                earlier = earlier[:_KEPT_EPISODES]
        else:
            best = -math.inf
        total += paid
        rate = (total - fetch) / ((time - start or 1) * size)
        return _Episodes(start, time, total, rate if rate > best else best, earlier)

    def _profile(self, key: str) -> float:
        """RP."""
        elapsed = max(1, self._contents.time - self._loaded[key])
        return self._saved[key] / (elapsed * max(1, self._contents.sizes[key]))

    def _room(self, need: Need, rate: float) -> list[str] | None:
        return self._contents.room(
            need.size, lambda: takewhile(lambda key: self._profile(key) < rate, self.victims())
        )

    def _load(self, need: Need, rate: float) -> None:
        victims = self._room(need, rate)
        if victims is None:
            return
        for key in victims:
            self._contents.evict(key)
            self.forget(key)
        self._contents.load(need)
        self.admit(need.key)


def _larp(need: Need, total: float, elapsed: int) -> float:
    return (total - need.fetch) / (max(1, elapsed) * need.size)
