"""Aggregate results, cached as fragments and rolled up.

    recognise   a sub-query's grouping level, selection and aggregates
    dimensions  which members of each dimension the selection takes, by the site's own rules
    rewriting   the fragments that cover that region, and what they leave to the site
    rollups     the statements that do it, at the site and on the cache
    tallies     the plainest roll-ups, done in Arrow

`fragment_manager` decides what is kept, by one of the `policies`. Those two, `views`, `prices` and
`rewriting` do no I/O. `open_cube` joins them all up.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from federation.io_context import IOContext
from mediator.execution.sources import Offer, Services, Source, Tier
from mediator.prepared import PreparedSubQuery

if TYPE_CHECKING:
    from mediator.sources.cubes.open_cube import OpenCube

OWNER = "cubes"


class CubeSource(Source):
    """Asks each cube of the settings about each sub-query."""

    name, tier = OWNER, Tier.FREE

    def __init__(self, services: Services) -> None:
        cache, declared = services.cache, services.settings.cubes
        cache.drop_results(
            s for s in cache.results(OWNER) if s.recipe.terms["cube"] not in declared
        )
        self.cubes: list[OpenCube] = []
        if declared:
            from mediator.sources.cubes import open_cube

            self.cubes = [open_cube.OpenCube(cube, services) for cube in declared.values()]

    def offers(self, prepared: PreparedSubQuery, io: IOContext) -> list[Offer]:
        # Each is asked even if no offer can be used, since it also notices stale columns.
        offers = [offer for cube in self.cubes if (offer := cube.offer(prepared, io))]
        return [] if prepared.batches else offers

    def stats(self) -> dict[str, Any]:
        return {"cubes": {cube.settings.name: cube.stats() for cube in self.cubes}}

    def save(self) -> None:
        for cube in self.cubes:
            cube.save()


open_source = CubeSource
