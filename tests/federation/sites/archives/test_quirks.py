"""The mediator in front of mocks that differ from DaCHS as the large archives do."""

import json
import re
import shutil
import subprocess
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import pyarrow as pa
import pytest
from click.testing import CliRunner

from bypass_yield.commands.init import command as init
from federation.errors import BypassYieldError, QueryError, SiteError
from federation.io_context import IOContext
from federation.settings import ServiceSettings, SiteSettings, TableSettings
from federation.settings_file import load_settings
from federation.sites import http
from federation.sites.protocol import KeyRange, UnloadableError
from federation.sql.tree import LOADED
from federation.votable.writer import error_document
from mediator.cache.regions.cells import OUTSIDE
from mediator.cache.regions.filters import in_cells
from mediator.core import Mediator
from mediator.server.logs import Secrets
from tests.federations import ask, decisions, same_rows, settings_for, sqlite_site
from tests.tap_archive import list_many_tables, mock_archive
from tests.web_mock import Answer, web_mock

CONE = "1 = CONTAINS(POINT('ICRS', ra, dec), CIRCLE('ICRS', 185, 0, 1))"
PARSER = Path("/usr/share/java/adql.jar")
MINE = """CREATE TABLE mine(id INTEGER, ra REAL, dec REAL);
    INSERT INTO mine VALUES (4295806720, 180, -5), (4295806724, 186.4, 3.5), (4295806729, 1, 1)"""
JOINS = [
    "SELECT s.mag FROM mine m JOIN stars s ON s.source_id = m.id",
    "SELECT s.mag FROM mine m JOIN stars s ON DISTANCE(m.ra, m.dec, s.ra, s.dec) < 0.1",
    "SELECT m.id, s.mag FROM mine m, stars s WHERE DISTANCE(s.ra, s.dec, 185, 0) <= 30. / 60"
    " AND NOT DISTANCE(s.ra, s.dec, 185, 0) <= 0.2 AND NOT (s.mag > 20 OR s.mag IN (13, 14))"
    " AND COALESCE(s.mag, 0) > 12 AND s.mag IS NOT NULL",
    "SELECT m.id, COUNT(*), AVG(s.ra), SUM(n.oidref) FROM mine m, stars s, ident n"
    " WHERE s.source_id - 4295806720 = n.oidref AND FLOOR(s.mag) = m.ra - 168 GROUP BY m.id",
]


def mediator_at(archive, folder, *, others=None, policy="none", **site):
    urls = {"vo": archive.url, **(others or {})}
    settings = settings_for(folder, urls, policy=policy)
    settings.sites["vo"] = SiteSettings("vo", archive.url, **site)
    return Mediator(settings, sequential=True)


def load_cell(mediator, cell, names=("mag",)):
    table = mediator.catalogue.find_table("stars")
    where, columns = in_cells(table, LOADED, [cell]), list(map(table.column, names))
    batches = mediator.registry.sites["vo"].load(table, columns, where, KeyRange(), IOContext())
    return sum(batch.num_rows for batch in batches)


def own_statements(archive, folder):
    """Makes the mediator write each kind of statement, and checks what it gets for them."""
    assert CliRunner().invoke(init, [f"vo={archive.url}", "-o", "-"]).exit_code == 0
    mine = {"my": sqlite_site(folder / "mine.db", MINE)}
    with mediator_at(archive, folder, others=mine) as mediator:
        bypassed = [ask(mediator, sql)[0] for sql in JOINS]
        assert all(bypassed)
        assert len(ask(mediator, "SELECT mag FROM sky.stars")[0]) == 6000
        inside = "ra >= 184 AND ra < 192 AND dec >= 0 AND dec < 8"
        [(count,)] = archive.rows(f"SELECT COUNT(*) FROM sky.stars WHERE {inside}")
        assert load_cell(mediator, (3, 23, 0)) == count > 1000
        assert load_cell(mediator, OUTSIDE) == 0
        for table in ("stars", "ident"):
            assert not mediator.load(table)["skipped"]
            rows, answer = ask(mediator, f"SELECT * FROM sky.{table}")
            assert decisions(answer) == ["cache"]
            assert same_rows(rows, archive.rows(f"SELECT * FROM sky.{table}"))
        assert all(map(same_rows, bypassed, (ask(mediator, sql)[0] for sql in JOINS)))
        assert ask(mediator, "SELECT mag FROM sky.stars WHERE otype IN ('QSO', 'V*')")[0]


