"""The logs of a real PostgreSQL and of a web server, read and simulated."""

import json
from datetime import UTC, datetime
from types import SimpleNamespace
from urllib.parse import quote_plus

import psycopg
import pytest
from click.testing import CliRunner

from bypass_yield.cli import main
from tests.servers import connect, execute, start_postgres
from tests.service import eventually
from traces.logs import read_log

FORMS = ("stderr", "csvlog", "jsonlog")
RANGE = "SELECT id, ra FROM star WHERE mag < %s"
QUERIES = [
    'SELECT id AS "a,b",\n\tra\n\nFROM star WHERE id < 10',
    "SELECT id FROM star WHERE name = 'it''s\n$2' AND name <> '$1' AND 1-(-1.5) > ra",
    "SELECT id FROM star WHERE name = '12'",
    "SELECT ra FROM star WHERE id  IN ('1', '2')",
    "SELECT mag FROM star WHERE id < 5",
    "SELECT ra FROM star WHERE mag < (1 + 2) AND name = 'a,b'",
    "SELECT id FROM star WHERE name = ';'",
    *(f"SELECT id, ra FROM star WHERE mag < {limit}.5" for limit in range(20, 40)),
]


@pytest.fixture(scope="module")
def logged(tmp_path_factory):
    folder = tmp_path_factory.mktemp("logs")
    options = {"logging_collector": "on", "log_line_prefix": "%m [%p] %q%u@%d %r "}
    with start_postgres(log_destination=",".join(FORMS), **options) as server:
        rows = "SELECT n id, n * 0.1::float8 ra, (n % 100)::float8 mag, 's' || n AS name"
        star = f"CREATE TABLE star AS {rows} FROM generate_series(1, 2000) n"
        url = server.create_database(statements=[star, "ALTER TABLE star ADD PRIMARY KEY (id)"])
        execute(url, "ANALYZE")
        with connect(url) as client:
            client.execute("SET log_statement = 'all'")
            client.execute(QUERIES[0])
            text = "SELECT id FROM star WHERE name = %s AND name <> '$1' AND 1-%s > ra"
            client.execute(text, ["it's\n$2", -1.5])
            with pytest.raises(psycopg.errors.DivisionByZero):
                client.execute("SELECT id/0 FROM star")
            client.execute("SET log_statement = 'none'; SET log_min_duration_statement = 0")
            client.execute("SHOW TimeZone")
            client.execute("SELECT relname FROM pg_catalog.pg_class LIMIT 1")
            client.execute("SELECT id FROM star WHERE name = %s", ["12"])
            client.execute("SELECT ra FROM star WHERE id = ANY(%s)", [[1, 2]])
            with client.cursor().copy(f"COPY ({QUERIES[4]}) TO STDOUT") as copy:
                list(copy)
            client.execute("PREPARE p AS SELECT ra FROM star WHERE mag < $1 AND name = $2")
            client.execute("EXECUTE p(1 + 2, 'a,b')")
            client.execute(f"SET log_error_verbosity = verbose; {QUERIES[6]};")
            for limit in range(20, 40):
                with client.transaction():
                    client.execute(RANGE, [limit + 0.5])
            client.execute("SHOW port")
        for form in FORMS:
            read = f"SELECT pg_read_file(pg_current_logfile('{form}'))"
            eventually(lambda read=read: "SHOW port" in execute(server.url, read)[0][0])
            (folder / form).write_text(execute(server.url, read)[0][0])
        (folder / "federation.toml").write_text(f'[sites.sky]\nurl = "{url}"\n')
        yield SimpleNamespace(folder=folder, config=folder / "federation.toml")


