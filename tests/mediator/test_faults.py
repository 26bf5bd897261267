"""Faults of the disk, the file and the sites. None may change an answer."""

from contextlib import closing, suppress
from dataclasses import replace

import pytest

from benchmarks.proxy import Proxy
from benchmarks.service import crashes, soak
from federation.errors import CacheError, CancelledError, SiteError
from federation.io_context import Cancellation
from federation.settings import ServiceSettings, SiteSettings
from mediator.core import Mediator
from tests.federations import ask, decisions, settings_for
from tests.servers import connect, execute
from tests.service import eventually

ALL = "SELECT ra, name FROM Star"


@pytest.fixture
def settings(tmp_path, urls):
    return settings_for(tmp_path, urls, policy="gds", granularity="column")


def loaded(settings):
    with Mediator(settings) as mediator:
        mediator.load("Star")
        ask(mediator, ALL)


def test_a_full_disk_turns_into_bypass(settings, oracle, caplog):
    with Mediator(settings) as mediator:
        mediator.load("Photoz")
        with mediator.file.writing() as transaction:
            # SQLite then fails as it does on a full disk, with SQLITE_FULL.
            transaction.db.execute("PRAGMA max_page_count = 1")
        for _ in range(100):
            rows, answer = ask(mediator, ALL)
            assert (rows, decisions(answer)) == (oracle.execute(ALL).fetchall(), ["bypass"])
        assert decisions(ask(mediator, "SELECT z FROM Photoz")[1]) == ["cache"]
        with pytest.raises(CacheError, match="disk is full"):
            mediator.load("Star")
        assert mediator.stats()["queries"] == 101
        assert mediator.ledger.history()
    assert "disk is full); loads are paused" in caplog.text
    with Mediator(settings) as mediator:
        assert decisions(ask(mediator, ALL)[1]) == ["cache"]


@pytest.mark.parametrize(
    "damage",
    [
        "UPDATE buffers SET data = zeroblob(length(data))",
        "UPDATE buffers SET form = replace(form, 'double', 'int64'), data = substr(data, 9)",
        "DELETE FROM buffers",
        "UPDATE chunks SET rows = rows - 1",
        "UPDATE chunks SET bounds = '[500, 600]'",
        "DELETE FROM chunks",
        "UPDATE objects SET name = 'dec' WHERE name = 'ra'",
        "UPDATE layouts SET extent = 'nonsense'",
        "UPDATE state SET value = '{'",
        "UPDATE state SET value = '[[1]]'",
        "UPDATE state SET value = json_remove(value, '$.prices') WHERE name = 'adviser'",
    ],
)
def test_damaged_contents_give_no_wrong_answer(settings, oracle, caplog, damage):
    loaded(settings)
    execute(f"sqlite:///{settings.cache.path}", damage)
    sql = "SELECT ra, dec, name FROM Star WHERE ra < 11"
    with Mediator(settings) as mediator:
        for _ in range(5):
            rows, answer = ask(mediator, sql)
            assert rows == oracle.execute(sql).fetchall()
    assert decisions(answer) == ["cache"]
    assert "damaged" in caplog.text


@pytest.mark.parametrize("page", range(0, 24, 2))
def test_a_page_of_noise_gives_no_wrong_answer(settings, oracle, page):
    loaded(settings)
    with settings.cache.path.open("r+b") as file:
        file.seek(8192 * page)
        file.write(b"\xa5" * 8192 * 2)
    with Mediator(settings) as mediator:
        for _ in range(2):
            assert ask(mediator, "SELECT * FROM Star")[0] == list(
                oracle.execute("SELECT * FROM Star")
            )


def test_a_damaged_file_is_set_aside(settings, caplog):
    settings.cache.path.write_bytes(b"no database" * 100)
    with Mediator(settings) as mediator:
        assert decisions(ask(mediator, ALL)[1]) == ["cache"]
    (aside,) = settings.cache.path.parent.glob("cache.db.damaged-*")
    assert aside.read_bytes() == b"no database" * 100
    assert aside.name in caplog.text


