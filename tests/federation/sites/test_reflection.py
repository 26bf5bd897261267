import pytest

from federation.io_context import IOContext
from federation.types import Kind
from tests.federation.sites.conftest import ROWS
from tests.federation.sites.members import SERVERS, rows_of, series


def test_keys(kind, member_of):
    member = member_of(
        kind,
        "CREATE TABLE pair (a integer, b integer, c integer NOT NULL UNIQUE, PRIMARY KEY (b, a))",
        "CREATE TABLE uniq (a int UNIQUE, b int NOT NULL, c int NOT NULL, UNIQUE (c, b))",
        "CREATE TABLE heap (a integer UNIQUE)",
        "CREATE VIEW seen AS SELECT a FROM pair",
    )
    tables = member.catalogue.tables.values()
    assert {t.name: (t.key, t.key_enforced) for t in tables} == {
        "pair": (("b", "a"), True),
        "uniq": (("c", "b"), True),
        "heap": ((), False),
        "seen": ((), False),
    }
    assert [column.nullable for column in member.table("uniq").columns] == [True, False, False]
    assert member.table("heap").ordered == (kind == "sqlite")
    assert not member.table("seen").ordered


def test_sqlite_details(member_of):
    member = member_of(
        "sqlite",
        "CREATE TABLE t (k text PRIMARY KEY, b text COLLATE NOCASE, c text COLLATE RTRIM, rowid)",
        "INSERT INTO t VALUES (NULL, 'a', 'b', 1.5)",
        "CREATE TABLE w (id integer PRIMARY KEY, twice integer AS (id * 2)) WITHOUT ROWID",
        "CREATE TABLE counted (id integer PRIMARY KEY AUTOINCREMENT)",
        "CREATE VIEW v AS SELECT b, k FROM t",
        "CREATE VIEW broken AS SELECT * FROM gone",
        "CREATE VIRTUAL TABLE box USING rtree(id, low, high)",
    )
    assert sorted(id.name for id in member.catalogue.tables) == ["box", "counted", "t", "v", "w"]
    t, w = member.table("t"), member.table("w")
    assert [c.type.collation for c in t.columns] == ["BINARY", "NOCASE", "RTRIM", ""]
    assert [c.type.collation for c in member.table("v").columns] == ["NOCASE", "BINARY"]
    assert (t.key, t.locator, t.column("rowid").type.kind) == ((), "_rowid_", Kind.FLOAT)
    assert (w.key, w.locator, len(w.columns)) == (("id",), "", 2)
    assert rows_of(member.run("SELECT count(*) FROM box")) == [(0,)]
    member.site.reflect(io := IOContext())
    assert io.bytes == 0


def test_postgres_details(member_of, connected):
    member = member_of(
        "postgresql",
        "CREATE SCHEMA dr7",
        "CREATE DOMAIN flux AS numeric(8,3)",
        'CREATE TABLE dr7."Star" (a char(8), b text COLLATE "POSIX", f flux, gone integer)',
        'ALTER TABLE dr7."Star" DROP gone',
        "COMMENT ON TABLE dr7.\"Star\" IS 'Stars'",
        "COMMENT ON COLUMN dr7.\"Star\".f IS 'Flux'",
        "CREATE TABLE whole (id integer PRIMARY KEY) PARTITION BY RANGE (id)",
        "CREATE TABLE part PARTITION OF whole DEFAULT",
        "INSERT INTO whole VALUES (1), (2)",
        "CREATE TABLE parent (id integer PRIMARY KEY)",
        "CREATE TABLE child () INHERITS (parent)",
    )
    assert [id.name for id in member.catalogue.tables] == ["dr7.Star", "child", "parent", "whole"]
    star = member.table("dr7.star")
    a, b, f = (column.type for column in star.columns)
    assert (a.padded, a.length, a.collation, b.collation) == (True, 8, "C", "POSIX")
    assert (f.kind, f.precision, f.scale) == (Kind.DECIMAL, 8, 3)
    assert (star.description, star.column("f").description) == ("Stars", "Flux")
    assert (member.table("whole").key, member.table("parent").key) == (("id",), ())
    assert member.site.statistics(member.table("whole"), [], IOContext()).rows == 2
    assert list(connected(member.url, schemas=("dr7",)).catalogue.tables) == [star.id]


