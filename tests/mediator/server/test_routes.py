import gzip
import io
import json
import sqlite3
from contextlib import closing

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from prometheus_client.parser import text_string_to_metric_families

from mediator.formats.binary import SUMMARY_KEY
from tests.federations import rows_of
from tests.served import (
    BAD_STATEMENTS,
    LONG_ID,
    http,
    post_query,
    postgres_settings,
    small_settings,
)
from tests.servers import execute
from tests.service import service


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    with service(small_settings(tmp_path_factory.mktemp("small")), max_statement=20_000) as running:
        yield running


def error_of(response, status):
    assert (response.status_code, list(response.json())) == (status, ["error"])
    assert set(response.json()["error"]) == {"code", "message"}
    return response.json()["error"]


def test_a_join_across_sites_has_rows_decisions_and_cost(small):
    reply = post_query(small, "SELECT s.id, r.id, flux FROM star s JOIN source r ON r.id = s.id")
    body = reply.json()
    assert [(c["name"], c["type"]) for c in body["columns"]] == [
        ("id", "integer"),
        ("id", "integer"),
        ("flux", "float"),
    ]
    assert body["rows"] == [[LONG_ID, LONG_ID, 2.5]]
    assert {(s["site"], s["decision"]) for s in body["subqueries"]} == {
        ("sky", "bypass"),
        ("radio", "bypass"),
    }
    assert body["cost"]["bypass_bytes"] > 0 == body["cost"]["cache_bytes"]


def test_mixed_values_keep_their_types(small):
    body = post_query(small, "SELECT value FROM odd ORDER BY id").json()
    assert body["columns"] == [{"name": "value", "type": "mixed"}]
    assert body["rows"] == [[LONG_ID], [1.5], ["a"], ["AP8="], [None]]


def test_postgresql_values_in_json(tmp_path, postgres_server):
    with service(postgres_settings(tmp_path, postgres_server)) as running:
        rows = post_query(running, "SELECT * FROM kinds ORDER BY id").json()["rows"]
    assert list(zip(*rows, strict=True))[1:] == [
        (1.1, 16777216.0, None, "Infinity"),
        ("NaN", "-Infinity", None, 1e300),
        ("0.0000000001", "0.0000000000", None, "1.0000000000"),
        ("1.50", "-12345678901234567890.123", None, "NaN"),
        (True, False, None, True),
        ("2005-04-05", "0001-01-01", None, "infinity"),
        ("2005-04-05T06:07:08.500000", "1969-12-31T23:59:50", None, "-infinity"),
        (
            "2005-04-05T06:00:00+00:00",
            "2000-01-01T00:00:00+00:00",
            None,
            "20000-01-01T00:00:00+00:00",
        ),
        ("23:59:59.250000", "00:00:00", None, "24:00:00"),
        ("AP8=", "", None, ""),
    ]


@pytest.mark.parametrize("where", ["id = 1", "id < 0"])
def test_every_format_holds_the_same_rows(small, where):
    sql, rows = f"SELECT id, id, value FROM odd WHERE {where}", [(1, 1, LONG_ID)] * ("=" in where)
    assert post_query(small, sql).json()["rows"] == [list(row) for row in rows]
    lines = post_query(small, sql, format="CSV").text.splitlines()
    assert lines == ["id,id,value", *(",".join(map(str, row)) for row in rows)]
    arrow = pa.ipc.open_stream(post_query(small, sql, format="arrow").content).read_all()
    assert (arrow.column_names, rows_of(arrow)) == (["id", "id", "value"], rows)
    parquet = pq.ParquetFile(io.BytesIO(post_query(small, sql, format="parquet").content))
    assert (parquet.schema.names, rows_of(parquet.read())) == (["id", "id_2", "value"], rows)
    assert json.loads(parquet.metadata.metadata[SUMMARY_KEY])["subqueries"][0]["site"] == "sky"


def test_max_rows(small):
    assert len(post_query(small, "SELECT id FROM star", max_rows=2).json()["rows"]) == 2


@pytest.mark.parametrize("route", ["query", "explain"])
@pytest.mark.parametrize(("sql", "code", "words"), BAD_STATEMENTS)
def test_a_bad_statement_is_named_and_the_service_lives_on(small, route, sql, code, words):
    error = error_of(http.post(f"{small.url}/{route}", json={"sql": sql}), 400)
    assert (error["code"], words in error["message"]) == (code, True), error
    assert post_query(small, "SELECT count(*) FROM star").json()["rows"] == [[3]]


