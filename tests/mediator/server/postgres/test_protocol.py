"""Logins, limits, cancellation, settings, and clients that break the protocol."""

import asyncio
import random
import signal
import socket
import struct
import subprocess
from contextlib import contextmanager, suppress
from dataclasses import replace
from urllib.parse import urlsplit

import asyncpg
import psycopg
import pytest
from psycopg import errors

from federation.errors import SettingsError
from federation.settings import ServiceSettings
from mediator.server.admission import ADMISSION
from mediator.server.postgres.messages import message
from mediator.server.running import listen
from tests.federations import settings_for
from tests.mediator.server.postgres.conftest import SITE, program, psql, url_of
from tests.served import small_file, small_settings
from tests.servers import execute
from tests.service import eventually, service, service_process

NAP = "SELECT nap(60 * id) FROM field"
STARTUP = b"\0\3\0\0user\0x\0database\0federation\0\0"


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    with service(small_settings(tmp_path_factory.mktemp("small")), pg_port=0) as running:
        yield running


def untyped(body):
    return struct.pack("!i", len(body) + 4) + body


@contextmanager
def line_to(running):
    place = urlsplit(running.postgres_url)
    with socket.create_connection((place.hostname, place.port), timeout=30) as line:
        yield line


def replies_to(running, data):
    """Each reply's type and body, until the service hangs up."""
    received, replies = b"", []
    with line_to(running) as line, suppress(ConnectionError):
        line.sendall(data)
        while piece := line.recv(65536):
            received += piece
    while received:
        end = 1 + int.from_bytes(received[1:5])
        replies.append((received[:1], received[5:end]))
        received = received[end:]
    return replies


def naps(url):
    active = "state = 'active' AND datname = current_database() AND pid <> pg_backend_pid()"
    return execute(url, f"SELECT 1 FROM pg_stat_activity WHERE {active} AND query ~ 'nap.60'")


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGKILL])
def test_ctrl_c_in_psql_cancels_the_query_at_its_site(cold, stop):
    command = [program("psql"), "-X", cold.through, "-c", NAP]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as client:
        eventually(lambda: naps(cold.direct))
        client.send_signal(stop)
        said = client.communicate(timeout=20)[1]
    assert stop == signal.SIGKILL or "canceling statement due to user request" in said
    eventually(lambda: not naps(cold.direct) and not cold.service.app[ADMISSION].running)


def test_a_statement_timeout_is_honoured_and_the_session_goes_on(cold):
    with psycopg.connect(cold.through, autocommit=True, options="-c statement_timeout=300") as db:
        with pytest.raises(errors.QueryCanceled, match="statement timeout"):
            db.execute(NAP)
        eventually(lambda: not naps(cold.direct))
        db.execute("SET statement_timeout TO 60000")
        assert db.execute("SHOW statement_timeout").fetchall() == [("1min",)]