def test_postgres_functions(member_of):
    body = "LANGUAGE sql IMMUTABLE AS"
    member = member_of(
        "postgresql",
        "CREATE SCHEMA dbo",
        "CREATE TABLE t (id bigint, s varchar(3))",
        f"CREATE FUNCTION dbo.\"fName\"(float8) RETURNS text {body} 'SELECT $1::text'",
        f"CREATE FUNCTION near(r int) RETURNS TABLE (id int, d real) {body} 'SELECT r, 0.5::real'",
        f"CREATE FUNCTION every_t() RETURNS SETOF t {body} 'SELECT * FROM t'",
        f"CREATE FUNCTION same(int) RETURNS int {body} 'SELECT $1'",
        f"CREATE FUNCTION same(text) RETURNS text {body} 'SELECT $1'",
        functions=("fname", "Near", "every_t", "same"),
    )
    name, near, every, same = member.catalogue.functions
    assert (name.schema, name.name, name.returns.collation) == ("dbo", "fName", "C")
    assert [(c.name, c.type.bits) for c in near.columns] == [("id", 32), ("d", 32)]
    assert [(c.name, c.type.length) for c in every.columns] == [("id", None), ("s", 3)]
    assert (same.returns, near.returns) == (None, None)
    assert rows_of(member.run("SELECT fName(n.d), n.id FROM near(4) n")) == [("0.5", 4)]


def test_mariadb_details(member_of, new_database, connected):
    other = new_database("mysql", "CREATE TABLE far (x integer)").rpartition("/")[2]
    member = member_of(
        "mysql",
        "CREATE TABLE t (a char(8) COMMENT 'Class', b text COLLATE utf8mb4_bin) COMMENT 'Stars'",
        "CREATE FUNCTION fHalf(x double) RETURNS float DETERMINISTIC RETURN x / 2",
        functions=("fhalf",),
    )
    [table], [half] = member.catalogue.tables.values(), member.catalogue.functions
    a, b = (column.type for column in table.columns)
    assert (a.padded, a.length, a.collation) == (True, 8, "utf8mb4_general_ci")
    assert (b.collation, table.description) == ("utf8mb4_bin", "Stars")
    assert table.column("a").description == "Class"
    assert (half.name, half.returns.bits) == ("fHalf", 32)
    assert rows_of(member.run("SELECT fhalf(3)")) == [(1.5,)]
    wider = connected(member.url, schemas=(other, "mysql"))
    assert [id.name for id in wider.catalogue.tables] == [f"{other}.far"]
    assert rows_of(wider.run("SELECT count(*) FROM far")) == [(0,)]


@pytest.mark.parametrize("kind", SERVERS)
def test_reflection_costs_little_more_than_the_names(kind, member_of):
    columns = ", ".join(f"column_{n:03} float" for n in range(200))
    member = member_of(kind, *(f"CREATE TABLE t{n} ({columns})" for n in range(20)))
    tables = member.site.reflect(io := IOContext()).tables
    assert sum(len(table.columns) for table in tables) == 4000
    assert io.bytes / 4000 < 23


def test_statistics(sky):
    table, io = sky.table("star"), IOContext()
    found = sky.site.statistics(table, table.columns, io)
    id, ra, mag, plate, name = (found.columns[column.name] for column in table.columns)
    assert found.rows == ROWS
    assert ra.quantiles == pytest.approx(range(0, 361, 45), abs=10)
    assert mag.null_fraction == pytest.approx(0.1, abs=0.02)
    assert (plate.distinct, id.distinct) == pytest.approx((100, ROWS), rel=0.02)
    assert (name.quantiles, name.width) == ((), pytest.approx(9.6, abs=0.1))
    assert found == sky.site.statistics(table, table.columns, IOContext())
    assert io.bytes < 1500 + 200 * len(table.columns)

    view = sky.table("bright")
    found = sky.site.statistics(view, view.columns, IOContext())
    assert [(found.rows,)] == sky.direct("SELECT count(*) FROM bright")
    assert found.columns["mag"].quantiles[::8] == (14, 14.875)


def test_statistics_of_an_empty_table(kind, member_of):
    member = member_of(kind, "CREATE TABLE t (x integer)")
    found = member.site.statistics(member.table("t"), member.table("t").columns, IOContext())
    assert (found.rows, found.columns["x"].quantiles) == (0, ())


@pytest.mark.parametrize("kind", SERVERS)
@pytest.mark.parametrize("name", ["t", "v"])
def test_a_large_relation_is_estimated(kind, name, member_of, monkeypatch):
    monkeypatch.setattr("federation.sites.samples.COUNT_ROWS", 1000)
    monkeypatch.setattr("federation.sites.samples.SCAN_ROWS", 20_000)
    monkeypatch.setattr("federation.sites.postgresql.statistics._SMALL_PAGES", 10)
    monkeypatch.setattr("federation.sites.postgresql.statistics._SAMPLE_PAGES", 50)
    member = member_of(
        kind,
        f"CREATE TABLE t AS SELECT i, i % 7 AS day FROM {series(kind, 40_000)}",
        "CREATE VIEW v AS SELECT * FROM t",
        "ANALYZE TABLE t" if kind == "mysql" else "SELECT 1",
    )
    found = member.site.statistics(member.table(name), member.table(name).columns, IOContext())
    assert found.rows == pytest.approx(40_000, rel=0.15)
    assert found.columns["day"].distinct == 7
