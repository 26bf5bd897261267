"""A run: what each sub-query of a workload cost under one policy, granularity and cache size.

Replays, simulations and ledgers all produce runs. Arrays have an entry for each
sub-query, in order, and the runs of a sweep share one `Workload`.
"""

from __future__ import annotations

import math
from array import array
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from federation.catalogue import Catalogue, TableId
from federation.settings import CacheSettings
from federation.sql.tree import Query
from mediator.cache.advice.adviser import Adviser
from mediator.cache.advice.demands import Demand, Patterns, QueryShape
from mediator.cache.advice.prices import Prices
from mediator.cache.regions.cells import Box, on_sky
from mediator.decisions import Decision, Facts
from mediator.objects import ALL_COLUMNS, Extent, ObjectId
from mediator.store.manifest import Stored
from mediator.yields.shares import shares_by_width
from traces.logs import Skip

#: `Run.decisions` holds indices into this. Saved runs store them, so the order is fixed.
DECISIONS = (Decision.BYPASS, Decision.CACHE, Decision.PARTIAL, Decision.PEER)

#: How a workload's figures were come by. Saved runs store these words.
REPLAYED, SIMULATED, BOOKED = "replayed", "simulated", "booked"

#: In place of a column's name: the kept answers that were made from a table.
KEPT = "(kept answers)"

_NO_BOX = (math.nan,) * 4


class Share(NamedTuple):
    table: TableId
    column: str
    #: Of the sub-query's yield, by width. A sub-query's shares add up to 1.
    share: float
    derived: bool = False
    #: The query names no column of this table, as in `count(*)`, so any other would do.
    stand_in: bool = False


class Access(NamedTuple):
    """What a sub-query reads. Most sub-queries have theirs in common with many others."""

    site: str
    columns: tuple[Share, ...]
    #: False if the cache could not evaluate it, whatever it held.
    cacheable: bool = True

    def table_shares(self) -> dict[TableId, float]:
        """By the number of attributes, as the paper shares a yield among tables."""
        shares: dict[TableId, float] = {}
        for column in self.columns:
            shares[column.table] = shares.get(column.table, 0.0) + 1 / len(self.columns)
        return shares


class Price(NamedTuple):
    size: int
    #: Bytes over the wire, before `cost_per_byte`.
    fetch: float


class RunLoad(NamedTuple):
    #: The index of the sub-query that it is booked to.
    subquery: int
    id: ObjectId
    size: int
    fetch: int


@dataclass(frozen=True)
class NeededSets:
    """The objects that each sub-query needs, all together, at one granularity."""

    objects: Sequence[ObjectId]
    prices: Sequence[Price]
    #: Distinct sets of indices into `objects`.
    sets: Sequence[tuple[int, ...]]
    #: For each sub-query an index into `sets`, or -1 if it is always bypassed.
    set_of: NDArray[np.int32]


