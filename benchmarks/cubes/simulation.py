"""The policies, ranked by simulation."""

from __future__ import annotations

from dataclasses import replace
from itertools import accumulate, islice, product

from benchmarks.cubes.bench import Bench
from federation.settings import CUBE_POLICIES, CubeSettings
from federation.sizes import format_bytes
from federation.sql.tree import TRUE, Call
from mediator.sources.cubes.fragment_manager import FragmentManager
from mediator.sources.cubes.prices import CubeCostModel
from mediator.sources.cubes.views import Condition, Fragment, Space, View
from tests.mediator.sources.cubes import star
from traces.workloads import CUBE_WORKLOADS
from traces.workloads.cubes import (
    GeneratedQuery,
    cube_queries,
    edges_of,
)

_SUM = {"sum": Call("sum")}
#: What the simulation assumes of the site.
_SECONDS_A_FACT = 1e-6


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


def _view(query: GeneratedQuery, space: Space) -> View:
    box = tuple((1 << each.stop) - (1 << each.start) for each in query.ranges)
    conditions = tuple(
        Condition(number, each.depth, TRUE, box[number])
        for number, each in enumerate(query.ranges)
        if box[number] != space.whole[number]
    )
    return View(query.level, conditions, box, _SUM)


def _simulate(trace: list[View], cube: CubeSettings, space: Space, size: int) -> float:
    prices = CubeCostModel(space, cube.bytes_per_second, 1.0, _SECONDS_A_FACT * space.facts)
    manager, cost = FragmentManager(cube, size, prices, lambda _: space.finest), 0.0
    for number, asked in enumerate(trace):
        choice = manager.widen(manager.choose(asked, None), size)
        manager.asked(asked, choice)
        view, cover = choice.view, choice.cover
        cost += sum(map(prices.local, cover.fragments))
        if cover.left:
            cost += prices.fixed() + cover.left * (prices.at_site(view) - prices.fixed())
            rows, seconds = space.rows(view.level, view.box), prices.seconds(space.share(view.box))
            new = Fragment(str(number), view, round(rows), round(space.size(view)), seconds)
            if (victims := manager.victims(new)) is not None:
                manager.fragments[new.name] = new
                for victim in victims:
                    del manager.fragments[victim.name]
    return 1 - cost / sum(map(prices.at_site, trace))
