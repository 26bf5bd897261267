"""What translations promise without a site: reasons, types, plain scans and lenient combining."""

from decimal import Decimal

import duckdb
import pyarrow as pa
import pytest

from federation.catalogue import Catalogue, Column, SiteFunction, Table
from federation.errors import QueryError
from federation.semantics import GUARD, NotIdenticalError, semantics_of
from federation.sql import tree
from federation.sql.walk import find, rewrite
from federation.types import DIGITS, ColumnType, Kind, as_mixed, type_of_field
from mediator.planner import bind_sql

KINDS = ("sqlite", "postgresql", "mysql")
COLLATIONS = {"sqlite": "NOCASE", "postgresql": "de_DE.UTF-8", "mysql": "utf8mb4_general_ci"}


def bound(kind, sql, columns=None):
    columns = columns or {
        "id": ColumnType(Kind.INTEGER, "bigint"),
        "z": ColumnType(Kind.FLOAT, "double"),
        "mag": ColumnType(Kind.FLOAT, "real", 64 if kind == "sqlite" else 32),
        "name": ColumnType(Kind.TEXT, "text", collation=COLLATIONS[kind]),
        "shape": ColumnType(Kind.OTHER, "polygon"),
    }
    table = Table("site", "t", tuple(Column(*pair) for pair in columns.items()))
    catalogue = Catalogue([table], {"site": kind}, [SiteFunction("site", "f")])
    return bind_sql(sql, catalogue).query


def run(kind, translation, tables):
    with duckdb.connect() as connection:
        semantics_of(kind).prepare(connection)
        for name, table in tables.items():
            connection.register(name, table)
        return connection.sql(translation.sql).fetchall()


def combined(kind, sql, table, *, wider=False, **types):
    columns = {field.name: types.get(field.name, type_of_field(field)) for field in table.schema}

    def as_input(node):
        is_scan = isinstance(node, tree.Scan)
        return tree.Input("rows", node.alias, node.table.columns) if is_scan else None

    translation = semantics_of(kind).combine(rewrite(bound(kind, sql, columns), as_input))
    return run(kind, translation.wider() if wider else translation, {"rows": table})


@pytest.mark.parametrize(
    ("kind", "sql", "reason"),
    [
        ("sqlite", "SELECT f(z) FROM t", "f is a function of site site"),
        ("sqlite", "SELECT group_concat(name) FROM t", "order in which text is joined"),
        ("postgresql", "SELECT random() FROM t", "random differs from call to call"),
        ("postgresql", "SELECT id FROM t ORDER BY name", "collation de_DE.UTF-8"),
        ("postgresql", "SELECT sum(mag) FROM t", "cast them to double precision"),
        ("postgresql", "SELECT sqrt(2.0) FROM t", "sqrt of a numeric"),
        ("postgresql", "SELECT DISTINCT shape FROM t", "does not compute on polygon"),
        ("postgresql", "SELECT z, count(*) FROM t", "z is neither grouped nor aggregated"),
        ("mysql", "SELECT md5(name) FROM t", "md5 is not known to be evaluated as MariaDB"),
    ],
)
def test_a_refusal_names_its_cause(kind, sql, reason):
    with pytest.raises(NotIdenticalError, match=reason):
        semantics_of(kind).translate(bound(kind, sql))


@pytest.mark.parametrize("kind", KINDS)
def test_a_comparison_with_a_constant_needs_no_check(kind):
    sql = "SELECT id, shape FROM t WHERE z BETWEEN 0.1 AND 2 AND mag < 17.3 AND id IN (1, 2)"
    assert "CASE" not in semantics_of(kind).translate(bound(kind, sql)).sql


def test_a_check_fails_with_the_guard():
    query = bound("postgresql", "SELECT ln(z) FROM t")
    tables = {next(find(query, tree.Scan)).alias: pa.table({"z": [1.0, 0.0]})}
    with pytest.raises(duckdb.Error, match=f"{GUARD}the argument of ln is out of range"):
        run("postgresql", semantics_of("postgresql").translate(query), tables)


@pytest.mark.parametrize("kind", KINDS)
def test_checks_do_not_double_at_each_step(kind):
    sql = "SELECT " + "(" * 20 + "z" + " * mag + z)" * 20 + " FROM t"
    assert len(semantics_of(kind).translate(bound(kind, sql)).sql) < 200_000


