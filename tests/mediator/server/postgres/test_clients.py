"""Real clients, with only the address changed."""

import asyncio
import subprocess
from pathlib import Path

import asyncpg
import pandas as pd
import psycopg
import pytest
import sqlalchemy

from tests.federations import settings_for, sqlite_site
from tests.mediator.server.postgres.conftest import SITE, program, psql, url_of
from tests.served import RADIO
from tests.service import service

JDBC = Path("/usr/share/java/postgresql.jar")


@pytest.mark.parametrize(
    ("command", "shows"),
    [
        (r"\dt", "kinds"),
        (r"\dt deep.*", "Mixed Case"),
        (r"\dv", "bright"),
        (r"\di", "star_place"),
        (r"\d star", "star_field_fkey"),
        (r"\d field", "Referenced by"),
        (r"\d+ star", "Right ascension"),
        (r"\d kinds", "timestamp(3) without time zone"),
        (r"\d bright", "real"),
        (r"\d nothing", "Did not find"),
        (
            "SELECT table_name, column_name, data_type, is_nullable, column_default, udt_name,"
            " numeric_precision, character_maximum_length FROM information_schema.columns"
            " WHERE table_schema = 'public' ORDER BY 1, ordinal_position",
            "USER-DEFINED",
        ),
    ],
)
def test_psql_describes(cold, command, shows):
    expected = psql(cold.direct, command)
    assert shows in expected
    assert psql(cold.through, command) == expected


def test_psql_queries_and_copies(pair):
    commands = [
        "SELECT id, ra, name FROM star WHERE r < 14.2 ORDER BY id LIMIT 5",
        r"\copy (SELECT * FROM star WHERE id < 50 ORDER BY id) to stdout csv header",
        r"\copy field to stdout",
        "BEGIN; SET LOCAL application_name = 'x'; SHOW application_name; COMMIT",
        "PREPARE one(int) AS SELECT name FROM star WHERE id = $1; EXECUTE one(2 + 3)",
        "SELECT ra + 'a' FROM star",
        "COMMIT",
    ]
    assert "star 5" in pair.both(lambda url: psql(url, *commands))


def test_only_offered_tables_are_shown(cold):
    commands = [r"\dt *.*", r"\dn", r"\l", "SELECT * FROM information_schema.tables"]
    for database in ("sky", "federation"):
        shown = psql(url_of(cold.service, database), *commands)
        assert "Mixed Case" in shown
        assert not any(word in shown for word in ("secret", "private", "ERROR"))
    assert "ERROR" in psql(cold.through, "SELECT * FROM private.secret")
    assert "ERROR" in psql(cold.through, "SELECT rolpassword FROM pg_authid")


def test_psycopg(pair):
    def use(url):
        found = []
        with psycopg.connect(url) as connection:
            sql = "SELECT id, r, flux, name, seen FROM star WHERE id BETWEEN %s AND %s ORDER BY id"
            # From the sixth run on, psycopg prepares it.
            for run in range(8):
                found.append(connection.execute(sql, [run, 9], binary=run % 2).fetchall())
            with connection.cursor("named", binary=True) as cursor:
                cursor.execute(sql, [1, 15000])
                found += cursor.fetchone(), cursor.fetchmany(3), cursor.scroll(10), list(cursor)
            with connection.cursor("both ways", scrollable=True, withhold=True) as cursor:
                cursor.execute(sql, [1, 30])
                connection.commit()
                found += cursor.fetchall(), cursor.scroll(4, "absolute"), cursor.fetchone()
            with connection.pipeline():
                cursors = [connection.execute(sql, [n, n + 1]) for n in range(20)]
            found += [cursor.fetchall() for cursor in cursors]
            with pytest.raises(psycopg.errors.DivisionByZero), connection.transaction():
                connection.execute("SELECT 1 / n FROM star")
            found.append(list(connection.cursor().stream(sql, [5, 6])))
        return found

    pair.both(use)


def test_an_error_in_a_pipeline_skips_the_rest(cold):
    def use(url):
        with psycopg.connect(url, autocommit=True) as connection:
            with pytest.raises(psycopg.errors.UndefinedColumn), connection.pipeline():
                connection.execute("SET application_name = 'undone'")
                connection.execute("SELECT nothing FROM star")
                connection.execute("SET work_mem = '9MB'")
            names = ("application_name", "work_mem")
            return [connection.execute(f"SHOW {name}").fetchall() for name in names]

    cold.both(use)


def test_cursors_move_as_postgresqls_do(cold):
    steps = "3;PRIOR;RELATIVE 0;LAST;NEXT;BACKWARD 2;ABSOLUTE -4;FORWARD ALL;BACKWARD ALL;PRIOR"
    steps += ";RELATIVE 2;ABSOLUTE 99;PRIOR;FIRST;ABSOLUTE 0;NEXT;FORWARD 8;NEXT;NEXT;PRIOR"
    declare = "BEGIN; DECLARE c SCROLL CURSOR FOR SELECT id FROM star WHERE id < 10 ORDER BY id"
    commands = [f"FETCH {step} FROM c" for step in steps.split(";")]
    cold.both(lambda url: psql(url, declare, *commands, "MOVE -3 IN c", "CLOSE c", "FETCH c"))


