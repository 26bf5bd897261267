from dataclasses import replace

import pyarrow as pa
import pyarrow.compute as pc
import pytest

from analysis.study import score
from federation.errors import InputError
from federation.files import import_file
from federation.settings import GRANULARITIES, POLICIES
from mediator.engine.duck import DuckEngine
from tests.federations import settings_for
from tests.shared_data import SDSS, needs_sdss
from tests.traces.replay.small_sky import log_of, random_trace
from traces.logs import Log
from traces.replay import replay
from traces.replay.player import play
from traces.replay.sweep import scratch
from traces.workloads import generate_trace
from traces.workloads.survey import survey


@pytest.mark.parametrize("granularity", GRANULARITIES)
@pytest.mark.parametrize("policy", POLICIES)
def test_the_budget_holds_and_every_byte_is_booked(settings, policy, granularity):
    capacity = {"table": 162_000, "column": 60_000, "region": 30_000}[granularity]
    log, held = random_trace(POLICIES.index(policy), 30), []
    with scratch(settings, policy, granularity, capacity) as mediator:
        played = play(mediator, log, advance=lambda: held.append(mediator.stats()["used_bytes"]))
        ledger, run = mediator.stats(), played.run
    assert max(held) <= capacity
    assert (run.workload.yields == run.bypass + run.cache).all()
    totals = run.totals()
    assert totals["queries"] == 30
    assert all(totals[key] == ledger[key] for key in totals.keys() & ledger.keys())
    results = sum(record.bytes for record in played.records)
    probes = totals["bypass_bytes"] + totals["cache_bytes"] - results
    assert 0 <= probes < 0.05 * results
    assert all(result.bound <= result.cost + run.kept_bytes for result in score([run]))
    if policy == "none":
        assert (totals["total_bytes"], totals["fetch_bytes"]) == (totals["sequence_bytes"], 0)
    if policy == "gds":
        assert max(held) > 0


def test_a_share_of_the_federation_is_measured_at_no_runs_expense(settings):
    log = random_trace(0, 3)
    by_share, by_bytes = (replay(log, settings, ["none"], sizes=[s]).runs[0] for s in ("30%", 1))
    assert by_share.capacity > 40_000
    assert by_share.total_bytes == by_bytes.total_bytes
    assert not settings.cache.path.exists()


def test_statements_that_fail_are_skipped_with_line_and_reason(settings):
    log = log_of(["SELECT nmae FROM star", "SELECT count(*) FROM star", "DROP TABLE star"])
    done = replay(log, settings, verify=True)
    (run,) = done.runs
    assert (run.workload.queries, done.mismatches[run]) == (1, [])
    assert [skip.line for skip in run.workload.skipped] == [1, 3]
    assert "did you mean name" in run.workload.skipped[0].reason
    with pytest.raises(InputError, match="line 1: unknown column"):
        replay(replace(log, records=log.records[:1]), settings)


def test_verify_catches_a_cache_that_answers_wrongly(settings, monkeypatch):
    evaluate = DuckEngine.run

    def faulty(*arguments, **options):
        for batch in evaluate(*arguments, **options):
            yield pa.record_batch([pc.negate(batch.column(0))], schema=batch.schema)

    monkeypatch.setattr(DuckEngine, "run", faulty)
    log = log_of(["SELECT mag FROM star WHERE mag = 0", "SELECT TOP 3 mag FROM star WHERE mag > 1"])
    done = replay(log, settings, ["gds"], verify=True)
    assert [mismatch.line for mismatch in done.mismatches[done.runs[0]]] == [2]


@needs_sdss
def test_the_papers_policies_pay_off_on_real_catalogues(tmp_path):
    urls = {}
    for at, path in enumerate(sorted((SDSS / "catalogs").glob("*.csv"))):
        import_file(tmp_path / f"{at}.db", path.stem, path)
        urls[f"site{at}"] = f"sqlite:///{tmp_path / f'{at}.db'}"
    settings = settings_for(tmp_path, urls, granularity="column")
    live = survey(settings)
    trace = generate_trace(live.catalogue, live.statistics, 250, 0, "scan-heavy", live.samples)
    policies = ["rate-profile", "online-by", "space-eff-by"]
    done = replay(Log(trace, []), settings, policies, sizes=["100%"], verify=True)
    for run in done.runs:
        assert (run.workload.queries, done.mismatches[run]) == (250, [])
        assert run.loads
        assert run.total_bytes < run.workload.yields.sum()