@dataclass(frozen=True, eq=False)
class Workload:
    """A trace's sub-queries, with what each reads and yields, whatever the policy."""

    #: The statements that were run or simulated.
    queries: int
    accesses: Sequence[Access]
    #: Each sub-query's statement, counted from 0, and its index into `accesses`.
    statement: NDArray[np.int32]
    access: NDArray[np.int32]
    #: The bytes that it costs with no cache, what was expected, and its rows (-1 if unknown).
    yields: NDArray[np.int64]
    estimates: NDArray[np.float64]
    rows: NDArray[np.int64]
    #: Rows of ra0, ra1, dec0, dec1 around its footprint; NaN where it has none.
    boxes: NDArray[np.float64]
    #: Of every whole column that is read, and of its table as `ALL_COLUMNS`, where rows are known.
    prices: Mapping[ObjectId, Price]
    #: By site.
    cost_per_byte: Mapping[str, float]
    skipped: Sequence[Skip] = ()
    #: What was assumed.
    notes: Sequence[str] = ()
    #: For each sub-query the cells, or else the columns, that an empty cache would consider.
    #: It is not plain data, so a workload that was read from disk has none.
    regional: Callable[[], NeededSets] | None = field(default=None, repr=False)
    method: str = SIMULATED

    def __len__(self) -> int:
        return len(self.yields)

    def bundles(self, granularity: str) -> NeededSets:
        """What `static` chooses among.

        At `region` these are one cover of each footprint. A policy may also use other cells,
        whole columns and partial answers, so there they give no lower bound.
        """
        if granularity == "region" and self.regional is not None:
            return self.regional()
        builder = _SetsBuilder()
        needed = (self._objects(access, granularity) for access in self.accesses)
        sets = [builder.set(map(builder.number, ids, ids.values())) for ids in needed]
        return builder.build(np.array(sets, dtype=np.int32)[self.access])

    def _objects(self, access: Access, granularity: str) -> Mapping[ObjectId, Price]:
        ids = [
            ObjectId(Extent(table), name if derived or granularity != "table" else ALL_COLUMNS)
            for table, name, _, derived, _ in access.columns
        ]
        known = access.cacheable and all(id in self.prices for id in ids)
        return {id: self.prices[id] for id in ids} if known else {}


@dataclass(frozen=True, eq=False)
class Run:
    """The decision and the bytes of each sub-query under one policy, granularity and size."""

    workload: Workload
    policy: str
    granularity: str
    capacity: int
    decisions: NDArray[np.int8]
    #: Bytes shipped by the site, fetched (loads and probes), and served from the cache.
    bypass: NDArray[np.int64]
    fetch: NDArray[np.int64]
    cache: NDArray[np.int64]
    loads: Sequence[RunLoad]
    #: What the cache held at the end, with sizes.
    contents: Mapping[ObjectId, int]
    notes: Sequence[str] = ()
    #: Each cube's figures, as the service's statistics have them.
    cubes: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    #: By site, of a service that has peers.
    peer_bytes: Mapping[str, int] = field(default_factory=dict)
    #: Whether answers were kept, and the part of `cache` that they served.
    keeps: bool = False
    kept_bytes: int = 0
    #: What packing took off `bypass`.
    packed_bytes: int = 0
    #: Of a service whose users have names: each one's `queries` and bytes, as in `Cost`.
    users: Mapping[str, Mapping[str, int]] = field(default_factory=dict)

    @property
    def name(self) -> str:
        """Its policy, and whether it kept answers if that is not the policy's default."""
        if self.keeps == CacheSettings(policy=self.policy).keeps:
            return self.policy
        return f"{self.policy} {'with' if self.keeps else 'without'} keeping"

    @property
    def total_bytes(self) -> int:
        return int(self.bypass.sum() + self.fetch.sum())

    @property
    def saving(self) -> float:
        """The cost with no cache over the cost with it."""
        sequence, total = int(self.workload.yields.sum()), self.total_bytes
        return max(sequence, 1) / max(total, 1)

    def totals(self) -> dict[str, Any]:
        return {
            "policy": self.policy,
            "granularity": self.granularity,
            "cache_size": self.capacity,
            "queries": self.workload.queries,
            "skipped": len(self.workload.skipped),
            "sequence_bytes": int(self.workload.yields.sum()),
            "bypass_bytes": int(self.bypass.sum()),
            "fetch_bytes": int(self.fetch.sum()),
            "cache_bytes": int(self.cache.sum()),
            "keep_answers": self.keeps,
            "kept_bytes": self.kept_bytes,
            "loaded_bytes": int(self.cache.sum()) - self.kept_bytes,
            "packed_bytes": self.packed_bytes,
            "total_bytes": self.total_bytes,
            "used_bytes": sum(self.contents.values()),
            "saving": self.saving,
            **({"cubes": self.cubes} if self.cubes else {}),
        }


