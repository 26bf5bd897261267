"""Roll-ups against the site's own answers, at every kind of site."""

import random
from collections import Counter

import pytest

from tests.mediator.sources.cubes.shop import STAR, insert, judged
from tests.servers import execute

EVERYTHING = (
    "count(*), count(units), sum(amount), avg(amount), min(amount), max(units), sum(units),"
    " avg(units), avg(weight), max(weight)"
)
FINE = f"SELECT year, month, city, floor(z), {EVERYTHING} FROM {STAR} GROUP BY 1, 2, 3, 4"


def test_roll_ups_of_a_fine_grouping_move_nothing(site, tmp_path):
    with judged(tmp_path, site) as judge:
        assert judge(FINE).decision == "bypass"
        for sql in (
            FINE,
            f"SELECT {EVERYTHING} FROM sales",
            f"SELECT year, {EVERYTHING} FROM sales GROUP BY year",
            f"SELECT month, region, {EVERYTHING} FROM {STAR} GROUP BY region, month",
            f"SELECT city, {EVERYTHING} FROM {STAR} GROUP BY city",
            "SELECT s.region, sum(weight) FROM stores s, sales WHERE s.id = store GROUP BY 1",
            "SELECT floor(z), count(*) FROM sales WHERE floor(z) >= 1 GROUP BY floor(z)",
            "SELECT month, sum(amount) / count(*) FROM sales WHERE year IS NULL GROUP BY month",
            "SELECT year, avg(units) FROM sales GROUP BY year HAVING count(*) > 200 ORDER BY 2, 1",
            "SELECT year, month FROM sales GROUP BY 1, 2 ORDER BY sum(units) DESC, 1, 2 LIMIT 3",
            "SELECT year, rank() OVER (ORDER BY count(*)) FROM sales GROUP BY year",
            f"SELECT {EVERYTHING} FROM sales WHERE year > 2002 AND year < 2003",
            f"SELECT year, count(*) FROM {STAR} WHERE city = 'Nowhere' GROUP BY year",
        ):
            judge.is_free(sql)


def test_an_average_rolls_up_to_averages_sums_and_counts(site, tmp_path):
    with judged(tmp_path, site) as judge:
        judge("SELECT year, month, avg(amount), avg(units), avg(weight) FROM sales GROUP BY 1, 2")
        judge.is_free("SELECT year, avg(amount), avg(units), avg(weight) FROM sales GROUP BY 1")
        judge.is_free("SELECT sum(amount), sum(units), sum(weight), count(amount) FROM sales")


@pytest.mark.parametrize("rewriting", ["far", "fa"])
def test_only_far_recombines_overlapping_fragments(site, tmp_path, rewriting):
    def by_month(where):
        return f"SELECT year, month, {EVERYTHING} FROM sales WHERE {where} GROUP BY 1, 2"

    with judged(tmp_path, site, rewriting=rewriting) as judge:
        judge(by_month("year <= 2002"))
        overlapping = judge(by_month("year >= 2002 AND year < 2004"))
        both = judge("SELECT month, avg(amount) FROM sales WHERE year < 2004 GROUP BY month")
        with_nulls = judge("SELECT year, sum(amount) FROM sales GROUP BY year")
    decisions = [each.decision for each in (overlapping, both, with_nulls)]
    assert decisions == (["partial", "cache", "partial"] if rewriting == "far" else ["bypass"] * 3)
    assert rewriting == "fa" or "2 fragments of cube sales" in both.reason


def test_other_aggregates_are_reused_only_by_the_same_query(site, tmp_path):
    sql = "SELECT year, count(DISTINCT units), avg(amount) FROM sales GROUP BY year"
    with judged(tmp_path, site) as judge:
        assert judge(sql).decision == "bypass"
        judge.is_free(sql)
        assert judge("SELECT count(DISTINCT units) FROM sales").decision == "bypass"


def test_a_selection_finer_than_the_grouping_is_not_cut_again(site, tmp_path):
    with judged(tmp_path, site) as judge:
        judge("SELECT year, count(*) FROM sales WHERE month <= 3 GROUP BY year")
        judge.is_free("SELECT count(*) FROM sales WHERE month < 4 AND year = 2002")
        assert (
            judge("SELECT year, count(*) FROM sales WHERE month < 3 GROUP BY 1").decision != "cache"
        )
        assert (
            judge("SELECT year, count(*) FROM sales WHERE month < 5 GROUP BY 1").decision != "cache"
        )