@pytest.mark.parametrize(
    ("route", "body", "words"),
    [
        ("query", b"", "not JSON"),
        ("query", b"SELECT 1", "not JSON"),
        ("query", b"\xff\xfe\xfd", "not JSON"),
        ("query", b"[" * 50_000, "not JSON"),
        ("query", b"[]", "JSON object"),
        ("query", b"{}", "no sql"),
        ("query", b'{"sql": 1}', "must be text"),
        ("query", b'{"sql": ""}', "empty"),
        ("query", b'{"sql": "SELECT \'\\ud800\'"}', "Unicode"),
        ("query", b'{"sql": "SELECT 1", "fromat": "csv"}', "did you mean format"),
        ("query", b'{"sql": "SELECT 1", "format": "xls"}', "json, csv, arrow, parquet"),
        ("query", b'{"sql": "SELECT 1", "dialect": "oracle"}', "adql"),
        ("query", b'{"sql": "SELECT 1", "max_rows": true}', "whole number"),
        ("query", b'{"sql": "SELECT 1", "max_rows": -1}', "from 0"),
        ("query", b'{"sql": "SELECT 1", "spreadsheet": true}', "csv only"),
        ("cache/load", b"{}", "no table"),
        ("cache/load", b'{"table": ""}', "unknown table"),
        ("cache/load", b'{"table": "star", "columns": "ra"}', "list of texts"),
        ("cache/load", b'{"table": "star", "columns": [1]}', "list of texts"),
        ("cache/load", b'{"table": "star", "columns": []}', "at least one"),
        ("cache/evict", b'{"table": "star", "columns": ["rra"]}', "did you mean ra"),
        ("cache/invalidate", b"{}", "one site or one table"),
        ("cache/invalidate", b'{"site": "star"}', "the sites are sky, radio"),
    ],
    ids=lambda value: str(value)[:40],
)
def test_a_bad_body_is_named(small, route, body, words):
    assert words in error_of(http.post(f"{small.url}/{route}", data=body), 400)["message"]


def test_a_body_that_does_not_unpack(small):
    headers = {"Content-Encoding": "gzip"}
    packed = gzip.compress(b'{"sql": "SELECT 1"}')
    assert http.post(f"{small.url}/query", data=packed, headers=headers).json()["rows"] == [[1]]
    broken = http.post(f"{small.url}/query", data=b"not gzip", headers=headers)
    assert error_of(broken, 400)["code"] == "bad_input"


def test_unknown_routes_and_methods(small):
    assert "did you mean /stats" in error_of(http.get(f"{small.url}/stat"), 404)["message"]
    assert error_of(http.get(f"{small.url}/console/__init__.py"), 404)["code"] == "not_found"
    wrong = http.get(f"{small.url}/query")
    assert (error_of(wrong, 405)["code"], wrong.headers["Allow"]) == ("bad_method", "POST")


def test_sizes_are_limited(small):
    assert post_query(small, "SELECT 1".ljust(20_000)).json()["rows"] == [[1]]
    assert "max_statement" in error_of(post_query(small, "SELECT 1".ljust(20_001)), 413)["message"]
    for body in (b" " * 130_000, iter([b" " * 130_000])):
        assert error_of(http.post(f"{small.url}/query", data=body), 413)["code"] == "too_large"
    assert http.get(f"{small.url}/health", params={"cmd": "(" * 20_000}).ok
    assert error_of(http.get(f"{small.url}/health?{'x' * 70_000}"), 413)["code"] == "too_large"


def test_an_unforeseen_failure_tells_only_the_log(small, monkeypatch, caplog):
    monkeypatch.setattr(small.mediator, "stats", lambda: {}["a secret"])
    reply = http.get(f"{small.url}/stats")
    message = error_of(reply, 500)["message"]
    assert reply.headers["X-Query-Id"] in message
    assert "a secret" not in message
    assert "a secret" in caplog.text


def test_a_missing_site_fails_only_its_queries(tmp_path):
    settings = small_settings(tmp_path)
    (tmp_path / "radio.db").unlink()
    with service(settings) as running:
        assert (
            "radio" in error_of(post_query(running, "SELECT * FROM radio.source"), 502)["message"]
        )
        assert post_query(running, "SELECT count(*) FROM star").json()["rows"] == [[3]]


def test_the_cache_by_hand_and_the_figures(tmp_path):
    def ask():
        body = post_query(running, "SELECT sum(dec) FROM star").json()
        return body["rows"][0][0], body["subqueries"][0]["decision"]

    def post(route, **body):
        return http.post(f"{running.url}/{route}", json=body).json()

    def get(route):
        return http.get(f"{running.url}/{route}")

    with service(small_settings(tmp_path)) as running:
        assert ask() == (113.75, "bypass")
        assert post("cache/load", table="sky.star", columns=["RA", "dec"])["rows"] == 3
        assert post("explain", sql="SELECT ra FROM star")["subqueries"][0]["decision"] == "cache"
        assert ask() == (113.75, "cache")
        assert [each["column"] for each in get("cache").json()["objects"]] == ["dec", "ra"]

        stats, last = get("stats").json(), get("history").json()["history"][-1]
        assert (stats["queries"], stats["sites"]["sky"]["cache_bytes"]) == (2, 8)
        assert all(last[key] == stats[key] for key in last if key != "time")
        samples = {
            (sample.name, *sample.labels.values()): sample.value
            for family in text_string_to_metric_families(get("metrics").text)
            for sample in family.samples
        }
        assert samples["bypass_yield_fetch_bytes_total", "sky"] == stats["fetch_bytes"] > 0
        assert samples["bypass_yield_requests_total", "/query", "200"] == 2

        (tmp_path / "export.db").write_bytes(get("cache/export").content)
        with closing(sqlite3.connect(tmp_path / "export.db")) as db:
            assert db.execute("SELECT count(ra), sum(dec) FROM star").fetchall() == [(3, 113.75)]

        assert post("cache/evict", table="star", columns=["ra"]) == {"evicted": ["sky.star.ra"]}
        execute(f"sqlite:///{tmp_path}/sky.db", "UPDATE star SET dec = 1")
        assert post("cache/invalidate", site="SKY") == {"evicted": ["sky.star.dec"]}
        assert ask() == (3.0, "bypass")
        assert "nothing" in error_of(get("cache/export"), 400)["message"]
        tables = {each["table"]: each for each in get("tables").json()["tables"]}
        assert tables["sky.star"]["key"] == ["id"]