def contents_of(objects: Iterable[Stored]) -> dict[ObjectId, int]:
    """Their sizes. A table's fragments count as one object of it, and so do its kept answers."""
    sizes: dict[ObjectId, int] = {}
    for stored in objects:
        id = stored.id
        if recipe := stored.layout.recipe:
            id = ObjectId(Extent(recipe.tables[0]), KEPT if recipe.spare else "(fragments)")
        sizes[id] = sizes.get(id, 0) + stored.size
    return sizes


class WorkloadBuilder:
    """Takes sub-queries in order. Sizes are read from the facts when it is built."""

    def __init__(self, catalogue: Catalogue, facts: Facts, method: str = SIMULATED) -> None:
        self._method = method
        self._catalogue = catalogue
        self._facts = facts
        self.patterns = Patterns()
        #: None for a sub-query that the cache could not evaluate.
        self.demands: list[Demand | None] = []
        self._accesses: dict[tuple[str, QueryShape, bool], int] = {}
        self._numbers = array("q")
        self._reals = array("d")

    def add(
        self,
        statement: int,
        site: str,
        query: Query | Demand,
        measured: int,
        estimate: float | None = None,
        rows: int | None = None,
        *,
        cacheable: bool = True,
    ) -> None:
        """A sub-query as the adviser sees it, after `localise`."""
        demand = query if isinstance(query, Demand) else self.patterns.read(query).demand()
        self.demands.append(demand if cacheable else None)
        access = self._accesses.setdefault((site, demand.shape, cacheable), len(self._accesses))
        self._numbers.extend((statement, access, measured, -1 if rows is None else rows))
        box = box_around(demand.boxes[0] if demand.boxes else ())
        self._reals.extend((measured if estimate is None else estimate, *box))

    def build(
        self, queries: int, skipped: Iterable[Skip] = (), notes: Iterable[str] = ()
    ) -> Workload:
        numbers = np.array(self._numbers, dtype=np.int64).reshape(-1, 4)
        reals = np.array(self._reals, dtype=np.float64).reshape(-1, 5)
        accesses = [self._access(*key) for key in self._accesses]
        return Workload(
            queries,
            accesses,
            numbers[:, 0].astype(np.int32),
            numbers[:, 1].astype(np.int32),
            numbers[:, 2].copy(),
            reals[:, 0].copy(),
            numbers[:, 3].copy(),
            reals[:, 1:].copy(),
            self._prices(accesses),
            {site: self._facts.cost_per_byte(site) for site in self._catalogue.kinds},
            tuple(skipped),
            tuple(notes),
            cache(partial(_regional, self.demands, self._catalogue, self._facts)),
            self._method,
        )

    def _access(self, site: str, shape: QueryShape, cacheable: bool) -> Access:
        tables, scans = self._catalogue.tables, list(shape.scans.values())
        derived = {(table.id, c.name) for table, columns in scans for c in columns if c.derived}
        shares = shares_by_width(scans, lambda t, c: self._facts.statistics(tables[t.id]).width(c))
        named = {(table.id, c.name) for table, columns in scans for c in columns}
        columns = tuple(
            Share(*name, share, name in derived, name not in named)
            for name, share in shares.items()
        )
        return Access(site, columns, cacheable)

    def _prices(self, accesses: Iterable[Access]) -> dict[ObjectId, Price]:
        prices, found = Prices(self._catalogue, self._facts), {}
        for _, shape, _ in self._accesses:
            for table, columns in shape.scans.values():
                prices.of(table.id).meet(columns)
        read = ((share.table, share.column) for access in accesses for share in access.columns)
        for id, column in dict.fromkeys(read):
            own = prices.of(id)
            own.refresh()
            for name in (column, ALL_COLUMNS):
                if own.rows is not None and ObjectId(Extent(id), name) not in found:
                    size, cost = own.price(name, own.rows)
                    fetch = cost / self._facts.cost_per_byte(id.site)
                    found[ObjectId(Extent(id), name)] = Price(size, fetch)
        return found