def run(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_queries_with_their_values(logged, form):
    log = read_log(logged.folder / form)
    assert [record.statement for record in log.records] == QUERIES
    assert {(r.dialect, r.client) for r in log.records} == {("postgresql", "127.0.0.1")}
    assert all(record.time for record in log.records)
    assert [(skip.statement, skip.reason) for skip in log.skipped] == [
        ("SELECT id/0 FROM star", "it failed at the site: division by zero")
    ]


@pytest.mark.parametrize("form", FORMS)
def test_one_command_gives_a_report(logged, form, tmp_path):
    page = tmp_path / "report.html"
    done = run("simulate", logged.folder / form, "-c", logged.config, "--json", "--html", page)
    assert done.exit_code == 0, done.output
    figures = json.loads(done.stdout)
    assert (figures["queries"], figures["skipped"]) == (len(QUERIES), 1)
    # The ranges return 20 rows for each magnitude, of 12 bytes each.
    assert figures["sequence_bytes"] == pytest.approx(sum(range(21, 41)) * 20 * 12, rel=0.2)
    assert "are estimated from the sites" in page.read_text()
    assert "No advice" not in page.read_text()


def test_replay_takes_such_a_log(logged):
    done = run("replay", logged.folder / "stderr", "-c", logged.config, "--limit", 8, "--json")
    assert json.loads(done.stdout)["queries"] == 8


def test_a_log_that_was_mostly_skipped_gives_no_advice(logged, tmp_path):
    rows = ["SELECT ra FROM star WHERE id = $1,50,50"] * 2 + ["SELECT ra FROM star,4,8000"]
    (log := tmp_path / "pg_stat_statements.csv").write_text("\n".join(["query,calls,rows", *rows]))
    said = " ".join(run("simulate", log, "-c", logged.config).stdout.split())
    assert "No advice: 2 of the log's 3 records" in said
    assert "keeps $1 in place of a value" in said
    assert "Do not cache" not in said
    assert [record.rows for record in read_log(log).records] == [2000]


@pytest.mark.parametrize(
    ("prefix", "client"),
    [
        ("", None),
        ("2024-03-15 10:00:43.000 CET [{}] ", None),
        ("2024-03-15 09:00:43 UTC [{}]: [3-1] user=ada,db=sky,app=psql,client=::1 ", "::1"),
        ("2024-03-15 09:00:43 UTC:192.0.2.7(5511):ada@sky:[{}]:", "192.0.2.7"),
        ("2024-03-15 12:00:43.000 +03 {} ada@sky ", "ada"),
        ("1710493243.000 65f40e3b.{} ", None),
    ],
)
def test_any_line_prefix(tmp_path, prefix, client):
    lines = [
        (11, "LOG:  statement: SELECT 1/0"),
        (12, "LOG:  execute S_1: SELECT $1 + 1"),
        (12, "DETAIL:  Parameters: $1 = '2'"),
        (11, "ERROR:  division by zero"),
        (11, "STATEMENT:  SELECT 1/0"),
    ]
    # With no prefix, sessions cannot be told apart.
    lines = lines if prefix else [lines[at] for at in (0, 3, 4, 1, 2)]
    (tmp_path / "log").write_text("".join(f"{prefix.format(pid)}{text}\n" for pid, text in lines))
    log = read_log(tmp_path / "log")
    time = datetime(2024, 3, 15, 9, 0, 43, tzinfo=UTC) if prefix else None
    assert [(r.statement, r.client, r.time) for r in log.records] == [
        ("SELECT 2 + 1", client, time)
    ]
    assert [skip.line for skip in log.skipped] == [1]


def test_no_break_spaces_lose_no_statement(tmp_path):
    entry = "LOG:  duration: 0.2 ms  execute s: SELECT a FROM t WHERE a > $1\n"
    entry += "DETAIL:  parameters: $1 = '5'\n"
    (tmp_path / "log").write_text(entry + entry.replace(" ", "\xa0") + "LOG: statement: SELECT 1")
    log = read_log(tmp_path / "log")
    found = [" ".join(record.statement.split()) for record in log.records]
    assert found == ["SELECT a FROM t WHERE a > 5"] * 2
    assert "line 5" in log.notes[0]


def test_a_web_servers_log(tmp_path):
    def line(request, status=200, size=512, rest=' "-" "TOPCAT"'):
        return (
            f'192.0.2.9 - - [02/Feb/2025:10:30:00 +0100] "{request} HTTP/1.1" {status} {size}{rest}'
        )

    adql = "SELECT ra FROM t WHERE name = 'α & β'"
    form = f"LANG=ADQL&query={quote_plus(adql)}"
    lines = [
        line(f"GET /tap/sync?{form}"),
        line(f"GET /tap/sync?{form}&MAXREC=5", rest=""),
        line("POST /tap/async", 303, 0, f' "-" "pyVO" "{form}"'),
        line("GET /dr7/x_sql.aspx?cmd=select+1&format=csv", size=9),
        line("GET /tap/tables"),
        line("GET /tap/async/17/phase"),
        line("GET /tap/sync?QUERY=SELECT+*+FROM+TAP_SCHEMA.tables"),
        line("POST /tap/sync"),
        line(f"GET /tap/sync?{form}", 400),
        "192.0.2.9 - - [02/Feb",
    ]
    (tmp_path / "access.log").write_text("\n".join(lines))
    log = read_log(tmp_path / "access.log")
    assert [(r.statement, r.bytes, r.dialect) for r in log.records] == [
        (adql, 512, "adql"),
        (adql.replace("SELECT", "SELECT TOP 5"), 512, "adql"),
        (adql, None, "adql"),
        ("select 1", 9, "tsql"),
    ]
    moment = datetime(2025, 2, 2, 9, 30, tzinfo=UTC)
    assert {(r.client, r.time) for r in log.records} == {("192.0.2.9", moment)}
    assert [skip.line for skip in log.skipped] == [8, 9, 10]
    assert "body of a POST" in log.skipped[0].reason
    assert "left out 3 requests" in log.notes[0]
