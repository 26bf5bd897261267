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
FIGURES += ("kept_bytes", "loaded_bytes", "packed_bytes")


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


def test_a_report_says_who_ran_and_saved_what(tmp_path):
    settings, sql = small_sky(tmp_path), random_trace(1, 1).records[0].statement
    settings = replace(settings, cache=replace(settings.cache, policy="none", keep_answers=True))
    with Mediator(settings) as mediator:
        costs = []
        for user in ("ann", "=bob", "=bob", ""):
            answer = mediator.query(sql, user=user)
            answer.read_all()
            costs.append(answer.cost)
        total = mediator.stats()["total_bytes"]
    study = Study("", score([read_ledger(settings.cache.path)]))
    users = {row["user"]: row for row in as_json("", sections_of(study))["users"]}
    assert {name: row["queries"] for name, row in users.items()} == {
        "ann": 1,
        "=bob": 2,
        "(no name)": 1,
    }
    assert (
        users["=bob"]["kept_bytes"] == users["=bob"]["saved_bytes"] == 2 * costs[1].kept_bytes > 0
    )
    assert (users["ann"]["total_bytes"], users["ann"]["kept_bytes"]) == (costs[0].total_bytes, 0)
    assert sum(row["total_bytes"] for row in users.values()) == total
