import json
from dataclasses import replace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from federation.catalogue import Column
from federation.errors import CacheError
from federation.settings import POLICIES
from federation.sql.tree import LOADED, Call, Item, Ref, Scan, Select
from mediator.objects import Cell, Extent, ObjectId
from mediator.yields.shares import columns_of, shares_by_width
from tests.mediator.cache.advice.bench import BIGINT, DOUBLE, REAL, Bench, select, table, whole
from traces.runs import Access, Share

T = table("T", "abcd")
U = table("U", {"x": DOUBLE, "y": REAL})
ROWS = {T: 1000, U: 500}


@pytest.mark.parametrize(
    ("policy", "bypass", "fetch"),
    [
        ("none", 30_000, 0),
        ("online-by", 6_000, 8_000),
        ("rate-profile", 6_000, 8_000),
        ("gds", 0, 8_000),
    ],
)
@pytest.mark.parametrize("granularity", ["column", "region"])
def test_worked_example(policy, bypass, fetch, granularity):
    bench = Bench(policy, 10**6, ROWS, granularity)
    for _ in range(10):
        bench.run(select((T, "a")), 3000)
    assert (bench.bypass, bench.fetch) == (bypass, fetch)


def test_the_papers_split():
    photo = table("PhotoObj", {"objID": BIGINT, "ra": DOUBLE, "dec": DOUBLE})
    spec = table("SpecObj", {"objID": BIGINT, "z": REAL, "zConf": REAL})
    query = select((photo, ["objID", "ra", "dec"]), (spec, ["objID", "z", "zConf"]))
    shares = shares_by_width(columns_of(query).values(), lambda _, column: column.width)
    assert shares[photo.id, "objID"] == 8 / 40
    access = Access(photo.site, tuple(Share(*name, share) for name, share in shares.items()))
    assert access.table_shares() == pytest.approx({photo.id: 0.5, spec.id: 0.5})
    # 8/40 of 40,000 bytes pays for a column of 8,000 exactly.
    for measured, loaded in ((39_990, False), (40_000, True)):
        bench = Bench("online-by", 10**6, {photo: 1000, spec: 10**4})
        assert (whole(photo, "objID") in bench.run(query, measured).loads) is loaded


def test_a_table_is_one_object_with_derived_columns_beside_it():
    extended = replace(T, columns=(*T.columns, Column("f(a)", REAL, derived=Ref(LOADED, "a"))))
    bench = Bench("gds", 10**6, ROWS, "table")
    advice = bench.run(select((extended, ["b", "f(a)"])), 10)
    assert advice.loads == {whole(T, "*"): 32_000, whole(T, "f(a)"): 4_000}
    assert advice.reads == {"t0": (Extent(T.id),)}
    assert not bench.run(select((T, "cd")), 10).loads


def test_counting_rows_takes_any_cached_column_or_else_the_narrowest():
    count = Select((Item("n", Call("count")),), Scan(U, "u"))
    assert Bench("gds", 10**6, ROWS).run(count, 8).objects == (whole(U, "y"),)
    bench = Bench("gds", 10**6, ROWS)
    bench.run(select((U, "x")), 8)
    assert bench.run(count, 8).objects == (whole(U, "x"),)


@pytest.mark.parametrize("policy", POLICIES)
def test_a_table_of_unknown_size_is_never_loaded(policy):
    advice = Bench(policy, 10**6, {T: None}).run(select((T, "a")), 10**9)
    assert (advice.decision, advice.loads) == ("bypass", {})
    assert "unknown" in advice.reason


@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize("granularity", ["table", "column", "region"])
def test_held_columns_serve_and_stay(policy, granularity):
    bench = Bench(policy, 14_000, ROWS, granularity)
    bench.cached = {whole(T, "a"): 8000}
    assert bench.adviser.hold(bench.cached, ()) == ()
    for _ in range(5):
        bench.run(select((T, "b")), 10**6)
        bench.run(select((U, "xy")), 10**6)
    assert bench.run(select((T, "a")), 1).decision == "cache"
    with pytest.raises(CacheError, match="no room"):
        bench.adviser.hold({whole(T, "b"): 8000}, ())
    bench.adviser.dropped(whole(T, "a"))
    bench.adviser.hold({whole(T, "b"): 8000}, ())


def test_an_unordered_table_pays_again_for_its_cached_columns():
    heap = table("Heap", "ab", locator="")
    bench = Bench("online-by", 10**6, {heap: 1000})
    bench.run(select((heap, "a")), 8000)
    assert not bench.run(select((heap, "b")), 15_000).loads
    assert bench.run(select((heap, "b")), 1_000).loads


