"""Values come through a result and through a load exactly as the site holds them."""

import math
import random
import sqlite3
from datetime import UTC, date, datetime, time
from decimal import Decimal

import pyarrow as pa
import pytest

from federation.errors import QueryError
from federation.io_context import IOContext
from federation.semantics.sqlite.maths import register_maths
from federation.sites.protocol import KeyRange, UnloadableError
from federation.sql import tree
from federation.types import Kind, is_decimal_text
from tests.federation.sites.members import SERVERS, rows_of, series
from tests.servers import execute

MOMENT = datetime(2020, 2, 29, 23, 59, 58, 123456)
SINGLE = pa.array([17.345678, -1e-30], pa.float32()).to_pylist()
COMMON = {
    "smallint": (pa.int16(), [-32768, 32767]),
    "integer": (pa.int32(), [-(2**31), 0]),
    "bigint": (pa.int64(), [2**63 - 1, -(2**63)]),
    "double precision": (pa.float64(), [0.1 + 0.2, -1e308]),
    "decimal(12,2)": (pa.decimal128(12, 2), [Decimal("-0.05"), Decimal("9999999999.90")]),
    "decimal(30,9)": (pa.decimal128(30, 9), [Decimal("1e-9"), Decimal("-1e20")]),
    "decimal(50,1)": (pa.string(), ["1" * 45 + ".5", "0.0"]),
    "text": (pa.string(), ["", "α🌌" * 200]),
    "date": (pa.date32(), [date(1858, 11, 17), date(9999, 12, 31)]),
    "time(6)": (pa.time64("us"), [MOMENT.time(), time(0)]),
}
TYPES = {
    "postgresql": {
        **COMMON,
        "real": (pa.float32(), SINGLE),
        "boolean": (pa.bool_(), [True, False]),
        "numeric": (pa.string(), ["0.000001200", "-Infinity"]),
        "char(4)": (pa.string(), ["ab  ", "    "]),
        "timestamp": (pa.timestamp("us"), [MOMENT, datetime(1, 1, 1)]),
        "timestamptz": (pa.timestamp("us", "UTC"), [MOMENT.replace(tzinfo=UTC)] * 2),
        "bytea": (pa.binary(), [b"\0\xff", b""]),
        "inet": (pa.string(), ["127.0.0.1", "127.0.0.0/8"]),
        "integer[]": (pa.string(), ["{1,NULL}", "{}"]),
    },
    "mysql": {
        **COMMON,
        "float": (pa.float32(), SINGLE),
        "tinyint": (pa.int8(), [-128, 127]),
        "mediumint unsigned": (pa.uint32(), [2**24 - 1, 0]),
        "bigint unsigned": (pa.uint64(), [2**64 - 1, 0]),
        "char(4)": (pa.string(), ["ab", ""]),
        "datetime(6)": (pa.timestamp("us"), [MOMENT, datetime(1000, 1, 1)]),
        "timestamp(6) NULL": (pa.timestamp("us", "UTC"), [MOMENT.replace(tzinfo=UTC)] * 2),
        "longblob": (pa.binary(), [b"\0\xff" * 40_000, b""]),
        "enum('b','a')": (pa.string(), ["a", "b"]),
        "year": (pa.string(), ["1999", "2020"]),
    },
    "sqlite": {
        "smallint": (pa.int64(), [2**63 - 1, -1]),
        "real": (pa.float64(), [0.1 + 0.2, 2.0]),
        "varchar(3)": (pa.string(), ["", "α🌌"]),
        "blob": (pa.binary(), [b"\0\xff", b""]),
        "date": (pa.string(), ["2020-01-02", "x"]),
        "boolean": (pa.int64(), [1, 0]),
    },
}


def literal(kind, value):
    if isinstance(value, bytes):
        return f"'\\x{value.hex()}'" if kind == "postgresql" else f"x'{value.hex()}'"
    if isinstance(value, datetime):
        value = value.replace(tzinfo=None)
    return "NULL" if value is None else f"'{value}'"


