"""A stand-in for SkyServer's SqlSearch on loopback, with generated rows.

It is built from SkyServer's documentation and published source, not from the service: the
cross-identification, the statement filter, the injected TOP, the limit a minute, and JSON that
rounds floats and prints NULL text as empty. DuckDB plays SQL Server, with case-blind text, NULLs
first, integer division and integer averages.
It does not ignore trailing spaces, as SQL Server does.
"""

import datetime
import json
import random
import re
import struct
import time
from contextlib import contextmanager
from decimal import Decimal

import duckdb
import pyarrow as pa
import sqlglot
from sqlglot import exp

from tests.web_mock import Answer, web_mock

OBJECTS, SPECTRA, WIDE_COLUMNS = 3000, 600, 300
FIRST_ID, FIRST_SPECTRUM = 1237648720693755904, 2**63 + 5
NOTES = ['a "quoted", text', "two\nlines", "", None, "it's; a  select sp_x", "Ångström"]

_TABLES = {
    "PhotoObjAll": "objID bigint, ra float, dec float, g real, r real, type smallint, "
    "mode tinyint, flags bigint",
    "SpecObjAll": "specObjID numeric, bestObjID bigint, z real, class varchar, note nvarchar, "
    "taken datetime, good bit",
    "Wide": "id int, " + ", ".join(f"petroMagErr_{n} real" for n in range(WIDE_COLUMNS)),
}
_DUCK = {"float": "DOUBLE", "numeric": "DECIMAL(20,0)", "bit": "BOOLEAN", "tinyint": "UTINYINT"}
_SETUP = """
SET GLOBAL default_collation = 'nocase';
SET GLOBAL default_null_order = 'nulls_first_on_asc_last_on_desc';
SET GLOBAL integer_division = true;
CREATE SCHEMA dbo; CREATE SCHEMA info;
CREATE VIEW PhotoPrimary AS SELECT * FROM PhotoObjAll WHERE mode = 1;
CREATE MACRO tsql_avg(x) AS
  CASE WHEN typeof(min(x)) LIKE '%INT%' THEN trunc(avg(x)) ELSE avg(x) END;
CREATE MACRO dbo.fPhotoFlags(name) AS CASE name WHEN 'SATURATED' THEN 262144 ELSE 4 END::BIGINT;
CREATE MACRO dbo.fPhotoType(name) AS CASE name WHEN 'STAR' THEN 6 ELSE 3 END;
CREATE MACRO dbo.fPhotoTypeN(n) AS CASE n WHEN 6 THEN 'STAR' ELSE 'GALAXY' END;
CREATE MACRO dbo.fIAUFromEq(a, d) AS printf('SDSS J%.3f%+.3f', a, d);
CREATE MACRO arcmin(a, d, a0, d0) AS 120 * degrees(asin(sqrt(pow(sin(radians(d - d0) * 0.5), 2)
  + cos(radians(d)) * cos(radians(d0)) * pow(sin(radians(a - a0) * 0.5), 2))));
CREATE MACRO dbo.fGetNearbyObjEq(a0, d0, reach) AS TABLE
  SELECT objID, arcmin(o.ra, o.dec, a0, d0) AS distance FROM main.PhotoPrimary o
  WHERE arcmin(o.ra, o.dec, a0, d0) <= reach;
CREATE TABLE DBObjects AS SELECT 'PhotoObjAll' AS name, 'Generated objects' AS description;
CREATE TABLE DBColumns(tablename TEXT, name TEXT, unit TEXT, ucd TEXT, description TEXT);
INSERT INTO DBColumns VALUES ('PhotoObjAll', 'ra', 'deg', 'POS_EQ_RA_MAIN', 'Right ascension');
CREATE TABLE info.tables AS SELECT 'dbo' TABLE_SCHEMA, 'PhotoPrimary' TABLE_NAME, 'VIEW' TABLE_TYPE;
CREATE TABLE info.key_column_usage AS
  SELECT 'dbo' TABLE_SCHEMA, 'dbo' CONSTRAINT_SCHEMA, 1 ORDINAL_POSITION, t CONSTRAINT_NAME,
    t TABLE_NAME, c COLUMN_NAME
  FROM (VALUES ('PhotoObjAll', 'objID'), ('SpecObjAll', 'specObjID'), ('Wide', 'id')) v(t, c);
CREATE TABLE info.table_constraints AS
  SELECT CONSTRAINT_SCHEMA, CONSTRAINT_NAME, 'PRIMARY KEY' CONSTRAINT_TYPE
  FROM info.key_column_usage;
CREATE TABLE info.routines AS
  SELECT 'dbo' ROUTINE_SCHEMA, n ROUTINE_NAME, t DATA_TYPE, NULL::INT CHARACTER_MAXIMUM_LENGTH,
    NULL::INT NUMERIC_PRECISION, NULL::INT NUMERIC_SCALE
  FROM (VALUES ('fPhotoFlags', 'bigint'), ('fPhotoType', 'int'), ('fIAUFromEq', 'varchar'),
    ('fGetNearbyObjEq', 'TABLE')) v(n, t);
"""