@pytest.mark.parametrize("policy", ["online-by", "rate-profile", "bundle-by"])
def test_the_measured_yield_replaces_the_estimate(policy):
    low, high = Bench(policy, 10**6, ROWS), Bench(policy, 10**6, ROWS)
    low.run(select((T, "a")), 9000, estimate=1)
    assert low.run(select((T, "a")), 100).loads
    for _ in range(10):
        assert not high.run(select((T, "a")), 1, estimate=900).loads


def test_a_load_larger_than_expected_makes_room_or_goes():
    bench = Bench("gds", 16_000, ROWS)
    bench.run(select((T, "a")), 1)
    bench.run(select((T, "b")), 1)
    assert bench.adviser.loaded(whole(T, "b"), 9000, 1000, ()) == (whole(T, "a"),)
    assert bench.adviser.loaded(whole(T, "b"), 17_000, 1000, ()) == (whole(T, "b"),)
    assert "do not fit" in bench.adviser.decide(select((T, "b")), 1, ()).reason


def test_restoring_drops_what_is_of_no_use_or_does_not_fit():
    cell = ObjectId(Extent(T.id, Cell(3, 1, 1)), "a")
    cached = {whole(T, "*"): 1, cell: 1, whole(T, "a"): 8000, whole(T, "b"): 8000}
    other = Bench("gds", 1, ROWS).adviser.state()
    adviser = Bench("rate-profile", 10_000, ROWS).adviser
    assert set(adviser.restore(other, cached, {whole(T, "b")})) == set(cached) - {whole(T, "b")}
    assert adviser.decide(select((T, "b")), 1, ()).decision == "cache"


QUERIES = st.lists(
    st.tuples(st.sets(st.sampled_from("abcd"), min_size=1), st.sets(st.sampled_from("xy"))),
    min_size=1,
    max_size=6,
)
STEPS = st.lists(
    st.tuples(st.integers(0, 5), st.integers(0, 40_000), st.integers(0, 40_000), st.booleans()),
    min_size=10,
    max_size=50,
)


def _queries(sets):
    return [select((T, sorted(t)), *([(U, sorted(u))] if u else [])) for t, u in sets]


@pytest.mark.parametrize("policy", POLICIES)
@settings(derandomize=True, max_examples=40, deadline=None)
@given(QUERIES, STEPS, st.integers(8000, 40_000), st.sampled_from(["table", "column"]))
def test_the_budget_holds_and_locked_objects_stay(policy, sets, steps, capacity, granularity):
    bench, queries, locked = Bench(policy, capacity, ROWS, granularity), _queries(sets), ()
    bench.cached = {whole(U, "y"): 2000}
    bench.adviser.hold(bench.cached, ())
    for number, measured, estimate, lock in steps:
        advice = bench.run(queries[number % len(queries)], measured, estimate, locked)
        assert not set(advice.evictions) & {*locked, whole(U, "y")}
        assert sum(bench.cached.values()) == bench.adviser.contents.used <= capacity
        locked = advice.objects if lock else ()
    assert bench.bypass + bench.served == sum(step[1] for step in steps)


@pytest.mark.parametrize("policy", POLICIES)
@settings(derandomize=True, max_examples=25, deadline=None)
@given(QUERIES, STEPS, st.integers(8000, 40_000))
def test_neither_a_restart_nor_a_preview_changes_a_decision(policy, sets, steps, capacity):
    steady, restarted = Bench(policy, capacity, ROWS), Bench(policy, capacity, ROWS)
    queries = _queries(sets)
    for number, measured, estimate, restart in steps:
        query = queries[number % len(queries)]
        if restart:
            state = json.loads(json.dumps(restarted.adviser.state(), allow_nan=False))
            restarted.adviser = restarted.new_adviser()
            assert restarted.adviser.restore(state, restarted.cached, ()) == ()
        restarted.adviser.preview(query, estimate)
        a, b = (bench.run(query, measured, estimate) for bench in (steady, restarted))
        assert (a.decision, a.loads, a.evictions) == (b.decision, b.loads, b.evictions)


@pytest.mark.parametrize("policy", ["none", "gds", "online-by", "rate-profile", "bundle-by"])
def test_a_preview_foretells_the_verdict(policy):
    bench = Bench(policy, 16_000, ROWS)
    for names in ["ab"] * 8 + ["c"] * 8:
        told = bench.adviser.preview(select((T, names)), 3000)
        advice = bench.run(select((T, names)), 3000)
        assert all(
            getattr(told, name) == getattr(advice, name)
            for name in ("routing", "loads", "evictions", "objects", "reads", "remainder")
        )
