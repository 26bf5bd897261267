"""Cubes over a star of TPC-H's rows in PostgreSQL.

    python -m benchmarks.cubes workloads|policies|rollups|deltas [--scale 0.002] [--queries 3000]

Each query goes to a mediator with no cache and then to each contender, so that all meet the same
load on the machine, and every answer is compared. No column is cached, so what is saved is saved
by fragments. A cost is WAN bytes, and 1 MB for each second. The exit status is 1 on a mismatch.
`policies` alone is a simulation.
"""

from __future__ import annotations

import argparse
import statistics
import sys
import tempfile
import time
from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, replace
from itertools import accumulate, islice, product
from pathlib import Path

from federation.settings import CUBE_POLICIES, CubeSettings, Settings
from federation.sizes import format_bytes, parse_size
from federation.sql.tree import TRUE, Call
from mediator.core import Mediator, scratch_mediator
from mediator.cubes.curator import Curator
from mediator.cubes.prices import Prices
from mediator.cubes.views import Condition, Fragment, Space, View
from mediator.planner.statements import Statements
from tests.federations import settings_for
from tests.mediator.cubes import star
from tests.servers import start_postgres
from traces.compare import difference
from traces.workloads import CUBE_WORKLOADS
from traces.workloads.cubes import (
    CubeQuery,
    cube_queries,
    edges_of,
    generate_cube_trace,
    survey_cube,
)

FROM = " JOIN ".join(["sales", *star.CUBE.joins])
ROOMY = 10**10
_SUM = {"sum": Call("sum")}
#: What the simulation assumes of the site.
_SECONDS_A_FACT = 1e-6


@dataclass
class Spent:
    bytes: int = 0
    site_seconds: float = 0.0
    seconds: float = 0.0
    mismatches: int = 0

    @property
    def cost(self) -> float:
        """With all the time that a client waits, planning and local work included."""
        return self.bytes + self.seconds * star.CUBE.bytes_per_second

    @property
    def site_cost(self) -> float:
        return self.bytes + self.site_seconds * star.CUBE.bytes_per_second


class Contender:
    def __init__(self, mediator: Mediator) -> None:
        self.mediator, self.spent = mediator, Spent()
        site = mediator.members.sites["shop"]
        run = site.run

        def timed(*arguments):
            started = time.perf_counter()
            batches = list(run(*arguments))
            self.spent.site_seconds += time.perf_counter() - started
            yield from batches

        site.run = timed

    def ask(self, sql: str):
        started = time.perf_counter()
        answer = self.mediator.query(sql)
        table = answer.read_all()
        self.spent.seconds += time.perf_counter() - started
        self.spent.bytes += answer.cost.total_bytes
        return table


class Bench(ExitStack):
    def __init__(self, url: str) -> None:
        super().__init__()
        self.url = url
        self.settings: Settings = settings_for(Path(), {"shop": url})
        self.star = survey_cube(replace(self.settings, cubes={"sales": star.CUBE}))
        self.plain = self._open(self.settings)
        self.mismatches = 0

    def cached(self, size: float, **cube: object) -> Contender:
        own = replace(star.CUBE, size=parse_size("100%"), **cube)
        cache = replace(self.settings.cache, size=parse_size(round(size)))
        return self._open(replace(self.settings, cache=cache, cubes={"sales": own}))

    def trace(self, workload: str, queries: int, seed: int = 0) -> list[str]:
        return [each.statement for each in generate_cube_trace(self.star, queries, seed, workload)]

    def race(self, trace: Iterable[str], contenders: Mapping[str, Contender]) -> dict[str, Spent]:
        """What each spent on these queries; `none` is the mediator with no cache."""
        everyone = {"none": self.plain, **contenders}
        statements = Statements(self.plain.mediator.catalogue)
        for contender in everyone.values():
            contender.spent = Spent()
        for sql in trace:
            trusted = self.plain.ask(sql)
            order = [(name, "ascending") for name in trusted.column_names]
            trusted = trusted.sort_by(order)
            for contender in contenders.values():
                # No statement here has an ORDER BY, and sorted answers are compared far faster.
                ours = contender.ask(sql).sort_by(order)
                if not ours.equals(trusted, check_metadata=True):
                    problem = difference(ours, trusted, statements.bind(sql).query)
                    print(f"mismatch: {problem or 'types differ'}: {sql}", file=sys.stderr)
                    contender.spent.mismatches += 1
                    self.mismatches += 1
        return {name: replace(contender.spent) for name, contender in everyone.items()}

    def materialised(self) -> tuple[Contender, int]:
        """A cache with every view of the lattice, and their size."""
        full = self.cached(ROOMY, prefetch=False)
        choices = [("", *levels) for levels in star.CUBE.dimensions.values()]
        # Coarse to fine, so that none is rolled up from another instead of being kept.
        for node in product(*choices):
            keys = list(filter(None, node))
            group = f" GROUP BY {', '.join(keys)}" * bool(keys)
            full.ask(
                f"SELECT {', '.join([*keys, 'sum(price)'])} FROM {FROM}{group} LIMIT 100000000"
            )
        cube = full.mediator.stats()["cubes"]["sales"]
        assert cube["fragments"] == len(list(product(*choices)))
        return full, cube["used_bytes"]

    def _open(self, settings: Settings) -> Contender:
        return Contender(self.enter_context(scratch_mediator(settings, sequential=True)))


