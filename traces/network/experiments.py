"""The comparisons that PeerOLAP and the cache-server paper make, as scenarios."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from federation.peer_settings import CONTROLS, SEARCHES, PeerSettings
from traces.network.scenario import Scenario


@dataclass(frozen=True, slots=True)
class Comparison:
    title: str
    #: What varies from row to row, and its values.
    varied: str
    values: Sequence[float]
    #: The scenarios of one row, by their columns' names.
    row: Callable[[Scenario, Any], Mapping[str, Scenario]]


def _peers(**settings: Any) -> PeerSettings:
    """The papers' plainest peers: fixed neighbours, and no care for each other's hits."""
    return PeerSettings(**{"reorganise": 0, "caching": "isolated", **settings})


def _groups(base: Scenario) -> Scenario:
    return replace(base, mediators=100, groups=10, hot=0.1)


def _caches(base: Scenario, percent: float) -> dict[str, Scenario]:
    base = replace(base, mediators=10, cache=percent / 100, hot=0.2, focus=0.8)
    return {
        "isolated": replace(base, peers=None),
        "cooperating": replace(base, peers=PeerSettings(neighbours=9)),
        "central": replace(base, peers=None, mediators=1, cache=10 * base.cache),
    }


def _controls(base: Scenario, mediators: int, tightness: float) -> dict[str, Scenario]:
    base = replace(base, mediators=mediators, tightness=tightness, cache=0.005, hot=0.5)
    return {each: replace(base, peers=_peers(control=each, hops=1)) for each in CONTROLS}


def _searches(base: Scenario, hops: int) -> dict[str, Scenario]:
    return {
        each: replace(_groups(base), peers=_peers(search=each, hops=hops, neighbours=4))
        for each in SEARCHES
    }


def _cachings(base: Scenario, percent: float) -> dict[str, Scenario]:
    base = replace(base, mediators=10, skew=percent / 100)
    return {
        f"{caching}{', voluntary' * voluntary}": replace(
            base, peers=_peers(neighbours=9, caching=caching, voluntary=voluntary)
        )
        for voluntary in (False, True)
        for caching in ("isolated", "hit-aware")
    }


def _neighbourhoods(base: Scenario, most: int) -> dict[str, Scenario]:
    return {
        name: replace(
            _groups(base), peers=_peers(search="lazy", hops=5, neighbours=most, reorganise=period)
        )
        for name, period in (("static", 0), ("reorganised", 40))
    }


EXPERIMENTS = {
    "caches": Comparison(
        "Ten mediators, all neighbours", "cache, % of the data", (0.5, 1, 2, 5), _caches
    ),
    "control": Comparison(
        "Control, with 100 mediators",
        "tightness",
        (0.02, 0.05, 0.2, 1),
        lambda base, tightness: _controls(base, 100, tightness),
    ),
    "scale": Comparison(
        "Control, at a tightness of 0.5",
        "mediators",
        (50, 250),
        lambda base, mediators: _controls(base, mediators, 0.5),
    ),
    "search": Comparison(
        "Search, with 100 mediators of 4 neighbours", "hops", (1, 2, 3, 4), _searches
    ),
    "voluntary": Comparison(
        "Caching, with ten mediators", "% of queries at one", (10, 50, 90, 100), _cachings
    ),
    "neighbours": Comparison(
        "Reorganisation, with 100 mediators in 10 groups", "neighbours", (1, 2, 4), _neighbourhoods
    ),
}
