"""The quick way for a repeated statement, over both protocols."""

import json
import time
from contextlib import contextmanager
from dataclasses import replace

import psycopg
import pytest

from mediator.server.admission import ADMISSION
from tests.federations import settings_for, sqlite_site
from tests.mediator.server.postgres.conftest import url_of
from tests.served import post_query
from tests.servers import execute
from tests.service import service

SQL = "SELECT r FROM star WHERE id = 1"
STARS = """CREATE TABLE star (id INTEGER PRIMARY KEY, r REAL); INSERT INTO star VALUES (1, 1.5);
    CREATE TABLE edition (n INTEGER); INSERT INTO edition VALUES (1);"""


class Rig:
    """A service with `star` cached, and a client of one protocol."""

    def __init__(self, running, url, connection):
        self.running, self.mediator, self.url = running, running.mediator, url
        self._connection = connection

    def ask(self, sql=SQL):
        if self._connection:
            return self._connection.execute(sql).fetchone()[0]
        return post_query(self.running, sql).json()["rows"][0][0]

    def ask_until_quick(self, sql=SQL):
        before = self.mediator.repeats.count
        answers = {self.ask(sql) for _ in range(4)}
        assert self.mediator.repeats.count > before
        return answers

    def change(self):
        execute(self.url, "UPDATE star SET r = 2.5", "UPDATE edition SET n = 2")


@pytest.fixture(params=["postgres", "http"])
def rig(request, tmp_path):
    @contextmanager
    def start(site=None, options=None, load=True, **cache):
        url = sqlite_site(tmp_path / "sky.db", STARS)
        other = sqlite_site(tmp_path / "other.db", "CREATE TABLE other AS SELECT 1 AS id")
        settings = settings_for(tmp_path, {"sky": url}, site=site, **cache)
        settings.sites.update(settings_for(tmp_path, {"more": other}).sites)
        with (
            service(settings, pg_port=0, **options or {}) as running,
            psycopg.connect(url_of(running), autocommit=True) as connection,
        ):
            for table in ("star", "other") if load else ():
                running.mediator.load(table)
            yield Rig(running, url, connection if request.param == "postgres" else None)

    return start


def test_a_repeat_is_booked_as_the_first_hit_was(rig, tmp_path):
    log = tmp_path / "queries.jsonl"
    with rig(options={"query_log": log}, policy="gds", keep_answers=False) as each:
        with each.mediator.cache.transaction() as adviser:
            clock = adviser.contents.time
        each.ask()
        first = each.mediator.stats()
        assert [each.ask() for _ in range(5)] == [1.5] * 5
        stats = each.mediator.stats()
        assert stats["repeats"]["queries"] >= 4
        assert (stats["queries"], stats["sites"]["sky"]["queries"]) == (6, 6)
        assert stats["cache_bytes"] == 6 * first["cache_bytes"] > 0
        assert stats["total_bytes"] == first["total_bytes"]
        assert adviser.contents.time == clock + 6
    lines = [json.loads(line) for line in log.read_text().splitlines()]
    assert [line | {"time": 0} for line in lines] == [lines[0] | {"time": 0}] * 6


def test_the_query_log_names_the_site_of_a_repeat(tmp_path):
    log, url = tmp_path / "queries.jsonl", sqlite_site(tmp_path / "sky.db", STARS)
    with (
        service(settings_for(tmp_path, {"sky": url}), pg_port=0, query_log=log) as running,
        psycopg.connect(url_of(running), dbname="sky", autocommit=True) as connection,
    ):
        running.mediator.load("star")
        Rig(running, url, connection).ask_until_quick()
    assert [json.loads(line)["site"] for line in log.read_text().splitlines()] == ["sky"] * 4


@pytest.mark.parametrize("notice", ["invalidate", "evict"])
def test_what_was_dropped_is_not_repeated(rig, notice):
    with rig() as each:
        assert each.ask_until_quick() == {1.5}
        each.change()
        getattr(each.mediator, notice)("sky.star")
        assert each.ask() == 2.5


@pytest.mark.parametrize(
    "site", [{"ttl": 1.5}, {"version_query": "SELECT n FROM edition", "version_interval": 1.5}]
)
def test_a_repeat_lasts_no_longer_than_the_site_allows(rig, site):
    with rig(site) as each:
        started = time.monotonic()
        assert each.ask_until_quick() == {1.5}
        each.change()
        time.sleep(max(0, started + 1.8 - time.monotonic()))
        assert each.ask() == 2.5


