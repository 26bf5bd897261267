"""The hierarchy of cells.

A cell of level 0 is 64° a side in right ascension and declination, and each level halves that.
Every edge is exact in single precision, so all sites and types agree on a row's side of it.
Cells are half-open, and those of one level tile 0 ≤ ra < 360, −90 ≤ dec < 90. Every other row,
with a NULL, NaN or out-of-range position, lies in the one cell `OUTSIDE`.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import NamedTuple

from mediator.objects import Cell

#: A cell as a plain tuple, which is quicker to make and equal to the `Cell`.
Index = tuple[int, int, int]

FINEST = 14
OUTSIDE = Cell(-1, 0, 0)
SIDES = tuple(64 / 2**level for level in range(FINEST + 1))

_LAST_RA = math.nextafter(360, 0)
_LAST_DEC = math.nextafter(90, 0)


class Box(NamedTuple):
    """Closed ranges, in degrees. An infinite end takes in NULL and NaN."""

    ra0: float
    ra1: float
    dec0: float
    dec1: float


def bounds(cell: Index) -> tuple[float, float, float, float]:
    """`(ra0, ra1, dec0, dec1)`. `OUTSIDE` is nowhere on the sky, and gets an empty patch."""
    level, x, y = cell
    if level < 0:
        return 0.0, 0.0, 0.0, 0.0
    side = SIDES[level]
    return x * side, min(360.0, (x + 1) * side), max(-90.0, y * side), min(90.0, (y + 1) * side)


def area(ra0: float, ra1: float, dec0: float, dec1: float) -> float:
    """In square degrees."""
    return (ra1 - ra0) * math.degrees(math.sin(math.radians(dec1)) - math.sin(math.radians(dec0)))


def ancestor(cell: Index, level: int) -> Index:
    steps = cell[0] - level
    return level, cell[1] >> steps, cell[2] >> steps


def on_sky(boxes: Iterable[Box]) -> tuple[list[Box], bool]:
    """The boxes cut to the cells' range, and whether any reaches `OUTSIDE`."""
    inside, outside = [], False
    for box in boxes:
        ra0, ra1, dec0, dec1 = box
        if ra0 < 0 or ra1 >= 360 or dec0 < -90 or dec1 >= 90:
            outside = True
            box = Box(max(ra0, 0.0), min(ra1, _LAST_RA), max(dec0, -90.0), min(dec1, _LAST_DEC))
            if box.ra0 > box.ra1 or box.dec0 > box.dec1:
                continue
        inside.append(box)
    return inside, outside


def count(boxes: Iterable[Box], level: int) -> float:
    """How many cells the boxes touch, with those that two share counted twice."""
    side = SIDES[level]
    total = 0.0
    for ra0, ra1, dec0, dec1 in boxes:
        total += (ra1 // side - ra0 // side + 1) * (dec1 // side - dec0 // side + 1)
    return total


def overlaps(boxes: Iterable[Box], level: int, within: Index | None = None) -> dict[Index, float]:
    """The cells that boxes on the sky touch, each with the share of it that they cover."""
    side = SIDES[level]
    found: dict[Index, float] = {}
    for ra0, ra1, dec0, dec1 in boxes:
        xs = range(int(ra0 // side), int(ra1 // side) + 1)
        ys = range(int(dec0 // side), int(dec1 // side) + 1)
        if within is not None:
            steps = level - within[0]
            xs = range(max(xs.start, within[1] << steps), min(xs.stop, within[1] + 1 << steps))
            ys = range(max(ys.start, within[2] << steps), min(ys.stop, within[2] + 1 << steps))
        widths = [(x, min(ra1 / side, x + 1) - max(ra0 / side, x)) for x in xs]
        for y in ys:
            height = min(dec1 / side, y + 1) - max(dec0 / side, y)
            for x, width in widths:
                cell = level, x, y
                found[cell] = found.get(cell, 0.0) + width * height
    return found