@pytest.mark.parametrize("kind", KINDS)
def test_a_long_list_of_keys(kind):
    select = bound(kind, "SELECT id, id IN (1) FROM t")
    id, test = select.items
    keys = [tree.number(2**62 + 2 * n) for n in range(100_000)]
    among = tree.Item(test.name, tree.Op("in", (id.expr, *keys)))
    translation = semantics_of(kind).translate(tree.Select((among,), select.source))
    table = pa.table({"id": [2**62 + 2, 2**62 + 3, None]})
    assert run(kind, translation, {select.source.alias: table}) == [(True,), (False,), (None,)]


@pytest.mark.parametrize("kind", KINDS)
def test_types_are_told_where_they_are_known(kind):
    query = bound(kind, "SELECT name, f(z), id + 1 FROM t WHERE f(id) > 0 ORDER BY name")
    name, unknown, number = semantics_of(kind).type_of(query)
    assert (name.collation, unknown, number.arrow) == (COLLATIONS[kind], None, pa.int64())


def test_combining_follows_sqlite_s_loose_ways():
    rows = pa.table({"k": [1, 1, 1], "v": [3, 9, 4], "s": ["3x", "9.5", "four"]})
    assert combined("sqlite", "SELECT s, max(v) FROM t GROUP BY k", rows) == [("9.5", 9)]
    assert combined("sqlite", "SELECT sum(s + 1) FROM t", rows) == [(15.5,)]
    sql = "SELECT max(v * 4611686018427387904) FROM t"
    with pytest.raises(duckdb.Error, match="Overflow"):
        combined("sqlite", sql, rows)
    assert combined("sqlite", sql, rows, wider=True) == [(9 * 2.0**62,)]


def test_a_column_of_several_types_keeps_each_value_s_own():
    rows = pa.table({"v": as_mixed(["five", 2**62 + 1, None, 2.5, 2.0**62]), "n": range(5)})
    sql = "SELECT v, CASE WHEN n > 1 THEN n ELSE 'few' END FROM t WHERE v > 2 ORDER BY v"
    expected = [(2.5, 3), (2.0**62, 4), (2**62 + 1, "few"), ("five", "few")]
    assert combined("sqlite", sql, rows) == expected
    assert combined("sqlite", "SELECT count(v) FROM t", rows) == [(4,)]
    sql = "SELECT coalesce(nullif(n, 0), 'none') FROM t WHERE n < 2"
    assert combined("sqlite", sql, rows) == [("none",), (1,)]
    sql = "SELECT v + 1 FROM t WHERE n = 1"
    assert combined("sqlite", sql, rows, wider=True) == [(2**62 + 2,)]
    assert combined("postgresql", "SELECT v FROM t WHERE n = 3", rows) == [("2.5",)]


@pytest.mark.parametrize("kind", ["sqlite", "postgresql"])
def test_ids_kept_as_digits_equal_integers_exactly(kind):
    rows = pa.table({"a": [str(2**62 + 1), str(2**62), str(2**64 - 1)], "b": [2**62 + 1] * 3})
    types = {"a": ColumnType(Kind.TEXT, DIGITS), "b": ColumnType(Kind.INTEGER, "INTEGER")}
    assert combined(kind, "SELECT a FROM t WHERE a = b", rows, **types) == [(str(2**62 + 1),)]


@pytest.mark.parametrize("kind", KINDS)
def test_a_column_of_nothing_but_nulls_combines_with_any_type(kind):
    rows = pa.table({"n": pa.nulls(1), "z": [1.5], "s": ["a"]})
    sql = "SELECT coalesce(n, z), coalesce(n, s), n + z FROM t WHERE n = s OR n IS NULL"
    assert combined(kind, sql, rows) == [(1.5, "a", None)]


def test_foreign_types_combine_under_postgresql_s_rules():
    rows = pa.table({"u": pa.array([2**64 - 1], pa.uint64()), "i": pa.array([-1], pa.int8())})
    assert combined("postgresql", "SELECT u, u + i, u & 6, u > i FROM t", rows) == [
        (2**64 - 1, str(2**64 - 2), 6, True)
    ]


def test_a_numeric_may_outgrow_38_digits_when_combined():
    rows = pa.table({"d": pa.array([Decimal(10**37)], pa.decimal128(38, 0))})
    assert combined("postgresql", "SELECT d * d FROM t", rows, wider=True) == [(str(10**74),)]


def test_combining_raises_the_site_s_own_errors():
    with pytest.raises(duckdb.Error, match="Error: division by zero"):
        combined("postgresql", "SELECT 1.5 / z FROM t", pa.table({"z": [0.0]}))
    with pytest.raises(QueryError, match="cannot combine the sites' results: to_char"):
        combined("postgresql", "SELECT to_char(z, '9') FROM t", pa.table({"z": [0.0]}))
