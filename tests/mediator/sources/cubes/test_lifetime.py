"""Fragments in the store: its budget and ledger, restarts, staleness and deltas."""

import sqlite3
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from copy import copy
from dataclasses import replace

import pyarrow as pa
import pytest

from benchmarks.proxy import Proxy
from federation.sizes import parse_size
from mediator.core import Mediator
from mediator.sources.cubes import dimensions, offers
from tests.mediator.sources.cubes.shop import STAR, fill, insert, judged, sales
from tests.servers import execute

TOTALS = "count(*), avg(amount), min(units)"
FINE = f"SELECT year, month, city, floor(z), {TOTALS} FROM {STAR} GROUP BY 1, 2, 3, 4"
COARSE = f"SELECT year, region, {TOTALS} FROM {STAR} WHERE month > 2 GROUP BY 1, 2"
DISTINCT = "SELECT count(DISTINCT units) FROM sales"


def fragments(judge):
    return judge.mediator.stats()["cubes"]["sales"]["fragments"]


def test_fragments_survive_a_restart(site, tmp_path):
    with judged(tmp_path, site) as judge:
        judge(f"SELECT year, city, {TOTALS} FROM {STAR} WHERE month > 2 GROUP BY 1, 2")
        judge(DISTINCT)
    with judged(tmp_path, site) as judge:
        judge.is_free(COARSE)
        judge.is_free(DISTINCT)
        assert judge(COARSE.replace("> 2", "> 3")).decision == "bypass"
        assert judge.mediator.stats()["cubes"]["sales"]["queries"] == 5


def test_a_changed_or_removed_cube_loses_its_fragments(shop, tmp_path):
    with judged(tmp_path, shop) as judge:
        judge(FINE)
    swapped = {"place": ("region", "city"), "time": ("year", "month"), "depth": ("floor(z)",)}
    with judged(tmp_path, shop, dimensions=swapped) as judge:
        assert judge(COARSE).decision == "bypass"
        settings = judge.mediator.settings
    with Mediator(replace(settings, cubes={})) as mediator:
        assert mediator.contents()["objects"] == []


@pytest.mark.parametrize("name", ["shop", "shop.sales", "shop.stores"])
def test_an_invalidation_drops_fragments(shop, tmp_path, name):
    with judged(tmp_path, shop) as judge:
        judge(FINE)
        execute(shop, "UPDATE stores SET region = 'AF' WHERE id = 1", "UPDATE sales SET units = 1")
        judge.mediator.invalidate(name)
        assert judge.mediator.stats()["used_bytes"] == 0
        assert judge(COARSE).decision == "bypass"


def test_another_tables_invalidation_leaves_them(shop, tmp_path):
    execute(shop, "CREATE TABLE notes (id INT)")
    with judged(tmp_path, shop) as judge:
        judge(FINE)
        judge.mediator.invalidate("shop.notes")
        judge.is_free(COARSE)


def test_a_result_on_its_way_during_an_invalidation_is_not_kept(shop, tmp_path, monkeypatch):
    with judged(tmp_path, shop) as judge:
        judge(DISTINCT)
        site = judge.mediator.registry.sites["shop"]

        def overtaken(query, io, run=site.run):
            yield from run(query, io)
            monkeypatch.undo()
            execute(shop, "UPDATE sales SET units = 1")
            judge.mediator.invalidate("shop.sales")

        monkeypatch.setattr(site, "run", overtaken)
        judge.mediator.query(FINE).read_all()
        assert judge(COARSE).decision == "bypass"


@pytest.mark.parametrize(
    "site_settings", [{"ttl": 0.5}, {"version_query": "SELECT sum(units) FROM sales"}]
)
def test_a_ttl_or_a_new_version_drops_them(shop, tmp_path, site_settings):
    with judged(tmp_path, shop, site=site_settings) as judge:
        judge(FINE)
        execute(shop, "UPDATE sales SET units = 1")
        time.sleep(0.6)
        assert judge(COARSE).decision == "bypass"


def test_a_result_on_its_way_to_an_old_fragment_store_is_not_kept(shop, tmp_path, monkeypatch):
    """A new catalogue makes a new shelf over the same members, which would not count it."""
    with judged(tmp_path, shop) as judge:
        judge(DISTINCT)
        site = judge.mediator.registry.sites["shop"]

        def overtaken(query, io, run=site.run):
            yield from run(query, io)
            monkeypatch.undo()
            members = judge.mediator.registry
            members.catalogue = copy(members.catalogue)
            judge.is_free(DISTINCT)

        monkeypatch.setattr(site, "run", overtaken)
        judge.mediator.query(FINE).read_all()
        assert fragments(judge) == 1