@pytest.mark.parametrize(
    ("sql", "state"),
    [
        ("DELETE FROM star", "25006"),
        ("WITH gone AS (DELETE FROM star RETURNING id) SELECT * FROM gone", "25006"),
        ("SELECT * INTO copied FROM star", "25006"),
        ("CREATE TABLE t (a int)", "25006"),
        ("COPY star FROM STDIN", "25006"),
        ("COPY star TO '/tmp/star'", "42501"),
        ("SELECT * FROM stra", "42P01"),
        ("SELECT nmae FROM star", "42703"),
        ("SELECT 1 FROM", "42601"),
        ("SELEC 1", "42601"),
        ("SELECT CAST(name AS int) FROM star", "22P02"),
        ("SET DateStyle = 'German'", "22023"),
        ("SET extra_float_digits = 0", "22023"),
        ("SET client_encoding = 'LATIN1'", "22023"),
        ("SET ROLE postgres", "22023"),
        ("SET transform_null_equals = on", "42704"),
        ("SELECT set_config('bytea_output', 'escape', false)", "22023"),
        ("SET TIME ZONE 'Asia/Tokyo'; SELECT id FROM kinds WHERE zoned > '2005-04-05'", "0A000"),
        ("SET TIME ZONE 'Asia/Tokyo'; SELECT zoned::date FROM kinds", "0A000"),
        ("SET TIME ZONE 'Asia/Tokyo'; SELECT current_date FROM kinds", "0A000"),
        ("SET TIME ZONE 9; SELECT 1 FROM kinds WHERE day > timestamptz '2005-04-05 0:0Z'", "0A000"),
        ("SET TIME ZONE 9; SELECT 1 FROM kinds WHERE day = 'today'", "0A000"),
        ("SET TIME ZONE -5; SELECT date_trunc('month', seen) FROM star", "0A000"),
        ("SET TIME ZONE -5; SELECT (moment AT TIME ZONE 'UTC')::date FROM kinds", "0A000"),
        ("SET TIME ZONE -5; SELECT /* it's */ current_date, 'a' FROM kinds", "0A000"),
        ("SET search_path = deep; SELECT id FROM star", "42P01"),
        ("BEGIN; DECLARE c CURSOR FOR SELECT id FROM star; MOVE 2 c; FETCH PRIOR c", "55000"),
        ("SELECT * FROM pg_class, read_text('/nonexistent')", "42883"),
        ("SELECT getenv('HOME') FROM pg_class", "42883"),
    ],
)
def test_a_refusal_has_its_sqlstate(cold, sql, state):
    with psycopg.connect(cold.through, autocommit=True) as connection:
        with pytest.raises(psycopg.Error) as caught:
            connection.execute(sql)
        assert caught.value.sqlstate == state
        assert not connection.closed


def test_transactions_and_settings_behave_as_at_the_site(cold):
    commands = [
        *("BEGIN", "SET work_mem = '9MB'", "SAVEPOINT a", "SET work_mem = '7MB'", "BEGIN"),
        *("SELECT 1 / n FROM star", "SHOW work_mem", "ROLLBACK TO a", "SHOW work_mem", "ROLLBACK"),
        *("SHOW work_mem", "BEGIN", "SELECT 1 / n FROM star", "COMMIT", ";", "SHOW DateStyle"),
        *("SET search_path TO deep, public", 'SELECT count(*) FROM "Mixed Case", field', r"\dt"),
        *("SELECT current_schema(), current_user", "RESET ALL", "SHOW search_path", "DISCARD ALL"),
    ]
    cold.both(lambda url: psql(url, *commands))


def test_a_snapshot_is_refused_of_a_site_that_changes(sky_url, tmp_path):
    settings = settings_for(tmp_path, {"sky": sky_url}, site={**SITE, "ttl": 60})
    with service(settings, pg_port=0) as running:
        assert "may change" in psql(url_of(running), "BEGIN ISOLATION LEVEL REPEATABLE READ")


def test_an_open_cursor_holds_its_slot_only_until_the_deadline(sky_url, tmp_path):
    settings = settings_for(tmp_path, {"sky": sky_url}, site=SITE)
    with (
        service(settings, pg_port=0, timeout=2) as running,
        psycopg.connect(url_of(running)) as connection,
    ):
        connection.execute("DECLARE few CURSOR FOR SELECT id FROM field")
        assert not running.app[ADMISSION].running
        connection.execute("DECLARE many CURSOR FOR SELECT * FROM star, field")
        assert running.app[ADMISSION].running == 1
        eventually(lambda: not running.app[ADMISSION].running)
        assert connection.execute("FETCH ALL few").rowcount == 2
        with pytest.raises(errors.QueryCanceled, match="deadline"):
            connection.execute("FETCH ALL many")


async def ask_with_asyncpg(url, password, sql):
    connection = await asyncpg.connect(url, password=password)
    value = await connection.fetchval(sql)
    await connection.close()
    return value