def test_every_type_is_carried_exactly(kind, member_of, monkeypatch):
    monkeypatch.setenv("PGTZ", "Asia/Tokyo")
    types = TYPES[kind]
    columns = ", ".join(f"c{n} {declared}" for n, declared in enumerate(types))
    first, second = zip(*(values for _, values in types.values()), strict=True)
    nulls = [None] * len(types)
    rows = [(n, *row) for n, row in enumerate([nulls, first, nulls, second, nulls])]
    values = ", ".join(f"({', '.join(literal(kind, v) for v in row)})" for row in rows)
    member = member_of(kind, f"CREATE TABLE t (id integer PRIMARY KEY, {columns})")
    with monkeypatch.context() as writing:
        writing.delenv("PGTZ")
        member.direct(f"INSERT INTO t VALUES {values}")
    table = member.table("t")

    answer = member.run("SELECT * FROM t ORDER BY id")
    assert answer.schema.types[1:] == [arrow for arrow, _ in types.values()]
    assert rows_of(answer) == rows
    assert answer.schema.equals(pa.schema(c.type.field(c.name) for c in table.columns), True)
    assert member.load("t").equals(answer, check_metadata=True)
    assert member.load("t", ranges=[KeyRange()]).equals(answer)
    assert member.run("SELECT * FROM t WHERE id < 0").schema == answer.schema
    assert member.run("SELECT * FROM t WHERE id = 0").schema == answer.schema
    statistics = member.site.statistics(table, table.columns, IOContext())
    assert {round(statistics.columns[f"c{n}"].null_fraction, 3) for n in range(len(types))} == {0.6}

    io, transfer = IOContext(), member.site.transfer
    member.run("SELECT * FROM t WHERE id < 0", empty := IOContext())
    member.run("SELECT * FROM t WHERE id < 9", io)
    # MariaDB sends a YEAR in three bytes fewer than its text takes.
    predicted = sum(map(transfer.batch_bytes, answer.to_batches())) - 6 * (kind == "mysql")
    assert io.bytes - empty.bytes == predicted


@pytest.mark.parametrize("kind", SERVERS)
@pytest.mark.parametrize(("precision", "scale"), [(18, 0), (18, 18), (15, 2), (17, 7), (38, 11)])
def test_decimals_of_any_length(kind, member_of, precision, scale):
    draw = random.Random(scale)
    texts = []
    for _ in range(300):
        digits = draw.randint(0, precision)
        zeros = "0" * draw.randint(0, precision - digits)
        texts.append(f"{draw.choice('-+')}{draw.randrange(10**digits)}{zeros}e-{scale}")
    numbers = list(map(Decimal, texts))
    member = member_of(
        kind,
        f"CREATE TABLE t (id integer PRIMARY KEY, x decimal({precision},{scale}))",
        "INSERT INTO t VALUES " + ",".join(f"({n}, {x:f})" for n, x in enumerate(numbers)),
    )
    answer = member.run("SELECT x FROM t WHERE id >= 000 ORDER BY id", full := IOContext())
    member.run("SELECT x FROM t WHERE id >= 999 ORDER BY id", empty := IOContext())
    assert answer[0].to_pylist() == member.load("t", ["x"])[0].to_pylist() == numbers
    predicted = sum(map(member.site.transfer.batch_bytes, answer.to_batches()))
    assert full.bytes - empty.bytes == pytest.approx(predicted, abs=4)


def test_postgres_keeps_nan_and_infinities(member_of):
    member = member_of(
        "postgresql",
        "CREATE TABLE t (id integer PRIMARY KEY, r real, d decimal(5,2), day date)",
        "INSERT INTO t VALUES (1, 'NaN', 'NaN', 'infinity'), (2, '-inf', 1.5, '-infinity')",
    )
    answer = member.run("SELECT r, d, day FROM t ORDER BY id")
    for table in (answer, member.load("t", ["r", "day"])):
        assert list(map(str, table["r"].to_pylist())) == ["nan", "-inf"]
        assert table["day"].cast(pa.int32()).to_pylist() == [2**31 - 1, 1 - 2**31]
    assert answer["d"].to_pylist() == ["NaN", "1.50"]
    assert is_decimal_text(answer.field("d"))
    with pytest.raises(UnloadableError) as raised:
        member.load("t")
    assert raised.value.columns == ("d",)


