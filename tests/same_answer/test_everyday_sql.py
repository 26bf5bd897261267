"""Forms that the mediator spells out, or supplies to a site, against PostgreSQL's own answers."""

from contextlib import ExitStack, closing

import pytest

from federation.types import DIGITS
from tests.same_answer.answers import Rejected, difference, from_driver
from tests.same_answer.differential import ask, mediator_over
from tests.servers import connect, execute

OBJ = [
    "CREATE TABLE obj (id int PRIMARY KEY, run int, col int, g float8, r float8, name varchar(9))",
    "INSERT INTO obj VALUES (1, 94, 1, 18.25, 17.5, 'M31'), (2, 94, 2, 19.5, 19.25, 'NGC 1'),"
    " (3, 125, 1, 21, NULL, NULL), (4, 125, NULL, 16.5, 15, 'M33'), (5, 752, 3, 20, 18, 'IC 2')",
]
SPEC = [
    "CREATE TABLE spec (sid int PRIMARY KEY, id int, run int, col int, z float8)",
    "INSERT INTO spec VALUES (1, 1, 94, 1, 0.1), (2, 1, 125, 2, 0.3), (3, 2, 752, NULL, 2.5),"
    " (4, 5, 94, 1, 0.7), (5, 5, 1, 1, 0.6)",
]
JOINED = "FROM obj JOIN spec ON obj.id = spec.id"
AT_ANY_SITE = [
    "SELECT id FROM obj WHERE (run, col) IN (SELECT run, col FROM spec) ORDER BY id",
    "SELECT id FROM obj WHERE (run, col) NOT IN (SELECT run, col FROM spec) ORDER BY id",
    "SELECT id FROM obj WHERE ((run, col) IN (SELECT run, col FROM spec)) IS NULL ORDER BY id",
    "SELECT id FROM obj WHERE (run, col) > (94, 1) ORDER BY id",
    "SELECT id FROM obj WHERE (run, col) <= (125, 1) ORDER BY id",
    f"SELECT DISTINCT ON (obj.id) name, z {JOINED} ORDER BY obj.id, z DESC",
    "SELECT DISTINCT ON (1) run, g - 1 AS c FROM obj ORDER BY 1 DESC, c LIMIT 2",
    "SELECT floor(g / 2) AS bin, count(*) AS n FROM obj GROUP BY 1 HAVING floor(g / 2) > 8"
    " ORDER BY 1",
]
STATISTICS = [
    "SELECT stddev(g), stddev_pop(g), variance(r), var_pop(r), var_samp(g) FROM obj",
    f"SELECT corr(g, z), covar_pop(r, z), regr_slope(g, z), regr_intercept(g, z) {JOINED}",
    "SELECT run, stddev_samp(r), corr(g, r), covar_samp(g, r) FROM obj GROUP BY run ORDER BY run",
    "SELECT stddev(g), percentile_cont(0.5) WITHIN GROUP (ORDER BY g) FROM obj WHERE id < 0",
    "SELECT percentile_cont(0.5) WITHIN GROUP (ORDER BY r) FROM obj",
    "SELECT percentile_cont(0.9) WITHIN GROUP (ORDER BY r) FROM obj",
    f"SELECT percentile_cont(0.16) WITHIN GROUP (ORDER BY z + g DESC) {JOINED}",
]


@pytest.fixture(scope="module")
def oracle(postgres_server):
    with closing(connect(postgres_server.create_database(statements=OBJ + SPEC))) as connection:
        yield lambda sql: from_driver(connection, "postgresql", sql)


@pytest.fixture(scope="module")
def mediators(new_database):
    whole, a, b = new_database(), new_database(), new_database()
    for url, statements in ((whole, OBJ + SPEC), (a, OBJ), (b, SPEC)):
        execute(url, *statements)
    with ExitStack() as stack:
        yield {
            "bypass": stack.enter_context(mediator_over({"site": whole})),
            "cache": stack.enter_context(mediator_over({"site": whole}, loaded=["obj", "spec"])),
            "across": stack.enter_context(mediator_over({"a": a, "b": b})),
        }


def check(mediators, sql, expected, dialect=None):
    for way, mediator in mediators.items():
        answer, _ = ask(mediator, sql, dialect)
        assert not isinstance(answer, Rejected), (way, answer)
        named = answer._replace(names=expected.names)
        every = range(len(expected.names))
        assert difference(expected, named, ordered=True, inexact=every) is None, way


@pytest.mark.parametrize("sql", AT_ANY_SITE)
def test_rows_and_distinct_on(mediators, oracle, sql):
    check(mediators, sql, oracle(sql))


@pytest.mark.parametrize("sql", STATISTICS)
@pytest.mark.parametrize("kind", ["sqlite", "postgresql"], indirect=True)
def test_statistics(mediators, oracle, sql):
    check(mediators, sql, oracle(sql))


@pytest.mark.parametrize("kind", ["sqlite", "postgresql"], indirect=True)
def test_a_median_is_served_from_the_cache(mediators):
    answer, (outcome,) = ask(mediators["cache"], "SELECT median(r), stdev(run) > 0 FROM obj")
    assert (answer.rows, outcome.decision) == ([[17.75, True]], "cache")


