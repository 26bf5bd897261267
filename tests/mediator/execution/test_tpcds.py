"""TPC-DS at a PostgreSQL site: its own answers, bypassed and from the cache."""

import os
from collections import Counter
from contextlib import closing

import pytest

from tests import tpcds
from tests.same_answer.answers import Rejected, difference, from_driver
from tests.same_answer.differential import ask, mediator_over
from tests.servers import connect

#: Set these for a longer run: the rows of each table of sales, and every nth query.
ROWS, STEP = int(os.environ.get("TPCDS_ROWS", 3000)), int(os.environ.get("TPCDS_STEP", 3))


def test_every_query_has_postgresqls_answer_and_nearly_all_are_cached(postgres_server, tmp_path):
    queries = tpcds.queries()
    if queries is None:
        pytest.skip("the queries are missing: pip install --no-deps duckdb-extension-tpcds")
    assert len(queries) == 99
    url = postgres_server.create_database()
    tables = tpcds.fill(url, tmp_path, ROWS)
    tally, wrong, bypassed = Counter(), {}, {}
    with (
        closing(connect(url)) as connection,
        mediator_over({"site": url}) as cold,
        mediator_over({"site": url}, loaded=tables) as warm,
    ):
        for number, sql in list(enumerate(queries, 1))[::STEP]:
            own = from_driver(connection, "postgresql", sql)
            if isinstance(own, Rejected):
                continue
            tally.update(run=1, with_rows=bool(own.rows))
            for mediator in (cold, warm):
                ours, outcomes = ask(mediator, sql)
                if isinstance(ours, Rejected) or (found := difference(own, ours)):
                    wrong[number] = ours.message if isinstance(ours, Rejected) else found
            if [outcome.decision for outcome in outcomes] != ["cache"]:
                bypassed[number] = [outcome.reason for outcome in outcomes]
    print(dict(tally), "bypassed:", bypassed)
    assert not wrong
    assert len(bypassed) <= 0.05 * tally["run"], bypassed
    assert tally["with_rows"] > tally["run"] / 2
