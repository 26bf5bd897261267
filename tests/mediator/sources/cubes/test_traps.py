"""Data and queries on which a roll-up could be wrong, or cost more than no cube."""

import time
from types import SimpleNamespace

import pytest

from federation.errors import QueryError
from federation.sizes import parse_size
from mediator.sources.cubes import dimensions, open_cube
from mediator.sources.cubes.tables import Tables
from tests.mediator.sources.cubes.shop import STAR, fill, insert, judged, sales
from tests.servers import execute


def ask_until_prefetched(judge, tables):
    for month in range(1, 7):
        for year in range(2001, 2005):
            where = f"month = {month} AND year = {year}"
            if "finest" in judge(f"SELECT count(*) FROM {tables} WHERE {where}").reason:
                return
    pytest.fail("the finest view was never fetched")


@pytest.mark.parametrize("store", [None, (1, "US", "Paris")], ids=["missing", "repeated"])
def test_a_prefetch_has_only_the_joins_that_were_asked_for(tmp_path, store):
    url = fill(f"sqlite:///{tmp_path / 'shop.db'}")
    execute(url, "ALTER TABLE stores RENAME TO old", "CREATE TABLE stores AS SELECT * FROM old")
    if store:
        insert(url, "stores", [store])
    else:
        execute(url, "DELETE FROM stores WHERE id = 2")
    with judged(tmp_path, url, prefetch=True, bytes_per_second=10**9) as judge:
        judge(f"SELECT count(city) FROM {STAR} WHERE month = 1")
        ask_until_prefetched(judge, "sales")
        judge.is_free("SELECT floor(z), count(*) FROM sales GROUP BY 1")
        ask_until_prefetched(judge, STAR)
        judge.is_free(f"SELECT city, count(*) FROM {STAR} GROUP BY 1")


def test_a_prefetch_may_lack_a_level_that_selects_every_member(shop, tmp_path):
    execute(shop, "ALTER TABLE sales ADD band TEXT COLLATE NOCASE DEFAULT 'g'")
    execute(shop, "UPDATE sales SET band = 'G' WHERE id % 2 = 0")
    levels = {"time": ("year", "month"), "band": ("band",)}
    with judged(tmp_path, shop, dimensions=levels, prefetch=True, bytes_per_second=10**9) as judge:
        ask_until_prefetched(judge, "sales JOIN stores ON store = stores.id AND band = 'g'")


def test_zero_and_minus_zero_are_one_group(postgres_server, tmp_path):
    """So `trunc(z * 10)` does not tell `floor(z)`, although each of its spellings does."""
    url = fill(postgres_server.create_database(), 300)
    execute(url, "UPDATE sales SET z = z / 2 - 0.75")
    with judged(tmp_path, url, dimensions={"depth": ("floor(z)", "trunc(z * 10)")}) as judge:
        judge("SELECT trunc(z * 10), count(*) FROM sales GROUP BY 1")
        judge.is_free("SELECT floor(z), count(*) FROM sales GROUP BY 1")
        judge.is_free("SELECT floor(z), count(*) FROM sales WHERE trunc(z * 10) = 0 GROUP BY 1")


def test_numerics_of_many_scales(postgres_server, tmp_path):
    url = fill(postgres_server.create_database(), 300)
    execute(
        url,
        "ALTER TABLE sales ALTER amount TYPE numeric, ALTER month TYPE numeric",
        "UPDATE sales SET amount = round(amount), month = month * 1.0 WHERE year = 2002",
    )
    by_year = "SELECT year, sum(amount) FROM sales WHERE year {} GROUP BY 1"
    with judged(tmp_path, url) as judge:
        judge(by_year.format("= 2001"))
        assert judge(by_year.format("<= 2002")).decision == "partial"
        judge.is_free(by_year.format("= 2002"))
        judge("SELECT year, month, count(*) FROM sales GROUP BY 1, 2")
        assert judge("SELECT month, count(*) FROM sales GROUP BY 1").decision == "bypass"


def test_sqlites_decimals_may_be_integers(shop, tmp_path):
    execute(shop, "ALTER TABLE sales ADD price DECIMAL(9, 2)")
    execute(shop, "UPDATE sales SET price = CASE year WHEN 2001 THEN 5 ELSE 7.25 + id END")
    with judged(tmp_path, shop, measures=("price",)) as judge:
        judge("SELECT year, month, min(price), avg(price) FROM sales GROUP BY 1, 2")
        judge.is_free("SELECT year, min(price), sum(price), avg(price) FROM sales GROUP BY 1")
        for sql in (
            "SELECT year, min(price) / 2 FROM sales GROUP BY 1",
            "SELECT min(price) FROM sales",
        ):
            assert judge(sql).decision == "bypass"


def test_mariadbs_sum_of_over_38_digits_is_rolled_up(mariadb_server, tmp_path):
    url = fill(mariadb_server.create_database(), 300)
    execute(url, "ALTER TABLE sales MODIFY units BIGINT")
    with judged(tmp_path, url) as judge:
        judge.mediator.query("SELECT year, sum(units) FROM sales GROUP BY 1").read_all()
        answer = judge.mediator.query("SELECT sum(units) FROM sales")
        assert answer.read_all()[0][0].as_py() == execute(url, "SELECT sum(units) FROM sales")[0][0]
        assert answer.cost.total_bytes == 0


