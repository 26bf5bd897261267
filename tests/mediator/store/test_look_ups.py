"""Look-ups that skip the engine, against PostgreSQL, with constants at and beside the values."""

import random

import pytest

from mediator.core import Mediator
from tests.federations import ask, decisions, settings_for
from tests.servers import execute

COLUMNS = {
    "small": "(n % 300)::int2",
    "long": "nullif(9007199254740000 + n, 9007199254740007)",
    "single": "(n % 500 / 10.0)::real",
    "double": "nullif(n / 10::float8, 0.7)",
    "odd": "CASE n % 1000 WHEN 1 THEN 'NaN' WHEN 2 THEN 'Infinity' ELSE n::float8 END",
}


@pytest.fixture(scope="module")
def site(postgres_server, tmp_path_factory):
    values = ", ".join(f"{value} AS {name}" for name, value in COLUMNS.items())
    table = f"CREATE TABLE t AS SELECT n, {values} FROM generate_series(1, 3000) n"
    url = postgres_server.create_database(statements=[table])
    with Mediator(settings_for(tmp_path_factory.mktemp("look-ups"), {"a": url})) as mediator:
        mediator.load("t")
        yield url, mediator


def condition(rng):
    column, n = rng.choice(list(COLUMNS)), rng.randrange(20)
    base = {"long": 9007199254740980 + n, "single": n / 10, "double": n / 10}.get(column, n)
    low, high = (f"{base + step}{rng.choice(['', '', 'e0'])}" for step in (0, rng.choice([1, 5])))
    op = rng.choice(["=", "<", "<=", ">", ">=", "BETWEEN"])
    if op == "BETWEEN":
        return f"{column} BETWEEN {low} AND {high}"
    return rng.choice([f"{column} {op} {low}", f"{low} {op} {column}"])


def test_the_rows_are_the_sites(site, monkeypatch):
    url, mediator = site
    rng, engine, evaluated = random.Random(0), mediator.sources["columns"].reader.engine, []
    real = engine.run
    monkeypatch.setattr(engine, "run", lambda *args: evaluated.append(args) or real(*args))
    for _ in range(300):
        sql = "SELECT n, n FROM t WHERE " + " AND ".join(
            condition(rng) for _ in range(rng.choice([1, 2]))
        )
        rows, answer = ask(mediator, sql)
        assert (sorted(rows), decisions(answer)) == (sorted(execute(url, sql)), ["cache"]), sql
    assert 30 < len(evaluated) < 270
