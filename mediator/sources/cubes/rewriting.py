"""Answering a view from fragments.

FA takes one fragment that answers it alone. FAR, failing that, takes the fragment that saves most
on what is still uncovered, again and again, and leaves the remainder to the site. A piece is the
view's rows in its fragment, less those of the pieces before it, so no fact is counted twice.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from heapq import nlargest

from mediator.sources.cubes.prices import CubeCostModel
from mediator.sources.cubes.views import Box, Condition, Fragment, View, overlap, without

#: The bounds on the search, whose cost would otherwise outgrow its gain in a large cache.
_CANDIDATES, _PIECES, _BOXES = 16, 8, 32
#: What a condition adds to the remainder's statement.
_CONDITION_BYTES = 40

Conjunction = tuple[Condition, ...]


@dataclass(frozen=True, slots=True)
class FragmentUse:
    fragment: Fragment
    #: Its rows are the fragment's that pass `wanted`, and none of `taken`.
    wanted: Conjunction
    taken: tuple[Conjunction, ...]
    #: The cost that it saves.
    profit: float


@dataclass(frozen=True, slots=True)
class Cover:
    pieces: tuple[FragmentUse, ...] = ()
    #: The share of the view's facts that the site must still aggregate.
    left: float = 1.0

    @property
    def fragments(self) -> list[Fragment]:
        return [piece.fragment for piece in self.pieces]


def rewrite(
    view: View, fragments: Iterable[Fragment], prices: CubeCostModel, rewriting: str
) -> Cover:
    if view.statement:
        same = next((each for each in fragments if each.view.statement == view.statement), None)
        return Cover((FragmentUse(same, (), (), prices.again(same)),), 0) if same else Cover()
    if not all(view.box):
        return Cover((), 0)
    candidates = []
    for fragment in fragments:
        held = fragment.view
        usable = held.rolls_up_to(view) and (common := overlap(held.box, view.box))
        if usable and common and (wanted := held.filter_for(view, held.box)) is not None:
            candidates.append((fragment, common, wanted))
    whole = [each for each in candidates if each[1] == view.box]
    if whole:
        fragment, _, wanted = min(whole, key=lambda each: each[0].rows)
        if (profit := prices.at_site(view) - prices.local(fragment)) > 0:
            return Cover((FragmentUse(fragment, wanted, (), profit),), 0)
    return _recombine(view, candidates, prices) if rewriting == "far" and candidates else Cover()


def _recombine(
    view: View, candidates: list[tuple[Fragment, Box, Conjunction]], prices: CubeCostModel
) -> Cover:
    share, fixed = prices.space.share, prices.fixed()
    asked = share(view.box)
    rate = (prices.at_site(view) - fixed) / asked
    candidates = nlargest(
        _CANDIDATES, candidates, lambda each: rate * share(each[1]) - prices.local(each[0])
    )
    pieces: list[FragmentUse] = []
    left = [view.box]
    while left and len(pieces) < _PIECES:
        best: tuple[FragmentUse, list[Box]] | None = None
        for fragment, common, wanted in candidates:
            gained = sum(share(part) for box in left if (part := overlap(box, common)))
            taken = _taken(fragment, common, pieces) if gained else None
            if taken is None:
                continue
            rest = [part for box in left for part in without(box, common)]
            naming = prices.cost(0, _CONDITION_BYTES * len(fragment.view.conditions))
            profit = rate * gained - prices.local(fragment) + (-naming if rest else fixed)
            if len(rest) <= _BOXES and profit > (best[0].profit if best else 0):
                best = FragmentUse(fragment, wanted, taken, profit), rest
        if best is None:
            break
        pieces.append(best[0])
        left = best[1]
    return Cover(tuple(pieces), sum(map(share, left)) / asked)


def _taken(
    fragment: Fragment, box: Box, pieces: list[FragmentUse]
) -> tuple[Conjunction, ...] | None:
    """The earlier pieces' rows in a fragment; None if it is too coarse to tell them apart."""
    taken = []
    for earlier in (piece.fragment.view for piece in pieces):
        if overlap(earlier.box, box):
            conditions = fragment.view.filter_for(earlier, box)
            if not conditions:
                return None
            taken.append(conditions)
    return tuple(taken)
