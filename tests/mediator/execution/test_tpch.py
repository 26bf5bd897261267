"""TPC-H at scale 0.1 over two PostgreSQL sites, against one database with all its tables."""

from contextlib import closing
from decimal import Decimal
from pathlib import Path

import pytest

from federation.types import is_decimal_text
from mediator.core import Mediator
from tests import tpch
from tests.federations import ask, decisions, settings_for
from tests.servers import connect

QUERIES = Path(__file__).with_name("tpch.sql").read_text().split(";")[:-1]
#: Nearly every join of the benchmark crosses this cut.
SITES = {
    "east": ["lineitem", "customer", "part", "nation"],
    "west": ["orders", "supplier", "partsupp", "region"],
}


@pytest.fixture(scope="module")
def federation(postgres_server, tmp_path_factory):
    folder = tmp_path_factory.mktemp("tpch")
    tpch.generate(folder, 0.1)
    whole = postgres_server.create_database()
    tpch.fill(whole, folder)
    urls = {
        site: postgres_server.create_database(options=f"TEMPLATE {whole.rpartition('/')[2]}")
        for site in SITES
    }
    for site, url in urls.items():
        with closing(connect(url)) as connection:
            connection.execute(f"DROP TABLE {', '.join(tpch.TABLES.keys() - SITES[site])}")
    with (
        closing(connect(whole)) as oracle,
        Mediator(settings_for(folder / "cold", urls)) as cold,
        Mediator(settings_for(folder / "warm", urls, size="1GB")) as warm,
    ):
        for table in tpch.TABLES:
            warm.load(table)
        yield oracle, cold, warm


@pytest.mark.parametrize("number", range(1, 23))
def test_query(federation, number):
    oracle, cold, warm = federation
    cursor = oracle.execute(QUERIES[number - 1])
    expected = cursor.fetchall()
    assert expected
    for mediator, decision in ((cold, "bypass"), (warm, "cache")):
        rows, answer = ask(mediator, QUERIES[number - 1])
        texts = [is_decimal_text(field) for field in answer.schema]
        rows = [
            tuple(Decimal(v) if text else v for v, text in zip(row, texts, strict=True))
            for row in rows
        ]
        # Compared as text, so that a decimal's scale counts too.
        assert list(map(repr, rows)) == list(map(repr, expected))
        assert answer.schema.names == [column.name for column in cursor.description]
        assert set(decisions(answer)) == {decision}, [each.reason for each in answer.subqueries]
