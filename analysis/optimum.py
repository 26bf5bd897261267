"""What hindsight could do: the best fixed cache (`static`), and a cost that no policy can beat.

    optimum = Optimum(runs[0].workload, runs)
    optimum.static("column", capacity).run.total_bytes, optimum.lower_bound("column")

A cost is bytes times their site's `cost_per_byte`, so it is plain bytes where links are equal.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from numpy.typing import NDArray

from analysis.closure import Closure, best_unlimited, best_within
from traces.runs import DECISIONS, NeededSets, Price, Run, RunLoad, Workload

#: For each integer program.
SOLVER_SECONDS = 3.0

_REGION_STATIC = (
    "static at region granularity is the better of the best fixed columns and the best fixed "
    "cells, with one way of covering each footprint; a policy has more choices, and can beat it"
)


@dataclass(frozen=True)
class Static:
    run: Run
    #: The share of its cost that a better choice might still save; 0 if it is proved the best.
    gap: float


def cost_of(run: Run) -> float:
    return float(((run.bypass + run.fetch) * link_costs(run.workload)).sum())


def link_costs(workload: Workload) -> NDArray[np.float64]:
    """Each sub-query's `cost_per_byte`."""
    costs = [workload.cost_per_byte.get(access.site, 1.0) for access in workload.accesses]
    return np.array(costs, dtype=np.float64)[workload.access]


class Optimum:
    """Works out one workload's offline optima, each at most once."""

    def __init__(
        self, workload: Workload, runs: Iterable[Run] = (), seconds: float = SOLVER_SECONDS
    ) -> None:
        """What the `runs` loaded is priced at the least that it really cost."""
        self._workload = workload
        self._seconds = seconds
        self._measured: dict[object, Price] = {}
        for run in runs:
            for _, id, size, fetch in run.loads:
                if size and (id not in self._measured or fetch < self._measured[id].fetch):
                    self._measured[id] = Price(size, fetch)
        self.static = cache(self._static)
        self.lower_bound = cache(self._lower_bound)
        self._purchases = cache(
            lambda name: _Purchases(workload, self._priced(workload.bundles(name)))
        )

    def _static(self, granularity: str, capacity: int) -> Static:
        """The best set of objects to load once and keep, with what loading them costs."""
        best = self._purchases(granularity).static(granularity, capacity, self._seconds)
        if granularity != "region":
            return best
        both = best, self.static("column", capacity)
        run = min((each.run for each in both), key=cost_of)
        floor = min(cost_of(each.run) * (1 - each.gap) for each in both)
        run = replace(run, granularity=granularity, notes=(_REGION_STATIC,))
        return Static(run, 1 - floor / cost_of(run) if floor else 0.0)

    def _lower_bound(self, granularity: str) -> float:
        """The cost of the best purchases with no limit on size.

        At `region`, every sub-query that cells could serve is counted as free. That makes it a
        true bound whatever cells a policy picks, and a loose one where most have footprints.
        """
        workload = self._workload
        free = np.zeros(len(workload), dtype=bool)
        if granularity == "region":
            cacheable = np.array([a.cacheable for a in workload.accesses], dtype=bool)
            cells = self._purchases("region").bundles
            has_cells = [any(cells.objects[m].extent.cell for m in s) for s in cells.sets]
            free = np.array([*has_cells, False])[cells.set_of]
            free |= ~np.isnan(workload.boxes[:, 0]) & cacheable[workload.access]
        if granularity != "table":
            workload, needless = _without_stand_ins(workload)
            free |= needless
        workload = replace(workload, yields=np.where(free, 0, workload.yields), regional=None)
        problem = _Purchases(workload, self._priced(workload.bundles(granularity)))
        return cost_of(problem.run(granularity, 0, problem.unlimited))

    def _priced(self, bundles: NeededSets) -> NeededSets:
        prices = map(self._measured.get, bundles.objects, bundles.prices)
        return replace(bundles, prices=list(prices))


def _without_stand_ins(workload: Workload) -> tuple[Workload, NDArray[np.bool_]]:
    """Any cached column serves `count(*)`, so a bound may not ask for one in particular."""
    accesses = [
        access._replace(columns=tuple(share for share in access.columns if not share.stand_in))
        for access in workload.accesses
    ]
    pairs = zip(workload.accesses, accesses, strict=True)
    emptied = [old.cacheable and bool(old.columns) and not new.columns for old, new in pairs]
    return replace(workload, accesses=accesses), np.array(emptied, dtype=bool)[workload.access]


class _Purchases:
    """The purchases open to a workload at one granularity."""

    def __init__(self, workload: Workload, bundles: NeededSets) -> None:
        self.bundles = bundles
        self._workload = workload
        self._sizes = np.array([price.size for price in bundles.prices], dtype=np.int64)
        self._fetches = np.array([round(price.fetch) for price in bundles.prices], dtype=np.int64)
        gains = np.zeros(len(bundles.sets) + 1, dtype=np.int64)
        np.add.at(gains, bundles.set_of, workload.yields)
        self._bytes = Closure.of(bundles.sets, gains[:-1], self._fetches)
        # A set lies at one site, so the links' costs matter only once sites compete for room.
        self.unlimited = best_unlimited(self._bytes)

    def static(self, granularity: str, capacity: int, seconds: float) -> Static:
        problem, links = self._bytes, self._workload.cost_per_byte
        costs = np.array([links.get(id.extent.table.site, 1.0) for id in self.bundles.objects])
        unit = float(costs.min()) if len(costs) and costs.min() > 0 else 1.0
        if (costs != unit).any():
            of_sets = costs[[members[0] for members in self.bundles.sets]]
            problem = replace(
                problem,
                gains=np.rint(problem.gains * of_sets / unit).astype(np.int64),
                fetches=np.rint(problem.fetches * costs / unit).astype(np.int64),
            )
        bought, doubt = best_within(problem, self.unlimited, self._sizes, capacity, seconds)
        run = self.run(granularity, capacity, bought)
        return Static(run, min(1.0, doubt * unit / cost_of(run)) if doubt else 0.0)

    def run(self, granularity: str, capacity: int, bought: NDArray[np.bool_]) -> Run:
        """Each object is loaded for the first sub-query that it serves."""
        workload, bundles = self._workload, self.bundles
        served = np.append(self._bytes.served(bought), False)[bundles.set_of]
        hits = np.flatnonzero(served)
        firsts = hits[np.sort(np.unique(bundles.set_of[hits], return_index=True)[1])]
        fetch, loads = np.zeros(len(workload), dtype=np.int64), dict[int, RunLoad]()
        for subquery in firsts.tolist():
            for at in bundles.sets[bundles.set_of[subquery]]:
                if at not in loads:
                    size, cost = int(self._sizes[at]), int(self._fetches[at])
                    loads[at] = RunLoad(subquery, bundles.objects[at], size, cost)
                    fetch[subquery] += cost
        return Run(
            workload,
            "static",
            granularity,
            capacity,
            np.where(served, DECISIONS.index("cache"), DECISIONS.index("bypass")).astype(np.int8),
            np.where(served, 0, workload.yields),
            fetch,
            np.where(served, workload.yields, 0),
            list(loads.values()),
            {load.id: load.size for load in loads.values()},
        )