def test_having_filters_on_an_alias(mediators, oracle):
    expected = oracle("SELECT g - r AS c FROM obj WHERE g - r > 0.5 ORDER BY c")
    check(mediators, "SELECT g - r AS c FROM obj HAVING c > 0.5 ORDER BY c", expected)


def test_a_caret_is_exclusive_or_in_mysql_s_dialect(mediators, oracle):
    sql = "SELECT id FROM obj WHERE run {} 2 = 92 ORDER BY id"
    check(mediators, sql.format("^"), oracle(sql.format("#")), "mysql")


@pytest.mark.parametrize("kind", ["postgresql", "mysql"], indirect=True)
def test_regular_expressions_and_fields_of_a_time(mediators, oracle):
    sql = "SELECT id FROM obj WHERE name ~ '^M3[0-9]' ORDER BY id"
    check(mediators, sql, oracle(sql))
    moment = "CAST('2020-01-05 10:20:30' AS timestamp)"
    sql = f"SELECT hour({moment}), date_part('minute', {moment}) FROM obj WHERE id = 1"
    assert ask(mediators["bypass"], sql)[0].rows == [[10, 20]]


@pytest.mark.parametrize(
    ("sql", "cause"),
    [
        (f"SELECT sid {JOINED} WHERE z > g + INTERVAL '1' day", "SQLite has no INTERVAL"),
        (f"SELECT CASE random() % 2 WHEN 0 THEN 1 WHEN 1 THEN 2 END {JOINED}", "in a sub-select"),
        ("SELECT percentile_cont(50) WITHIN GROUP (ORDER BY g) FROM obj", "from 0 to 1"),
        ("SELECT id FROM obj WHERE (run, col) IN (SELECT run FROM spec)", "returns 1"),
        ("SELECT fCone(g) FROM obj", "`functions` setting"),
    ],
)
@pytest.mark.parametrize("kind", ["sqlite"], indirect=True)
def test_a_refusal_names_its_cause(mediators, sql, cause):
    assert cause in ask(mediators["across"], sql)[0].message


@pytest.mark.parametrize("loaded", [[], ["t"]])
def test_ids_kept_as_digits_are_compared_with_numbers_by_value(tmp_path, loaded):
    ids = [-(10**20), 0, 7, 299489677444933632, 2**63, 10**19 + 1, 2**64 - 1]
    url, rows = f"sqlite:///{tmp_path}/site.db", ", ".join(f"('{id}')" for id in ids)
    execute(url, f"CREATE TABLE t (id {DIGITS})", f"INSERT INTO t VALUES (NULL), {rows}")
    with mediator_over({"site": url}, loaded=loaded) as mediator:

        def found(test):
            answer, _ = ask(mediator, f"SELECT id FROM t WHERE {test}")
            return sorted(int(id) for (id,) in answer.rows)

        for n in (0, 7, 1000, 2**63, 93 * 10**17, 10**19 + 1):
            assert found(f"id > {n}") == [id for id in ids if id > n]
            assert found(f"{n} >= id") == [id for id in ids if id <= n]
            assert found(f"NOT id < {n}") == [id for id in ids if id >= n]
            assert found(f"id BETWEEN 5 AND {n}") == [id for id in ids if 5 <= id <= n]


@pytest.mark.parametrize("kind", ["sqlite", "postgresql"], indirect=True)
def test_the_time_between_two_sites_observations(new_database, postgres_server):
    tables = [
        "CREATE TABLE a (id int, t timestamp, d date)",
        "INSERT INTO a VALUES (1, '2020-01-05 10:20:30', '2020-01-05'), (2, NULL, NULL),"
        " (3, '2021-03-01 00:00:00', '2021-03-01')",
        "CREATE TABLE b (id int, t timestamp, d date)",
        "INSERT INTO b VALUES (1, '2020-03-01 00:00:00.5', '2020-03-01'),"
        " (2, '2020-01-01', NULL), (3, '2021-02-28 23:00:00', '2021-02-28')",
    ]
    urls = {"x": new_database(), "y": postgres_server.create_database(statements=tables[2:])}
    execute(urls["x"], *tables[:2])
    sql = (
        "SELECT extract(epoch FROM b.t - a.t), b.t - a.t > INTERVAL '1' day, b.d - a.d,"
        " CAST(a.t - b.t AS text) FROM a JOIN b ON a.id = b.id ORDER BY a.id"
    )
    with closing(connect(postgres_server.create_database(statements=tables))) as connection:
        expected = from_driver(connection, "postgresql", sql)
    with mediator_over(urls) as mediator:
        check({"across": mediator}, sql, expected)
        gaps = "SELECT b.t - a.t AS gap FROM a JOIN b ON a.id = b.id"
        ninth = "SELECT CAST('2020-01-10' AS timestamp) - CAST('2020-01-01' AS timestamp)"
        answer, _ = ask(mediator, f"SELECT max(gap) FROM ({gaps} UNION ALL {ninth}) s")
        assert answer.rows == [["55 days 13:39:30.5"]]
