"""Finding, among very many boxes, those that meet a few others.

Boxes are kept in buckets, as in a k-d tree's leaves: a bucket has the boxes whose centres lie in
its cell, and is split when it is full. A search compares all the buckets' hulls at once, and then
looks into the few that it meets.
"""

from __future__ import annotations

from typing import Generic, TypeVar

import numpy as np

from mediator.sources.answers.boxes import Boxes
from mediator.sources.answers.scales import HIGH, NULL, Codes

T = TypeVar("T")

_BUCKET = 128


class BoxIndex(Generic[T]):
    """Items by their boxes. An item may have several."""

    __slots__ = ("_boxes", "_cells", "_hulls", "_items")

    def __init__(self, dimensions: int) -> None:
        least, most = (np.full((dimensions, 1), end, np.int64) for end in (NULL - 1, HIGH + 1))
        self._cells, self._hulls = Boxes(least, most), Boxes(most.copy(), least.copy())
        self._boxes = [self._cells[:0]]
        self._items: list[list[T]] = [[]]

    def add(self, item: T, boxes: Boxes) -> None:
        for n in range(len(boxes)):
            box = boxes[n : n + 1]
            at = self._bucket(box)
            self._fill(at, Boxes.joined([self._boxes[at], box]), [*self._items[at], item])
            if len(self._items[at]) % _BUCKET == 0:
                self._split(at)

    def remove(self, item: T, boxes: Boxes) -> None:
        buckets = {self._bucket(boxes[n : n + 1]) for n in range(len(boxes))}
        # From the last, since closing one moves those after it.
        for at in sorted(buckets, reverse=True):
            others = np.array([each is not item for each in self._items[at]], bool)
            self._fill(at, self._boxes[at][others], [e for e in self._items[at] if e is not item])
            if not self._items[at]:
                self._close(at)

    def search(self, boxes: Boxes, most: int) -> list[T]:
        """The items that meet these boxes; where there are over `most`, only about so many."""
        found: dict[T, None] = {}
        for at in np.flatnonzero(self._hulls.meeting(boxes))[::-1].tolist():
            items = self._items[at]
            met = np.flatnonzero(self._boxes[at].meeting(boxes)).tolist()
            found.update(dict.fromkeys([items[n] for n in met]))
            if len(found) >= most:
                break
        return list(found)

    def _bucket(self, box: Boxes) -> int:
        centre = _centres(box)
        return int(self._cells.meeting(Boxes(centre, centre)).argmax())

    def _fill(self, at: int, boxes: Boxes, items: list[T]) -> None:
        self._boxes[at], self._items[at] = boxes, items
        self._hulls.low[:, at] = boxes.low.min(axis=1, initial=HIGH + 1)
        self._hulls.high[:, at] = boxes.high.max(axis=1, initial=NULL - 1)

    def _split(self, at: int) -> None:
        """Halve a bucket where the halves overlap least, and then along its cell's longest side."""
        boxes, items, cuts = self._boxes[at], self._items[at], []
        for n, centres in enumerate(_centres(boxes)):
            middle = int(np.sort(centres)[len(centres) // 2])
            if (below := centres < middle).any():
                first, second = boxes[below], boxes[~below]
                shared = first.meeting(second.hull()).sum() + second.meeting(first.hull()).sum()
                cell = self._cells[at : at + 1]
                crossed = (self._cells.low[n] <= cell.high[n]) & (
                    self._cells.high[n] >= cell.low[n]
                )
                lopsided = abs(len(first) - len(second))
                cuts.append(((shared + lopsided) // (_BUCKET // 4), -crossed.sum(), n, middle))
        if not cuts:
            return
        *_, n, middle = min(cuts)
        below, new = _centres(boxes)[n] < middle, len(self._items)
        self._cells = Boxes.joined([self._cells, self._cells[at : at + 1]])
        self._hulls = Boxes.joined([self._hulls, self._hulls[at : at + 1]])
        self._cells.high[n, at], self._cells.low[n, new] = middle - 1, middle
        self._boxes.append(boxes)
        self._items.append(items)
        for place, half in ((at, below), (new, ~below)):
            self._fill(place, boxes[half], [items[k] for k in np.flatnonzero(half)])

    def _close(self, at: int) -> None:
        """Give an empty bucket's cell to a neighbour with which it makes a box, if there is one."""
        cells, cell = self._cells, self._cells[at : at + 1]
        alike = ((cells.low == cell.low) & (cells.high == cell.high)).sum(axis=0)
        touching = ((cells.low - 1 == cell.high) | (cells.high == cell.low - 1)).any(axis=0)
        for other in np.flatnonzero(touching & (alike == len(cell.low) - 1))[:1]:
            both = cells[np.array([at, other])].hull()
            cells.low[:, other], cells.high[:, other] = both.low[:, 0], both.high[:, 0]
            rest = np.arange(len(cells)) != at
            self._cells, self._hulls = _packed(cells[rest]), _packed(self._hulls[rest])
            del self._boxes[at], self._items[at]


def _centres(boxes: Boxes) -> Codes:
    return (boxes.low >> 1) + (boxes.high >> 1)


def _packed(boxes: Boxes) -> Boxes:
    return Boxes(np.ascontiguousarray(boxes.low), np.ascontiguousarray(boxes.high))