@pytest.fixture
def remote(postgres_server):
    table = "CREATE TABLE far AS SELECT n AS id, sqrt(n) AS x FROM generate_series(1, 200000) n"
    url = postgres_server.create_database(
        statements=[table, "ALTER TABLE far ADD PRIMARY KEY (id)"]
    )
    with Proxy.before(url) as proxy:
        yield proxy


def test_a_site_that_is_down_fails_only_what_needs_it(tmp_path, urls, remote):
    settings = settings_for(tmp_path, {**urls, "overseas": remote.url})

    def check(mediator):
        assert ask(mediator, "SELECT max(id) FROM far")[0] == [(200_000,)]
        assert ask(mediator, "SELECT count(*) FROM far JOIN Star ON id = objID")[0] == [(999,)]
        for sql in ("SELECT x FROM far", "SELECT x FROM far JOIN Star ON id = objID"):
            with pytest.raises(SiteError, match="overseas"):
                ask(mediator, sql)

    with Mediator(settings) as mediator:
        mediator.load("far", ["id"])
        remote.close()
        check(mediator)
    with Mediator(settings) as mediator:
        check(mediator)


def test_a_reply_that_is_cut_off_is_never_taken_for_whole(tmp_path, remote):
    with Mediator(settings_for(tmp_path, {"overseas": remote.url})) as mediator:
        remote.cut(after=4_000_000)
        with pytest.raises(SiteError, match="overseas"):
            ask(mediator, "SELECT id, x, x + 1, x + 2, x + 3 FROM far")
        # A range that had not begun to arrive is asked for again, once.
        remote.cut(after=1_500_000)
        with suppress(SiteError):
            mediator.load("far")
        assert remote.connections <= 4
        assert ask(mediator, "SELECT count(x), max(id) FROM far")[0] == [(200_000, 200_000)]


def test_a_stalled_site_holds_up_no_other_and_is_named(tmp_path, urls, remote):
    with Mediator(settings_for(tmp_path, {**urls, "overseas": remote.url})) as mediator:
        remote.stall()
        with pytest.raises(CancelledError, match=r"deadline.*overseas"):
            ask(mediator, "SELECT x FROM far", cancellation=Cancellation(0.3))
        assert ask(mediator, "SELECT count(*) FROM Star")[0] == [(1000,)]
        remote.resume()


def test_a_load_that_the_file_refuses_leaves_nothing_to_wait_for(settings):
    with Mediator(settings) as mediator:
        mediator.load("Star", ["ra"])
        with mediator.file.writing() as transaction:
            full = "BEFORE UPDATE ON objects BEGIN SELECT raise(ABORT, 'disk is full'); END"
            transaction.db.execute(f"CREATE TRIGGER refusal {full}")
        with pytest.raises(CacheError, match="disk is full"):
            mediator.load("Star")
        assert mediator.contents()["loading"] == []
        assert decisions(ask(mediator, ALL, cancellation=Cancellation(20))[1]) == ["bypass"]


@pytest.fixture
def hanging(postgres_server):
    """A site that lets us in and then, while its `gate` is locked, says nothing."""
    tables = [f"CREATE TABLE t{n} AS SELECT 1 AS x" for n in range(5)]
    url = postgres_server.create_database(statements=[*tables, "CREATE TABLE gate (n integer)"])
    with closing(connect(url)) as db:
        yield url, db


def test_a_site_that_hangs_holds_up_neither_the_start_nor_the_stop(
    tmp_path, urls, hanging, monkeypatch
):
    url, db = hanging
    monkeypatch.setattr("mediator.housekeeping._LEAST_STALL", 0)
    settings = settings_for(tmp_path, urls, size="30%")
    slow = SiteSettings("slow", url, version_query="SELECT count(*) FROM gate")
    sites, service = {**settings.sites, "slow": slow}, ServiceSettings(timeout=20)
    db.execute("BEGIN; LOCK gate")
    with Mediator(replace(settings, sites=sites, service=service)) as mediator:
        assert mediator.registry.down["slow"].message == "site slow sent nothing for 2 s"
        monkeypatch.setattr("mediator.housekeeping._LEAST_STALL", 1000)
        with pytest.raises(CancelledError, match="deadline"):
            ask(mediator, "SELECT x FROM t0", cancellation=Cancellation(1.5))
        mediator.invalidate("photo")
        assert ask(mediator, "SELECT count(*) FROM Star")[0] == [(1000,)]


