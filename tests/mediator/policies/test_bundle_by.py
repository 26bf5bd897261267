from random import Random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mediator.policies import demand, object_classes
from tests.mediator.cache.advice.bench import Bench, select, table, whole

T = table("T", "abcd")
WIDE = table("W", "".join(map(chr, range(0x4E00, 0x4E00 + 400))))
NAMES = [column.name for column in WIDE.columns]


def run(policy, capacity, trace):
    bench = Bench(policy, capacity, {WIDE: 1000})
    for names, measured in trace:
        bench.run(select((WIDE, names)), measured)
    return bench


def test_with_nothing_to_go_by_it_is_ski_rental():
    bench = run("bundle-by", 10**6, [(NAMES[:1], 3000)] * 10)
    assert (bench.bypass, bench.fetch) == (6000, 8000)


def test_it_loads_all_that_is_missing_or_nothing():
    small, large = table("S", "a"), table("L", "a")
    bench = Bench("bundle-by", 10**9, {small: 10, large: 10**6})
    verdicts = [bench.run(select((small, "a"), (large, "a")), 1_900_000) for _ in range(5)]
    assert [len(advice.loads) for advice in verdicts] == [0, 0, 0, 0, 2]


def test_rent_goes_to_the_missing_columns_alone():
    bench = Bench("bundle-by", 10**6, {T: 1000})
    bench.run(select((T, "abc")), 24_000)
    assert list(bench.run(select((T, "abcd")), 8000).loads) == [whole(T, "d")]


def test_it_buys_early_where_buying_keeps_paying():
    random = Random(0)
    trace = [([random.choice(NAMES[:50])], 800) for _ in range(3000)]
    # Ski rental would pay about twice the 50 columns' price.
    assert run("bundle-by", 10**7, trace).total < 1.4 * 50 * 8000


def test_it_risks_little_where_nothing_comes_again():
    huge = table("H", "a")
    bench = Bench("bundle-by", 10**13, {WIDE: 1000, huge: 10**10})
    for name in NAMES:
        bench.run(select((huge, "a")), 100)
        bench.run(select((WIDE, [name])), 2000)
    assert bench.total <= 1.03 * 400 * 2100


def test_it_follows_drift_in_a_full_cache():
    trace = [(NAMES[era : era + 2], 2000) for era in (0, 2, 4) for _ in range(1500)]
    bench = run("bundle-by", 16_000, trace)
    assert bench.columns == set(NAMES[4:6])
    assert bench.total < 0.55 * 2000 * len(trace)


def test_it_does_not_thrash_between_equals():
    trace = [(NAMES[turn : turn + 1], 3000) for _ in range(1000) for turn in (0, 1)]
    assert run("bundle-by", 8000, trace).total < 0.55 * 3000 * len(trace)


@pytest.mark.parametrize("share", [0.02, 0.1, 0.34, 0.5, 0.99])
@pytest.mark.parametrize("capacity", [8000, 10**7])
def test_an_adversary_who_leaves_each_column_once_it_is_bought(share, capacity):
    bench, names = Bench("bundle-by", capacity, {WIDE: 1000}), iter(NAMES)
    name, sequence = next(names), 0
    while name and sequence < 1500 * share * 8000:
        sequence += round(share * 8000)
        if bench.run(select((WIDE, [name])), round(share * 8000)).loads:
            name = next(names, None)
        assert bench.total <= (2 + object_classes.MOST_SHORTFALL) * sequence
    assert bench.fetch


@settings(derandomize=True, max_examples=25, deadline=None)
@given(st.randoms(use_true_random=True), st.integers(8000, 100_000))
def test_the_worst_case_on_any_trace(random, capacity):
    trace = [
        (random.sample(NAMES[:12], random.randint(1, 3)), random.randint(100, 10**4))
        for _ in range(150)
    ]
    assert run("bundle-by", capacity, trace).total <= 4 * sum(measured for _, measured in trace)


def test_metadata_is_bounded_and_demand_never_overflows(monkeypatch):
    monkeypatch.setattr(object_classes, "REMEMBERED", 20)
    monkeypatch.setattr(demand, "REMEMBERED", 20)
    monkeypatch.setattr(demand, "HALF_LIFE", 0.25)
    learnt = run("bundle-by", 1e6, [([name], 40) for name in NAMES]).adviser.state()["learnt"]
    market = learnt["markets"][""]
    assert 0 < max(len(market["missed"]), len(market["paid"]), len(learnt["heat"])) <= 21
    assert market["stock"] == 8000 * len(market["missed"])
