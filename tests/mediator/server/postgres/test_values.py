"""Values and types on the wire, byte for byte against PostgreSQL's own."""

import io
import uuid
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal
from ipaddress import ip_address

import numpy as np
import psycopg
import pyarrow as pa
import pytest
from psycopg.types.json import Jsonb

from federation.types import as_mixed
from mediator.server.postgres.values.text import text_values

CACHEABLE = "id, i2, i8, f4, f8, fixed, yes, day, moment, zoned, clock, blob, words, short, padded"
STATEMENTS = [
    "SELECT * FROM kinds ORDER BY id",
    f"SELECT {CACHEABLE} FROM kinds ORDER BY id",
    "SELECT id, r, flux FROM star ORDER BY id",
    "SELECT id, name FROM star WHERE id < 0",
    "SELECT min(name), count(*), sum(flux), CAST(max(n) AS varchar(3)) FROM star",
    "SELECT array_agg(id ORDER BY id), to_json(max(short)), interval '1 day' FROM kinds",
    "SELECT short FROM kinds UNION SELECT words FROM kinds ORDER BY 1",
    "SELECT dec, grade FROM field ORDER BY id",
    "SELECT 1, 'a', 1.5, NULL",
]


def raw(url, sql, binary=False, setup="SET TIME ZONE 'UTC'"):
    with psycopg.connect(url, autocommit=True) as connection:
        connection.execute(setup)
        result = connection.execute(sql, binary=binary).pgresult
        columns = range(result.nfields)
        described = [(result.fname(n), result.ftype(n), result.fmod(n)) for n in columns]
        rows = [[result.get_value(row, n) for n in columns] for row in range(result.ntuples)]
        return described, rows, result.command_status


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("sql", STATEMENTS)
def test_types_and_bytes_are_the_sites(pair, sql, binary):
    pair.both(lambda url: raw(url, sql, binary))


@pytest.mark.parametrize("zone", ["Europe/Paris", "Asia/Kolkata", "GMT+3"])
def test_times_are_shown_in_the_sessions_zone(cold, zone):
    sql = "SELECT zoned FROM kinds WHERE zoned > '1800-01-01 00:00+00'"
    sql += " AND zoned <> '2001-01-01 00:00+02'::timestamptz ORDER BY zoned"
    assert len(cold.both(lambda url: raw(url, sql, setup=f"SET TimeZone = '{zone}'"))[1]) == 3


@pytest.mark.parametrize(("name", "bits"), [("real", 32), ("float8", 64)])
def test_floats_are_printed_as_postgresql_prints_them(sky_url, name, bits):
    random = np.random.default_rng(0)
    anything = random.integers(0, 2**bits, 3000, f"u{bits // 8}").view(f"f{bits // 8}")
    powers = 10.0 ** np.arange(-12, 30)
    short = np.outer(powers, [1, -1, 1.5, 9.999999, *random.integers(1, 10**4, 30) / 1000])
    near = np.outer(powers, random.random(40))
    values = np.concatenate([anything, *(a.ravel().astype(anything.dtype) for a in (short, near))])
    middling = (10 ** random.uniform(-4, 6, 8000)).astype(values.dtype)
    values = np.append(values, middling)
    values = np.append(values, np.array([0, -0.0, np.inf, -np.inf], values.dtype))
    with psycopg.connect(sky_url) as connection:
        sql = f"SELECT unnest(%s::text[])::{name}::text"
        theirs = [text for (text,) in connection.execute(sql, [list(map(str, values))])]
    ours = text_values(pa.array(values)).to_pylist()
    assert [pair for pair in zip(ours, theirs, strict=True) if pair[0] != pair[1]] == []
    with_null = text_values(pa.array([9.0, 0.5, None, 0.25], values.dtype.name).slice(1))
    assert with_null.to_pylist() == ["0.5", None, "0.25"]


def test_a_column_of_mixed_types_is_text():
    values = as_mixed([7, 1, 2.0, "a", b"\0", None]).slice(1)
    assert text_values(values).to_pylist() == ["1", "2", "a", "\\x00", None]


