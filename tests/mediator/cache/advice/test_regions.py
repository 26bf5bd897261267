import json

import pytest

from mediator.cache.regions import bounds
from mediator.planner import bind_sql
from tests.mediator.cache.advice.bench import BIGINT, DOUBLE, Bench, table

SKY = table(
    "sky", {"id": BIGINT, "ra": DOUBLE, "dec": DOUBLE, "r": DOUBLE}, key=("id",), sky=("ra", "dec")
)


def new_bench(policy="gds", capacity=10**9, **facts):
    """200 rows a square degree, so that the smallest cells are 1° a side."""
    return Bench(policy, capacity, {SKY: 200_000}, "region", area=1000, **facts)


def ask(bench, ra0, ra1, dec0=0, dec1=1, measured=1000, rest="", items="r"):
    where = f"ra >= {ra0} AND ra < {ra1} AND dec >= {dec0} AND dec < {dec1}"
    query = bind_sql(f"SELECT {items} FROM sky WHERE {where} {rest}", bench.catalogue).query
    return bench.run(query, measured)


def read(advice):
    (extents,) = advice.reads.values()
    return sorted(bounds(extent.cell) for extent in extents)


def test_wide_and_narrow_queries_find_their_size_and_share_cells():
    bench = new_bench()
    assert read(ask(bench, 10.2, 10.3)) == [(10, 11, 0, 1)]
    wide = ask(bench, 32, 48, 0, 16)
    assert {ra1 - ra0 for ra0, ra1, _, _ in read(wide)} == {4}
    within = ask(bench, 33.5, 34.5)
    assert (read(within), within.loads) == ([(32, 36, 0, 4)], {})


def test_cached_small_cells_are_not_loaded_again_as_part_of_a_large_one():
    bench = new_bench()
    ask(bench, 0, 1)
    patches = read(ask(bench, 0, 8, 0, 8))
    assert (0, 1, 0, 1) in patches
    assert sum((ra1 - ra0) * (dec1 - dec0) for ra0, ra1, dec0, dec1 in patches) == 64
    assert bench.fetch == pytest.approx(64 * 200 * 24, 0.01)


def test_the_overhead_of_a_load_makes_cells_larger():
    assert read(ask(new_bench(overhead=1000), 10.2, 10.3)) == [(10, 12, 0, 2)]


@pytest.mark.parametrize(
    ("change", "decision"),
    [
        ({}, "partial"),
        ({"rest": "LIMIT 5000"}, "partial"),
        ({"rest": "ORDER BY r LIMIT 125"}, "bypass"),
        ({"items": "count(*)", "measured": 8}, "bypass"),
        ({"items": "sum(r) OVER ()"}, "bypass"),
    ],
)
def test_a_partial_answer_only_where_it_is_cheaper(change, decision):
    bench = new_bench("online-by")
    ask(bench, 0, 1, measured=5000)
    advice = ask(bench, 0, 2, **change)
    assert advice.decision == decision
    assert (advice.remainder is not None) == (decision == "partial")


@pytest.mark.parametrize("policy", ["bundle-by", "online-by"])
def test_whole_columns_are_bought_once_cells_have_cost_as_much(policy):
    bench = new_bench(policy)
    verdicts = [ask(bench, ra, ra + 4, 0, 4, 10**5) for ra in range(0, 356, 4) for _ in "ab"]
    served = [advice for advice in verdicts if advice.reads]
    (first,), (last,) = (served[at].reads.values() for at in (0, -1))
    assert first[0].cell is not None
    assert last[0].cell is None
    assert bench.total < 2.1 * 200_000 * 24


def test_an_abandoned_load_teaches_the_density_across_a_restart():
    bench = new_bench()
    first = ask(bench, 10.2, 10.3, 0.2, 0.3)
    for id in first.loads:
        bench.adviser.abandoned(id, 50_000)
    state = json.loads(json.dumps(bench.adviser.state()))
    bench.adviser, bench.cached = bench.new_adviser(), {}
    bench.adviser.restore(state, {}, ())
    assert all(ra1 - ra0 < 0.2 for ra0, ra1, _, _ in read(ask(bench, 10.2, 10.3, 0.2, 0.3)))


def test_an_answer_with_more_rows_than_expected_raises_its_cells_size():
    bench = new_bench("online-by")
    bench.adviser.observe(ask(bench, 0, 1, measured=100), 100, 1000, 100)
    assert set(ask(bench, 0, 1, measured=10**5).loads.values()) == {8000}


def test_a_locked_cell_is_not_evicted():
    bench = new_bench(capacity=5000)
    first = ask(bench, 0, 1)
    query = bind_sql("SELECT r FROM sky WHERE ra = 9.5 AND dec = 0.5", bench.catalogue).query
    assert bench.run(query, 1, locked=first.objects).decision == "bypass"
    assert set(bench.run(query, 1).evictions) == set(first.objects)
