"""Results that look like the rows of another query, and are not."""

import pytest

from mediator.core import Mediator
from tests.federations import ask, decisions, settings_for
from tests.servers import execute
from tests.skyserver_stand_in import start_skyserver

BRIGHT = "SELECT objID, ra, g FROM PhotoObjAll WHERE ra < 180.1 ORDER BY objID"


@pytest.fixture(scope="module")
def archive():
    with start_skyserver() as stand_in:
        yield stand_in


def keeping(folder, url, audit=0, **site):
    settings = settings_for(folder, {"a": url}, site=site, keep_answers=True, audit=audit)
    return Mediator(settings, sequential=True)


def test_rounded_rows_serve_only_the_statement_as_written(archive, tmp_path):
    with keeping(tmp_path, archive.url, queries_per_minute=6000) as mediator:
        printed, exact = ask(mediator, BRIGHT, dialect="tsql")[0], archive.rows(BRIGHT)
        again, answer = ask(mediator, BRIGHT, dialect="tsql")
        assert (again, decisions(answer)) == (printed, ["cache"])
        assert ask(mediator, BRIGHT)[0] == exact != printed


def test_rounding_is_no_difference_to_an_audit(archive, tmp_path):
    with keeping(tmp_path, archive.url, audit=1, queries_per_minute=6000) as mediator:
        ask(mediator, BRIGHT.replace("180.1", "180.2"))
        for _ in range(3):
            ask(mediator, BRIGHT, dialect="tsql")
        audits = mediator.stats()["audits"]
        assert audits["made"] > audits["differences"] == 0


@pytest.mark.parametrize("function", ["total_of", "twice"])
def test_a_sites_function_may_give_other_rows_than_the_tables(new_database, tmp_path, function):
    url = new_database(
        "postgresql",
        "CREATE TABLE t AS SELECT generate_series(1, 90) AS n",
        "CREATE AGGREGATE total_of(int) (sfunc = int4pl, stype = int)",
        "CREATE FUNCTION twice(int) RETURNS SETOF int AS 'VALUES ($1), ($1)' LANGUAGE sql",
    )
    with keeping(tmp_path, url, functions=(function,)) as mediator:
        first = f"SELECT {function}(n) FROM t WHERE n < 50"
        for sql in (first, "SELECT count(*) FROM t WHERE n < 50"):
            assert ask(mediator, sql)[0] == execute(url, sql)
        assert decisions(ask(mediator, first)[1]) == ["cache"]


@pytest.mark.parametrize("value", ["date()", "unixepoch()", "strftime('%s')"])
def test_a_time_that_defaults_to_now_is_not_kept(new_database, tmp_path, value):
    url = new_database("sqlite", "CREATE TABLE t (k INTEGER)", "INSERT INTO t VALUES (1), (2)")
    with keeping(tmp_path, url) as mediator:
        # TOP is not SQLite's, so the statement is rewritten.
        answers = [ask(mediator, f"SELECT TOP 5 k, {value} FROM t")[1] for _ in range(2)]
    assert [decisions(answer) for answer in answers] == [["bypass"], ["bypass"]]