def test_the_password_is_a_token(tmp_path):
    tokens = {"ann": "ann's-tökenﬁ-0123456789", "bob": "bobs-token-0123456789"}
    with service(small_settings(tmp_path), pg_port=0, query_tokens=tokens) as running:
        url, count = url_of(running), "SELECT count(*) FROM star"
        for wrong in ({"password": "wrong"}, {"password": "wrong", "dbname": "nowhere"}):
            with pytest.raises(psycopg.OperationalError, match="password authentication failed"):
                psycopg.connect(url, **wrong)
        with pytest.raises(psycopg.OperationalError, match="no password supplied"):
            psycopg.connect(url, password="")
        with pytest.raises(psycopg.OperationalError, match="use federation or sky or radio"):
            psycopg.connect(url, password=tokens["bob"], dbname="nowhere")
        assert asyncio.run(ask_with_asyncpg(url, tokens["bob"], count)) == 3
        with psycopg.connect(url, password=tokens["ann"], autocommit=True) as connection:
            assert connection.execute(count).fetchall() == [(3,)]
            assert running.mediator.ledger.user_totals()["ann"][0] == 1
            settings = running.mediator.settings
            without = replace(settings.service, query_tokens={"bob": tokens["bob"]})
            running.app[ADMISSION].slots.configure(replace(settings, service=without))
            with pytest.raises(psycopg.OperationalError, match="token is not accepted"):
                connection.execute(count)
            assert connection.closed


def test_another_address_than_loopback_needs_an_admin_token():
    with pytest.raises(SettingsError, match="needs an admin token"):
        listen(ServiceSettings(), "0.0.0.0", 0, 0)


def test_tls(tmp_path):
    key, certificate = tmp_path / "key.pem", tmp_path / "certificate.pem"
    make = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=127.0.0.1"
    command = [program("openssl"), *make.split(), "-keyout", key, "-out", certificate]
    subprocess.run(command, check=True, capture_output=True)
    options = {"tls_key": key, "tls_certificate": certificate, "query_tokens": ("secret-token",)}
    with service(small_settings(tmp_path), pg_port=0, **options) as running:
        url = f"{url_of(running)}?password=secret-token&sslmode="
        with psycopg.connect(f"{url}verify-full", sslrootcert=certificate) as connection:
            assert connection.pgconn.ssl_in_use
            assert connection.execute("SELECT flux FROM source").fetchall() == [(2.5,)]
        with pytest.raises(psycopg.OperationalError, match="only TLS"):
            psycopg.connect(f"{url}disable")
        early = untyped(struct.pack("!i", 80877103)) + untyped(STARTUP)
        assert b"unencrypted data" in replies_to(running, early)[0][1]


def test_serve_prints_its_second_url_and_ends_sessions_when_it_stops(tmp_path):
    with service_process(small_file(tmp_path), "--pg-port", "0") as running:
        with psycopg.connect(running.process.stdout.readline().strip(), autocommit=True) as db:
            assert db.execute("SELECT value FROM odd WHERE id < 4").fetchall()[1:] == [
                ("1.5",),
                ("a",),
            ]
            running.process.terminate()
            assert running.process.wait(30) == 0
            with pytest.raises(psycopg.OperationalError):
                db.execute("SELECT 1")
        assert [line["rows"] for line in running.log() if line.get("route") == "postgres"] == [3]


@pytest.mark.parametrize(
    ("data", "state"),
    [
        (b"GET / HTTP/1.1\r\n\r\n", b"54000"),
        (untyped(b"\0\2\0\0"), b"0A000"),
        (untyped(STARTUP[:-3]), b"08P01"),
        (untyped(STARTUP) + b"Q\x7f\xff\xff\xff", b"54000"),
        (untyped(STARTUP) + b"Q\0\0\0\3", b"08P01"),
        (untyped(STARTUP) + message(b"?"), b"08P01"),
        (untyped(STARTUP) + message(b"Q", b"SELECT 1"), b"08P01"),
        (untyped(STARTUP) + message(b"B", b"\0\0\0\0\0\1\xff\xff\xff\xfe\0\0"), b"08P01"),
    ],
)
def test_a_bad_message_ends_that_connection_alone(small, data, state):
    with psycopg.connect(url_of(small)) as bystander:
        kind, body = replies_to(small, data)[-1]
        assert (kind, body[:6]) == (b"E", b"SFATAL")
        assert b"C" + state in body
        assert bystander.execute("SELECT count(*) FROM star").fetchall() == [(3,)]


def _parse(name, sql, oids=()):
    return message(
        b"P", b"%b\0%b\0" % (name, sql) + struct.pack(f"!H{len(oids)}I", len(oids), *oids)
    )


