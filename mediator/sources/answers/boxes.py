"""Sets of boxes whose sides are closed intervals of codes. All arithmetic on them is exact."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from mediator.sources.answers.scales import HIGH, NULL, Codes, UncertainError

Mask = NDArray[np.bool_]
Indices = NDArray[np.intp]

#: Up to this many pairs of boxes are simply all compared.
_FEW_PAIRS = 100_000
_MOST_PAIRS, _MOST_BOXES, _MOST_ROUNDS = 20_000_000, 1_000_000, 64
_INTRICATE = "what is kept overlaps it in too many ways"


@dataclass(frozen=True, slots=True)
class Boxes:
    """`low` and `high` have a row for each dimension, and a column for each box.

    Points are laid out in the same way. With no dimensions, a box is everything.
    """

    low: Codes
    high: Codes

    @staticmethod
    def joined(parts: Sequence[Boxes]) -> Boxes:
        if len(parts) == 1:
            return parts[0]
        lows, highs = [part.low for part in parts], [part.high for part in parts]
        return Boxes(np.concatenate(lows, axis=1), np.concatenate(highs, axis=1))

    def __len__(self) -> int:
        return int(self.low.shape[1])

    def __getitem__(self, chosen: Mask | Indices | slice) -> Boxes:
        return Boxes(self.low[:, chosen], self.high[:, chosen])

    def hull(self) -> Boxes:
        """The one box about them all. There must be some."""
        if len(self) == 1:
            return self
        return Boxes(self.low.min(axis=1, keepdims=True), self.high.max(axis=1, keepdims=True))

    def outline(self, most: int) -> Boxes:
        """At most so many boxes that hold them all."""
        if len(self) <= most:
            return self
        along = max(self.low, key=lambda row: len(np.unique(row)))
        ordered, starts = self[np.argsort(along)], np.arange(most) * len(self) // most
        low = np.minimum.reduceat(ordered.low, starts, axis=1)
        return Boxes(low, np.maximum.reduceat(ordered.high, starts, axis=1))

    def placed(self, own: Sequence[str], wanted: Sequence[str]) -> Boxes:
        """In the `wanted` dimensions. They are unbounded in those that are not their `own`."""
        if own == wanted:
            return self
        shape = (len(wanted), len(self))
        low, high = np.full(shape, NULL, np.int64), np.full(shape, HIGH, np.int64)
        for n, name in enumerate(wanted):
            if name in own:
                low[n], high[n] = self.low[own.index(name)], self.high[own.index(name)]
        return Boxes(low, high)

    def clipped(self, box: Boxes) -> Boxes:
        """Their parts within one box."""
        low, high = np.maximum(self.low, box.low), np.minimum(self.high, box.high)
        return Boxes(low, high)[np.asarray((low <= high).all(axis=0))]

    def within(self, others: Boxes) -> Mask:
        """Which lie wholly inside one of a few others."""
        above = self.low[:, :, None] >= others.low[:, None]
        inside = above & (self.high[:, :, None] <= others.high[:, None])
        return np.asarray(np.asarray(inside.all(axis=0)).sum(axis=1) > 0)

    def meeting(self, others: Boxes) -> Mask:
        """Which have a point in common with any of the others."""
        if len(others) == 1:
            return np.asarray(((self.low <= others.high) & (self.high >= others.low)).all(axis=0))
        met = np.zeros(len(self), bool)
        met[self._pairs(others)[0]] = True
        return met

    def contain(self, points: Codes) -> Mask:
        return Boxes(points, points).meeting(self)

    def minus(self, others: Boxes) -> Boxes:
        done, rest = list[Boxes](), self
        for _ in range(_MOST_ROUNDS):
            if len(others) == 1:
                met = rest.meeting(others)
                return Boxes.joined([rest[~met], *rest[met]._around(others)])
            own, theirs = rest._pairs(others)
            if not len(own):
                return Boxes.joined([*done, rest])
            cut, first, counts = np.unique(own, return_index=True, return_counts=True)
            done.append(rest[np.bincount(cut, minlength=len(rest)) == 0])
            # Cutting at the middle one halves what each part still meets.
            rest = Boxes.joined(rest[cut]._around(others[theirs[first + counts // 2]]))
            if len(rest) > _MOST_BOXES:
                break
        raise UncertainError(_INTRICATE)

    def _around(self, holes: Boxes) -> list[Boxes]:
        """What is left of each box around a hole that meets it, cut a dimension at a time."""
        low, high, parts = self.low.copy(), self.high.copy(), [self[:0]]
        for n in range(len(low)):
            if (below := low[n] < holes.low[n]).any():
                upper = high.copy()
                upper[n] = holes.low[n] - 1
                parts.append(Boxes(low, upper)[below])
                np.maximum(low[n], holes.low[n], out=low[n])
            if (above := high[n] > holes.high[n]).any():
                lower = low.copy()
                lower[n] = holes.high[n] + 1
                parts.append(Boxes(lower, high)[above])
                np.minimum(high[n], holes.high[n], out=high[n])
        return parts

    def _pairs(self, others: Boxes) -> tuple[Indices, ...]:
        """The places of the boxes that meet, in the order of their own."""
        if len(self) * len(others) <= _FEW_PAIRS or min(len(self), len(others)) <= 4:
            reach = self.low[:, :, None] <= others.high[:, None]
            return np.nonzero((reach & (self.high[:, :, None] >= others.low[:, None])).all(axis=0))
        sweeps = [self._sweep(others, n) for n in range(len(self.low))]
        if not sweeps:
            raise UncertainError(_INTRICATE)
        order, starts, counts = min(sweeps, key=lambda sweep: int(sweep[2].sum()))
        if (total := int(counts.sum())) > _MOST_PAIRS:
            raise UncertainError(_INTRICATE)
        own = np.repeat(np.arange(len(self)), counts)
        theirs = order[np.arange(total) + np.repeat(starts - (counts.cumsum() - counts), counts)]
        for n in range(len(self.low)):
            reach = self.low[n, own] <= others.high[n, theirs]
            met = reach & (self.high[n, own] >= others.low[n, theirs])
            own, theirs = own[met], theirs[met]
        return own, theirs

    def _sweep(self, others: Boxes, n: int) -> tuple[Indices, Indices, Indices]:
        """The others' order along a dimension, and the run of them that each box may meet."""
        order = np.argsort(others.low[n], kind="stable")
        starts = np.searchsorted(np.maximum.accumulate(others.high[n, order]), self.low[n])
        ends = np.searchsorted(others.low[n, order], self.high[n], "right")
        return order, starts, np.maximum(ends - starts, 0)
