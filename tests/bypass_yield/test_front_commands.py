"""`serve`, `query`, `explain` and `cache`."""

import json
import signal
import socket
import subprocess
import sys

import pytest
from click.testing import CliRunner

from bypass_yield.cli import main
from federation.settings_file import load_settings
from tests.federations import sqlite_site
from tests.served import (
    BAD_STATEMENTS,
    FAILS_MIDWAY,
    LONG_ID,
    MARKUP,
    http,
    post_query,
    postgres_file,
    small_file,
)
from tests.service import service, service_process


def run(*arguments, **options):
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False, **options)


def refusal(*arguments, **options):
    result = run(*arguments, **options)
    assert (result.exit_code, result.stdout, result.stderr.count("\n")) == (1, "", 1)
    return result.stderr


@pytest.fixture(params=["local", "remote"])
def source(request, tmp_path):
    file = small_file(tmp_path, '[cache]\npolicy = "none"')
    if request.param == "local":
        yield ["-c", file]
    else:
        with service(load_settings(file)) as running:
            yield ["--url", running.url]


def test_the_settings_in_the_current_folder_are_the_default(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert "give either -c" in refusal("query", "SELECT 1")
    assert "cannot read federation.toml" in refusal("serve", "--port", 0)
    sqlite_site(tmp_path / "mine.db", "CREATE TABLE t(x); INSERT INTO t VALUES (7)")
    run("init", "mine.db")
    result = run("query", "--format", "csv", "SELECT x FROM t")
    assert result.stdout.split() == ["x", "7"]
    assert result.stderr.startswith("1 row (")


def test_init_warns_of_a_site_with_no_table(tmp_path):
    sqlite_site(tmp_path / "bare.db", "CREATE TABLE t(x); DROP TABLE t")
    assert "bare offers no table" in run("init", tmp_path / "bare.db", "-o", "-").stderr


def test_a_table_shows_values_as_they_are(source):
    result = run("query", *source, "SELECT twin, name FROM star ORDER BY id")
    assert result.stdout.splitlines() == [
        "               twin  name",
        f"{'-' * 19}  {'-' * len(MARKUP)}",
        f"{LONG_ID + 2}  Vega",
        f"               NULL  {MARKUP}",
        f"{LONG_ID}  =1+1",
    ]
    assert result.stderr.startswith("3 rows (sky: bypass); ")
    control = run("query", *source, "-q", "SELECT '\x1b[2J\n' AS a")
    assert (control.stdout.splitlines()[2:], control.stderr) == ([r"\x1b[2J\n"], "")
    assert run("query", *source, "SELECT id FROM star WHERE id < 0").stdout == "id\n--\n"


def test_csv_json_and_standard_input(source):
    sql = "SELECT TOP 1 [id], name FROM star -- étoile\r\nORDER BY id DESC"
    for encoding in ("utf-8", "utf-8-sig", "utf-16"):
        options = ["--format", "csv", "--dialect", "tsql"]
        result = run("query", *source, *options, "-", input=sql.encode(encoding))
        assert result.stdout == f"id,name\n{LONG_ID + 2},=1+1\n"
    assert "UTF-8" in refusal("query", *source, "-", input=sql.encode("latin-1"))
    assert run("query", *source, "--spreadsheet", sql).stdout.endswith(",'=1+1\n")
    body = json.loads(run("query", *source, "--format", "json", sql).stdout)
    assert (body["rows"], body["cost"]["bypass_bytes"] > 0) == ([[LONG_ID + 2, "=1+1"]], True)


def test_bad_statements_get_one_line(source):
    for sql, _, words in BAD_STATEMENTS:
        assert words in refusal("query", *source, sql)
    assert "did you mean star" in refusal("explain", *source, "SELECT * FROM stra")


def test_explain(source):
    sql = "SELECT name, flux FROM star s JOIN source r ON r.id = s.id"
    text = run("explain", *source, sql).stdout
    for words in ("at sky: bypass", "at radio: bypass", "the policy is none", "combined here"):
        assert words in text
    assert json.loads(run("explain", *source, "--json", sql).stdout)["columns"] == ["name", "flux"]


def test_cache(source, tmp_path):
    assert (
        "cached 3 columns of 3 rows" in run("cache", "load", *source, "star", "id,ra", "dec").stdout
    )
    assert run("cache", "evict", *source, "star", "id").stdout == "evicted 1 object\n"
    listed = run("cache", "list", *source).stdout.splitlines()[2:]
    assert [line.split()[:4] for line in listed] == [
        ["sky.star", column, "whole", "3"] for column in ("dec", "ra")
    ]
    exported = run("cache", "export", *source, tmp_path / "out.db", "--json")
    assert json.loads(exported.stdout)["tables"] == {"star": 3}
    assert "exists" in refusal("cache", "export", *source, tmp_path / "out.db")
    assert run("cache", "invalidate", *source, "sky.star").stdout == "evicted 2 objects\n"
    assert "nothing" in refusal("cache", "export", *source, tmp_path / "none.db")
    assert not (tmp_path / "none.db").exists()


def test_one_shot_queries_fill_the_cache(tmp_path):
    script = """CREATE TABLE t (id INTEGER PRIMARY KEY, x REAL);
        WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 5000)
        INSERT INTO t SELECT i, i / 2.0 FROM n"""
    file = tmp_path / "federation.toml"
    file.write_text(f'[sites.s]\nurl = "{sqlite_site(tmp_path / "s.db", script)}"')
    costs = [
        run("query", "-c", file, "--format", "csv", "SELECT x FROM t").stderr for _ in range(5)
    ]
    assert "(s: cache); 0 B bypassed, 0 B fetched" in costs[-1]


def test_bad_sources(tmp_path):
    assert "either -c" in refusal("query", "SELECT 1")
    assert "absent.toml" in refusal("query", "-c", tmp_path / "absent.toml", "SELECT 1")
    file = small_file(tmp_path, "[cache]\nsise = 1")
    assert "did you mean size" in refusal("serve", "-c", file)
    (tmp_path / "gone.toml").write_text('[sites.gone]\nurl = "sqlite:///gone.db"')
    assert "gone" in refusal("query", "-c", tmp_path / "gone.toml", "SELECT * FROM gone.t")


def test_serve_refuses_what_it_cannot_listen_on(tmp_path, monkeypatch):
    monkeypatch.delenv("BYPASS_YIELD_ADMIN_TOKEN", raising=False)
    file = small_file(tmp_path)
    assert "needs an admin token" in refusal("serve", "-c", file, "--host", "0.0.0.0")
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert "already in use" in refusal("serve", "-c", file, "--port", taken.getsockname()[1])


def test_serve_with_tokens_until_ctrl_c(tmp_path):
    file = small_file(tmp_path, '[service]\nadmin_token = "s3cret"')
    with service_process(file) as running:
        assert "<title>bypass-yield" in http.get(running.url).text
        load = ["cache", "load", "--url", running.url, "star"]
        assert "admin token" in refusal(*load)
        assert run(*load, "--token", "s3cret").exit_code == 0
        assert run(*load, env={"BYPASS_YIELD_ADMIN_TOKEN": "s3cret"}).exit_code == 0
        assert "--url" in refusal("cache", "list", "-c", file)
        id = post_query(running, "SELECT ra FROM star").headers["X-Query-Id"]
        running.process.send_signal(signal.SIGINT)
        assert running.process.wait(20) == 0
        (line,) = (line for line in running.log() if line.get("query_id") == id)
        assert line["decisions"] == ["sky:cache"]


def test_a_failure_midway_and_a_closed_pipe(tmp_path, postgres_server):
    query = ["query", "-c", postgres_file(tmp_path, postgres_server), "--format", "csv"]
    failed = run(*query, FAILS_MIDWAY)
    assert (failed.exit_code, "division by zero" in failed.stderr) == (1, True)
    command = [sys.executable, "-m", "bypass_yield", *query, "SELECT * FROM big"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        assert process.stdout.readline() == b"id,pad\n"
        process.stdout.close()
        assert (process.stderr.read(), process.wait(30)) == (b"", 0)
