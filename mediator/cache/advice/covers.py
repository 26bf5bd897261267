"""Choosing the cells that cover a footprint.

A table's cells are as small as its density and the overhead of a load make worthwhile, so that
most queries meet at one level and pool their yields. A query too wide for that level moves up
until it touches few cells. A cached ancestor or cached descendants stand in for a cell.
"""

from __future__ import annotations

import math
from collections.abc import MutableMapping, Sequence

from mediator.cache.advice.pieces import Piece, Reading
from mediator.cache.advice.prices import Prices, TablePrices
from mediator.cache.regions.cells import (
    FINEST,
    OUTSIDE,
    SIDES,
    Box,
    Index,
    ancestor,
    count,
    on_sky,
    overlaps,
)

#: The most cells that a query asks for, and the most that it reads where smaller ones are cached.
_MOST_CELLS = 16
_MOST_READ = 64
#: A cell has at least so many rows, and they outweigh the overhead of its load so many times.
_LEAST_ROWS = 100
_OVERHEADS = 4
#: The level whose cells' density decides the finest level beneath them.
_NEIGHBOURHOOD = 5

#: Disjoint cells, each with the rows of the sky table that the footprint is expected to take.
Cover = list[tuple[Piece, float]]
#: Pieces made earlier, each with the state of the densities when it was last found right.
Pieces = MutableMapping[tuple["Coverer", Index], tuple[Piece, int]]


class Coverer:
    """Covers footprints on one sky table for a set of readings."""

    def __init__(
        self, sky: TablePrices, readings: Sequence[Reading], prices: Prices, pieces: Pieces
    ) -> None:
        self.sky = sky
        self.readings = readings
        self.object_class = str(sky.table.id)
        self._density = sky.density(None)
        self._followers = [
            (r.prices.density(r.layer.anchor), prices.fanout(r.layer.table, r.layer.anchor))
            for r in readings
        ]
        self._ordered = all(reading.prices.table.ordered for reading in readings)
        self._no_refetch = [0.0] * len(readings)
        self._pieces = pieces
        self.width = sum(reading.width for reading in readings)
        assert sky.table.sky is not None
        overhead, loaded = (sky.price(sky.table.sky[0], rows)[1] for rows in (1, 1001))
        per_row = max(loaded - overhead, 1e-9) / 1000
        self._least_rows = max(_LEAST_ROWS, _OVERHEADS * overhead / per_row)

    def cover(self, footprint: Sequence[Box]) -> Cover:
        boxes, outside = on_sky(footprint)
        cells = self._cells(boxes) if boxes else {}
        if outside:
            cells[OUTSIDE] = 1.0
        epoch = sum([density.epoch for density, _ in self._followers]) if self._ordered else -1
        cover, pieces = [], self._pieces
        for cell, share in cells.items():
            known = pieces.get((self, cell))
            if known is None or known[1] != epoch or epoch < 0:
                known = pieces[self, cell] = self._piece(cell, known and known[0]), epoch
            # No piece weighs nothing, or a policy would never be paid for it.
            cover.append((known[0], known[0].rows[0] * (share if share < 1 else 1) + 0.01))
        return cover

    def _cells(self, boxes: list[Box]) -> dict[Index, float]:
        level = self._finest(boxes[0])
        longest = max([max(box[1] - box[0], box[3] - box[2]) for box in boxes])
        if longest > _MOST_CELLS * SIDES[level]:
            level = max(0, math.floor(math.log2(_MOST_CELLS * SIDES[0] / longest)))
        while level and count(boxes, level) > _MOST_CELLS:
            level -= 1
        cells = overlaps(boxes, level)
        layer = self.readings[0].layer
        for coarser in sorted(layer.levels):
            if coarser >= level:
                break
            steps = level - coarser
            kin = {(coarser, x >> steps, y >> steps) for own, x, y in cells if own == level}
            for above in sorted(filter(layer.columns.__contains__, kin)):
                if self._cached(above):
                    below = [c for c in cells if c[0] == level and ancestor(c, coarser) == above]
                    cells[above] = sum([cells.pop(cell) for cell in below]) / 4**steps
        for cell in [cell for cell in cells if cell in layer.beneath]:
            if finer := self._split(cell, boxes, _MOST_READ - len(cells)):
                del cells[cell]
                cells.update(finer)
        return cells

    def _finest(self, box: Box) -> int:
        side = SIDES[_NEIGHBOURHOOD]
        around = (
            _NEIGHBOURHOOD,
            int((box.ra0 + box.ra1) / 2 // side),
            int((box.dec0 + box.dec1) / 2 // side),
        )
        rows = self._density.rows(around, self.sky.prior.rows(around))
        steps = math.floor(math.log(max(rows, 1) / self._least_rows, 4))
        return min(FINEST, max(0, _NEIGHBOURHOOD + steps))

    def _cached(self, cell: Index) -> bool:
        return all(reading.name_set <= reading.layer.cached(cell) for reading in self.readings)

    def _split(self, cell: Index, boxes: list[Box], spare: int) -> dict[Index, float] | None:
        """Smaller cells in a cell's place, if some are cached and at most `spare` are added."""
        if spare < 3 or cell not in self.readings[0].layer.beneath or self._cached(cell):
            return None
        cells = overlaps(boxes, cell[0] + 1, cell)
        useful = False
        for child in list(cells):
            if self._cached(child):
                useful = True
            elif finer := self._split(child, boxes, spare - len(cells) + 1):
                useful = True
                del cells[child]
                cells.update(finer)
        return cells if useful else None

    def _piece(self, cell: Index, known: Piece | None) -> Piece:
        prior = self.sky.prior.rows(cell)
        rows = [density.rows(cell, prior * fanout) for density, fanout in self._followers]
        refetch = self._no_refetch
        if not self._ordered:
            refetch = [r.refetch(cell, n) for r, n in zip(self.readings, rows, strict=True)]
        if known is not None and known.rows == rows and known.refetch == refetch:
            return known
        return Piece(self.readings, cell, rows, refetch)