def test_a_version_that_is_asked_for_every_time_is_never_skipped(rig):
    with rig({"version_query": "SELECT n FROM edition"}) as each:
        assert {each.ask() for _ in range(3)} == {1.5}
        each.change()
        assert each.ask() == 2.5


def test_a_reload_that_moves_the_site_is_seen(rig, tmp_path):
    with rig() as each:
        each.ask_until_quick()
        moved = sqlite_site(tmp_path / "moved.db", STARS.replace("1.5", "3.5"))
        settings = each.mediator.settings
        sites = {**settings.sites, "sky": replace(settings.sites["sky"], url=moved)}
        each.mediator.reconfigure(replace(settings, sites=sites))
        assert each.ask() == 3.5


def test_volatile_and_shipped_answers_are_not_repeated(rig):
    with rig() as each:
        assert each.ask_until_quick("SELECT r FROM star JOIN other USING (id)") == {1.5}
        for sql in ("SELECT random() FROM star", "SELECT random() FROM star JOIN other USING (id)"):
            assert len({each.ask(sql) for _ in range(4)}) == 4
        assert {each.ask("SELECT n FROM edition") for _ in range(3)} == {1}
        each.change()
        assert each.ask("SELECT n FROM edition") == 2


def test_replies_stay_within_their_share_of_memory(rig):
    with rig(options={"memory": 20_000_000}) as each:
        for number in range(70):
            each.ask(f"{SQL} AND r < {number + 2}")
        stats = each.mediator.stats()["repeats"]
        assert 10 < stats["replies"] < 70
        assert stats["used_bytes"] <= 600_000


def test_each_format_has_its_own_reply(cached):
    with psycopg.connect(cached.through, autocommit=True) as connection:
        sql = "SELECT zoned FROM kinds WHERE id = 1"
        for _ in range(3):
            for zone, hour in (("UTC", 6), ("Asia/Tokyo", 15)):
                connection.execute(f"SET TIME ZONE '{zone}'")
                for binary in (False, True):
                    assert connection.execute(sql, binary=binary).fetchone()[0].hour == hour
            assert post_query(cached.service, sql, format="csv").text.startswith("zoned\n2005")
            assert post_query(cached.service, sql, max_rows=0).json()["rows"] == []
            assert len(post_query(cached.service, sql).json()["rows"]) == 1


def test_the_policy_is_paid_for_repeats_as_for_other_hits(rig):
    with rig(policy="bundle-by", keep_answers=False) as each:
        each.ask_until_quick()
        hits = each.mediator.stats()["cache_bytes"]
        with each.mediator.cache.transaction() as adviser:
            assert adviser.contents.account.saved == hits


def test_repeats_are_their_users_and_end_with_the_token(tmp_path):
    tokens = {"ann": "anns-token-0123456789", "bob": "bobs-token-0123456789"}
    settings = settings_for(tmp_path, {"sky": sqlite_site(tmp_path / "sky.db", STARS)})
    settings = replace(settings, service=replace(settings.service, query_tokens=tokens))
    with (
        service(settings, pg_port=0) as running,
        psycopg.connect(url_of(running), password=tokens["ann"], autocommit=True) as ann,
    ):
        mediator, bob = running.mediator, {"Authorization": f"Bearer {tokens['bob']}"}
        mediator.load("star")
        for _ in range(4):
            ann.execute(SQL, prepare=False)
            assert post_query(running, SQL, bob).ok
        assert mediator.stats()["repeats"]["queries"] >= 4
        totals = mediator.ledger.user_totals()
        assert totals["ann"][0] == totals["bob"][0] == 4
        assert totals["ann"][1].cache_bytes == totals["bob"][1].cache_bytes > 0
        others = replace(settings.service, query_tokens={"eve": "eves-token-0123456789"})
        running.app[ADMISSION].slots.configure(replace(settings, service=others))
        assert post_query(running, SQL, bob).status_code == 401
        with pytest.raises(psycopg.OperationalError, match="token is not accepted"):
            ann.execute(SQL, prepare=False)