def test_postgres_sends_a_computed_type_of_its_own_as_text(member_of):
    member = member_of(
        "postgresql",
        "CREATE TABLE t (a timestamp, tag uuid)",
        "INSERT INTO t VALUES ('2020-01-03', NULL), ('2020-01-11', NULL)",
    )
    answer = member.run("SELECT a - CAST('2020-01-01' AS timestamp), tag, 1 FROM t ORDER BY 1")
    assert rows_of(answer) == [("2 days", None, 1), ("10 days", None, 1)]
    assert member.table("t").column("tag").type.kind is Kind.OTHER


@pytest.mark.parametrize(("declared", "value"), [("date", "0000-00-00"), ("time", "-100:00:00")])
def test_mariadb_values_that_arrow_lacks_are_never_changed(member_of, declared, value):
    member = member_of(
        "mysql", f"CREATE TABLE t (x {declared})", f"INSERT INTO t VALUES ('{value}')"
    )
    with pytest.raises(QueryError, match="cast that column to text"):
        member.run("SELECT x FROM t")
    with pytest.raises(UnloadableError):
        member.load("t")
    assert member.run("SELECT CAST(x AS text) FROM t")[0][0].as_py().startswith(value)


@pytest.mark.parametrize(
    ("last", "arrow"),
    [("0.5", pa.float64()), ("'x'", None), ("x'00'", None), ("NULL", pa.int64())],
)
def test_sqlite_keeps_one_schema_though_the_last_row_differs(member_of, last, arrow):
    member = member_of(
        "sqlite",
        "CREATE TABLE t (x)",
        f"INSERT INTO t SELECT i FROM {series('sqlite', 70_000)}",
        f"INSERT INTO t VALUES ({last})",
    )
    answer = member.run("SELECT x FROM t")
    assert rows_of(answer) == member.direct("SELECT x FROM t")
    assert answer[0].type == arrow if arrow else pa.types.is_union(answer[0].type)
    if last != "NULL":
        with pytest.raises(UnloadableError, match="mixed types in x"):
            member.load("t")


def test_sqlite_does_not_round_a_long_integer_among_floats(member_of):
    member = member_of("sqlite", "CREATE TABLE t (x)", f"INSERT INTO t VALUES (0.5), ({2**53 + 1})")
    assert member.run("SELECT x FROM t")[0].to_pylist() == [0.5, 2**53 + 1]


def test_registered_maths_agrees_with_sqlites_own():
    own, ours = sqlite3.connect(":memory:"), sqlite3.connect(":memory:")
    if ("ENABLE_MATH_FUNCTIONS",) not in own.execute("PRAGMA compile_options").fetchall():
        pytest.skip("this SQLite has no maths functions to compare with")
    register_maths(ours)
    calls = [f"{name}(?1)" for name in ("acos", "atanh", "ceil", "exp", "ln", "log", "sqrt")]
    for call in [*calls, "log(2, ?1)", "mod(?1, 3)", "power(?1, 0.5)", "atan2(?1, 1)"]:
        for x in (-7, 0, 1, 0.5, 1e300, None, "2.5", "x"):
            (a,), (b,) = (c.execute(f"SELECT {call}", (x,)).fetchone() for c in (own, ours))
            assert type(a) is type(b), (call, x)
            assert a is None or math.isclose(a, b), (call, x)


def test_mariadb_statements_and_rows_longer_than_a_packet(member_of, mariadb_server):
    execute(mariadb_server.url, "SET GLOBAL max_allowed_packet = 64 * 1024 * 1024")
    text = "x" * (2**24 + 5)
    query = tree.Select((tree.Item("v", tree.Literal("text", text)),))
    [batch] = member_of("mysql").site.run(query, IOContext())
    assert len(batch[0][0].as_py()) == len(text)
