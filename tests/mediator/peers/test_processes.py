"""Short versions of benchmarks/peers.py, with real `serve` processes."""

from random import Random

import pytest

from benchmarks.peers import compare_sharing, open_archive, try_fault
from federation.types import Kind
from traces.logs import Record


@pytest.fixture(scope="module")
def archive(postgres_server):
    with open_archive(postgres_server.create_database(), 10_000) as archive:
        yield archive


def test_four_that_cooperate_cost_about_what_one_large_cache_does(archive):
    # Columns enough that the cost of starting cold, which each of the four pays, is a small part.
    table = archive.uncached.catalogue.find_table("PhotoObjAll")
    columns = [each.name for each in table.columns if each.type.kind is Kind.FLOAT][:40]
    random, trace = Random(0), []
    for line in range(240):
        names = ", ".join(columns[(first := 2 * random.randrange(20)) : first + 2])
        sql = f"SELECT {names} FROM PhotoObjAll WHERE ra < {random.uniform(180, 300):.1f}"
        trace.append(Record(line, sql, client=str(line % 4)))
    runs = compare_sharing(archive, trace, 1_000_000)
    assert [run.mismatches for run in runs.values()] == [[], [], []]
    together = runs["cooperating"]
    assert together.wan_bytes <= 0.5 * runs["isolated"].wan_bytes
    assert together.wan_bytes <= 1.25 * runs["combined"].wan_bytes
    assert together.booked_bytes == pytest.approx(together.wan_bytes, rel=0.02)
    assert together.decisions["peer"] and together.peer_bytes


@pytest.mark.parametrize(("victim", "decision"), [("peer", "bypass"), ("broker", "peer")])
def test_killing_a_process_in_mid_transfer_changes_no_answer(archive, victim, decision):
    mishap = try_fault(archive, victim, "kill", deadline=30)
    assert (mishap.decision, mishap.problem) == (decision, None)
