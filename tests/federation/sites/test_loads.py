import json
from dataclasses import replace

import pyarrow as pa
import pytest

from federation.catalogue import Column
from federation.io_context import IOContext
from federation.sites.protocol import KeyRange, RepeatedKeyError
from federation.sql import tree
from federation.sql.tree import LOADED, Op, Ref, number
from federation.types import ColumnType, Kind
from tests.federation.sites.conftest import ROWS
from tests.federation.sites.members import rows_of, series


@pytest.fixture
def range_rows(monkeypatch):
    return lambda rows: monkeypatch.setattr("federation.sites.protocol.RANGE_ROWS", rows)


def stored(ranges):
    """Ranges as they come back from the store."""
    fields = json.loads(json.dumps([[keys.low, keys.high, keys.rows] for keys in ranges]))
    return [KeyRange(low and tuple(low), high and tuple(high), n) for low, high, n in fields]


def test_columns_loaded_apart_line_up(sky, range_rows):
    range_rows(7001)
    ranges = stored(sky.site.key_ranges(sky.table("star"), IOContext()))
    assert [keys.rows for keys in ranges] == [7001] * 4 + [ROWS - 4 * 7001]
    whole = sky.run("SELECT * FROM star ORDER BY id")
    for names in (["mag"], ["name"], ["plate", "id", "ra"]):
        assert sky.load("star", names, ranges=ranges).equals(whole.select(names))


@pytest.mark.parametrize(
    ("declared", "values"),
    [
        ("varchar(9)", ["'a'", "'B'", "'c\\d'", "'D''s'", "'é'", "''", "'_'"]),
        ("float(24)", ["17.3", "17.4", "-0.1", "1e-30"]),
        ("decimal(30,10)", ["1e-10", "12345678901234567890.1", "12345678901234567890.2", "0"]),
        ("timestamp(6)", ["'2020-01-01'", "'2020-01-01 00:00:00.000001'", "'1999-01-01'"]),
    ],
)
def test_ranges_of_any_key_hold_each_row_once(kind, member_of, range_rows, declared, values):
    if kind == "sqlite":
        values = [value for value in values if not value.startswith("1234")]
        declared = "text COLLATE NOCASE" if "char" in declared else declared
    rows = ", ".join(f"({value}, {n})" for value in values for n in (3, 1, 2))
    member = member_of(
        kind,
        f"CREATE TABLE t (a {declared}, b integer, PRIMARY KEY (a, b))"
        + " WITHOUT ROWID" * (kind == "sqlite"),
        f"INSERT INTO t VALUES {rows}",
    )
    range_rows(2)
    ranges = stored(member.site.key_ranges(member.table("t"), IOContext()))
    pieces = [member.load("t", ["b"], ranges=[keys]) for keys in ranges]
    assert len(ranges) > 2
    assert [len(piece) for piece in pieces] == [keys.rows for keys in ranges]
    assert pa.concat_tables(pieces)[0].to_pylist() == [1, 2, 3] * len(values)


def test_a_filter_with_a_sub_select_and_a_derived_column(sky):
    inner = sky.bind("SELECT id FROM star WHERE ra < 1")
    where = tree.Nested("in", inner, Ref(LOADED, "id"))
    double = Op("*", (Ref(LOADED, "ra"), number(2)))
    derived = Column("twice", ColumnType(Kind.FLOAT), derived=double)
    loaded = sky.load("star", ["name", derived], where=where, ranges=[KeyRange()])
    assert rows_of(loaded) == sky.direct("SELECT name, ra * 2 FROM star WHERE ra < 1 ORDER BY id")
    table = sky.table("star")
    assert sky.site.statistics(table, [derived], IOContext()).columns["twice"].quantiles[-1] > 700


def test_a_load_of_no_rows_has_its_schema(sky):
    loaded = sky.load("star", where=Op("<", (Ref(LOADED, "id"), number(0))), ranges=[KeyRange()])
    assert (len(loaded), loaded.schema) == (0, sky.run("SELECT * FROM star LIMIT 1").schema)


def test_a_view_loads_in_one_scan(sky):
    assert sorted(rows_of(sky.load("bright"))) == sorted(sky.direct("SELECT * FROM bright"))


def test_an_unbounded_load_comes_in_pieces(sky):
    table = sky.table("star")
    pieces = list(sky.site.load(table, table.columns, None, KeyRange(), IOContext()))
    assert max(map(len, pieces)) < ROWS / 2
    assert pa.Table.from_batches(pieces).equals(sky.run("SELECT * FROM star ORDER BY id"))


@pytest.mark.parametrize("key", ["plate", "mag"])
def test_a_key_from_the_settings_is_checked(sky, key):
    table = replace(sky.table("star"), key=(key,), key_enforced=False)
    with pytest.raises(RepeatedKeyError, match=key):
        sky.site.key_ranges(table, IOContext())
    # Among these rows `plate` repeats once, and `mag` is unique but for one NULL.
    few = Op("<=", (Ref(LOADED, "id"), number(10 if key == "mag" else 101)))
    with pytest.raises(RepeatedKeyError):
        sky.load(table, where=few, ranges=[KeyRange()])
    assert len(sky.load(replace(table, key=("ra",)), ["id"])) == ROWS


@pytest.mark.parametrize("name", ["id", "ra", "mag", "plate", "name"])
def test_a_load_costs_what_the_wire_predicts(sky, name):
    table = sky.table("star")
    column = table.column(name)
    width = sky.site.statistics(table, [column], IOContext()).width(column)
    sky.load(table, [name], io=(io := IOContext()))
    # A tenth of `mag` is NULL, which the prediction does not know.
    slack = 0.1 if name == "mag" else 0.02
    assert io.bytes == pytest.approx(sky.site.transfer.load_bytes(column, width, ROWS), rel=slack)
    if column.type.numeric:
        limit = {"sqlite": 1, "postgresql": 1.02, "mysql": 1.15}[sky.kind]
        assert io.bytes <= limit * ROWS * column.type.fixed_width


def test_mariadb_folds_every_kind_of_number_exactly(member_of):
    member = member_of(
        "mysql",
        "CREATE TABLE t (id integer PRIMARY KEY, a float, b float(9,3), c double(12,4), d double, "
        "e decimal(20,6), f decimal(60,2), g bigint unsigned, h tinyint, z int(5) zerofill)",
        "INSERT INTO t SELECT i, x, x, x, x * 1e-300, x, x, 18446744073709551615 - i, "
        "NULLIF(i % 256 - 128, 0), i "
        f"FROM (SELECT i, (RAND(i * i) - 0.5) * 9999 x FROM {series('mysql', 1025)}) r",
    )
    whole = member.run("SELECT * FROM t ORDER BY id")
    assert member.load("t").equals(whole)
    for name in whole.column_names:
        assert member.load("t", [name]).equals(whole.select([name]))