def test_asyncpg(pair):
    async def use(url):
        async with asyncpg.create_pool(url, min_size=1, max_size=1) as pool, pool.acquire() as db:
            sql = "SELECT * FROM star WHERE r < $1 AND id = ANY($2) AND name LIKE $3 ORDER BY id"
            prepared = await db.prepare(sql)
            found = [prepared.get_parameters(), prepared.get_attributes()]
            found += await prepared.fetch(14.3, [1, 2, 3, 71], "star%")
            found += await db.fetch("SELECT * FROM kinds WHERE id IN ($1, 3) ORDER BY id", 1)
            found.append(await db.fetchrow("SELECT * FROM field WHERE grade = $1", "good"))
            found.append(await db.fetchval("SELECT avg(flux) FROM star"))
            found.append(await db.fetchval("SELECT $1::int + 1", 2))
            async with db.transaction(isolation="repeatable_read", readonly=True):
                cursor = db.cursor("SELECT id, name FROM star ORDER BY id", prefetch=7000)
                found.append([tuple(row) async for row in cursor])
            with pytest.raises(asyncpg.DivisionByZeroError):
                await db.fetch("SELECT $1 / n FROM star", 1)
        return repr(found)

    pair.both(lambda url: asyncio.run(use(url)))


def engine_for(url):
    return sqlalchemy.create_engine(url.replace(":", "+psycopg:", 1), poolclass=sqlalchemy.NullPool)


@pytest.mark.filterwarnings("ignore:Did not recognize type 'point'")
def test_sqlalchemy_reflects(cold):
    def reflect(url):
        with engine_for(url).connect() as connection:
            inspector = sqlalchemy.inspect(connection)
            found = [sorted(inspector.get_table_names(schema)) for schema in (None, "deep")]
            found += inspector.get_view_names(), inspector.get_enums(), inspector.get_domains()
            found += inspector.has_table("star"), inspector.has_table("nothing")
            for what in ("columns", "pk_constraint", "foreign_keys", "indexes", "table_comment"):
                found.append(sorted(getattr(inspector, f"get_multi_{what}")().items()))
            found += inspector.get_unique_constraints("field"), inspector.get_table_options("star")
            found += inspector.get_check_constraints("field"), inspector.default_schema_name
        return list(map(repr, found))

    assert reflect(cold.through) == reflect(cold.direct)


def test_pandas_and_sqlalchemy_read(pair):
    def read(url):
        with engine_for(url).connect() as connection:
            star = sqlalchemy.Table("star", sqlalchemy.MetaData(), autoload_with=connection)
            chosen = star.select().where(star.c.r < 14.25, star.c.id.in_([1, 2, 71]))
            sql = "SELECT * FROM star WHERE ra < %(ra)s ORDER BY id"
            return [
                pd.read_sql(sql, connection, params={"ra": 9.5}),
                pd.read_sql(chosen.order_by(star.c.id).limit(2), connection),
                pd.read_sql("field", connection),
            ]

    for ours, theirs in zip(read(pair.through), read(pair.direct), strict=True):
        assert len(theirs)
        pd.testing.assert_frame_equal(ours, theirs)


def test_jdbc(cold, cached):
    if not JDBC.exists():
        pytest.skip("Debian's libpostgresql-jdbc-java is not installed")
    urls = (cold.direct, cold.through, cached.through)
    command = [program("java"), "-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC", "-cp", JDBC]
    command.append(Path(__file__).with_name("Client.java"))
    command += [f"jdbc:{url.replace('postgres@', '')}" for url in urls]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    direct, *through, _ = (part.splitlines() for part in done.stdout.split("-----\n"))
    assert "field|field|0|star_field_fkey|" in direct
    assert through == [direct, direct]


def test_parameters_are_cached_as_constants_are(cached):
    with psycopg.connect(cached.through, autocommit=True) as connection:
        sql = "SELECT id, ra FROM star WHERE r < %s AND ra > %s AND n = ANY(%s) LIMIT %s"
        connection.execute(sql, [14.5, 3.0, [1, 2], 10])
        before = cached.service.mediator.stats()
        assert connection.execute(sql, [14.7, 4.0, [1, 3], 10]).rowcount == 10
    after = cached.service.mediator.stats()
    assert after["total_bytes"] == before["total_bytes"]
    assert after["cache_bytes"] > before["cache_bytes"]


@pytest.fixture(scope="module")
def with_archive(sky_url, tmp_path_factory):
    """PostgreSQL beside a TAP site, which is a second service over a SQLite file."""
    far, near = (tmp_path_factory.mktemp(name) for name in ("far", "near"))
    script = RADIO + "INSERT INTO source VALUES (3, 0.25), (8, 1e-7);"
    with service(settings_for(far, {"radio": sqlite_site(far / "radio.db", script)})) as archive:
        settings = settings_for(near, {"sky": sky_url}, site=SITE)
        tap = settings_for(near, {"far": f"tap+{archive.url}/tap"})
        settings.sites.update(tap.sites)
        with service(settings, pg_port=0) as running:
            yield url_of(running)


def test_psql_joins_postgresql_and_tap(with_archive):
    sql = "SELECT s.name, t.flux FROM sky.star s JOIN source t ON t.id = s.id ORDER BY s.id"
    assert psql(with_archive, rf"\copy ({sql}) to stdout csv") == "star 3,0.25\nstar 8,1e-07\n"
    assert "star 8 | 1e-07" in psql(with_archive, sql)
    listed = psql(with_archive, r"\dt", r"\d source")
    assert all(word in listed for word in ("sky ", "star", "source", "double precision"))


def test_asyncpg_is_told_types_that_no_site_can_give(with_archive):
    async def use():
        db = await asyncpg.connect(with_archive)
        sql = "SELECT s.name, t.flux * 2 FROM star s JOIN source t USING (id) WHERE t.flux > $1"
        joined = await db.fetch(f"{sql} AND s.id = ANY($2)", 0.1, [3, 8])
        alone = await db.fetch("SELECT count(*) FROM source WHERE id < $1", 9)
        await db.close()
        return list(map(tuple, joined + alone))

    assert asyncio.run(use()) == [("star 3", 0.5), (2,)]
