"""The order of a cross-site plan's sub-queries: the small go first, and narrow the large."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from federation.catalogue import Table
from federation.sql.tree import Ref, Select
from federation.statistics import TableStatistics
from mediator.execution.semi_joins import MOST_KEYS, MOST_POSITIONS, output
from mediator.planner import Plan, SubQuery
from mediator.planner.plan import KeyEdge, SkyEdge
from mediator.planner.sites import LOCAL
from mediator.yields.estimator import Estimate
from mediator.yields.selectivity import Sizing

Edge = KeyEdge | SkyEdge

#: Less than this is not worth a wait.
_SMALL = 2_000
#: A result this large waits for any smaller one that might narrow it, as estimates can be far out.
_LARGE = 200_000
_KEY_BYTES, _BOX_BYTES = 16, 200
#: Where a table's footprint is unknown, it is taken to be this small: a thousandth of the sky.
_FOOTPRINT = 40.0
#: Degrees; taken for a radius that only the rows will tell.
_USUAL_RADIUS = 1e-3


@dataclass(frozen=True, slots=True)
class Turn:
    subquery: SubQuery
    #: It waits for the sources of these edges, and then uses the best, if any pays.
    edges: tuple[Edge, ...]
    #: Whether one of them is expected to pay.
    narrowed: bool = False


def source_of(edge: Edge) -> str:
    return edge.source.source if isinstance(edge, KeyEdge) else edge.source[0].source


def target_of(edge: Edge) -> str:
    return edge.target.source if isinstance(edge, KeyEdge) else edge.target[0].source


@dataclass(frozen=True, slots=True)
class Scheduler:
    """Orders a plan's sub-queries, and finds the semi-joins that may pay for each."""

    plan: Plan
    estimates: Mapping[str, Estimate]
    statistics: Callable[[Table], TableStatistics]

    def turns(self) -> list[Turn]:
        """Each comes after those that it waits for."""
        waiting = {subquery.name: subquery for subquery in self.plan.subqueries}
        rows: dict[str, float] = {}
        turns = []
        while waiting:
            choices = [self._choice(subquery, rows) for subquery in waiting.values()]
            _, expected, turn = min(choices, key=lambda choice: choice[0])
            rows[turn.subquery.name] = expected
            turns.append(turn)
            del waiting[turn.subquery.name]
        return turns

    def share(self, edge: Edge, keys: float, square_degrees: float) -> float:
        """The part of a sub-query's rows that so many keys, or so much sky, should leave."""
        if isinstance(edge, SkyEdge):
            return min(1.0, square_degrees / _FOOTPRINT)
        return min(1.0, keys / self._distinct(edge.target))

    def _distinct(self, column: Ref) -> float:
        """The values that a sub-query's output has before any filter; unbounded if unknown."""
        subquery = self.plan.subquery(column.source)
        if subquery is None or subquery.site == LOCAL or not isinstance(subquery.query, Select):
            return math.inf
        sizing, value = Sizing(self.statistics), output(subquery, column)
        sizing.size(subquery.query)
        return sizing.distinct(value)

    def _choice(self, subquery: SubQuery, rows: Mapping[str, float]) -> tuple[float, float, Turn]:
        """Its bytes and rows if it went next."""
        estimate = self.estimates.get(subquery.name)
        if estimate is None:
            return 0.0, 0.0, Turn(subquery, ())
        best, edges = (estimate.bytes, estimate.rows), []
        for edge in self.plan.edges:
            if target_of(edge) != subquery.name or source_of(edge) not in rows:
                continue
            count = rows[source_of(edge)]
            if isinstance(edge, KeyEdge):
                count = min(count, self._distinct(edge.source))
                share, sent, most = self.share(edge, count, 0), _KEY_BYTES, MOST_KEYS
            else:
                area = count * (5 * (_USUAL_RADIUS if edge.per_row else edge.radius)) ** 2
                share, sent, most = self.share(edge, 0, area), _BOX_BYTES, MOST_POSITIONS
            cost = count * sent + share * estimate.bytes
            pays = cost < estimate.bytes and count <= most
            if estimate.bytes > (_SMALL if pays else _LARGE):
                edges.append(edge)
                best = min(best, (cost, share * estimate.rows)) if pays else best
        return *best, Turn(subquery, tuple(edges), best[0] < estimate.bytes)
