"""What only a site's catalogue can tell, and what happens when that changes."""

import time

import pytest

from federation.errors import QueryError
from mediator.core import Mediator
from tests.federations import ask, decisions, settings_for
from tests.same_answer.differential import mediator_over
from tests.servers import execute

postgresql = pytest.mark.parametrize("kind", ["postgresql"], indirect=True)


def filled(new_database, *statements):
    url = new_database()
    execute(url, *statements)
    return url


def with_k(url, type, value=3):
    made = f"CREATE TABLE t (id int PRIMARY KEY, k {type})", f"INSERT INTO t VALUES (1, {value})"
    execute(url, "DROP TABLE IF EXISTS t", *made)
    return url


@pytest.mark.parametrize("wait", [0, 0.3])
def test_a_new_type_is_noticed_when_a_table_is_loaded_again(new_database, tmp_path, wait):
    url = with_k(new_database(), "float8")
    with Mediator(settings_for(tmp_path, {"site": url}, site={"ttl": wait or 600})) as mediator:
        mediator.load("t")
        assert ask(mediator, "SELECT k / 2 FROM t")[0] == [(1.5,)]
        with_k(url, "int")
        own = execute(url, "SELECT k / 2 FROM t")
        if wait:
            time.sleep(wait)
            assert ask(mediator, "SELECT k / 2 FROM t")[0] == own
        mediator.load("t")
        assert ask(mediator, "SELECT k / 2 FROM t")[0] == own
        assert mediator.catalogue.find_table("t").column("k").type.kind == "integer"


@pytest.mark.parametrize("site", [{"ttl": 600}, {}])
def test_a_load_that_the_policy_orders_notices_a_new_type(new_database, tmp_path, site):
    url = with_k(new_database(), "float8")
    settings = settings_for(tmp_path, {"site": url}, site=site, policy="gds")
    with Mediator(settings, sequential=True) as mediator:
        with_k(url, "int")
        for _ in range(3):
            rows, answer = ask(mediator, "SELECT k / 2 FROM t")
            assert rows == execute(url, "SELECT k / 2 FROM t")
        assert decisions(answer) == ["cache"]


@pytest.mark.parametrize("site", [{"version_query": "SELECT n FROM version"}, {}])
@pytest.mark.parametrize("sql", ["SELECT * FROM t", "SELECT id, k, more FROM t"])
def test_a_new_column_is_there_for_the_first_query(new_database, tmp_path, site, sql):
    url = with_k(filled(new_database, "CREATE TABLE version AS SELECT 1 AS n"), "int")
    with Mediator(settings_for(tmp_path, {"site": url}, site=site)) as mediator:
        if site:
            mediator.load("t")
        execute(url, "ALTER TABLE t ADD more int DEFAULT 7", "UPDATE version SET n = 2")
        rows, answer = ask(mediator, sql)
        assert (rows, answer.schema.names) == ([(1, 3, 7)], ["id", "k", "more"])
        assert mediator.catalogue.find_table("t").find_column("more")
        assert mediator.stats()["queries"] == 1


def test_a_new_table_is_found(new_database):
    url = with_k(new_database(), "int")
    with mediator_over({"site": url}) as mediator:
        execute(url, "CREATE TABLE later AS SELECT 5 AS n")
        assert ask(mediator, "SELECT n FROM later")[0] == [(5,)]


@postgresql
@pytest.mark.parametrize(
    ("changed", "read"), [("kid", "par"), ("par", "kid"), ("grandkid", "par"), ("low", "whole")]
)
def test_a_notice_reaches_parents_children_and_partitions(new_database, changed, read):
    url = filled(
        new_database,
        "CREATE TABLE par (v int)",
        "CREATE TABLE kid () INHERITS (par)",
        "CREATE TABLE grandkid () INHERITS (kid)",
        "CREATE TABLE whole (v int) PARTITION BY RANGE (v)",
        "CREATE TABLE low PARTITION OF whole FOR VALUES FROM (0) TO (9)",
        "INSERT INTO grandkid VALUES (1); INSERT INTO whole VALUES (1)",
        "CREATE TABLE other AS SELECT 1 AS v",
    )
    with mediator_over({"site": url}, loaded=[read, "other"]) as mediator:
        execute(url, f"UPDATE {changed} SET v = 2")
        mediator.invalidate(f"site.{changed}")
        assert ask(mediator, f"SELECT v FROM {read}")[0] == [(2,)]
        assert ask(mediator, f"SELECT v FROM {changed}")[0] == [(2,)]
        assert decisions(ask(mediator, "SELECT v FROM other")[1]) == ["cache"]


@pytest.mark.parametrize("kind", ["mysql"], indirect=True)
@pytest.mark.parametrize("loaded", [[], ["t"]])
def test_an_invisible_column_is_shown_only_by_name(new_database, loaded):
    made = "CREATE TABLE t (id int, secret int INVISIBLE DEFAULT 9)", "INSERT INTO t VALUES (1)"
    with mediator_over({"site": filled(new_database, *made)}, loaded=loaded) as mediator:
        rows, answer = ask(mediator, "SELECT *, t.*, secret FROM t")
        assert (rows, decisions(answer)) == ([(1, 1, 9)], ["cache" if loaded else "bypass"])


def test_a_cone_on_text_is_refused(new_database):
    made = "CREATE TABLE t (a varchar(20), d float8)", "INSERT INTO t VALUES ('097.537268', 1)"
    with mediator_over({"site": filled(new_database, *made)}) as mediator:
        with pytest.raises(QueryError, match="text"):
            mediator.query("SELECT d FROM t WHERE 1 = CONTAINS(POINT(a, d), CIRCLE(97.5, 1, 1))")
        cast = "SELECT d FROM t WHERE DISTANCE(CAST(a AS double precision), d, 97.5, 1) < 1"
        assert ask(mediator, cast)[0] == [(1.0,)]


@pytest.mark.parametrize("kind", ["mysql"], indirect=True)
def test_constants_compare_under_the_connections_own_collation(new_database):
    """MySQL 8's does not pad, and MariaDB can be told to do likewise."""
    url = with_k(new_database(), "int")
    told = f"{url}?init_command=SET collation_connection%3Dutf8mb4_general_nopad_ci"
    with mediator_over({"site": told}, loaded=["t"]) as mediator:
        rows, answer = ask(mediator, "SELECT 'a' = 'a ', 'a' = 'A' FROM t")
        assert (rows, decisions(answer)) == ([(0, 1)], ["cache"])
