"""The default policy's state is saved by its changes, and reads back whole."""

import json
import sqlite3
from contextlib import closing
from random import Random

import pytest

from mediator.store.file import CacheFile
from mediator.store.journal import Journal
from tests.mediator.policies.test_worst_case import in_cell, new_bench


@pytest.fixture
def file(tmp_path):
    with closing(CacheFile(tmp_path / "cache.db")) as opened:
        yield opened


def save(journal, adviser):
    """Returns the bytes written."""
    written = []

    def snapshot(whole):
        changes = adviser.changes()
        whole = whole or changes is None
        written.append(adviser.state() if whole else changes)
        return written[0], whole

    journal.save(snapshot)
    return len(json.dumps(written[0]))


def as_restored(bench, state):
    adviser = bench.new_adviser()
    adviser.restore(json.loads(json.dumps(state)), bench.cached, ())
    return adviser.state()


def step(bench, random):
    query = in_cell(bench, random.randrange(100), f"c{random.randrange(10)}")
    for _ in range(random.randint(1, 6)):
        for id, size in bench.run(query, 700).loads.items():
            if id.extent.cell:
                bench.adviser.loaded(id, size, size // 8, ())


def test_changes_add_up_to_the_state_and_cost_a_fraction_of_it(file):
    bench, journal, random, written = new_bench(30_000), Journal(file, "adviser"), Random(0), []
    for turn in range(300):
        step(bench, random)
        written.append(save(journal, bench.adviser))
        if turn % 57 == 0:
            recalled = Journal(file, "adviser").recall()
            assert as_restored(bench, recalled) == as_restored(bench, bench.adviser.state())
    whole = len(json.dumps(bench.adviser.state()))
    assert bench.fetch > 30_000
    assert sum(written[150:]) / 150 < whole / 10
    with file.reading() as db:
        assert db.execute("SELECT sum(length(value)) FROM state").fetchone()[0] < 2.2 * whole


def test_changes_that_could_not_be_written_are_not_lost(file):
    bench, journal, random = new_bench(), Journal(file, "adviser"), Random(0)
    for failing in [False] * 40 + [True, False]:
        step(bench, random)
        with file.writing() as transaction:
            transaction.db.execute("DROP TRIGGER IF EXISTS full")
            if failing:
                refuse = "BEFORE INSERT ON state BEGIN SELECT raise(FAIL, 'full'); END"
                transaction.db.execute(f"CREATE TRIGGER full {refuse}")
        if failing:
            with pytest.raises(sqlite3.Error):
                save(journal, bench.adviser)
        else:
            save(journal, bench.adviser)
    assert as_restored(bench, journal.recall()) == as_restored(bench, bench.adviser.state())
