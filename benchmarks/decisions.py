"""How a decision's time grows from 1,000 to 100,000 cached objects, in a full cache.

    python -m benchmarks.decisions

Each object is a column of a sky cell. Half the queries hit; the others load and evict.
"""

from __future__ import annotations

import gc
import time
from random import Random

from federation.catalogue import Catalogue, Column, Table
from federation.settings import POLICIES, CacheSettings
from federation.sql.tree import Item, Op, Query, Ref, Scan, Select, number
from federation.statistics import TableStatistics
from federation.types import ColumnType, Kind
from mediator.cache.advice.adviser import Adviser
from mediator.objects import Cell, Extent, ObjectId
from traces.schema_folder import Schema
from traces.simulation import SchemaFacts

NAMES = ("ra", "dec", "g", "r")
SKY = Table(
    "site",
    "sky",
    tuple(Column(name, ColumnType(Kind.FLOAT)) for name in NAMES),
    locator="rowid",
    sky=("ra", "dec"),
)
#: At this density the smallest cells are of level 9, an eighth of a degree a side.
STATISTICS = TableStatistics(10**9, sky_area_deg2=10**9 / 12_800)
LEVEL, SIDE, ACROSS = 9, 0.125, 2800
OBJECT_BYTES = 1600
ROUNDS, DECISIONS = 5, 399


def query(cell: int) -> Query:
    centre = ((cell % ACROSS + 0.5) * SIDE, (cell // ACROSS + 0.5) * SIDE)
    tests = (Op("=", (Ref("t", n), number(at))) for n, at in zip(NAMES, centre, strict=False))
    items = tuple(Item(name, Ref("t", name)) for name in NAMES)
    return Select(items, Scan(SKY, "t"), Op("and", tuple(tests)))


class Trial:
    def __init__(self, policy: str, objects: int) -> None:
        catalogue = Catalogue([SKY], {"site": "sqlite"})
        facts = SchemaFacts(Schema(catalogue, {SKY.id: STATISTICS}, {}, ()))
        capacity = objects * OBJECT_BYTES
        self.adviser = Adviser(CacheSettings(policy=policy), capacity, catalogue, facts)
        self.cached = list(range(objects // len(NAMES)))
        self.next = len(self.cached)
        self.random = Random(0)
        self.evictions = 0
        extents = (Extent(SKY.id, Cell(LEVEL, n % ACROSS, n // ACROSS)) for n in self.cached)
        sizes = {ObjectId(extent, name): OBJECT_BYTES for extent in extents for name in NAMES}
        self.adviser.restore(None, sizes, ())

    def seconds(self) -> float:
        """For each of a round of decisions."""
        work = []
        for _ in range(DECISIONS // 3):
            # The default policy loads at the second use, once the first has been measured.
            work += (query(self.random.choice(self.cached)), 100), *[(query(self.next), 50_000)] * 2
            self.cached[self.next % len(self.cached)] = self.next
            self.next += 1
        start = time.process_time()
        for each, measured in work:
            advice = self.adviser.decide(each, measured, ())
            self.adviser.fetched(advice.loads, sum(advice.loads.values()))
            self.adviser.observe(advice, measured, 0, round(measured * advice.shipped))
            self.evictions += len(advice.evictions)
        return (time.process_time() - start) / len(work)


def main() -> None:
    gc.disable()
    print(f"{'policy':14}{'1,000':>10}{'100,000':>10}{'ratio':>7}  evictions a decision")
    for policy in POLICIES[1:]:
        trials = Trial(policy, 1_000), Trial(policy, 100_000)
        # The first round also sorts the restored objects, so it is left out.
        rounds = [[trial.seconds() for trial in trials] for _ in range(ROUNDS + 1)][1:]
        few, many = (sum(each) / ROUNDS * 1e6 for each in zip(*rounds, strict=True))
        evictions = (f"{trial.evictions / (ROUNDS + 1) / DECISIONS:.1f}" for trial in trials)
        print(f"{policy:14}{few:7.0f} µs{many:7.0f} µs{many / few:7.2f} ", *evictions, flush=True)


if __name__ == "__main__":
    main()
