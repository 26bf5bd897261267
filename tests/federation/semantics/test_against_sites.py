"""Rules that rest on a site's inner workings, held against the site over their whole range."""

import random
from contextlib import closing
from decimal import Decimal

import duckdb

from federation.semantics import semantics_of
from federation.semantics.mysql import weights
from federation.semantics.postgresql import digits
from tests.servers import connect, execute


def test_general_weights_are_mariadb_s(mariadb_server):
    codes = [
        c for first, last in weights.RANGES for c in range(first, min(last, first + 21_000) + 1)
    ]
    text = "".join(map(chr, codes))
    with closing(connect(mariadb_server.url)) as connection, connection.cursor() as cursor:
        cursor.execute("SELECT weight_string(%s COLLATE utf8mb4_general_ci)", [text])
        expected = cursor.fetchone()[0].decode("utf-16-be")
    with duckdb.connect() as connection:
        semantics_of("mysql").prepare(connection)
        assert connection.execute("SELECT general_weights(?)", [text]).fetchone()[0] == expected


def _numerics(count):
    chance = random.Random(0)
    sizes = (10 ** chance.randint(1, 30) for _ in range(count))
    return [
        f"{Decimal(f'{chance.randint(-size, size) or 1}e{chance.randint(-25, 8)}'):f}"
        for size in sizes
    ]


def test_quotients_have_postgresql_s_digits(postgres_server):
    numbers = ["0", "1", "9999", "10000", "0.0001", "1.000", *_numerics(40)]
    pairs = [(a, b) for a in numbers for b in numbers[1:]]
    rows = ", ".join(f"('{a}', '{b}')" for a, b in pairs)
    sql = f"SELECT (a::numeric / b::numeric)::text FROM (VALUES {rows}) t(a, b)"
    ours = [(digits.written(digits.divide(Decimal(a), Decimal(b))),) for a, b in pairs]
    assert ours == execute(postgres_server.url, sql)


def test_numeric_keys_sort_as_postgresql_does(postgres_server):
    numbers = ["NaN", "Infinity", "-Infinity", "0", "0.00", "-0.5", "-0.55", "1", "1.0", "10"]
    rows = ", ".join(f"('{number}')" for number in numbers + _numerics(200))
    sql = f"SELECT t, dense_rank() OVER (ORDER BY {{}}) FROM (VALUES {rows}) v(t)"
    with duckdb.connect() as connection:
        semantics_of("postgresql").prepare(connection)
        ours = connection.execute(sql.format("numeric_key(t)")).fetchall()
    assert dict(ours) == dict(execute(postgres_server.url, sql.format("t::numeric")))