def test_what_reads_the_clock_is_never_reused(postgres_server, shop, tmp_path):
    url = fill(postgres_server.create_database(), 50)
    for site in (url, shop):
        execute(site, "ALTER TABLE sales ADD day DATE DEFAULT '2020-01-01'")
    cases = {
        url: ["day < 'today'", "day < CAST('now' AS date)"],
        shop: ["day < date('now')", "day < date()", "day < strftime('%Y')"],
    }
    for number, (site, tests) in enumerate(cases.items()):
        (folder := tmp_path / str(number)).mkdir()
        with judged(folder, site, dimensions={"d": ("day",)}) as judge:
            for test in tests * 2:
                assert judge(f"SELECT count(*) FROM sales WHERE {test}").decision == "bypass", test


def test_a_hierarchy_that_only_an_append_contradicts(new_site, tmp_path):
    site, fine = new_site(), f"SELECT city, count(*) FROM {STAR} GROUP BY 1"
    execute(site, "UPDATE stores SET city = 'Lyon' WHERE id = 4")
    with judged(tmp_path, site, version="batch") as judge:
        judge(fine)
        insert(site, "stores", [(8, "US", "Paris")])
        insert(site, "sales", [(3000, 2001, 1, 8, 1.5, 1.25, 7, 2.0, 2)])
        assert judge(fine).decision == "cache"
        assert judge(f"SELECT region, count(*) FROM {STAR} GROUP BY 1").decision == "cache"


def test_a_level_that_an_append_outgrows_is_left_out(shop, tmp_path, monkeypatch):
    monkeypatch.setattr(dimensions, "MOST_MEMBERS", 50)
    with judged(tmp_path, shop, version="batch") as judge:
        judge("SELECT year, month, count(*) FROM sales GROUP BY 1, 2")
        insert(shop, "sales", [(r[0], 2001, r[0], *r[3:]) for r in sales(range(2000, 2060), 2)])
        judge("SELECT year, count(*) FROM sales GROUP BY 1")
        assert "rolled up" in judge("SELECT count(*) FROM sales").reason


def test_a_fragment_that_cannot_be_had_is_not_asked_for_again(shop, tmp_path):
    execute(shop, "UPDATE sales SET units = 0.5 WHERE id = 7")
    sql = "SELECT year, sum(units) FROM sales GROUP BY 1"
    with judged(tmp_path, shop) as judge:
        first, second = judge(sql), judge(sql)
        assert "was expected" in first.reason
        assert second.cost.fetch_bytes == 0
        judge.is_free(sql)


def test_a_cube_that_cannot_be_used_is_tried_ever_more_seldom(shop, tmp_path, monkeypatch, caplog):
    now, clock = time.monotonic(), SimpleNamespace(perf_counter=time.perf_counter)
    monkeypatch.setattr(open_cube, "time", clock)
    with judged(tmp_path, shop, size=parse_size(100)) as judge:
        for minutes in range(16):
            clock.monotonic = lambda at=now + 61 * minutes: at
            judge("SELECT count(*) FROM sales")
    assert caplog.text.count("cube sales is not used") == 5


def test_a_cube_of_no_size_asks_the_site_nothing(shop, tmp_path):
    with judged(tmp_path, shop, size=parse_size(0)) as judge:
        assert judge("SELECT count(*) FROM sales").cost.fetch_bytes == 0


@pytest.mark.parametrize(("limit", "decision"), [(10_000, "cache"), (1, "bypass")])
def test_only_a_limit_that_cuts_keeps_a_grouping_from_the_cache(shop, tmp_path, limit, decision):
    sql = "SELECT year, month, avg(units) FROM sales GROUP BY 1, 2 ORDER BY 3, 1, 2"
    with judged(tmp_path, shop, bytes_per_second=0) as judge:
        judge(f"{sql} LIMIT {limit}")
        assert judge("SELECT avg(units) FROM sales").decision == decision


def test_plain_totals_need_no_engine(site, tmp_path, monkeypatch):
    totals = "count(*), count(units), sum(units), min(units), max(month)"
    totals += ", sum(amount), min(amount)" * (not site.startswith("sqlite"))
    cases = [
        f"SELECT {totals} FROM sales",
        f"SELECT {totals} FROM sales LIMIT 0",
        f"SELECT year, {totals} FROM sales GROUP BY 1 LIMIT 1001",
        f"SELECT {totals} FROM sales WHERE year = 2004",
        f"SELECT {totals} FROM sales WHERE year IS NULL AND month IS NULL AND floor(z) IS NULL",
        f"SELECT floor(z), {totals}, year FROM sales WHERE month NOT IN (2, 3) GROUP BY year, 1",
        f"SELECT region, {totals} FROM {STAR} WHERE (city IS NULL OR city > 'P') GROUP BY 1",
        f"SELECT year FROM {STAR} WHERE region <> 'EU' AND floor(z) < 2 GROUP BY year, month",
    ]
    with judged(tmp_path, site) as judge:
        judge(f"SELECT year, month, city, floor(z), {totals} FROM {STAR} GROUP BY 1, 2, 3, 4")
        monkeypatch.delattr(Tables, "answer")
        for sql in cases:
            judge.is_free(sql)


def test_a_sum_that_would_overflow_is_left_to_the_site(shop, tmp_path):
    execute(shop, f"UPDATE sales SET year = id, units = {2**62} WHERE id < 2")
    with judged(tmp_path, shop) as judge:
        judge("SELECT year, sum(units) FROM sales GROUP BY 1")
        with pytest.raises(QueryError, match="overflow"):
            judge.mediator.query("SELECT sum(units) FROM sales").read_all()
