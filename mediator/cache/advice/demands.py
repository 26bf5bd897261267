"""All that a decision needs to know of a sub-query, read from its tree once."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from cachetools import FIFOCache

from federation.catalogue import Table
from federation.sql.tree import Literal, Query, Ref, Scan, Select
from federation.sql.walk import is_grouped, padded
from mediator.cache.regions.cells import Box
from mediator.cache.regions.footprints import Footprint, Spelling, as_written
from mediator.cache.regions.placements import PlacedScan, placements
from mediator.planner import can_split_rows
from mediator.yields.shares import Scanned, columns_of

_KEPT_SHAPES = 20_000


@dataclass(frozen=True, eq=False)
class QueryShape:
    """What sub-queries that differ only in their constants have in common."""

    scans: Mapping[str, Scanned]
    #: Each sky table that a footprint bounds, with the scans that read its cells.
    placed: tuple[tuple[Table, tuple[PlacedScan, ...]], ...]
    #: Whether cached cells can answer for their rows, and the site for the others.
    splittable: bool
    #: Whether it groups rows or drops repeats, so that a part may yield as much as the whole.
    merges: bool
    #: Whether each result row is a row of its own from the one table.
    plain: bool
    #: Roughly, the bytes of a result row.
    width: int


class Demand(NamedTuple):
    shape: QueryShape
    #: For each of `shape.placed`.
    boxes: tuple[list[Box], ...] = ()
    limit: float | None = None


class Pattern(NamedTuple):
    """Gives the demand of any sub-query of one template."""

    shape: QueryShape
    footprints: tuple[Footprint, ...]
    limit: Literal | None

    def demand(self, spell: Spelling = as_written) -> Demand:
        if not self.footprints:
            return Demand(self.shape)
        boxes = tuple([footprint(spell) for footprint in self.footprints])
        return Demand(self.shape, boxes, float(spell(self.limit)) if self.limit else None)


class Patterns:
    """Reads sub-queries, and gives those that are alike the very same `QueryShape`."""

    def __init__(self) -> None:
        self._shapes = FIFOCache[Hashable, QueryShape](_KEPT_SHAPES)

    def read(self, query: Query) -> Pattern:
        scans = columns_of(query)
        on_sky = any(table.sky for table, _ in scans.values())
        found = placements(query) if on_sky else []
        placed = tuple((each.table, tuple(each.members)) for each in found)
        splittable = merges = plain = False
        width, limit = 0, None
        if len(found) == 1 and isinstance(query, Select):
            splittable = _splittable(query, found[0].members[0].alias)
            merges = query.distinct or is_grouped(query)
            plain = isinstance(query.source, Scan) and len(scans) == 1 and not merges
            width = sum(_width(item.expr, scans) for item in query.items)
            limit = query.limit if query.limit and query.limit.kind == "integer" else None
        key = (
            tuple((alias, t.id, *[c.name for c in cs]) for alias, (t, cs) in scans.items()),
            tuple(members for _, members in placed),
            (splittable, merges, plain, width),
        )
        if (shape := self._shapes.get(key)) is None:
            shape = self._shapes[key] = QueryShape(scans, placed, splittable, merges, plain, width)
        return Pattern(shape, tuple(each.footprint for each in found), limit)


def _splittable(select: Select, alias: str) -> bool:
    return select.offset is None and alias not in padded(select.source) and can_split_rows(select)


def _width(expr: object, scans: Mapping[str, Scanned]) -> int:
    if isinstance(expr, Ref) and expr.source in scans:
        return scans[expr.source][0].column(expr.name).width
    return 8