class RunBuilder:
    """Takes what each sub-query cost, in the workload's order."""

    def __init__(self, settings: CacheSettings, capacity: int) -> None:
        self._settings, self._capacity = settings, capacity
        self._kept = self._packed = 0
        self._numbers = array("q")
        self._loads: list[RunLoad] = []

    def add(
        self,
        decision: str,
        bypass: int,
        cache: int,
        loads: Iterable[tuple[ObjectId, int, int]] = (),
        other_fetch: int = 0,
        *,
        kept: int = 0,
        packed: int = 0,
    ) -> None:
        """Each load is (object, size, bytes fetched); `other_fetch` is for probes and the like."""
        self._kept += kept
        self._packed += packed
        for id, size, fetch in loads:
            self._loads.append(RunLoad(len(self._numbers) // 4, id, size, fetch))
            other_fetch += fetch
        self._numbers.extend((DECISIONS.index(decision), bypass, other_fetch, cache))

    def build(
        self, workload: Workload, contents: Mapping[ObjectId, int], notes: Iterable[str] = ()
    ) -> Run:
        decisions, *costs = np.array(self._numbers, dtype=np.int64).reshape(-1, 4).T
        bypass, fetch, cache = (each.copy() for each in costs)
        outcome = decisions.astype(np.int8), bypass, fetch, cache, self._loads, dict(contents)
        own = self._settings
        return Run(
            *(workload, own.policy, own.granularity, self._capacity, *outcome, tuple(notes)),
            keeps=own.keeps,
            kept_bytes=self._kept,
            packed_bytes=self._packed,
        )


class _SetsBuilder:
    def __init__(self) -> None:
        self._objects: dict[ObjectId, int] = {}
        self._prices: list[Price] = []
        self._sets: dict[tuple[int, ...], int] = {}

    def number(self, id: ObjectId, price: Price) -> int:
        number = self._objects.setdefault(id, len(self._prices))
        if number == len(self._prices):
            self._prices.append(price)
        return number

    def set(self, numbers: Iterable[int]) -> int:
        members = tuple(sorted(numbers))
        return self._sets.setdefault(members, len(self._sets)) if members else -1

    def build(self, set_of: NDArray[np.int32]) -> NeededSets:
        return NeededSets(list(self._objects), self._prices, list(self._sets), set_of)


def _regional(demands: Iterable[Demand | None], catalogue: Catalogue, facts: Facts) -> NeededSets:
    adviser = Adviser(CacheSettings(granularity="region"), 0, catalogue, facts)
    builder, set_of = _SetsBuilder(), []
    # People return to the same places, so most footprints and covers have been met before.
    by_footprint: dict[object, int] = {}
    by_cover: dict[object, int] = {}

    def covered(demand: Demand) -> int:
        if (offer := adviser.bundle(demand)) is None:
            return -1
        cover = tuple([piece.part.keys for piece in offer.pieces])
        if cover not in by_cover:
            numbers = set()
            for piece in offer.pieces:
                link = facts.cost_per_byte(piece.extents[0].table.site)
                for need in piece.part.needs:
                    price = Price(need.size, need.fetch / link)
                    numbers.add(builder.number(piece.ids[need.key], price))
            by_cover[cover] = builder.set(numbers)
        return by_cover[cover]

    for demand in demands:
        footprint = demand and (demand.shape, *map(tuple, demand.boxes))
        if footprint not in by_footprint:
            by_footprint[footprint] = covered(demand) if demand else -1
        set_of.append(by_footprint[footprint])
    return builder.build(np.array(set_of, dtype=np.int32))


def box_around(footprint: Iterable[Box]) -> Sequence[float]:
    """A row of `Workload.boxes`."""
    boxes, _ = on_sky(footprint)
    if len(boxes) < 2:
        return boxes[0] if boxes else _NO_BOX
    ra0, ra1, dec0, dec1 = zip(*boxes, strict=True)
    return min(ra0), max(ra1), min(dec0), max(dec1)
