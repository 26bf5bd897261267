import sqlite3
from contextlib import closing
from dataclasses import replace

import pytest

from federation.errors import QueryError
from federation.settings import ServiceSettings
from mediator.core import Mediator
from mediator.ledger import Cost, Entry, Ledger, read_entries, shipped
from mediator.store.file import CacheFile, open_read_only
from tests.federations import ask, settings_for
from traces.logs import read_log


def test_entries_add_up_to_the_totals_by_query_site_and_object(tmp_path, urls):
    with Mediator(settings_for(tmp_path, urls)) as mediator:
        mediator.load("Spec", ["objID"])
        _, answer = ask(mediator, "SELECT s.r FROM Star s JOIN Spec c USING (objID)")
        stats = mediator.stats()
    with closing(open_read_only(tmp_path / "cache.db")) as db:
        entries = list(read_entries(db))
    for site, figures in stats["sites"].items():
        total = sum((entry.cost for entry in entries if entry.site == site), Cost())
        assert total.as_dict().items() <= figures.items()
    assert sum((entry.cost for entry in entries if entry.query == 1), Cost()) == answer.cost
    (photo,) = (entry for entry in entries if (entry.site, entry.kind) == ("photo", "subquery"))
    assert photo.detail["shares"] == [["Star", "objID", 0.5], ["Star", "r", 0.5]]


def test_the_kinds_of_saving_outlast_a_restart(tmp_path):
    cost = Cost(sequence_bytes=100, bypass_bytes=10, cache_bytes=70, kept_bytes=50, packed_bytes=20)
    with closing(CacheFile(tmp_path / "cache.db")) as file:
        ledger = Ledger(file)
        ledger.book(Entry(1, "a", "subquery", cost))
        ledger.flush()
        with file.reading() as db:
            assert [entry.cost for entry in read_entries(db)] == [cost]
        assert Ledger(file).totals()[1] == {"a": (1, cost)}
        last = ledger.history()[-1]
    assert [last[f"{kind}_bytes"] for kind in ("kept", "loaded", "packed")] == [50, 20, 20]


def test_compaction_bounds_the_ledger_and_loses_no_byte(tmp_path):
    with closing(CacheFile(tmp_path / "cache.db")) as file:
        ledger = Ledger(file)
        for number in range(1, 1001):
            detail = {"shares": [["t", "ab"[number % 2], 1.0]]}
            entry = Entry(
                number, "a", "subquery", shipped(number), detail=detail, time=number * 200
            )
            ledger.book(entry)
            ledger.flush()
            ledger.compact(keep=50, step=20)
        with file.reading() as db:
            entries = list(read_entries(db))
        history = ledger.history(points=10)
    assert len(entries) <= 70 + 3
    assert [entry.query for entry in entries] == sorted(entry.query for entry in entries)
    assert sum(entry.detail.get("subqueries", 1) for entry in entries) == 1000
    by_a = sum(
        s[2] * e.cost.bypass_bytes for e in entries for s in e.detail["shares"] if s[1] == "a"
    )
    assert by_a == pytest.approx(sum(range(2, 1001, 2)))
    assert history[-1]["bypass_bytes"] == 500_500


def test_flushes_that_fail_bring_compaction_no_nearer(tmp_path):
    with closing(CacheFile(tmp_path / "cache.db")) as file:
        ledger = Ledger(file)
        for number in range(30):
            ledger.book(Entry(number, "a", "subquery", shipped(1)))
        for _ in range(10):
            # A full disk shows at the commit.
            with pytest.raises(sqlite3.OperationalError), file.writing():
                ledger.flush()
                raise sqlite3.OperationalError
        ledger.flush()
        ledger.compact(keep=50, step=20)
        with file.reading() as db:
            assert [entry.query for entry in read_entries(db)] == list(range(30))


def test_the_query_log_reads_back_as_a_trace(tmp_path, urls):
    service = ServiceSettings(query_log=tmp_path / "queries.jsonl")
    with Mediator(replace(settings_for(tmp_path, urls), service=service)) as mediator:
        ask(mediator, "SELECT TOP 2 ra\nFROM Star", client="ann", dialect="tsql")
        with pytest.raises(QueryError):
            mediator.query("SELECT nope")
    log = read_log(tmp_path / "queries.jsonl")
    (record,) = log.records
    assert (record.statement, record.dialect) == ("SELECT TOP 2 ra\nFROM Star", "tsql")
    assert (record.rows, record.bytes, record.client) == (2, 16, "ann")
    assert "unknown column nope" in log.skipped[0].reason