def _rows():
    draw = random.Random(16)
    objects = [
        (
            *(FIRST_ID + 3 * n, draw.uniform(180, 183), draw.uniform(-1, 1)),
            *(draw.uniform(14, 24), None if n % 50 == 7 else round(draw.uniform(14, 22), 1)),
            *(draw.choice([3, 6]), draw.choice([1, 1, 2]), draw.getrandbits(45)),
        )
        for n in range(OBJECTS)
    ]
    spectra = [
        (
            *(Decimal(FIRST_SPECTRUM + n), FIRST_ID + 15 * n, draw.uniform(0, 3)),
            *(draw.choice(["GALAXY", "STAR", "QSO"]), NOTES[n % len(NOTES)]),
            *(datetime.datetime(2005, 1, 1 + n % 28, 3, 4, 5), n % 2 == 0),
        )
        for n in range(SPECTRA)
    ]
    wide = [(n, *(draw.random() for _ in range(WIDE_COLUMNS))) for n in range(20)]
    return {"PhotoObjAll": objects, "SpecObjAll": spectra, "Wide": wide}


def _describe(db, view, tables):
    rows = [
        {
            "TABLE_SCHEMA": "dbo",
            "TABLE_NAME": table,
            "ORDINAL_POSITION": n,
            **dict(zip(("COLUMN_NAME", "DATA_TYPE"), column.split(), strict=True)),
            "CHARACTER_MAXIMUM_LENGTH": 32,
            "NUMERIC_PRECISION": 20,
            "NUMERIC_SCALE": 0,
            "IS_NULLABLE": "YES",
        }
        for table, columns in tables.items()
        for n, column in enumerate(columns.split(", "), 1)
    ]
    db.from_arrow(pa.Table.from_pylist(rows)).create(f"info.{view}")


def _database(script):
    db = duckdb.connect(config={"threads": 1})
    for table, rows in _rows().items():
        pairs = [column.split() for column in _TABLES[table].split(", ")]
        columns = ", ".join(f'"{name}" {_DUCK.get(type, type)}' for name, type in pairs)
        db.execute(f"CREATE TABLE {table}({columns})")
        values = pa.table(list(map(list, zip(*rows, strict=True))), [name for name, _ in pairs])
        db.from_arrow(values).insert_into(table)
    db.execute(_SETUP)
    _describe(db, "columns", {**_TABLES, "PhotoPrimary": _TABLES["PhotoObjAll"]})
    db.execute(script)
    _describe(db, "routine_columns", {"fGetNearbyObjEq": "objID bigint, distance float"})
    listed = "SELECT COLUMN_NAME AS name, DATA_TYPE AS type FROM info.columns WHERE TABLE_NAME = t"
    db.execute(f"CREATE MACRO dbo.fDocColumns(t) AS TABLE {listed}")
    db.create_function("binary4", lambda x: struct.pack(">f", x), ["FLOAT"], "BLOB")
    db.create_function("binary8", lambda x: struct.pack(">d", x), ["DOUBLE"], "BLOB")
    return db


def _is_text(node):
    if isinstance(node, exp.DPipe | exp.Chr) or (isinstance(node, exp.Literal) and node.is_string):
        return True
    return isinstance(node, exp.Add) and _is_text(node.this.unnest())


def _for_duckdb(sql):
    # sqlglot would read T-SQL's float as a real.
    sql = sql.replace("NCHAR(", "CHAR(").replace(" AS float)", " AS double)")
    query = sqlglot.parse_one(sql, "tsql")
    for node in reversed(list(query.walk())):
        if isinstance(node, exp.Table) and node.db.upper() == "INFORMATION_SCHEMA":
            node.set("db", exp.to_identifier("info"))
        elif isinstance(node, exp.Add) and _is_text(node):
            node.replace(exp.DPipe(this=node.this, expression=node.expression))
        elif isinstance(node, exp.Join) and isinstance(node.this, exp.Lateral):
            node.set("side", None if node.this.args["cross_apply"] else "LEFT")
            node.this.set("cross_apply", None)
            node.set("on", exp.true())
        elif isinstance(node, exp.Avg):
            node.replace(exp.func("tsql_avg", node.this))
        elif isinstance(node, exp.Convert):
            node.replace(exp.func("strftime", node.expression, "'%Y-%m-%dT%H:%M:%S'"))
        elif isinstance(node, exp.Cast) and node.to.is_type("binary"):
            node.replace(exp.func(f"binary{node.to.expressions[0].name}", node.this))
        elif isinstance(node, exp.Cast) and node.to.is_type("int"):
            node.set("this", exp.Anonymous(this="trunc", expressions=[node.this]))
    return query.sql("duckdb")


def _filtered(sql):
    """What SkyServer does to a statement's text, whether or not it is in quotes."""
    sql = re.sub(r"--.*", "", sql)
    sql = re.sub(r"(?i);|[ .](xp|sp|fn|ms|dt)_", "#", re.sub(r"\s+", " ", sql))
    sql = sql[:7] + re.sub(r"(?i)(?<!\()[^(]select ", "#select ", sql[7:])
    return sql.encode("ascii", "replace").decode()[:8000]