@pytest.mark.parametrize("kind", ["cadc", "datalab", "exoplanet"])
def test_tables_load_and_join_under_each_archives_restrictions(kind, tmp_path):
    with mock_archive(kind=kind, limit=1000) as archive:
        own_statements(archive, tmp_path)
    assert archive.rejected == []


@pytest.mark.skipif(not PARSER.exists(), reason="Debian's package adql-java is not installed")
def test_all_that_the_mediator_writes_is_adql_2_0(tmp_path):
    def parse(statements):
        # As one query, so that Java starts once.
        tests = " AND ".join(f"EXISTS ({each})" for each in statements)
        command = [shutil.which("java"), "-cp", PARSER, "adql.parser.ADQLParser"]
        query = f"SELECT 1 FROM t WHERE {tests};"
        return subprocess.run(command, input=query, capture_output=True, text=True, timeout=120)

    with mock_archive(kind="vollt", limit=1000) as archive:
        own_statements(archive, tmp_path)
    assert archive.rejected == []
    verdict = parse(dict.fromkeys(archive.queries))
    assert verdict.returncode == 0, verdict.stderr[-1000:]
    assert parse(["SELECT t.a FROM t ORDER BY t.b"]).returncode != 0


@pytest.mark.parametrize(
    "sql",
    [
        "SELECT gaia_healpix_index(6, source_id) AS h, count(*) FROM sky.stars GROUP BY h",
        "select  TOP 3 mag from sky.stars -- a note\n where mag > 20",
        "SELECT column_name FROM TAP_SCHEMA.columns WHERE table_name = 'sky.stars'",
        r"SELECT id FROM sky.ident WHERE lower(id) LIKE 'm%77' ESCAPE '\'",
        "SELECT irsa_pos FROM TAP_SCHEMA.tables",
        "WITH a AS (WITH b AS (SELECT * FROM sky.ident) SELECT * FROM b) SELECT max(id) FROM a",
        "SELECT mag::int FROM sky.stars ORDER BY source_id LIMIT 3",
        "SELECT mag FROM sky.stars WHERE 1 = CONTAINS(POINT('', ra, dec), "
        "BOX('GALACTIC', 185, 0, 1, 1))",
    ],
)
def test_a_statement_goes_as_written_and_is_kept(sql, tmp_path):
    with mock_archive() as archive, mediator_at(archive, tmp_path, policy="bundle-by") as mediator:
        expected = archive.rows(sql)
        assert same_rows(ask(mediator, sql, dialect="adql", site="vo")[0], expected)
        assert expected and archive.queries[-1] == sql
        sent = len(archive.queries)
        assert same_rows(ask(mediator, sql, dialect="adql", site="vo")[0], expected)
        assert len(archive.queries) == sent


def test_only_names_of_tables_change_and_schemas_bound_them(tmp_path):
    with mock_archive() as archive, mediator_at(archive, tmp_path, schemas=("sky",)) as mediator:
        ask(
            mediator,
            "SELECT md5(vo.sky.ident.id), 'vo.sky.ident' FROM vo.sky.ident;",
            dialect="adql",
        )
        assert "SELECT md5(sky.ident.id), 'vo.sky.ident' FROM sky.ident" in archive.queries
        sent = len(archive.queries)
        for sql in (
            "SELECT * FROM hidden.t",
            "SELECT * FROM sky.ident n, (hidden.t JOIN sky.stars USING (x))",
            "SELECT (SELECT 1 FROM hidden . t) FROM sky.ident",
            "WITH t AS (SELECT * FROM t) SELECT * FROM t",
            "SELECT hidden.f(id) FROM sky.ident",
            "SELECT id INTO x FROM sky.ident",
            "SELECT id FROM sky.ident; DROP TABLE sky.ident",
            "SELECT md5(id) FROM sky.ident UNION TABLE hidden.t",
            "SELECT *, 1 AS distinct FROM hidden.t",
            "SELECT md5(id) FROM sky.ident AS values, hidden.t",
        ):
            with pytest.raises(QueryError):
                ask(mediator, sql, dialect="adql", site="vo")
        assert len(archive.queries) == sent
        sql = "SELECT ivo_hasword(id, 'm') FROM sky.ident, (VALUES (1), (2)) v(n)"
        sql += " WHERE n IS NOT DISTINCT FROM oidref"
        assert len(ask(mediator, sql, dialect="adql", site="vo")[0]) == 2


