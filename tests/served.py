"""The small federations that the service, the commands and the Python API are tested on."""

import requests

from tests.federations import settings_for, sqlite_site
from tests.servers import execute

LONG_ID = 1237648702949752841
MARKUP = "<img src=x onerror=alert(1)>[bold]a[/bold]"
BIG_ROWS = 150_000

STARS = f"""
CREATE TABLE star (id INTEGER PRIMARY KEY, ra REAL, dec REAL, name TEXT, twin INTEGER);
INSERT INTO star VALUES
    ({LONG_ID}, 10.0, -5.25, 'Vega', {LONG_ID + 2}),
    ({LONG_ID + 1}, 180.5, 30.0, '{MARKUP}', NULL),
    ({LONG_ID + 2}, 359.9, 89.0, '=1+1', {LONG_ID});
CREATE TABLE odd (id INTEGER PRIMARY KEY, value);
INSERT INTO odd VALUES (1, {LONG_ID}), (2, 1.5), (3, 'a'), (4, x'00ff'), (5, NULL);
"""
RADIO = f"""
CREATE TABLE source (id INTEGER PRIMARY KEY, flux REAL);
INSERT INTO source VALUES ({LONG_ID}, 2.5);
"""
POSTGRES = [
    f"""CREATE TABLE big AS SELECT n::bigint AS id, repeat(md5(n::text), 6) AS pad
        FROM generate_series(1, {BIG_ROWS}) AS n""",
    "ALTER TABLE big ADD PRIMARY KEY (id)",
    "CREATE TABLE one AS SELECT 1 AS id",
    """CREATE FUNCTION nap(seconds integer) RETURNS integer LANGUAGE sql
        AS 'SELECT 1 FROM pg_sleep(seconds)'""",
    "CREATE VIEW sleepy AS SELECT nap(60) AS id",
    """CREATE TABLE kinds (id int PRIMARY KEY, f4 real, f8 float8, fixed numeric(20, 10),
        loose numeric, yes boolean, day date, moment timestamp, zoned timestamptz, clock time,
        blob bytea)""",
    r"""INSERT INTO kinds VALUES
        (1, 1.1, 'NaN', 0.0000000001, 1.50, true, '2005-04-05', '2005-04-05 06:07:08.5',
            '2005-04-05 08:00+02', '23:59:59.25', '\x00ff'),
        (2, 16777216, '-Infinity', 0, -12345678901234567890.123, false, '0001-01-01',
            '1969-12-31 23:59:50', '2000-01-01 00:00+00', '00:00', ''),
        (3, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL),
        (4, 'Infinity', 1e300, 1, 'NaN', true, 'infinity', '-infinity', '20000-01-01 00:00+00',
            '24:00', '')""",
    "ANALYZE",
]
NAP = "SELECT nap(60 * id) FROM one"
FAILS_MIDWAY = "SELECT id, pad, 1 / (id - 100000) AS z FROM big ORDER BY id"

#: Statement, code, and what the message must say.
BAD_STATEMENTS = [
    ("SELECT * FROM stra", "unknown_table", "did you mean star"),
    ("SELECT nmae FROM star", "unknown_column", "did you mean name"),
    ("SELECT id FROM star, source", "ambiguous_name", "id"),
    ("SELECT ra FROM star WHERE ra <", "syntax_error", "line 1"),
    ("DELETE FROM star", "read_only", "SELECT"),
    ("SELECT * FROM nowhere.star", "unknown_site", "the sites are sky, radio"),
]

http = requests.Session()
http.trust_env = False


def small_settings(folder, **cache):
    scripts = {"sky": STARS, "radio": RADIO}
    urls = {name: sqlite_site(folder / f"{name}.db", script) for name, script in scripts.items()}
    return settings_for(folder, urls, **cache)


def small_file(folder, more=""):
    small_settings(folder)
    sites = '[sites.sky]\nurl = "sqlite:///sky.db"\n[sites.radio]\nurl = "sqlite:///radio.db"\n'
    (folder / "federation.toml").write_text(sites + more)
    return str(folder / "federation.toml")


def postgres_url(server):
    """One database for all these tests, which only read it."""
    if not hasattr(server, "served_url"):
        server.served_url = server.create_database(statements=POSTGRES)
    return server.served_url


def postgres_settings(folder, server):
    return settings_for(folder, {"pg": postgres_url(server)}, site={"functions": ("nap",)})


def postgres_file(folder, server, more=""):
    site = f'[sites.pg]\nurl = "{postgres_url(server)}"\nfunctions = ["nap"]\n'
    (folder / "federation.toml").write_text(f'{site}[cache]\npolicy = "none"\n{more}')
    return str(folder / "federation.toml")


def active_at(server, word):
    """How many statements with this word PostgreSQL is running."""
    sql = f"""SELECT count(*) FROM pg_stat_activity WHERE state = 'active'
        AND datname = current_database() AND pid <> pg_backend_pid() AND query LIKE '%{word}%'"""
    return execute(postgres_url(server), sql)[0][0]


def post_query(running, sql, headers=None, **fields):
    return http.post(f"{running.url}/query", json={"sql": sql, **fields}, headers=headers)


def bearer(token):
    return {"Authorization": f"Bearer {token}"}