@pytest.mark.parametrize(
    "sql",
    [
        "SELECT year, count(*) FROM sales WHERE amount > 5 GROUP BY year",
        "SELECT store, count(*) FROM sales GROUP BY store",
        "SELECT sum(batch) FROM sales",
        "SELECT count(*) FROM sales WHERE year = 2001 OR floor(z) = 1",
        "SELECT count(*) FROM sales LEFT JOIN stores ON store = stores.id AND region = 'EU'",
        "SELECT count(*) FROM sales JOIN stores ON month = stores.id",
        "SELECT count(*) FROM sales, stores",
        "SELECT year FROM sales WHERE month = 1",
    ],
)
def test_anything_else_takes_the_ordinary_path(shop, tmp_path, sql):
    with judged(tmp_path, shop) as judge:
        judge(FINE)
        assert "cube" not in judge(sql).reason + judge(sql).reason


def test_a_join_that_drops_facts_is_not_rolled_up_to_the_table(new_site, tmp_path):
    site = new_site()
    execute(site, "DELETE FROM stores WHERE id = 2")
    with judged(tmp_path, site) as judge:
        judge(f"SELECT year, region, count(*) FROM {STAR} GROUP BY 1, 2")
        judge.is_free(f"SELECT year, count(*) FROM {STAR} GROUP BY 1")
        assert judge("SELECT year, count(*) FROM sales GROUP BY 1").decision == "bypass"


def test_text_that_a_site_folds_is_shown_as_the_site_shows_it(new_site, tmp_path):
    site = new_site()
    insert(site, "stores", [(8, "EU", "PARIS"), (9, "EU", "Rome ")])
    execute(site, "UPDATE sales SET store = 8 + id % 2 WHERE year = 2003")
    with judged(tmp_path, site) as judge:
        judge(FINE)
        judge(f"SELECT year, count(*) FROM {STAR} WHERE city IN ('paris', 'Rome') GROUP BY 1")
        for where in ("city = 'PARIS'", "city <> 'Rome'", "city LIKE 'Rome'", "ascii(city) = 80"):
            if not (site.startswith("sqlite") and "ascii" in where):
                judge(f"SELECT count(*) FROM {STAR} WHERE {where}")
        judge(f"SELECT city, count(*) FROM {STAR} WHERE year = 2003 GROUP BY 1")


def _condition(rng, level, values):
    a, b = sorted(rng.choices(values, k=2))
    return rng.choice(
        [
            f"{level} {rng.choice(['<', '<=', '>', '>=', '=', '<>'])} {a}",
            f"{level} >{rng.choice(['', '='])} {a} AND {level} <{rng.choice(['', '='])} {b}",
            f"{level} {rng.choice(['', 'NOT '])}BETWEEN {a} AND {b}",
            f"{level} {rng.choice(['', 'NOT '])}IN ({a}, {b})",
            f"{level} IS {rng.choice(['', 'NOT '])}NULL",
            f"({level} IS NULL OR {level} >= {b})",
        ]
    )


def test_generated_regions(site, tmp_path):
    """Overlapping fragments, open and closed bounds, NULL groups and empty regions."""
    values = {
        "year": [2000, 2001, 2002, 2002.5, 2003, 2004, 2005],
        "month": range(8),
        "region": ["'AS'", "'EU'", "'US'", "'ZZ'"],
        "city": ["'Paris'", "'Springfield'", "'O''Hare'", "'Rome'"],
        "floor(z)": [0, 1, 1.5, 2],
    }
    rng, seen = random.Random(3), Counter()
    for round in range(5):
        (tmp_path / str(round)).mkdir()
        with judged(tmp_path / str(round), site) as judge:
            for _ in range(30):
                selected = rng.sample(list(values), rng.randint(1, 2))
                where = " AND ".join(_condition(rng, level, values[level]) for level in selected)
                keys = [k for k in values if rng.random() < (0.8 if k in selected else 0.4)]
                items = ", ".join([*keys, "count(*), avg(amount), sum(units), min(weight)"])
                group = f" GROUP BY {', '.join(keys)}" * bool(keys)
                outcome = judge(f"SELECT {items} FROM {STAR} WHERE {where}{group}")
                assert "fragment" in outcome.reason
                seen[outcome.decision] += 1
                seen["several"] += "fragments" in outcome.reason
                seen["empty"] += "no member" in outcome.reason
    assert min(seen[kind] for kind in ("cache", "partial", "bypass", "several", "empty")) >= 3, seen