def test_a_damaged_fragment_is_dropped(shop, tmp_path):
    with judged(tmp_path, shop) as judge:
        judge(FINE)
    with closing(sqlite3.connect(tmp_path / "cache.db")) as db, db:
        parts = "SELECT id FROM chunks WHERE \"column\" LIKE 'sum%'"
        db.execute(f"UPDATE buffers SET data = zeroblob(length(data)) WHERE chunk IN ({parts})")
    with judged(tmp_path, shop) as judge:
        assert judge(COARSE).decision == "bypass"
        assert fragments(judge) == 0


def test_fragments_and_columns_share_one_budget(shop, tmp_path):
    cache = {"size": "40kB", "policy": "gds", "granularity": "column"}
    with judged(tmp_path, shop, cache=cache) as judge:
        store = judge.mediator.cache.store
        for number in range(24):
            judge(f"SELECT sum({['id', 'store', 'weight * z', 'batch'][number % 4]}) FROM sales")
            where = f"month = {number % 6 + 1} AND year <> {2001 + number // 6}"
            judge(FINE.replace("GROUP", f"WHERE {where} GROUP"))
            assert store.occupied_bytes <= 40_000
        assert {each["fragment"] for each in judge.mediator.contents()["objects"]} == {True, False}
        assert 10_000 < judge.mediator.stats()["cubes"]["sales"]["used_bytes"] <= 20_000


def test_the_cheapest_of_fragments_columns_and_the_site_answers(shop, tmp_path):
    by_year = "SELECT year, count(*) FROM sales WHERE year < {} GROUP BY year"
    with judged(tmp_path, shop) as judge:
        judge(by_year.format(2003))
        judge.mediator.load("sales")
        judge.is_free(by_year.format(2002))
        wider = judge(by_year.format(2004))
        assert (wider.reason, wider.cost.total_bytes) == ("its columns are cached", 0)


def test_a_cache_too_small_for_the_members_bypasses(shop, tmp_path, caplog):
    with judged(tmp_path, shop, size=parse_size(100)) as judge:
        assert [judge(COARSE).decision for _ in range(2)] == ["bypass"] * 2
    assert caplog.text.count("cube sales is not used") == 1


def test_a_level_with_too_many_members_is_not_rolled_up(shop, tmp_path, monkeypatch):
    monkeypatch.setattr(dimensions, "MOST_MEMBERS", 10)
    with judged(tmp_path, shop) as judge:
        judge("SELECT year, month, count(*) FROM sales GROUP BY 1, 2")
        assert judge("SELECT year, count(*) FROM sales GROUP BY 1").decision == "bypass"
        judge.is_free("SELECT count(*) FROM sales WHERE year = 2002")
        assert judge("SELECT count(*) FROM sales WHERE month = 2").decision == "bypass"


def test_the_finest_view_is_fetched_once_misses_have_cost_as_much(shop, tmp_path):
    with judged(tmp_path, shop, prefetch=True, bytes_per_second=1) as judge:
        outcomes = [judge(FINE.replace("GROUP", f"WHERE month = {n} GROUP")) for n in range(1, 7)]
        assert outcomes[0].decision == "bypass"
        for total in ("sum(units)", "max(weight)", "max(units)"):
            outcomes.append(judge(FINE.replace(TOTALS, total).replace("floor(z)", "region")))
            outcomes.append(
                judge(f"SELECT month, city, floor(z), {total} FROM {STAR} GROUP BY 1,2,3")
            )
        (bought,) = (each for each in outcomes if "finest" in each.reason)
        assert bought.cost.fetch_bytes > 0 == bought.cost.bypass_bytes
        judge.is_free(COARSE)


def test_a_small_roll_up_of_a_large_fragment_is_kept_too(shop, tmp_path, monkeypatch):
    monkeypatch.setattr(offers, "_MANY_ROWS", 100)
    with judged(tmp_path, shop) as judge:
        judge(FINE)
        first = judge.mediator.explain(COARSE)["subqueries"][0]["reads"]
        judge.is_free(COARSE)
        assert judge.mediator.explain(COARSE)["subqueries"][0]["reads"] != first
        judge.is_free(COARSE)
        assert fragments(judge) == 2


def test_the_ledger_has_every_byte(postgres_server, tmp_path):
    url = fill(postgres_server.create_database())
    with Proxy.before(url) as proxy, judged(tmp_path, proxy.url, version="batch") as judge:
        for sql in (COARSE, FINE, COARSE, DISTINCT, "append", FINE, COARSE, DISTINCT):
            if sql == "append":
                insert(url, "sales", sales(range(2000, 2030), batch=2))
            else:
                judge.mediator.query(sql).read_all()
        assert judge.mediator.stats()["total_bytes"] == pytest.approx(proxy.bytes, rel=0.01)


