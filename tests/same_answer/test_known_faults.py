"""The ways in which federations and caches have returned wrong rows, on every kind of site.

Each statement is asked of the site's own driver, of a mediator that bypasses, and of its cache.
"""

import math
import time
from contextlib import closing
from typing import NamedTuple

import pytest

from tests.same_answer.answers import Rejected, difference, from_driver
from tests.same_answer.awkward import KINDS
from tests.same_answer.differential import ask, mediator_over
from tests.servers import connect, execute

STARS = {
    "sqlite": """CREATE TABLE star (id INTEGER PRIMARY KEY, band TEXT COLLATE NOCASE, class CHAR(8),
        name TEXT, x INTEGER, mag REAL, z REAL, discount REAL, long_id INTEGER, seen TEXT,
        "dec" REAL, "Mixed Case" INTEGER)""",
    "postgresql": """CREATE TABLE star (id int PRIMARY KEY, band text, class char(8),
        name text, x int, mag real, z float8, discount numeric(15,2), long_id bigint,
        seen timestamptz, "dec" float8, "Mixed Case" int)""",
    "mysql": """CREATE TABLE star (id int PRIMARY KEY, band varchar(4), class char(8),
        name text, x int, mag float, z double, discount decimal(15,2), long_id bigint,
        seen timestamp(6) NULL, `dec` double, `Mixed Case` int)""",
}
ROWS = """INSERT INTO star VALUES
    (1, 'g', 'STAR', 'Vega', 7, 17.3, 0.5, 0.05, 1237648720693755918,
     '2021-03-28 01:30:00.000001', -1.5, 1),
    (2, 'G', 'STAR', 'vega', -7, 17.3, 1.5, 0.06, 1237648720693755919,
     '2021-03-28 01:30:00', 89.9, 2),
    (3, 'r', 'QSO', '50% off', NULL, 17.2, 2.5, 0.07, 9223372036854775807,
     '2021-03-27 23:59:59.999999', 0, 3),
    (4, 'r', 'GALAXY', 'a_b', NULL, 17.4, {above}, 0.08, 9007199254740993, NULL, 10, 4),
    (5, NULL, NULL, 'a!b', 0, NULL, {beyond}, 0.04, NULL, '1999-12-31 12:00:00', NULL, NULL)"""
UNUSUAL = {
    "sqlite": ("9e999", "-9e999"),
    "postgresql": ("'NaN'", "'Infinity'"),
    "mysql": ("1e300", "-1"),
}
SPECTRA = (
    "CREATE TABLE spec (id int PRIMARY KEY, star int, plate int, long_id bigint)",
    """INSERT INTO spec VALUES (1, 1, 10, 1237648720693755919), (2, 1, 20, 1237648720693755920),
    (3, 3, 10, 9007199254740992), (4, NULL, 30, NULL), (5, 9, 10, 9223372036854775807)""",
)


class Fault(NamedTuple):
    sql: str
    kinds: tuple = KINDS
    #: The kinds of site at which the cache must step aside. At the rest it must serve the query.
    bypassed: tuple = ()


