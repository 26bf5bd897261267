"""The decisions about one cube: how a view is answered, and which fragments are kept. No I/O."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from federation.settings import CubeSettings
from federation.sql.tree import Call
from mediator.sources.cubes.policies import new_policy
from mediator.sources.cubes.policies.protocol import Admission, Past, lowest_first
from mediator.sources.cubes.prices import CubeCostModel
from mediator.sources.cubes.rewriting import Cover, rewrite
from mediator.sources.cubes.views import Fragment, Mark, Node, View

#: Searches and policies look at every fragment.
_MOST_FRAGMENTS = 1000
#: The aggregates that the finest view is fetched with are at most so many of the latest.
_REMEMBERED_PARTS = 12


@dataclass(frozen=True, slots=True)
class Choice:
    #: What is computed: the view that was asked for, or a larger one.
    view: View
    cover: Cover
    #: The stale fragments among its pieces, each with whether a delta beats fetching it again.
    refreshes: Mapping[Fragment, bool] = field(default_factory=dict)
    #: Stale fragments that are not yet worth it, with what they would have saved.
    forgone: Mapping[Fragment, float] = field(default_factory=dict)


class FragmentManager:
    """Chooses the fragments that answer a view, and has the policy admit and evict them."""

    def __init__(
        self,
        settings: CubeSettings,
        capacity: int,
        prices: CubeCostModel,
        finest: Callable[[frozenset[str]], Node],
    ) -> None:
        """`finest` gives the finest level that can be rolled up, for a view's `joins`."""
        self.capacity = capacity
        self.prices = prices
        self.fragments: dict[str, Fragment] = {}
        self._settings = settings
        self._finest = finest
        self._past = Past(lambda view, among: rewrite(view, among, prices, settings.rewriting))
        self._policy = new_policy(settings.policy, self._past, prices)
        #: What misses have cost since the finest view was last fetched.
        self._spent = 0.0
        #: By `joins`, since an aggregate may read a table whose join drops facts.
        self._parts: dict[frozenset[str], dict[str, Call]] = {}
        #: For each kind of request that has failed, the least share of the facts that it asked for.
        self._failures: dict[tuple[object, ...], float] = {}

    def choose(self, view: View, now: Mark | None) -> Choice:
        """Changes nothing. A stale fragment is refreshed once it has forgone what that costs."""
        usable, prices = list(self.fragments.values()), self.prices
        forgone: dict[Fragment, float] = {}
        while True:
            cover, refreshes, dear = self._past.rewrite(view, usable), {}, {}
            for piece in cover.pieces:
                fragment = piece.fragment
                if now is not None and fragment.mark != now:
                    delta, again = prices.delta(fragment, now), prices.again(fragment)
                    refreshes[fragment] = delta < again
                    # Rounding must not keep a fragment from paying for its own query.
                    if min(delta, again) > 1.01 * (piece.profit + fragment.forgone):
                        dear[fragment] = piece.profit
            if not dear:
                if cover.pieces and self.has_failed(Choice(view, cover)):
                    return Choice(view, Cover())
                return Choice(view, cover, refreshes, forgone)
            forgone |= dear
            usable = [fragment for fragment in usable if fragment not in dear]

    def widen(self, choice: Choice, most: float) -> Choice:
        """The finest view in a miss's place, once misses have cost as much: ski rental.

        `most` is the largest size that may be fetched.
        """
        view, prices, space = choice.view, self.prices, self.prices.space
        if not (self._settings.prefetch and choice.cover.left) or choice.forgone:
            return choice
        parts = {**self._parts.get(view.joins, {}), **view.parts}
        finest = View(self._finest(view.joins), (), space.whole, parts, view.joins)
        size = space.size(finest)
        if size > most or not finest.answers(view) or self._spent < prices.at_site(finest):
            return choice
        expected = Fragment("", finest, round(space.rows(finest.level, finest.box)), round(size), 0)
        wider = Choice(finest, Cover())
        return choice if self.has_failed(wider) or self.victims(expected) is None else wider

    def failed(self, choice: Choice) -> None:
        """The site's part could not be had or used, and was paid for on top of the bypass."""
        if len(self._failures) >= _MOST_FRAGMENTS:
            self._failures.clear()
        self._failures[_request(choice)] = self.prices.space.share(choice.view.box)

    def has_failed(self, choice: Choice) -> bool:
        """A smaller region is still tried, since an archive's limit may be the cause."""
        least = self._failures.get(_request(choice)) if choice.cover.left else None
        return least is not None and least <= self.prices.space.share(choice.view.box)

    def asked(self, view: View, choice: Choice) -> None:
        self._past.add(view, choice.cover.fragments)
        for fragment, profit in choice.forgone.items():
            fragment.forgone += profit
        if choice.view is not view:
            self._spent = 0.0
        elif not view.statement:
            self._spent += choice.cover.left and self.prices.fixed()
            self._spent += choice.cover.left * (self.prices.at_site(view) - self.prices.fixed())
        older = [
            each for each in self._parts.get(view.joins, {}).items() if each[0] not in view.parts
        ]
        self._parts[view.joins] = dict([*older, *view.parts.items()][-_REMEMBERED_PARTS:])

    def victims(self, new: Fragment) -> list[Fragment] | None:
        """What must go for a new fragment; None if the policy will not have it."""
        if new.size > self.capacity:
            return None
        cached = list(self.fragments.values())
        new.used = new.used or [self._past.time]
        excess = sum(fragment.size for fragment in cached) + new.size - self.capacity
        admission = Admission(new, cached, excess, len(cached) + 1 - _MOST_FRAGMENTS)
        if admission.has_room_without([]):
            return []
        view = new.view
        if (
            self._settings.prefetch
            and not view.conditions
            and view.level == self._finest(view.joins)
        ):
            # The finest view does the work of all that it answers, however a policy rates it.
            spare = lowest_first({f: -f.size for f in cached if view.answers(f.view)}, admission)
            if admission.has_room_without(spare):
                return spare
        return self._policy.victims(admission)

    def state(self) -> dict[str, Any]:
        prices = self.prices
        return {
            "time": self._past.time,
            "spent": self._spent,
            "prices": [prices.scan_seconds, prices.value_bytes],
            "fragments": {name: [f.seconds, f.uses, f.used] for name, f in self.fragments.items()},
        }

    def restore(self, state: dict[str, Any] | None, fragments: Iterable[Fragment]) -> None:
        """Take in stored fragments, as far as they fit, with what an earlier `state` knew."""
        if state:
            self._past.time, self._spent = state["time"], state["spent"]
            self.prices.scan_seconds, self.prices.value_bytes = state["prices"]
        fragments, room = list(fragments), self.capacity
        for fragment in fragments:
            unknown = (self.prices.seconds(self.prices.space.share(fragment.view.box)), 1, [0])
            known = state["fragments"].get(fragment.name, unknown) if state else unknown
            fragment.seconds, fragment.uses, fragment.used = known
        for fragment in sorted(fragments, key=lambda each: -each.used[-1]):
            if fragment.size <= room:
                room -= fragment.size
                self.fragments[fragment.name] = fragment


def _request(choice: Choice) -> tuple[object, ...]:
    view = choice.view
    return view.level, frozenset(view.parts), view.joins, bool(choice.cover.pieces)
