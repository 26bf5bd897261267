"""What is measured on the real site: the workloads, roll-ups and deltas."""

from __future__ import annotations

import statistics

from benchmarks.cubes.bench import FROM, ROOMY, Bench, Spent, show
from federation.sizes import format_bytes
from tests.mediator.sources.cubes import star

#: A cube's settings for the further contenders of a workload.
_RIVALS = {
    "cube-drill": {"no prefetch": {"prefetch": False}},
    "cube-hot": {"no prefetch": {"prefetch": False}},
    "cube-random": {},
    "cube-users": {},
}


def workloads(bench: Bench, queries: int) -> None:
    """With a cache of 5% of the cube, from cold. Only the full cache is filled beforehand."""
    full, size = bench.materialised()
    print(f"the cube is {format_bytes(size)}")
    for workload, rivals in _RIVALS.items():
        cubes = {"default": {}, **rivals}
        contenders = {name: bench.cached(0.05 * size, **cube) for name, cube in cubes.items()}
        contenders |= {"full": full} if workload == "cube-drill" else {}
        show(workload, bench.race(bench.trace(workload, queries), contenders))


def rollups(bench: Bench, repeats: int = 5) -> None:
    cached = bench.cached(ROOMY, prefetch=False)
    totals = "sum(price), avg(price), count(*)"
    fine = "p_mfgr, c_nation, s_region, month"
    bench.race([f"SELECT {fine}, {totals} FROM {FROM} GROUP BY {fine}"], {"cube": cached})
    for keys in ("year", "c_region, year", "p_mfgr, s_region", "c_nation, s_region", "month"):
        sql = f"SELECT {keys}, {totals} FROM {FROM} GROUP BY {keys}"
        runs = [bench.race([sql], {"cube": cached}) for _ in range(repeats)]
        site, here = (statistics.median(run[n].seconds for run in runs) for n in ("none", "cube"))
        moved = sum(run["cube"].bytes for run in runs)
        times = f"{1000 * site:.0f} ms at the site, {1000 * here:.0f} ms here: {site / here:.0f}×"
        print(f"by {keys}: {moved} WAN bytes, {times}", flush=True)


def deltas(bench: Bench, queries: int) -> dict[bool, dict[str, Spent]]:
    """The same queries before and after an append, with and without prefetching."""
    trace, results = bench.trace("cube-drill", queries), {}
    for prefetch in (False, True):
        contenders = {
            "deltas": bench.cached(ROOMY, version="batch", prefetch=prefetch),
            "invalidation": bench.cached(ROOMY, prefetch=prefetch),
        }
        bench.race(trace, contenders)
        star.append(bench.url)
        try:
            contenders["invalidation"].mediator.invalidate("shop.sales")
            results[prefetch] = bench.race(trace, contenders)
        finally:
            star.take_back(bench.url)
        show(f"after the append, prefetch {prefetch}", results[prefetch])
    return results