def test_loads_that_hang_hold_up_no_other_site_and_are_given_up(
    tmp_path, urls, hanging, monkeypatch
):
    url, db = hanging
    settings = settings_for(tmp_path, {**urls, "slow": url}, policy="gds", granularity="column")
    with Mediator(replace(settings, service=ServiceSettings(timeout=1))) as mediator:
        for table in mediator.catalogue.tables.values():
            mediator.statistics(table)
        db.execute("BEGIN; LOCK t0, t1, t2, t3, t4")

        def hang(table):
            with pytest.raises(CancelledError):
                ask(mediator, f"SELECT x FROM {table}", cancellation=Cancellation(0.3))

        monkeypatch.setattr("mediator.housekeeping._LEAST_STALL", 3)
        hang("t0")
        (first,) = mediator.cache.loading.values()
        assert first.done.wait(20)
        assert first.error.message == "site slow sent nothing for 3 s"
        monkeypatch.setattr("mediator.housekeeping._LEAST_STALL", 1000)
        for number in range(1, 5):
            hang(f"t{number}")
        assert decisions(ask(mediator, ALL, cancellation=Cancellation(20))[1]) == ["cache"]


def test_what_is_cached_is_served_while_its_site_hangs(tmp_path, remote, monkeypatch):
    settings = settings_for(tmp_path, {"overseas": remote.url}, policy="gds")
    with Mediator(replace(settings, service=ServiceSettings(timeout=1))) as mediator:
        sql = "SELECT x, x, x, x, x, x, x FROM far LIMIT 1"
        ask(mediator, sql, cancellation=Cancellation())
        remote.stall()
        monkeypatch.setattr("mediator.housekeeping._LEAST_STALL", 0)
        # No query has tested x yet, so its statistics are asked for.
        sql = "SELECT count(*) FROM far WHERE x < 10"
        assert ask(mediator, sql, cancellation=Cancellation(20))[0] == [(99,)]
        remote.resume()


def test_a_site_that_hangs_is_asked_its_version_in_the_background(tmp_path, remote, monkeypatch):
    versioned = {"version_query": "SELECT max(id) FROM far", "version_interval": 0}
    settings = settings_for(tmp_path, {"overseas": remote.url}, site=versioned)
    sql = "SELECT count(id) FROM far"
    monkeypatch.setattr("mediator.cache.freshness._RETRY", 0)
    with Mediator(replace(settings, service=ServiceSettings(timeout=5))) as mediator:
        mediator.load("far", ["id"])
        monkeypatch.setattr("mediator.housekeeping._LEAST_STALL", 0)
        remote.stall()
        assert ask(mediator, sql, cancellation=Cancellation(20))[0] == [(200_000,)]
        # A query that waited for the site again would now run past its deadline.
        monkeypatch.setattr("mediator.housekeeping._LEAST_STALL", 60)
        assert ask(mediator, sql, cancellation=Cancellation(20))[0] == [(200_000,)]
        remote.resume()
        execute(remote.url, "INSERT INTO far VALUES (200001, 0)")
        eventually(lambda: ask(mediator, sql, cancellation=Cancellation(20))[0] == [(200_001,)])


def test_it_restarts_whole_after_being_killed(tmp_path):
    seen = crashes.run(tmp_path, f"sqlite:///{tmp_path}/site.db", kills=3)
    assert seen["kills"] == 3 and seen["answers"] > 0
    assert {fault: seen[fault] for fault in crashes.FAULTS} == dict.fromkeys(crashes.FAULTS, 0)


def test_many_clients_on_a_churning_cache_get_right_answers(tmp_path):
    outcomes = soak.run(tmp_path, f"sqlite:///{tmp_path}/site.db", clients=50, seconds=5).outcomes
    assert any(outcome.startswith("right") for outcome in outcomes)
    assert not [outcome for outcome in outcomes if outcome.startswith("WRONG")]