POSTGRES, SQLITE, MYSQL = ("postgresql",), ("sqlite",), ("mysql",)
CASE_BLIND = SQLITE + MYSQL
FAULTS = {
    "case in a comparison": Fault("SELECT id FROM star WHERE band <> 'g'"),
    "case in a group": Fault("SELECT count(*) AS n, min(id) AS id FROM star GROUP BY band"),
    "case in a group's name": Fault(
        "SELECT band, count(*) AS n FROM star GROUP BY band", bypassed=CASE_BLIND
    ),
    "case in DISTINCT": Fault("SELECT DISTINCT band FROM star", bypassed=CASE_BLIND),
    "case in a count": Fault("SELECT count(DISTINCT band) AS n FROM star"),
    "text order": Fault("SELECT id FROM star WHERE name < 'b' ORDER BY name, id"),
    "text minimum": Fault("SELECT min(name) AS least FROM star WHERE id <> 3"),
    "LIKE and case": Fault("SELECT id FROM star WHERE name LIKE 'v%'"),
    "ILIKE": Fault("SELECT id FROM star WHERE name ILIKE 'v%'", POSTGRES),
    "LIKE and backslash": Fault("SELECT id FROM star WHERE name LIKE 'a\\_b'", SQLITE + POSTGRES),
    "LIKE and escape": Fault("SELECT id FROM star WHERE name LIKE '50!%%' ESCAPE '!'"),
    "padding": Fault("SELECT class, length(class) AS n FROM star WHERE class = 'STAR'"),
    "padded constant": Fault("SELECT id FROM star WHERE class = 'STAR ' OR class LIKE 'QSO'"),
    "NULL order": Fault("SELECT x FROM star ORDER BY x LIMIT 3"),
    "NULL order, descending": Fault("SELECT x FROM star ORDER BY x DESC LIMIT 3"),
    "division": Fault("SELECT x / 2 AS q, x % 2 AS r, 7 / 2 AS a, -7 / 2 AS b FROM star"),
    "division by zero": Fault(
        "SELECT 1 / x AS q, 1 % x AS r, mag / x AS f FROM star", bypassed=POSTGRES
    ),
    "negative zero": Fault(
        "SELECT id FROM star WHERE -discount % 0.02 = 0", POSTGRES + MYSQL, MYSQL
    ),
    "a NULL replacement that is not used": Fault(
        "SELECT replace('a', 'b', CASE WHEN id > 1 THEN 'c' END) AS r FROM star", bypassed=MYSQL
    ),
    "a quotient of decimals with unlike places": Fault(
        "SELECT CASE WHEN id > 99 THEN 0.00000001 ELSE discount END / 7000001 AS q FROM star",
        POSTGRES + MYSQL,
        MYSQL,
    ),
    "NOT IN with a NULL and a long id": Fault(
        "SELECT id FROM star WHERE long_id NOT IN (SELECT x FROM star)", bypassed=MYSQL
    ),
    "NULL group after a decimal": Fault(
        "SELECT CASE WHEN id < 3 THEN discount END AS d, count(DISTINCT id) AS n FROM star"
        " GROUP BY 1 ORDER BY 1 DESC",
        bypassed=MYSQL,
    ),
    "overflow": Fault("SELECT long_id + 1 AS n FROM star WHERE id = 3", bypassed=KINDS),
    **{
        f"4-byte float {op}": Fault(f"SELECT id FROM star WHERE mag {op} 17.3")
        for op in ("=", "<", "<=")
    },
    "4-byte float in a list": Fault("SELECT id FROM star WHERE mag IN (17.3, 17.4)"),
    "decimals": Fault("SELECT id FROM star WHERE discount BETWEEN 0.06 - 0.01 AND 0.06 + 0.01"),
    "decimal digits": Fault(
        "SELECT sum(discount) AS s, avg(discount) AS a FROM star", POSTGRES + MYSQL
    ),
    "NaN and infinity": Fault("SELECT id, z FROM star WHERE z > 1e100"),
    "NaN in order": Fault("SELECT z FROM star ORDER BY z DESC"),
    "NaN as maximum": Fault("SELECT max(z) AS top, min(z) AS bottom FROM star"),
    "long id": Fault("SELECT long_id FROM star WHERE long_id = 1237648720693755919"),
    "long ids joined": Fault(
        "SELECT a.id, b.long_id FROM star a JOIN spec b ON a.long_id = b.long_id"
    ),
    "zoneless constant": Fault("SELECT id, seen FROM star WHERE seen > '2021-03-28 01:30:00'"),
    "zoned constant": Fault("SELECT id FROM star WHERE seen = '2021-03-28 03:30:00+02'", POSTGRES),
    "right join": Fault(
        "SELECT a.id, b.plate FROM star a RIGHT JOIN spec b ON a.id = b.star WHERE b.plate = 10"
    ),
    "padded side": Fault(
        "SELECT a.id FROM star a LEFT JOIN spec b ON a.id = b.star AND b.plate = 20"
        " WHERE b.id IS NULL"
    ),
    "full join": Fault(
        "SELECT a.id, b.plate FROM star a FULL JOIN spec b ON a.id = b.star AND a.x > 0"
        " WHERE coalesce(b.plate, 10) = 10",
        SQLITE + POSTGRES,
    ),
    "NOT IN with a NULL": Fault("SELECT id FROM star WHERE id NOT IN (SELECT star FROM spec)"),
    "NOT IN without": Fault(
        "SELECT id FROM star WHERE x NOT IN (SELECT star FROM spec WHERE id < 4)"
    ),
    "LIMIT over a join": Fault(
        "SELECT b.id FROM star a JOIN spec b ON a.id = b.star ORDER BY a.id DESC, b.id LIMIT 2"
    ),
    "LIMIT under a filter": Fault(
        "SELECT d.id FROM (SELECT id FROM star ORDER BY id LIMIT 2) d JOIN spec b ON b.star = d.id"
        " WHERE d.id > 1 OR b.plate = 20"
    ),
    "quoted names": Fault('SELECT "Mixed Case", "dec" FROM star', SQLITE + POSTGRES),
    "reserved names": Fault("SELECT `Mixed Case`, `dec` FROM star", MYSQL),
    "two columns of one name": Fault("SELECT a.id, b.id FROM star a JOIN spec b ON a.id = b.star"),
    "roll-ups": Fault(
        "SELECT avg(a.id) AS mean, 1.0 * sum(b.plate) / sum(a.id) AS ratio,"
        " count(DISTINCT b.plate) AS plates FROM star a JOIN spec b ON a.id = b.star"
    ),
    "wide sums": Fault(
        "SELECT sum(a.long_id) AS total FROM star a JOIN spec b ON a.id = b.star", POSTGRES + MYSQL
    ),
    "casts": Fault(
        "SELECT CAST(z AS integer) AS a, CAST(2.5 AS integer) AS b FROM star WHERE id < 4"
    ),
    "LOG": Fault("SELECT log(mag) AS l FROM star"),
    "hexadecimal mask": Fault(
        "SELECT id FROM star WHERE (long_id & 0x8000000000000001) <> 0", CASE_BLIND
    ),
    "bit-string mask": Fault(
        "SELECT id FROM star WHERE (long_id & x'8000000000000001'::bigint) <> 0", POSTGRES
    ),
}
JOINS = [name for name, fault in FAULTS.items() if " spec" in fault.sql]


