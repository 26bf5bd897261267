"""What every policy is asked, what it may know, and the two rules of admission that they share."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

from mediator.sources.cubes.rewriting import Cover
from mediator.sources.cubes.views import Fragment, View

#: The usability paper's k: how many distinct queries count as recent.
RECENT = 10
#: LNC-RA's K: the uses of a fragment whose times are kept.
TIMED_USES = 3

Goodness = Mapping[Fragment, float]


class Asked(NamedTuple):
    view: View
    last: int
    times: int


@dataclass(slots=True)
class Past:
    rewrite: Callable[[View, Iterable[Fragment]], Cover]
    time: int = 0
    #: The oldest first.
    recent: list[Asked] = field(default_factory=list)

    def add(self, view: View, used: Iterable[Fragment]) -> None:
        self.time += 1
        times = 1 + sum(each.times for each in self.recent if each.view.key == view.key)
        others = [each for each in self.recent if each.view.key != view.key]
        self.recent = [*others, Asked(view, self.time, times)][-RECENT:]
        for fragment in used:
            fragment.uses += 1
            fragment.used = [*fragment.used, self.time][-TIMED_USES:]


class Admission(NamedTuple):
    """A new fragment, the cached ones, and the bytes and fragments that must go for it."""

    new: Fragment
    cached: Sequence[Fragment]
    bytes: int
    fragments: int

    @property
    def candidates(self) -> list[Fragment]:
        return [*self.cached, self.new]

    def has_room_without(self, victims: Sequence[Fragment]) -> bool:
        return len(victims) >= self.fragments and sum(v.size for v in victims) >= self.bytes


class FragmentPolicy(Protocol):
    def victims(self, admission: Admission) -> list[Fragment] | None:
        """The cached fragments that make room for a new one; None if it is not worth them."""


def per_byte(value: float, fragment: Fragment) -> float:
    return value / max(1, fragment.size)


def lowest_first(goodness: Goodness, admission: Admission) -> list[Fragment]:
    """The cached fragments of least goodness that make room; among equals, the longest unused."""
    victims: list[Fragment] = []
    for fragment in sorted(goodness, key=lambda each: (goodness[each], each.used[-1])):
        if admission.has_room_without(victims):
            break
        if fragment is not admission.new:
            victims.append(fragment)
    return victims


def unless_outweighed(goodness: Goodness, admission: Admission) -> list[Fragment] | None:
    """Admit a fragment whose goodness is above that of its victims together."""
    victims = lowest_first(goodness, admission)
    return (
        victims if sum(goodness[victim] for victim in victims) < goodness[admission.new] else None
    )


def unless_lowest(
    rate: Callable[[Sequence[Fragment]], Goodness], admission: Admission
) -> list[Fragment] | None:
    """Suppose the new fragment cached, and evict the lowest until there is room or it is that.

    A victim that was of use leaves its work to the others, so they are rated again.
    """
    new, kept, victims = admission.new, admission.candidates, list[Fragment]()
    while True:
        goodness = rate(kept)
        for fragment in sorted(kept, key=lambda f: (goodness[f], f.used[-1], f is new)):
            if fragment is new:
                return None
            victims.append(fragment)
            kept.remove(fragment)
            if admission.has_room_without(victims):
                return victims
            if goodness[fragment] > 0:
                break
