from dataclasses import replace

import pytest

from tests.traces.replay.small_sky import random_trace
from traces.logs import read_log, write_trace
from traces.replay import RecordedFacts, replay
from traces.replay.schemas import describe
from traces.schema_folder import read_schema
from traces.simulation import simulate


@pytest.fixture(scope="module")
def schema(settings, tmp_path_factory):
    folder = tmp_path_factory.mktemp("schema")
    describe(settings, folder)
    return read_schema(folder)


def decided(run):
    """Less the replay's entries for probes."""
    own = run.workload.rows >= 0
    loads = [(run.workload.statement[load.subquery], load.id, load.size) for load in run.loads]
    return run.decisions[own].tolist(), sorted(loads, key=str), run.contents


@pytest.mark.parametrize(
    ("granularity", "size"), [("table", 162_000), ("column", 100_000), ("region", 60_000)]
)
@pytest.mark.parametrize(
    "policy", ["rate-profile", "online-by", "space-eff-by", "gds", "bundle-by"]
)
def test_a_simulation_repeats_a_replays_decisions(
    settings, schema, tmp_path, policy, granularity, size
):
    chosen = [policy], [granularity], [size]
    settings = replace(settings, cache=replace(settings.cache, keep_answers=False))
    (played,) = replay(random_trace(1, 45), settings, *chosen).played
    write_trace(tmp_path / "recorded.csv", played.records)
    log = read_log(tmp_path / "recorded.csv")
    (simulated,) = simulate(log, schema, *chosen, facts=RecordedFacts(schema), keep_answers=False)
    assert played.run.loads
    assert decided(simulated) == decided(played.run)
    if (policy, granularity) == ("gds", "region"):
        assert any(load.id.extent.cell for load in simulated.loads)