def _printed(value, type):
    if type in ("VARCHAR", "BLOB", "TIMESTAMP"):
        text = f"0x{value.hex().upper()}" if isinstance(value, bytes) else str(value or "")
        return json.dumps(text, ensure_ascii=False)
    if isinstance(value, float):
        return f"{value:.{7 if type == 'FLOAT' else 15}G}"
    return "null" if value is None else str(value).lower()


class StandIn:
    def __init__(self, script=""):
        self._db = _database(script)
        self.url = ""
        self.reset()

    def reset(self, row_limit=500_000):
        self.row_limit = row_limit
        #: Whether a TOP above the limit is lowered without a word, instead of refused.
        self.clamps = False
        self.per_minute, self.minute = 100_000, 60.0
        self.statements, self.refusals, self._times = [], 0, []

    def change(self, *statements):
        """Run DuckDB's own SQL on its tables."""
        for statement in statements:
            self._db.cursor().execute(statement)

    def describe(self, tables):
        """List further tables, with their columns as in `_TABLES`."""
        self.change("DROP TABLE info.columns")
        _describe(
            self._db, "columns", {**_TABLES, "PhotoPrimary": _TABLES["PhotoObjAll"], **tables}
        )

    def rows(self, sql):
        """The exact answer to T-SQL, with no limit or filter."""
        return self._db.cursor().execute(_for_duckdb(sql)).fetchall()

    def __call__(self, request):
        form, place = request.form, (request.method, request.path.lower())
        crossing = place == ("POST", "/dr18/en/tools/search/x_results.aspx")
        if not crossing and place != ("GET", "/dr18/skyserverws/searchtools/sqlsearch"):
            return Answer(404, b"<html>Not found</html>")
        self.statements.append(form["uquery" if crossing else "cmd"])
        try:
            sql = self._matched(form) if crossing else form["cmd"]
            names, types, rows = self._execute(_filtered(sql))
        except (duckdb.Error, sqlglot.errors.SqlglotError) as error:
            return Answer(500, json.dumps({"ErrorCode": 500, "ErrorMessage": str(error)}).encode())
        if form["format"] == "csv":
            lines = (",".join(map(str, line)) for line in (["#Table1"], names, *rows))
            return Answer(200, "\n".join(lines).encode())
        lines = (
            ",\r\n".join(
                f'        "{name}": {_printed(value, type)}'
                for name, type, value in zip(names, types, row, strict=True)
            )
            for row in rows
        )
        listed = ",\r\n".join(f"      {{\r\n{line}\r\n      }}" for line in lines)
        return Answer(200, f'[{{"TableName": "Table1", "Rows": [\r\n{listed}]}}]'.encode())

    def _matched(self, form):
        """Fills the two tables of a cross-identification, and gives its statement."""
        lines = [line.split() for line in form["upload"].decode().splitlines()[1:]]
        rows = ", ".join(f"({n}, {line[-2]}, {line[-1]})" for n, line in enumerate(lines, 1))
        nearest = "QUALIFY row_number() OVER (PARTITION BY up_id ORDER BY d) = 1 AND mode = 1"
        self._db.cursor().execute(
            f"CREATE OR REPLACE TABLE upload AS FROM (VALUES {rows}) v(up_id, up_ra, up_dec);"
            " CREATE OR REPLACE TABLE x AS SELECT up_id, objID, arcmin(ra, dec, up_ra, up_dec) d"
            f" FROM upload, PhotoObjAll WHERE d <= {form['radius']}"
            f" {nearest if form['photoScope'] == 'nearPrim' else ''}"
        )
        return form["uquery"].replace("#", "")

    def _execute(self, sql):
        def refusal(why):
            self.refusals += 1
            return ["error_message"], ["VARCHAR"], [(why + sql,)]

        self._times = [at for at in self._times if at > time.monotonic() - self.minute]
        if len(self._times) >= self.per_minute:
            return refusal("ERROR: Maximum 60 queries allowed per minute. Rejected query: ")
        self._times.append(time.monotonic())
        head = re.match(r"(?i)(select (?:distinct )?)(?:top (\d+) )?", sql)
        if head is None:
            return refusal("error: must be a select statement: ")
        top = int(head[2] or self.row_limit)
        if top < 1 or (top > self.row_limit and not self.clamps):
            return refusal(f"error: limit is  top {self.row_limit} ")
        limited = f"{head[1]}top {min(top, self.row_limit)} {sql[head.end() :]}"
        result = self._db.cursor().execute(_for_duckdb(limited))
        names, types = zip(*((c[0], str(c[1])) for c in result.description), strict=True)
        return names, types, result.fetchall()


@contextmanager
def start_skyserver(script=""):
    """`script` changes its database."""
    stand_in = StandIn(script)
    with web_mock(stand_in) as url:
        stand_in.url = f"skyserver+{url}/dr18"
        yield stand_in