def test_an_archives_own_meaning_of_equality_is_kept(tmp_path):
    def as_simbad(adql):
        adql = re.sub(r"= 'Star\.\.'", "IN ('Star', 'V*')", adql)
        return re.sub(r"(\w+\.id) = ('M1'|\w+\.name)", r"replace(\1, ' ', '') = \2", adql)

    with mock_archive() as archive, mediator_at(archive, tmp_path) as mediator:
        archive.hook = as_simbad
        mediator.load("stars"), mediator.load("ident")
        for sql, count, decision in (
            ("SELECT mag FROM sky.stars WHERE otype = 'Star..' AND ra < 185", 2001, "bypass"),
            ("SELECT oidref FROM sky.ident AS n WHERE n.id = 'M1'", 1, "bypass"),
            ("SELECT mag FROM sky.stars WHERE otype = 'QSO'", 2000, "cache"),
        ):
            for _ in range(2):
                sent = len(archive.queries)
                rows, answer = ask(mediator, sql)
                assert same_rows(rows, archive.rows(sql)) and abs(len(rows) - count) < 20
                assert decisions(answer) == [decision]
            assert not any("DISTINCT" in each for each in archive.queries[sent:])
        sql = "SELECT n.oidref FROM TAP_UPLOAD.mine AS m JOIN sky.ident AS n ON n.id = m.name"
        assert ask(mediator, sql, uploads={"mine": pa.table({"name": ["M7"]})})[0] == [(7,)]


@pytest.mark.parametrize(("vouched", "decision"), [(False, "bypass"), (True, "cache")])
def test_the_settings_vouch_for_text_and_boxes(tmp_path, vouched, decision):
    box = "1 = CONTAINS(POINT('ICRS', ra, dec), BOX('ICRS', 185, 0, 1, 1))"
    vouching = {"plain_text": vouched, "plain_box": vouched}
    with mock_archive() as archive, mediator_at(archive, tmp_path, **vouching) as mediator:
        mediator.load("stars")
        sent = len(archive.queries)
        for test in ("otype = 'QSO' AND ra < 181", box):
            _, answer = ask(mediator, f"SELECT ra FROM sky.stars WHERE {test}")
            assert decisions(answer) == [decision], answer.subqueries[0].reason
        assert len(archive.queries) - sent == 2 * (not vouched)


def test_a_reply_that_is_cut_with_no_mark_is_never_whole(tmp_path):
    with mock_archive(cap=1000) as archive, mediator_at(archive, tmp_path) as mediator:
        assert len(ask(mediator, "SELECT ra FROM sky.stars")[0]) == 6000
    (tmp_path / "odd").mkdir()
    with mock_archive(cap=777) as archive, mediator_at(archive, tmp_path / "odd") as mediator:
        assert load_cell(mediator, (0, 2, 0)) == len(archive.rows("FROM sky.stars WHERE dec >= 0"))
        mediator.load("stars", ["ra"])
        rows, answer = ask(mediator, "SELECT ra FROM sky.stars")
        assert (len(rows), decisions(answer)) == (6000, ["cache"])


def test_what_timed_out_or_was_rejected_is_not_sent_again(tmp_path):
    def failing(adql):
        if "COUNT(*)" in adql:
            return Answer(504) if " IN (" in adql else Answer(400, error_document("No aggregates"))
        return adql

    with mock_archive() as archive:
        archive.hook = failing
        for columns in (("ra", "mag"), ("otype", "designation")):
            with mediator_at(archive, tmp_path) as mediator:
                for number, column in enumerate(columns):
                    assert (
                        ask(mediator, f"SELECT {column} FROM sky.stars WHERE {column} IS NULL")[0]
                        == []
                    )
                    with pytest.raises(QueryError, match="No aggregates"):
                        load_cell(mediator, (5, 91 + number, 0))
        assert sum("COUNT(*)" in each and " IN (" in each for each in archive.queries) == 1
        # One with its circle, and one without.
        assert sum("COUNT(*)" in each and " IN (" not in each for each in archive.queries) == 2


