"""Short runs of what benchmarks/cubes measures. Bytes are asserted, and never times."""

import pytest

from benchmarks.cubes.bench import Bench, saving
from benchmarks.cubes.races import deltas
from federation.settings import CUBE_POLICIES
from tests.mediator.sources.cubes import star
from traces.workloads import CUBE_WORKLOADS

#: About 5% of the cube at this scale.
SIZE = 8_000_000


@pytest.fixture(scope="module")
def bench(postgres_server, tmp_path_factory):
    with Bench(star.make_star(postgres_server, tmp_path_factory.mktemp("star"), 0.001)) as b:
        yield b


@pytest.mark.parametrize("workload", CUBE_WORKLOADS)
def test_the_workloads_replay_with_no_mismatch(bench, workload):
    cached = bench.cached(SIZE)
    assert bench.race(bench.trace(workload, 40), {"cube": cached})["cube"].mismatches == 0
    figures = cached.mediator.stats()["cubes"]["sales"]
    assert figures["queries"] == 40
    assert figures["hits"] + figures["partial_hits"] > 0


def test_every_policy_evicts_with_no_mismatch(bench):
    contenders = {
        each: bench.cached(200_000, policy=each, prefetch=False) for each in CUBE_POLICIES
    }
    trace = [sql for workload in CUBE_WORKLOADS for sql in bench.trace(workload, 7, seed=1)]
    spent = bench.race(trace, contenders)
    for policy, contender in contenders.items():
        figures = contender.mediator.stats()["cubes"]["sales"]
        assert spent[policy].mismatches == 0
        assert 0 < figures["fragments"] < figures["queries"] - figures["hits"]
        assert contender.mediator.cache.store.occupied_bytes <= 200_000


@pytest.mark.parametrize(("workload", "least"), [("cube-drill", 0.89), ("cube-hot", 0.5)])
def test_a_warm_cache_saves_bytes(bench, workload, least):
    """Full materialisation saves every byte."""
    trace, contenders = bench.trace(workload, 100), {"cube": bench.cached(SIZE)}
    for sql in trace[:70]:
        contenders["cube"].ask(sql)
    assert saving(bench.race(trace[70:], contenders), "cube", "bytes") >= least


def test_deltas_cost_less_than_invalidation(bench):
    for spent in deltas(bench, 12).values():
        assert spent["deltas"].mismatches == spent["invalidation"].mismatches == 0
        assert spent["deltas"].bytes < spent["invalidation"].bytes
