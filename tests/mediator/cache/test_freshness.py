import shutil
import time
from concurrent.futures import ThreadPoolExecutor, wait

import pytest

from federation.errors import CacheError, SiteError
from mediator.core import Mediator
from tests.federations import ask, decisions, settings_for
from tests.mediator.cache.test_cache import cached, held_up
from tests.servers import execute

BRIGHTEST = "SELECT min(r) FROM Star"
BRIGHTEN = "UPDATE Star SET r = 1 WHERE objID = 5"


def photo(tmp_path, urls, **site):
    return settings_for(tmp_path, {"photo": urls["photo"]}, site=site, policy="gds")


def test_a_release_is_served_until_a_notice_comes(tmp_path, urls):
    execute(urls["photo"], "CREATE VIEW Bright AS SELECT r FROM Star WHERE r < 15")
    with Mediator(photo(tmp_path, urls)) as mediator:
        for table in ("Star", "Bright", "Photoz"):
            mediator.load(table)
        execute(urls["photo"], BRIGHTEN, "ALTER TABLE Star ADD COLUMN g REAL DEFAULT 2")
        assert ask(mediator, BRIGHTEST)[0] != [(1,)]
        mediator.invalidate("photo.Star")
        assert cached(mediator) == ["photo.Photoz.objID", "photo.Photoz.z"]
        assert ask(mediator, "SELECT min(r), max(g) FROM Star")[0] == [(1, 2)]
        assert ask(mediator, "SELECT min(r) FROM Bright")[0] == [(1,)]
        mediator.invalidate("photo")
        assert cached(mediator) == []


@pytest.mark.parametrize("stage", ["key_ranges", "finish"])
def test_a_load_in_flight_does_not_outlive_a_notice(tmp_path, urls, stage):
    with Mediator(photo(tmp_path, urls)) as mediator, ThreadPoolExecutor() as pool:
        owner = mediator.cache if stage == "finish" else mediator.registry.sites["photo"]
        with held_up(owner, "resize" if stage == "finish" else stage) as arrived:
            loading = pool.submit(mediator.load, "Star", ["r"])
            assert arrived.wait(30)
            execute(urls["photo"], BRIGHTEN)
            mediator.invalidate("photo")
        with pytest.raises(CacheError, match="invalidated"):
            loading.result()
        assert cached(mediator) == []
        assert ask(mediator, BRIGHTEST)[0] == [(1,)]


def test_a_ttl_expires_even_across_a_restart(tmp_path, urls):
    with Mediator(photo(tmp_path, urls, ttl=1000)) as mediator:
        old, _ = ask(mediator, BRIGHTEST)
        execute(urls["photo"], BRIGHTEN)
        assert ask(mediator, BRIGHTEST)[0] == old
    time.sleep(0.1)
    with Mediator(photo(tmp_path, urls, ttl=0.1)) as mediator:
        assert ask(mediator, BRIGHTEST)[0] == [(1,)]
        execute(urls["photo"], "UPDATE Star SET r = 0 WHERE objID = 5")
        time.sleep(0.15)
        assert ask(mediator, BRIGHTEST)[0] == [(0,)]


def test_a_new_version_drops_the_site(tmp_path, urls):
    execute(urls["photo"], "CREATE TABLE version AS SELECT 1 AS n")
    settings = photo(tmp_path, urls, version_query="SELECT n FROM version")
    with Mediator(settings) as mediator:
        ask(mediator, BRIGHTEST)
        assert ask(mediator, BRIGHTEST)[1].cost.fetch_bytes < 100
        execute(urls["photo"], BRIGHTEN, "UPDATE version SET n = 2")
        assert ask(mediator, BRIGHTEST)[0] == [(1,)]
    execute(urls["photo"], "UPDATE version SET n = 3")
    with Mediator(settings) as mediator:
        assert cached(mediator) == []


def test_no_query_is_served_between_a_new_version_and_the_drop(tmp_path, urls):
    execute(urls["photo"], "CREATE TABLE version AS SELECT 1 AS n")
    settings = photo(tmp_path, urls, version_query="SELECT n FROM version")
    with Mediator(settings) as mediator, ThreadPoolExecutor() as pool:
        ask(mediator, BRIGHTEST)
        execute(urls["photo"], BRIGHTEN, "UPDATE version SET n = 2")
        with held_up(mediator.cache, "drop") as dropping:
            first = pool.submit(ask, mediator, BRIGHTEST)
            assert dropping.wait(30)
            second = pool.submit(ask, mediator, BRIGHTEST)
            wait([second], 0.5)
        assert first.result()[0] == second.result()[0] == [(1,)]


def test_a_changed_schema_or_url_is_noticed_at_the_start(tmp_path, urls):
    with Mediator(photo(tmp_path, urls)) as mediator:
        mediator.load("Star", ["r"])
        mediator.load("Photoz", ["z"])
    execute(urls["photo"], "ALTER TABLE Star DROP COLUMN name")
    with Mediator(photo(tmp_path, urls)) as mediator:
        assert cached(mediator) == ["photo.Photoz.z"]
    shutil.copy(tmp_path / "photo.db", tmp_path / "next.db")
    with Mediator(photo(tmp_path, {"photo": f"sqlite:///{tmp_path}/next.db"})) as mediator:
        assert cached(mediator) == []


def test_rows_that_changed_between_two_loads_are_never_lined_up(tmp_path, urls):
    with Mediator(photo(tmp_path, urls)) as mediator:
        mediator.load("Star", ["objID"])
        execute(urls["photo"], "DELETE FROM Star WHERE objID = 0")
        sql = "SELECT objID, name FROM Star"
        rows, answer = ask(mediator, sql)
        assert (rows, decisions(answer)) == (execute(urls["photo"], sql), ["bypass"])
        assert cached(mediator) == []


def test_a_missing_site_fails_only_its_own_queries_until_it_comes(tmp_path, urls):
    (tmp_path / "radio.db").rename(tmp_path / "away.db")
    with Mediator(settings_for(tmp_path, urls)) as mediator:
        for table in ("Source", "radio.Source"):
            with pytest.raises(SiteError, match=r"radio.*radio\.db"):
                mediator.query(f"SELECT count(*) FROM {table}")
        assert ask(mediator, "SELECT count(*) FROM Star")[0] == [(1000,)]
        (tmp_path / "away.db").rename(tmp_path / "radio.db")
        assert ask(mediator, "SELECT count(*) FROM Source")[0] == [(99,)]
