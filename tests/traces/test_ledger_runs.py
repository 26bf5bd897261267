from dataclasses import replace

import pytest

from analysis.formats.data import as_json
from analysis.sections import sections_of
from analysis.study import Study, score
from federation.errors import CacheError
from mediator.core import Mediator
from tests.traces.replay.small_sky import random_trace, small_sky
from traces.ledger_runs import read_ledger

FIGURES = ("queries", "sequence_bytes", "bypass_bytes", "fetch_bytes", "cache_bytes", "used_bytes")


@pytest.mark.parametrize("granularity", ["column", "region"])
def test_a_running_services_ledger_reads_as_its_stats_say(tmp_path, granularity):
    settings = small_sky(tmp_path)
    settings = replace(settings, cache=replace(settings.cache, granularity=granularity))
    with Mediator(settings) as mediator:
        with pytest.raises(CacheError, match="no query yet"):
            read_ledger(settings.cache.path)
        for record in random_trace(1, 40).records:
            mediator.query(record.statement).read_all()
        mediator.wait_for_loads()
        mediator.ledger.flush()
        stats = mediator.stats()
        assert stats["fetch_bytes"] and stats["cache_bytes"]
        for folded in (False, True):
            run = read_ledger(settings.cache.path, None if folded else settings)
            assert [run.totals()[key] for key in FIGURES] == [stats[key] for key in FIGURES]
            assert any("folded" in note for note in run.workload.notes) == folded
            (result,) = score([run])
            assert result.bound <= result.cost
            report = as_json("", sections_of(Study("", [result])))
            for row in report["sites"]:
                assert row["total_bytes"] == stats["sites"][row["site"]]["total_bytes"]
            mediator.ledger.compact(keep=10, step=30)
