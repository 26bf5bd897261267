"""One PostgreSQL database, reached directly and through services that are cold and cached."""

import shutil
import subprocess
from dataclasses import dataclass

import pytest

from tests.federations import settings_for
from tests.service import Service, service

SKY = [
    "CREATE TYPE quality AS ENUM ('good', 'so-so', 'bad')",
    "CREATE DOMAIN degrees AS float8 CHECK (VALUE BETWEEN -90 AND 90)",
    """CREATE TABLE field (id int GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
        name varchar(12) NOT NULL UNIQUE, seeing real DEFAULT 1.5 CHECK (seeing > 0),
        grade quality, label text COLLATE "POSIX", dec degrees)""",
    """CREATE TABLE star (id bigint PRIMARY KEY, field int REFERENCES field ON DELETE CASCADE,
        ra float8, r real, n smallint, flux numeric(8, 3), name varchar(20), seen date)""",
    "CREATE INDEX star_place ON star (ra DESC, (r + 1)) WHERE n > 0",
    "COMMENT ON TABLE star IS 'Point sources'",
    "COMMENT ON COLUMN star.ra IS 'Right ascension'",
    "CREATE VIEW bright AS SELECT id, r FROM star WHERE r < 15",
    "CREATE SCHEMA deep",
    'CREATE TABLE deep."Mixed Case" ("Id" int PRIMARY KEY)',
    "CREATE SCHEMA private",
    "CREATE TABLE private.secret (id int PRIMARY KEY)",
    """INSERT INTO field (name, grade, label, dec)
        VALUES ('north', 'good', 'a', 80), ('south', 'so-so', NULL, -3.5)""",
    """INSERT INTO star SELECT n, 1 + n % 2, n * 0.017, 14 + n % 70 / 10.0, n % 5, n / 8.0,
        CASE WHEN n % 7 > 0 THEN 'star ' || n END, date '2005-01-01' + n % 400
        FROM generate_series(1, 20000) n""",
    """CREATE TABLE kinds (id int PRIMARY KEY, i2 int2, i8 int8, f4 real, f8 float8,
        fixed numeric(20, 10), loose numeric, yes boolean, day date, moment timestamp(3),
        zoned timestamptz, clock time, blob bytea, words text, short varchar(9), padded char(4),
        code uuid, doc jsonb, span interval, list int[], grid text[], address inet, place point,
        bits bit(3), stretch int4range, grade quality)""",
    r"""INSERT INTO kinds VALUES
        (1, -32768, 1237648702949752841, 1.1, 'NaN', 0.0000000001, 1.50, true, '2005-04-05',
            '2005-04-05 06:07:08.5', '2005-04-05 08:00+02', '23:59:59.25', '\x00ff',
            E'tab\t "é" \\ ,\n', '\.', 'ab', 'a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11', '{"a": [1]}',
            '1 year -2 days 03:04:05.6', '{1,NULL}', '{{"a b",""},{NULL,"NULL"}}', '10.0.0.1/8',
            '(1.5,-2)', '101', '[1,5)', 'so-so'),
        (2, 0, -1, 16777216, '-Infinity', 0, -12345678901234567890.123, false, '0044-03-15 BC',
            '1969-12-31 23:59:50', '1850-01-01 00:00+00', '00:00', '', '', 'NULL', '',
            NULL, 'null', '-00:00:01', '{}', NULL, '::1', NULL, NULL, 'empty', 'bad'),
        (4, 1, 1, 'Infinity', 1e300, 1, 'NaN', true, 'infinity', '-infinity',
            '20000-07-01 00:00:00.25+00', '24:00', '', 'x', 'x', 'x', NULL, NULL, '0', NULL, NULL,
            NULL, NULL, NULL, NULL, NULL)""",
    "INSERT INTO kinds (id) VALUES (3)",
    """CREATE FUNCTION nap(seconds integer) RETURNS integer LANGUAGE sql
        AS 'SELECT 1 FROM pg_sleep(seconds)'""",
    "ANALYZE",
]
SITE = {"functions": ("nap",), "schemas": ("public", "deep")}


@dataclass
class Pair:
    """The URLs of one database: its own, and the mediator's for it."""

    direct: str
    through: str
    service: Service

    def both(self, work):
        """What `work` gives directly, once it has given the same through the mediator, twice."""
        expected = work(self.direct)
        assert work(self.through) == expected
        assert work(self.through) == expected
        return expected


def url_of(running, database="federation"):
    place = running.postgres_url.removeprefix("postgresql://").removesuffix("federation")
    return f"postgresql://postgres@{place}{database}"


def program(name):
    return shutil.which(name) or pytest.skip(f"{name} is not installed")


def psql(url, *commands):
    arguments = [word for command in commands for word in ("-c", command)]
    done = subprocess.run(
        [program("psql"), "-X", "-w", url, *arguments], capture_output=True, timeout=60
    )
    return done.stdout.decode(errors="backslashreplace") + done.stderr.decode()


@pytest.fixture(scope="session")
def sky_url(postgres_server):
    return postgres_server.create_database(statements=SKY)


def _pair(url, folder, cached):
    settings = settings_for(folder, {"sky": url}, site=SITE, keep_answers=cached)
    with service(settings, pg_port=0) as running:
        for table in ("star", "field", "kinds") if cached else ():
            running.mediator.load(table)
        yield Pair(url, url_of(running, "sky"), running)


@pytest.fixture(scope="package")
def cold(sky_url, tmp_path_factory):
    yield from _pair(sky_url, tmp_path_factory.mktemp("cold"), False)


@pytest.fixture(scope="package")
def cached(sky_url, tmp_path_factory):
    yield from _pair(sky_url, tmp_path_factory.mktemp("cached"), True)


@pytest.fixture(params=["cold", "cached"])
def pair(request):
    return request.getfixturevalue(request.param)