def test_appended_rows_come_as_a_delta(new_site, tmp_path):
    site = new_site()
    with judged(tmp_path, site, version="batch") as judge:
        whole = judge(FINE).cost.bypass_bytes
        judge(DISTINCT)
        insert(site, "stores", [(8, "AF", "Paris")])
        new = [(3000, 2009, 1, 8, 7.5, 1.25, 777, 2.0, 2), *sales(range(2000, 2029), batch=2)]
        insert(site, "sales", new)
        refreshed = judge(FINE)
        assert (refreshed.decision, refreshed.cost.bypass_bytes) == ("cache", 0)
        assert "by a delta" in refreshed.reason
        assert refreshed.cost.fetch_bytes < whole / 2
        assert judge(COARSE).reason == "rolled up from a fragment of cube sales"
        assert judge("SELECT count(*) FROM sales WHERE year > 2004").decision == "cache"
        assert judge(DISTINCT).decision == "bypass"
    insert(site, "sales", sales(range(4000, 4030), batch=3))
    with judged(tmp_path, site, version="batch") as judge:
        assert "by a delta" in judge(FINE).reason


def test_a_fragment_is_fetched_again_when_a_delta_would_be_as_large(shop, tmp_path):
    sql = "SELECT year, count(*) FROM sales GROUP BY year"
    # With time worth nothing, only rows count: as many either way, and a merge besides.
    with judged(tmp_path, shop, version="batch", bytes_per_second=0) as judge:
        judge(sql)
        insert(shop, "sales", sales(range(2000, 3000), batch=2))
        assert "fetched again" in judge(sql).reason


@pytest.mark.parametrize(
    "change",
    [
        "DELETE FROM sales WHERE id < 9",
        "UPDATE sales SET units = -99, batch = 2 WHERE id < 9",
        "INSERT INTO sales SELECT id + 9000, year, month, store, z, 1, 1, 1, 1 FROM sales",
    ],
)
def test_any_other_change_invalidates(shop, tmp_path, change):
    with judged(tmp_path, shop, version="batch") as judge:
        judge(FINE)
        execute(shop, change)
        assert judge(COARSE).decision == "bypass"


def test_an_append_drops_the_tables_cached_columns(shop, tmp_path):
    with judged(tmp_path, shop, version="batch") as judge:
        judge.mediator.load("sales")
        assert judge("SELECT max(id) FROM sales").decision == "cache"
        insert(shop, "sales", sales([5000], batch=2))
        assert judge("SELECT max(id) FROM sales").decision == "bypass"


def test_a_semi_join_sees_an_append_too(shop, tmp_path):
    sql, mine = "SELECT s.* FROM TAP_UPLOAD.mine JOIN sales s USING (id)", pa.table({"id": [5000]})
    with judged(tmp_path, shop, version="batch") as judge:
        judge.mediator.load("sales")
        for expected in (0, 1):
            answer = judge.mediator.query(sql, uploads={"mine": mine})
            assert len(answer.read_all()) == expected
            assert "IN (5000)" in answer.subqueries[0].sql
            insert(shop, "sales", sales([5000 + expected], batch=2 + expected))


def test_an_append_that_a_join_drops_is_noticed(shop, tmp_path):
    with judged(tmp_path, shop, version="batch") as judge:
        judge(FINE)
        insert(shop, "sales", [(3000, 2001, 1, 99, 1.5, 1.25, 7, 2.0, 2)])
        assert judge("SELECT year, count(*) FROM sales GROUP BY year").decision == "bypass"


def test_many_threads_with_evictions_and_invalidations(shop, tmp_path):
    with judged(tmp_path, shop, size=parse_size("8kB")) as judge:

        def ask(number):
            if number % 25 == 24:
                judge.mediator.invalidate("shop.stores")
            where = f"WHERE month >= {number % 5} AND year <= {2001 + number % 4} GROUP"
            return judge(
                (FINE if number % 3 else COARSE.replace("WHERE month > 2", "")).replace(
                    "GROUP", where
                )
            )

        with ThreadPoolExecutor(6) as pool:
            decisions = {outcome.decision for outcome in pool.map(ask, range(60))}
        assert decisions >= {"bypass", "partial"}
        assert judge.mediator.stats()["used_bytes"] <= 8000


def test_a_version_may_be_a_time(new_site, tmp_path):
    site = new_site()
    kind = "TEXT" if site.startswith("sqlite") else "TIMESTAMP(6) NULL"
    stamp = "UPDATE sales SET seen = '2020-01-01 00:00:00.{}' WHERE seen IS NULL AND id > 5"
    execute(site, f"ALTER TABLE sales ADD seen {kind}", stamp.format(25))
    with judged(tmp_path, site, version="seen") as judge:
        judge(FINE)
        insert(site, "sales", [(*row, None) for row in sales(range(2000, 2030))])
        execute(site, stamp.format(26))
        assert "by a delta" in judge(FINE).reason
