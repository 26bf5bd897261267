"""A mock TAP archive on loopback, with generated rows and the quirks that real archives have.

DuckDB runs its queries. The quirks follow the archives' source, documentation and bug reports.
"""

import gzip
import re
from contextlib import contextmanager
from dataclasses import replace

import duckdb

from federation.types import type_of_field
from federation.votable import QueryStatus, read_votable
from federation.votable.writer import VOTableWriter, error_document
from mediator.server.tap.columns import converted, field_of_type
from tests.web_mock import Answer, web_mock

_SUB_SELECT = r"(FROM|JOIN)\s*\(\s*SELECT"
#: What each archive rejects.
REJECTS = {
    "vollt": r"ORDER BY [^()]*\w\.\w|GROUP BY (?:(?!HAVING)[^()])*\(|NOT \(|COALESCE|CAST|CASE ",
    "cadc": rf"{_SUB_SELECT}|DISTANCE",
    "datalab": rf"{_SUB_SELECT}|COUNT\(DISTINCT",
    "exoplanet": r"\bTOP\b.*\bTOP\b|((FROM|JOIN) \S+ AS\b.*){2}",
}
STARS = """
CREATE SCHEMA sky;
CREATE TABLE sky.stars AS
  SELECT 4295806720 + n * n AS source_id, 'Star ' || n AS designation,
    180 + n * 7919 % 6007 / 600.7 AS ra, n * 104729 % 6011 / 601.1 - 5 AS dec,
    (12 + n % 97 / 8)::FLOAT AS mag, ['Star', 'V*', 'QSO'][n % 3 + 1] AS otype
  FROM range(6000) v(n);
CREATE TABLE sky.ident AS SELECT 'M   ' || n AS id, n AS oidref FROM range(1, 1501) v(n);
"""
_SETUP = """
CREATE MACRO adql_point(f, a, d) AS [a, d]::DOUBLE[];
CREATE MACRO adql_circle(f, a, d, r) AS [a, d, r]::DOUBLE[];
CREATE MACRO adql_box(f, a, d, w, h) AS [a, d, w, h]::DOUBLE[];
CREATE MACRO adql_distance(p, q) AS 2 * degrees(asin(sqrt(pow(sin(radians(p[2] - q[2]) / 2), 2)
  + cos(radians(p[2])) * cos(radians(q[2])) * pow(sin(radians(p[1] - q[1]) / 2), 2))));
CREATE MACRO adql_contains(p, s) AS (CASE WHEN len(s) = 3 THEN adql_distance(p, s) <= s[3]
  ELSE abs(p[2] - s[2]) <= s[4] / 2 AND abs(p[1] - s[1]) * cos(radians(p[2])) <= s[3] / 2 END)::INT;
CREATE MACRO gaia_healpix_index(level, id) AS id // (2 ** (59 - 2 * level))::BIGINT;
CREATE MACRO ivo_string_agg(x, between_them) AS string_agg(x, between_them);
CREATE MACRO ivo_hasword(text, word) AS contains(lower(text), lower(word))::INT;
CREATE SCHEMA tap_upload; CREATE SCHEMA tap_schema;
CREATE TABLE tap_schema.keys(key_id TEXT, target_table TEXT);
CREATE TABLE tap_schema.key_columns(key_id TEXT, target_column TEXT);
CREATE TABLE tap_schema.tables AS
  SELECT schema_name, replace(schema_name || '.' || table_name, 'main.', '') AS table_name,
    'table' AS table_type, 'Generated rows' AS description, NULL::BIGINT AS nrows,
    21 AS irsa_dbms, 'y' AS irsa_pos, NULL::BIGINT AS irsa_nrows
  FROM duckdb_tables() WHERE schema_name <> 'tap_schema';
CREATE TABLE tap_schema.columns AS
  SELECT replace(schema_name || '.' || table_name, 'main.', '') AS table_name, column_name,
    lower(data_type) AS datatype, -1 AS arraysize, column_index, 'A column' AS description,
    CASE WHEN column_name IN ('ra', 'dec') THEN 'deg' END AS unit,
    CASE column_name WHEN 'source_id' THEN 'meta.id' WHEN 'designation' THEN 'meta.id;meta.main'
      WHEN 'id' THEN 'meta.id;meta.main' END AS ucd,
    (column_name IN ('source_id', 'ra', 'dec'))::INT AS indexed
  FROM duckdb_columns() WHERE NOT internal AND schema_name <> 'tap_schema';
"""
_CAPABILITIES = """<vosi:capabilities xmlns:vosi="v" xmlns:xsi="x">
<capability standardID="ivo://ivoa.net/std/TAP" xsi:type="tr:TableAccess"><language>
<name>ADQL</name><version ivo-id="ivo://ivoa.net/std/ADQL#v2.0">2.0</version>
<languageFeatures type="ivo://ivoa.net/std/TAPRegExt#features-adqlgeo">{geometry}</languageFeatures>
<languageFeatures type="ivo://ivoa.net/std/TAPRegExt#features-udf"><feature>
<form>gaia_healpix_index(level INTEGER, id BIGINT) -&gt; BIGINT</form></feature></languageFeatures>
</language><outputFormat><mime>application/x-votable+xml;serialization=BINARY2</mime></outputFormat>
{uploads}
<outputLimit><default unit="row">2000</default><hard unit="row">{limit}</hard></outputLimit>
<uploadLimit><hard unit="row">200000</hard></uploadLimit></capability>
<capability standardID="ivo://ivoa.net/std/DALI#examples"/></vosi:capabilities>"""
_UPLOADS = '<uploadMethod ivo-id="ivo://ivoa.net/std/TAPRegExt#upload-inline"/>'