def cases(names):
    return [(kind, name) for kind in KINDS for name in names if kind in FAULTS[name].kinds]


def fill_stars(url, kind):
    above, beyond = UNUSUAL[kind]
    execute(url, STARS[kind], ROWS.format(above=above, beyond=beyond))
    return url


@pytest.fixture(scope="module")
def site(kind, new_database):
    url = fill_stars(new_database(), kind)
    execute(url, *SPECTRA)
    with (
        pytest.MonkeyPatch.context() as patch,
        closing(connect(url)) as connection,
    ):
        patch.setenv("TZ", "Asia/Kathmandu")
        patch.setenv("PGTZ", "Asia/Kathmandu")
        time.tzset()
        with (
            mediator_over({"site": url}) as bypassing,
            mediator_over({"site": url}, loaded=["star", "spec"]) as caching,
        ):
            yield url, connection, bypassing, caching
    time.tzset()


@pytest.fixture(scope="module")
def split(kind, new_database):
    """The two tables at two sites: bypassed, and cached."""
    urls = {"one": fill_stars(new_database(), kind), "two": new_database()}
    execute(urls["two"], *SPECTRA)
    with mediator_over(urls) as cold, mediator_over(urls, loaded=["star", "spec"]) as warm:
        yield cold, warm


def assert_same(expected, actual, sql):
    if isinstance(expected, Rejected) or isinstance(actual, Rejected):
        assert type(expected) is type(actual), (expected, actual)
    else:
        assert difference(expected, actual, ordered="ORDER BY" in sql.rpartition(")")[2]) is None


@pytest.mark.parametrize(("kind", "name"), cases(FAULTS), indirect=["kind"], scope="module")
def test_site_bypass_and_cache_agree(kind, name, site):
    fault, (_, connection, bypassing, caching) = FAULTS[name], site
    own = from_driver(connection, kind, fault.sql)
    assert not isinstance(own, Rejected) or kind in fault.bypassed
    bypassed, _ = ask(bypassing, fault.sql, kind)
    cached, outcomes = ask(caching, fault.sql, kind)
    assert_same(own, bypassed, fault.sql)
    assert_same(bypassed, cached, fault.sql)
    for outcome in outcomes:
        assert outcome.decision == ("bypass" if kind in fault.bypassed else "cache"), outcome.reason


@pytest.mark.parametrize(("kind", "name"), cases(JOINS), indirect=["kind"], scope="module")
def test_two_sites_answer_as_one(kind, name, site, split):
    sql = FAULTS[name].sql
    for mediator in split:
        answer, outcomes = ask(mediator, sql, kind)
        assert_same(from_driver(site[1], kind, sql), answer, sql)
        assert {outcome.site for outcome in outcomes} == {"one", "two"}


def test_log_is_natural_in_adql_and_t_sql(site):
    for mediator in site[2:]:
        for dialect in ("adql", "tsql"):
            answer, _ = ask(mediator, "SELECT log(z + 0.5) AS l FROM star WHERE id = 2", dialect)
            assert answer.rows == [[math.log(2)]]


@pytest.mark.parametrize("call", ["random()", "now()"])
def test_what_changes_from_call_to_call_is_never_cached(site, call):
    _, (outcome,) = ask(site[3], f"SELECT id, {call} AS v FROM star")
    assert outcome.decision == "bypass"
    assert "differs from call to call" in outcome.reason


def test_a_column_that_is_not_cached_comes_from_the_site(kind, site):
    url, connection, *_ = site
    with mediator_over({"site": url}) as mediator:
        mediator.load("star", ["id", "x"])
        sql = "SELECT id, name FROM star WHERE x IS NOT NULL"
        answer, (outcome,) = ask(mediator, sql, kind)
        assert_same(from_driver(connection, kind, sql), answer, sql)
        assert outcome.decision == "bypass"
        # SQLite alone would read this as the text 'nmae'.
        answer, _ = ask(mediator, 'SELECT "nmae" FROM star')
        assert "unknown column nmae" in answer.message