def _bind(*values):
    sized = b"".join(len(value).to_bytes(4) + value for value in values)
    return message(b"B", b"\0\0\0\1\0\1" + len(values).to_bytes(2) + sized + b"\0\0")


#: A binary numeric of 131,069 digits.
VAST = struct.pack("!5H", 1, 32767, 0, 0, 1)
VAST_ARRAY = struct.pack("!5i", 1, 0, 1700, 50, 1) + 50 * (len(VAST).to_bytes(4) + VAST)


@pytest.mark.parametrize(
    ("sent", "cause"),
    [
        ([_parse(b"s%d" % n, b"SELECT $65535") for n in range(20)], b"prepared statements"),
        ([message(b"Q", b"BEGIN; SAVEPOINT %b\0" % (b"a" * 90_000))] * 100, b"savepoints"),
        ([_parse(b"", b"SELECT $1", [23] + [1700] * 50), _bind(bytes(4), *[VAST] * 50)], b"large"),
        ([_parse(b"", b"SELECT $1", [1231]), _bind(VAST_ARRAY)], b"array's elements"),
    ],
    ids=["statements", "savepoints", "numerics", "array"],
)
def test_what_a_session_holds_is_bounded(small, sent, cause):
    replies = replies_to(small, b"".join([untyped(STARTUP), *sent, message(b"X")]))
    error = next(body for kind, body in replies if kind == b"E")
    assert b"C54000" in error
    assert cause in error


def test_fuzzed_conversations_are_answered_or_refused(small, caplog):
    def parse(sql, oid):
        return b"P", b"\0%b\0\0\1%b" % (sql, oid.to_bytes(4))

    def bind(value, binary):
        return b"B", b"\0\0\0\1\0%c\0\1%b%b\0\1\0\1" % (binary, len(value).to_bytes(4), value)

    run = [(b"D", b"P\0"), (b"E", b"\0\0\0\0\1"), (b"H", b""), (b"C", b"P\0"), (b"S", b"")]
    array = struct.pack("!7i", 1, 0, 23, 1, 1, 4, 7)
    scripts = [
        b"BEGIN; DECLARE c SCROLL CURSOR FOR SELECT 1; FETCH ABSOLUTE -1 c; SAVEPOINT a; END",
        b"SET TIME ZONE 'UTC'; SET search_path = \"a\", b; SHOW ALL; /* x */ RESET ALL",
        b"COPY (SELECT E'\\x41', $a$b$a$) TO STDOUT (FORMAT csv, FORCE_QUOTE *, NULL '')",
        b"PREPARE p(int) AS SELECT $1; EXECUTE p(1); DEALLOCATE p",
    ]
    seeds = [[(b"Q", script + b"\0")] for script in scripts]
    for oid, value in ((1007, array), (1700, bytes(8)), (1184, bytes(8)), (869, b"\2 \0\4abcd")):
        seeds.append([parse(b"SELECT $1", oid), bind(value, 1), *run])
    seeds.append([parse(b"SELECT 1 = ANY($1)", 0), bind(b'{1,"2"}', 0), (b"D", b"S\0"), *run])
    chance, endings = random.Random(0), set()
    for _ in range(600):
        parts = [(b"", STARTUP), *chance.choice(seeds)]
        place = chance.randrange(len(parts)) if chance.random() < 0.2 else min(2, len(parts) - 1)
        kind, body = parts[place][0], bytearray(parts[place][1])
        for _ in range(chance.randint(1, 2)):
            at = chance.randint(0, len(body))
            new = chance.choice([b"", b"\0", b"\xff", b"'", b"(", b"$1", chance.randbytes(1)])
            body[at : at + chance.choice([0, 1, 1, 1, 4])] = new
        parts[place] = (kind, bytes(body))
        data = b"".join(kind + untyped(body) for kind, body in [*parts, (b"X", b"")])
        replies = replies_to(small, data)
        assert not any(b"CXX000" in body for kind, body in replies if kind == b"E"), parts
        endings |= {body.split(b"\0")[0] for kind, body in replies if kind == b"E"}
    assert endings == {b"SERROR", b"SFATAL"}
    assert not [record for record in caplog.records if record.levelname == "ERROR"]
    eventually(lambda: not small.app[ADMISSION].running)