def with_limits(adql):
    """Each TOP as a LIMIT at the end of its SELECT."""
    while top := re.search(r"(?i)(SELECT(?:\s+DISTINCT)?)\s+TOP\s+(\d+)", adql):
        depth, end = 0, top.end()
        while end < len(adql) and (depth := depth + (adql[end] == "(") - (adql[end] == ")")) >= 0:
            end += 1
        adql = f"{adql[: top.start()]}{top[1]}{adql[top.end() : end]} LIMIT {top[2]}{adql[end:]}"
    return adql


class MockArchive:
    def __init__(self, script, *, kind="", limit=50_000, cap=None, uploads=True, token=None):
        """`kind` is one of `REJECTS`. A result is cut at `cap` rows, and no mark says so."""
        self.db = duckdb.connect(config={"threads": 1})
        self.db.execute(script + _SETUP)
        self._kind, self._limit, self._cap = kind, limit, cap
        self._uploads, self._token = uploads, token
        #: Changes a query before it is run, or answers it.
        self.hook = lambda adql: adql
        self.url, self.queries, self.rejected, self.pages = "", [], [], []

    def __call__(self, request):
        if self._token and request.headers.get("Authorization") != f"Bearer {self._token}":
            return Answer(401)
        page = request.path.rpartition("/")[2]
        if page == "sync":
            return self._query(request.form)
        self.pages.append(page)
        if page == "capabilities":
            forms = ["CONTAINS", "POINT", "CIRCLE", *["DISTANCE"] * (self._kind != "cadc")]
            geometry = "".join(f"<feature><form>{form}</form></feature>" for form in forms)
            told = {"geometry": geometry, "limit": self._limit, "uploads": _UPLOADS * self._uploads}
            return Answer(200, _CAPABILITIES.format(**told).encode())
        if page == "tables":
            return Answer(200, self._tableset(request.form.get("tables")).encode())
        return Answer(200, b"<html>Examples</html>") if page == "examples" else Answer(404)

    def rows(self, adql):
        return self._run(self.hook(adql)).fetchall()

    def _run(self, adql):
        sql = re.sub(r"(?i)\b(point|circle|box|contains|distance)\s*\(", r"adql_\1(", adql)
        return self.db.cursor().sql(
            with_limits(re.sub(r" degree(?=\))|(?i:tap_upload\.)(?=\w+\.)", "", sql))
        )

    def _query(self, form):
        self.queries.append(adql := form["QUERY"])
        if found := self._kind and re.search(REJECTS[self._kind], adql, re.DOTALL):
            self.rejected.append(adql)
            return Answer(400, error_document(f'Encountered "{found[0]}"'))
        if isinstance(adql := self.hook(adql), Answer):
            return adql
        for upload in filter(None, form.get("UPLOAD", "").split(";")):
            name, part = upload.split(",param:")
            cursor = self.db.cursor()
            cursor.register("sent", read_votable(form[part]).table)
            cursor.execute(f"CREATE OR REPLACE TABLE tap_upload.{name} AS FROM sent")
        try:
            table = self._run(adql).to_arrow_table()
        except duckdb.Error as error:
            return Answer(400, error_document(str(error)))
        most = min(int(form.get("MAXREC", 2000)), self._limit)
        table = table.slice(0, self._cap)
        fields = [field_of_type(field.name, type_of_field(field)) for field in table.schema]
        fields = [replace(f, unit="deg" * (f.name in ("ra", "dec"))) for f in fields]
        values = [column.combine_chunks() for column in table.slice(0, most).columns]
        writer, status = VOTableWriter(fields), QueryStatus("OVERFLOW")
        body = writer.start() + writer.rows(list(map(converted, fields, values)))
        body += writer.end(status if table.num_rows > most else None)
        # As some archives do, it compresses a result and sends no header to say so.
        return Answer(200, gzip.compress(body, 1))

    def _tableset(self, wanted):
        """As Gaia's, whose client needs its own attribute of a column."""
        column = "'<column esatapplus:flags=\"0\"><name>' || column_name || '</name></column>'"
        sql = f"SELECT table_name, string_agg({column}, '') FROM tap_schema.columns GROUP BY 1"
        tables = "".join(
            f"<table><name>{name}</name>{columns}</table>"
            for name, columns in self._run(sql).fetchall()
            if wanted in (None, name)
        )
        names = 'xmlns:vosi="http://www.ivoa.net/xml/VOSITables/v1.0" xmlns:esatapplus="e"'
        return f"<vosi:tableset {names}><schema><name>s</name>{tables}</schema></vosi:tableset>"


@contextmanager
def mock_archive(script=STARS, path="/tap", **quirks):
    archive = MockArchive(script, **quirks)
    with web_mock(archive) as url, archive.db:
        archive.url = f"tap+{url}{path}"
        yield archive


def list_many_tables(archive, count, columns=20):
    """Adds tables to its TAP_SCHEMA, named as VizieR names them. They have no rows to query."""
    name = "'\"J/A+A/' || n || '/table\"'"
    archive.db.execute(
        f"INSERT INTO tap_schema.tables SELECT 'J_AA', {name}, 'table', 'Generated catalogue '"
        f" || n || ' (' || md5(n::TEXT) || md5((-n)::TEXT) || ')', n, 21, 'y', NULL"
        f" FROM range({count}) v(n);"
        f"INSERT INTO tap_schema.columns SELECT {name}, 'c_' || k, 'double', -1, k, 'A column',"
        f" 'mag', 'phot.mag', 0 FROM range({count}) v(n), range({columns}) w(k)"
    )
