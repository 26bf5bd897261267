"""The rows that a predicate takes: some boxes, and perhaps a circle on the sky."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mediator.sources.answers.boxes import Boxes
from mediator.sources.answers.scales import HIGH, LOW, NULL, Codes, Reals


class Circle(NamedTuple):
    """A cone search, in degrees. Within `margin` of its edge, only the site can tell."""

    #: The columns of the position.
    ra_column: str
    dec_column: str
    ra: float
    dec: float
    radius: float
    margin: float
    #: The test's key. Two circles with one key take the very same rows.
    key: str

    def distances(self, ra: Reals, dec: Reals) -> Reals:
        """NaN for what is no position."""
        with np.errstate(invalid="ignore"):
            across, along = np.radians(dec - self.dec) / 2, np.radians(ra - self.ra) / 2
            cosines = np.cos(np.radians(dec)) * math.cos(math.radians(self.dec))
            haversine = np.sin(across) ** 2 + cosines * np.sin(along) ** 2
            sine, cosine = np.sqrt(np.abs(haversine)), np.sqrt(np.abs(1 - haversine))
            degrees: Reals = np.degrees(2 * np.arctan2(sine, cosine))
        return degrees

    def holds_circle(self, other: Circle) -> bool:
        if self[:2] != other[:2]:
            return False
        apart = self.distances(np.array(other.ra), np.array(other.dec))
        reach = apart + other.radius + other.margin
        return self.key == other.key or bool(reach <= self.radius - self.margin)

    def holds_box(self, ra: Reals, dec: Reals) -> bool:
        """Given its two ends in each. Within 90° of the centre, a corner is the farthest point."""
        if not (np.abs(ra - self.ra).max() <= 90 and np.abs(dec).max() <= 90):
            return False
        return bool((self.distances(ra[:, None], dec) <= self.radius - self.margin).all())


class SortKey(NamedTuple):
    column: str
    descending: bool
    nulls_first: bool

    def ranks(self, codes: Codes) -> Codes:
        """Numbers that ascend in the order of the rows."""
        ranks = -codes if self.descending else codes
        return np.where(codes == NULL, NULL if self.nulls_first else -NULL, ranks)

    def before(self, code: int) -> list[tuple[int, int]]:
        """The intervals of the codes that sort strictly before this one."""
        if code == NULL:
            return [] if self.nulls_first else [(LOW, HIGH)]
        if not self.descending:
            return [(NULL if self.nulls_first else LOW, code - 1)]
        return [(code + 1, HIGH), *[(NULL, NULL)] * self.nulls_first]


@dataclass(frozen=True, slots=True)
class Region:
    """All rows in `inner` pass, as far as they are in the circle. None outside `outer` does."""

    #: The columns that the boxes bound.
    dimensions: tuple[str, ...]
    inner: Boxes
    outer: Boxes
    circle: Circle | None = None
    #: The keys of the tests that make `inner` and `outer` differ. A query that makes the same
    #: tests wants no row between the two that this region lacks.
    doubts: frozenset[str] = frozenset()

    def clipped(self, boxes: Boxes) -> Region:
        """Its parts within a few boxes."""
        inner, outer = (
            Boxes.joined([own[:0], *(own.clipped(boxes[n : n + 1]) for n in range(len(boxes)))])
            for own in (self.inner, self.outer)
        )
        return replace(self, inner=inner, outer=outer if self.doubts else inner)
