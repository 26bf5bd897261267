"""The paper's policies, and GDS."""

from statistics import mean

import pytest

from mediator.policies import online_by, rate_profile
from tests.mediator.cache.advice.bench import Bench, select, table, whole

T = table("T", "abcd")
ROWS = {T: 1000}


def idle(bench, queries):
    for _ in range(queries):
        bench.run(select((T, "d")), 0)


def test_gds_evicts_the_least_recent_and_loads_nothing_of_what_cannot_fit():
    bench = Bench("gds", 16_000, ROWS)
    for names in ("a", "b", "a", "c"):
        bench.run(select((T, names)), 1)
    assert bench.columns == {"a", "c"}
    assert not bench.run(select((T, "abd")), 10**6).loads


@pytest.mark.parametrize("policy", ["gds", "online-by", "space-eff-by", "rate-profile"])
def test_the_object_behind_the_cheaper_link_goes_first(policy):
    far, near = table("F", "a", site="far"), table("N", "a", site="near")
    bench = Bench(policy, 16_000, {far: 1000, near: 1000, T: 1000}, prices={"far": 10})
    bench.run(select((far, "a")), 9000)
    bench.run(select((near, "a")), 9000)
    assert bench.run(select((T, "a")), 10**6).evictions == (whole(near, "a"),)


def test_online_by_buys_a_column_that_completes_nothing():
    small, large = table("S", "a"), table("L", "a")
    bench = Bench("online-by", 10**9, {small: 10, large: 10**6})
    advice = bench.run(select((small, "a"), (large, "a")), 160)
    assert (advice.decision, list(advice.loads)) == ("bypass", [whole(small, "a")])


def test_space_eff_by_loads_with_the_yields_share_of_the_size():
    def loads(seed):
        return bool(Bench("space-eff-by", 10**6, ROWS, seed=seed).run(select((T, "a")), 2000).loads)

    assert mean(map(loads, range(1000))) == pytest.approx(0.25, abs=0.04)


def test_space_eff_by_remembers_nothing_outside_the_cache():
    bench = Bench("space-eff-by", 10**6, ROWS)
    bench.run(select((T, "abc")), 1)
    assert bench.adviser.state()["learnt"]["ranks"] == {}


@pytest.mark.parametrize(("gap", "loaded"), [(999, True), (1001, False)])
def test_an_idle_episode_ends(gap, loaded):
    bench = Bench("rate-profile", 10**6, ROWS)
    bench.run(select((T, "a")), 5000)
    idle(bench, gap)
    assert bool(bench.run(select((T, "a")), 5000).loads) is loaded


def test_rate_profile_evicts_only_what_saves_more_slowly():
    bench = Bench("rate-profile", 8000, ROWS)
    bench.run(select((T, "a")), 80_000)
    assert not bench.run(select((T, "b")), 9000).loads
    idle(bench, 2000)
    assert bench.run(select((T, "c")), 9000).evictions == (whole(T, "a"),)


def test_rate_profile_credits_a_cached_column_only_with_what_the_cache_served():
    huge = table("H", "a")
    bench = Bench("rate-profile", 10**6, {T: 1000, huge: 10**9})
    bench.run(select((T, "a")), 9000)
    assert bench.run(select((T, "a"), (huge, "a")), 5000, estimate=100).decision == "bypass"
    bench.run(select((T, "a")), 500, estimate=100)
    assert [saved for _, saved in bench.adviser.state()["learnt"]["cached"].values()] == [9500]


def test_an_episode_ends_when_its_rate_halves_and_older_ones_count_for_less():
    bench = Bench("rate-profile", 1, ROWS)
    for _ in range(12):
        bench.run(select((T, "a")), 16_000)
        idle(bench, 5)
    (_, _, total, best, *earlier), _ = bench.adviser.state()["learnt"]["histories"].values()
    assert (total, best, earlier) == (16_000, 1, [1] * 8)
    assert rate_profile._Episodes(0, 0, 0, 7, (0, -7)).rate() == 3


@pytest.mark.parametrize(
    ("module", "policy", "records"),
    [(online_by, "online-by", "counters"), (rate_profile, "rate-profile", "histories")],
)
def test_metadata_is_bounded(monkeypatch, module, policy, records):
    monkeypatch.setattr(module, "REMEMBERED", 20)
    wide = table("W", "".join(map(chr, range(0x400, 0x464))))
    bench = Bench(policy, 10**6, {wide: 1000})
    for column in wide.columns:
        bench.run(select((wide, [column.name])), 10)
    assert 0 < len(bench.adviser.state()["learnt"][records]) <= 20