def test_a_large_table_is_never_scanned_unasked(tmp_path):
    with mock_archive(uploads=False) as archive:
        archive.db.execute("UPDATE tap_schema.tables SET irsa_nrows = 1.8e9")
        with mediator_at(archive, tmp_path) as mediator:
            assert mediator.catalogue.find_table("stars").key == ("source_id",)
            sent = len(archive.queries)
            assert ask(mediator, f"SELECT * FROM sky.stars WHERE {CONE}")[0]
            assert mediator.statistics(mediator.catalogue.find_table("stars")).rows == 1.8e9
            with pytest.raises(UnloadableError, match="vouch for them"):
                load_cell(mediator, OUTSIDE)
            near = "DISTANCE(m.ra, m.dec, s.ra, s.dec) < m.r"
            sql = f"SELECT s.mag FROM TAP_UPLOAD.m, stars s WHERE {near}"
            with pytest.raises(QueryError, match="needs all 1,800,000,000 rows"):
                ask(
                    mediator,
                    sql,
                    uploads={"m": pa.table({"ra": [185.0], "dec": [0.0], "r": [11.0]})},
                )
        assert all("TOP 40 " in each or "CONTAINS" in each for each in archive.queries[sent:])


def test_a_cross_match_goes_to_the_archive_with_its_upload(tmp_path):
    sql = (
        "SELECT m.n, s.source_id FROM TAP_UPLOAD.m AS m JOIN sky.stars AS s"
        " ON 1 = CONTAINS(POINT('ICRS', s.ra, s.dec), CIRCLE('ICRS', m.ra, m.dec, m.r))"
    )
    upload = pa.table({"n": [1, 2], "ra": [185.0, 182.0], "dec": [0.0, 1.0], "r": [0.2, 0.3]})
    with mock_archive() as archive, mediator_at(archive, tmp_path) as mediator:
        rows, _ = ask(mediator, sql, uploads={"m": upload})
        assert archive.queries[-1] == sql
        assert rows and same_rows(rows, archive.rows(sql))


def test_a_large_catalogue_is_stored_and_read_by_table(tmp_path):
    with mock_archive() as archive:
        list_many_tables(archive, 300)
        keys = {"tables": {"sky.ident": TableSettings(key=("oidref",))}}
        with mediator_at(archive, tmp_path, **keys) as mediator:
            assert [(t.name, t.key) for t in mediator.catalogue.tables.values()] == [
                ("ident", ("oidref",))
            ]
            assert len(mediator.catalogue.find_table(["J/A+A/7/table"]).columns) == 20
            assert ask(mediator, "SELECT COUNT(*) FROM sky.stars", site="vo")[0] == [(6000,)]
            mediator.load("stars", ["ra"])
        sent = len(archive.queries)
        with mediator_at(archive, tmp_path, **keys) as mediator:
            assert decisions(ask(mediator, "SELECT MAX(ra) FROM stars")[1]) == ["cache"]
            assert (len(mediator.catalogue.tables), len(archive.queries)) == (3, sent)
            archive.db.execute("DELETE FROM tap_schema.columns WHERE column_name = 'mag'")
            mediator.invalidate("vo")
            assert len(mediator.catalogue.find_table("stars").columns) == 5