def saving(spent: Mapping[str, Spent], name: str, measure: str = "cost") -> float:
    return 1 - getattr(spent[name], measure) / getattr(spent["none"], measure)


def show(title: str, spent: Mapping[str, Spent]) -> None:
    none = spent["none"]
    print(f"{title}: {format_bytes(none.bytes)} and {none.seconds:.1f} s with no cache")
    for name in list(spent)[1:]:
        measures = ("bytes", "site_seconds", "site_cost", "cost")
        figures = "  ".join(f"{each} {saving(spent, name, each):6.1%}" for each in measures)
        print(f"  {name:<12} saved {figures}  mismatches {spent[name].mismatches}", flush=True)


def workloads(bench: Bench, queries: int) -> None:
    """The default settings with a cache of 5% of the cube, from cold."""
    full, size = bench.materialised()
    print(f"the cube is {format_bytes(size)}")
    for workload in ("cube-drill", "cube-hot", "cube-random", "cube-users"):
        contenders = {"default": bench.cached(0.05 * size)}
        contenders |= {"full": full} if workload == "cube-drill" else {}
        show(workload, bench.race(bench.trace(workload, queries), contenders))


def policies(bench: Bench, queries: int, share: float) -> None:
    """The cube's own decision code on its own price model, as the papers simulate theirs."""
    space = _space(bench)
    views = (View(node, (), space.whole, _SUM) for node in product(range(4), repeat=4))
    size = round(share * sum(map(space.size, views)))
    unaided = replace(star.CUBE, prefetch=False)
    rivals = {policy: replace(unaided, policy=policy) for policy in CUBE_POLICIES}
    rivals |= {"fa": replace(unaided, rewriting="fa"), "prefetch": star.CUBE}
    print(f"DCSR with {format_bytes(size)}, {share:.0%} of the cube")
    for workload in CUBE_WORKLOADS:
        asked = islice(cube_queries(bench.star, 0, workload), queries)
        trace = [_view(query, space) for _, query in asked]
        dcsr = {name: _simulate(trace, cube, space, size) for name, cube in rivals.items()}
        print(workload, *(f"{name} {ratio:.1%}" for name, ratio in dcsr.items()), flush=True)


def _space(bench: Bench) -> Space:
    groups, widths = [], []
    for members in bench.star.members:
        groups.append(tuple(len(edges_of(members, depth)) - 1 for depth in range(4)))
        sizes = [4 + len(value) if isinstance(value, str) else 4 for value in members[0]]
        widths.append(tuple(accumulate(sizes, initial=0)))
    facts = bench.plain.ask("SELECT count(*) FROM sales")[0][0].as_py()
    return Space(facts, tuple(map(len, bench.star.members)), tuple(groups), tuple(widths))


def _view(query: CubeQuery, space: Space) -> View:
    box = tuple((1 << each.stop) - (1 << each.start) for each in query.ranges)
    conditions = tuple(
        Condition(number, each.depth, TRUE, box[number])
        for number, each in enumerate(query.ranges)
        if box[number] != space.whole[number]
    )
    return View(query.level, conditions, box, _SUM)


def _simulate(trace: list[View], cube: CubeSettings, space: Space, size: int) -> float:
    prices = Prices(space, cube.bytes_per_second, 1.0, _SECONDS_A_FACT * space.facts)
    curator, cost = Curator(cube, size, prices, space.finest), 0.0
    for number, asked in enumerate(trace):
        choice = curator.widen(curator.choose(asked, None), size)
        curator.asked(asked, choice)
        view, cover = choice.view, choice.cover
        cost += sum(map(prices.local, cover.fragments))
        if cover.left:
            cost += prices.fixed() + cover.left * (prices.at_site(view) - prices.fixed())
            rows, seconds = space.rows(view.level, view.box), prices.seconds(space.share(view.box))
            new = Fragment(str(number), view, round(rows), round(space.size(view)), seconds)
            if (victims := curator.victims(new)) is not None:
                curator.fragments[new.name] = new
                for victim in victims:
                    del curator.fragments[victim.name]
    return 1 - cost / sum(map(prices.at_site, trace))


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


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("part", choices=["workloads", "policies", "rollups", "deltas"])
    parser.add_argument("--scale", type=float, default=0.002)
    parser.add_argument("--queries", type=int, default=3000)
    parser.add_argument("--share", type=float, default=0.01, help="of the cube, for `policies`")
    options = parser.parse_args()
    with (
        start_postgres(jit="off") as server,
        tempfile.TemporaryDirectory() as folder,
        Bench(star.make_star(server, Path(folder), options.scale)) as bench,
    ):
        if options.part == "policies":
            policies(bench, options.queries, options.share)
        elif options.part == "rollups":
            rollups(bench)
        else:
            {"workloads": workloads, "deltas": deltas}[options.part](bench, options.queries)
        return int(bench.mismatches > 0)


if __name__ == "__main__":
    sys.exit(main())