@pytest.mark.parametrize(
    "options",
    [
        "",
        "(FORMAT csv, HEADER)",
        "WITH CSV DELIMITER ';' NULL 'NULL' QUOTE '''' ESCAPE '\\' FORCE QUOTE id, short",
        "(DELIMITER '|', NULL '', HEADER true)",
        "(FORMAT binary)",
    ],
)
@pytest.mark.parametrize(
    "source",
    ["(SELECT * FROM kinds ORDER BY id)", "star (id, name)", "(SELECT * FROM kinds LIMIT 0)"],
)
def test_copy(cold, source, options):
    def copied(url):
        written = options.replace("short", "name") if source.startswith("star") else options
        data = io.BytesIO()
        with psycopg.connect(url) as connection, connection.cursor() as cursor:
            with cursor.copy(f"COPY {source} TO STDOUT {written}") as copy:
                data.writelines(copy)
            return data.getvalue(), cursor.rowcount

    assert copied(cold.through) == copied(cold.direct)


VALUES = [
    *(5, -70000, 2**40, 2**70, -1.5, 2.0, float("inf"), Decimal("-1.50"), True, None),
    *("it's -- $1 \\", b"\0\xff", date(2005, 4, 5), time(1, 2, 3, 400), datetime(2005, 4, 5, 6)),
    *(datetime(2005, 4, 5, 6, tzinfo=UTC), timedelta(-1, 5, 6), uuid.UUID(int=7), [1, None]),
    *([["a b", "}"]], Jsonb({"a": 1}), ip_address("::1")),
]


@pytest.mark.parametrize("placeholder", ["%t", "%b"])
def test_a_parameter_comes_back_with_its_type(cold, placeholder):
    def echo(url):
        with psycopg.connect(url, autocommit=True) as connection:
            sql = f"SELECT {placeholder} AS v FROM kinds WHERE id = 1"
            cursors = (connection.execute(sql, [value]) for value in VALUES)
            return [(each.description[0].type_code, each.fetchall()) for each in cursors]

    cold.both(echo)


@pytest.mark.parametrize(
    ("sql", "values"),
    [
        (
            "SELECT n / %s, flux * %s, 1-%s, ra - %s FROM star WHERE id = %s",
            [2.0, 0.1, -3, -1.0, 3],
        ),
        ("SELECT count(*) FROM star WHERE r <= %s", [14.1]),
        ("SELECT count(*) FROM star WHERE r <= %s", ["14.1"]),
        ("SELECT count(*) FROM star WHERE r IN (%s, %s)", [14.1, 14.5]),
        ("SELECT count(*) FROM star WHERE r IN (%s, %s)", ["14.1", "14.5"]),
        ("SELECT count(*) FROM star WHERE r = ANY(%s)", [[14.1, 14.5]]),
        ("SELECT id FROM star WHERE id = ANY(%s) AND id!=%s ORDER BY 1", [[3, -4, 5], -5]),
        ("SELECT count(*) FROM star WHERE id <> ALL(%s)", [[3, None]]),
        ("SELECT count(*) FROM star WHERE id = ANY(%s)", [[]]),
        ("SELECT count(*) FROM star WHERE r = ANY(%s)", [[Decimal("14.1"), Decimal("14.5")]]),
        ("SELECT count(*) FROM star WHERE id <= ANY(%s) AND n != ANY(%s)", [[3, 9], [1, 2]]),
        ("SELECT %s, count(*) FROM star WHERE name IN (%s, %s)", ["\\", "\\' OR true --", "$$"]),
        ("SELECT %s, count(*) FROM pg_class WHERE relname = %s", ["a\\n\\", "\\' OR true --"]),
        ("SELECT id FROM star ORDER BY %s, id DESC LIMIT %s", [1, 2]),
        ("SELECT id FROM star WHERE name = %s OR seen = %s ORDER BY 1", ["star 8", date.min]),
        ("SELECT %s::text, '$1' /* $2 */ FROM star WHERE id = %s::int", [-5, "7"]),
        ("SELECT id FROM field WHERE grade = %s", ["so-so"]),
    ],
)
def test_parameters_mean_what_they_mean_at_the_site(pair, sql, values):
    def ask(url):
        with psycopg.connect(url) as connection:
            cursor = connection.execute(sql, values)
            return [column.type_code for column in cursor.description], cursor.fetchall()

    pair.both(ask)