def test_a_first_format_catalogue_keeps_its_objects_and_its_key(tmp_path):
    first = ("name", "type", "nullable", "unit", "ucd", "description")
    with mock_archive() as archive:
        archive.db.execute("UPDATE tap_schema.columns SET indexed = 0")
        with mediator_at(archive, tmp_path) as mediator:
            assert mediator.catalogue.find_table("stars").key == ("designation",)
            mediator.load("stars", ["ra"])
            saved = mediator.file.recall("site vo")
            for table in saved["tables"]:
                del table["written"], table["rows"]
                table["columns"] = [
                    {key: c.get(key, "") for key in first} for c in table["columns"]
                ]
            old = ("address", "version", "tables", "functions")
            mediator.file.remember("site vo", {key: saved[key] for key in old})
        archive.db.execute("UPDATE tap_schema.columns SET indexed = 1")
        list_many_tables(archive, 150)
        with mediator_at(archive, tmp_path) as mediator:
            assert [table.name for table in mediator.catalogue.tables.values()] == ["stars"]
            assert decisions(ask(mediator, "SELECT MAX(ra) FROM stars")[1]) == ["cache"]


def test_init_takes_a_token_and_knows_simbad(tmp_path, monkeypatch):
    monkeypatch.setenv("MY_TOKEN", "s3cret")
    file = tmp_path / "f.toml"
    with mock_archive(path="/simbad/sim-tap", token="s3cret") as archive:
        arguments = [f"simbad={archive.url}", "-o", str(file)]
        with pytest.raises(SiteError, match="HTTP 401"):
            CliRunner().invoke(init, arguments, catch_exceptions=False)
        with pytest.raises(BypassYieldError, match="name of an environment variable") as raised:
            CliRunner().invoke(init, [*arguments, "--token", "s3cret"], catch_exceptions=False)
        result = CliRunner().invoke(
            init, [*arguments, "--token", "MY_TOKEN"], catch_exceptions=False
        )
        settings = load_settings(file)
        with Mediator(settings) as mediator:
            assert ask(mediator, "SELECT COUNT(*) FROM ident")[0] == [(1500,)]
    site = settings.sites["simbad"]
    assert (site.ttl, site.plain_text, site.token) == (86400, False, "s3cret")
    assert "s3cret" not in file.read_text() + result.output + repr(settings) + str(raised.value)
    assert "SIMBAD changes" in result.stderr
    assert 'Simbad.server = "localhost:8080/site/simbad"' in result.stderr


@pytest.mark.parametrize("token", ["s3cret", None])
def test_a_token_wins_over_netrc(tmp_path, monkeypatch, token):
    (tmp_path / "netrc").write_text("machine 127.0.0.1 login ann password other")
    monkeypatch.setenv("NETRC", str(tmp_path / "netrc"))
    monkeypatch.setenv("no_proxy", "*")
    # The environment is heeded only for other machines.
    monkeypatch.setattr(http, "is_loopback", lambda _: False)
    seen = []
    with web_mock(lambda request: seen.append(request.headers) or Answer(200)) as url:
        with closing(http.HttpClient(SiteSettings("vo", f"tap+{url}", token=token))) as client:
            client.request("GET", client.at("tables"), IOContext()).body.close()
        assert seen[0]["Authorization"] == ("Bearer s3cret" if token else "Basic YW5uOm90aGVy")


def test_a_token_reaches_no_error_no_log_and_no_other_server(tmp_path):
    token, sql, seen = "s3cret" * 400, "SELECT ivo_hasword(id, 'm') FROM sky.ident", []

    def elsewhere(request):
        seen.append(request.headers)
        return Answer(400, error_document("Moved here"))

    with mock_archive(token=token) as archive, web_mock(elsewhere) as other:
        settings = settings_for(tmp_path, {"vo": archive.url}, policy="none")
        settings.sites["vo"] = SiteSettings("vo", archive.url, token=token)
        log = tmp_path / "queries.jsonl"
        with Mediator(replace(settings, service=ServiceSettings(query_log=log))) as mediator:
            for answer, message in (
                (Answer(400, error_document(f"No scope in {token}")), r"No scope in \*\*\*$"),
                (Answer(400, f"Bad header {token}".encode()), r"Bad header \*\*\*$"),
                (Answer(303, headers={"Location": other}), "Moved here"),
            ):
                archive.hook = lambda _, answer=answer: answer
                with pytest.raises(QueryError, match=message):
                    ask(mediator, sql, dialect="adql", site="vo")
    assert seen and "s3cret" not in f"{seen} {log.read_text()} {Secrets(settings).hidden(token)}"
    assert [json.loads(line)["site"] for line in log.read_text().splitlines()] == ["vo"] * 3
