"""Seeded tables of awkward values: NULLs, ties, halves, limits, NaN, and text in many spellings."""

import random
from contextlib import closing
from typing import NamedTuple

from tests.servers import connect

KINDS = ("sqlite", "postgresql", "mysql")
ROWS = {"obj": 48, "spec": 30, "field": 9}

_BIG = [0, 1, -1, 2**31, 2**53, 2**53 + 1, 1237648720693755918, 1237648720693755919]
_HALVES = [0.0, 0.5, 1.5, 2.5, -0.5, -2.5, 1.0, 2.0, 0.1, 0.3, 2.675, 1e-5, 7.0, 0.25]
_WILD = [1e300, -1e300, 1e-300, 5e-324, 1.7976931348623157e308, 2.0**53, 2.0**63, 1e15, 1e22, -0.0]
_UNUSUAL = [float("nan"), float("inf"), float("-inf")]
_NAMES = [
    "M31",
    "m31",
    "NGC 224",
    "ngc_224",
    "50%",
    "a\\b",
    "it's",
    "",
    " lead",
    "trail ",
    "Zz",
    "_",
]
_BEYOND_ASCII = ["é", "É", "Ångström", "ß", "ss", "α Cen", "a\tb", "星", "😀", "e\u0301"]


class Column(NamedTuple):
    name: str
    #: What the query generator takes it for.
    sort: str
    #: How often the generator picks it, among the columns of its sort.
    weight: int
    #: Its type at each of `KINDS`; None where it has no such column.
    types: tuple


COLUMNS = [
    Column("id", "int", 2, ("INTEGER PRIMARY KEY", "integer PRIMARY KEY", "int PRIMARY KEY")),
    Column("link", "int", 3, ("INTEGER", "integer", "int")),
    Column("small", "int", 4, ("SMALLINT", "smallint", "smallint")),
    Column("n", "int", 4, ("INTEGER", "integer", "int")),
    Column("big", "int", 1, ("BIGINT", "bigint", "bigint")),
    Column("flags", "int", 1, ("BIGINT", "bigint", "bigint")),
    Column("uid", "int", 1, (None, None, "bigint unsigned")),
    Column("mag", "float", 4, ("REAL", "real", "float")),
    Column("err", "float", 2, ("REAL", "real", "float")),
    Column("z", "float", 5, ("REAL", "double precision", "double")),
    Column("ra", "float", 2, ("REAL", "double precision", "double")),
    Column("de", "float", 2, ("REAL", "double precision", "double")),
    Column("wild", "float", 1, ("REAL", "double precision", "double")),
    Column("price", "decimal", 5, ("REAL", "numeric(12,2)", "decimal(12,2)")),
    Column("ratio", "decimal", 4, ("DOUBLE", "numeric(5,5)", "decimal(5,5)")),
    Column("amount", "decimal", 1, ("NUMERIC", "numeric", "decimal(30,8)")),
    Column("class", "text", 4, ("TEXT", "text", "varchar(12)")),
    Column("band", "text", 2, ("TEXT COLLATE NOCASE", "varchar(4)", "varchar(4)")),
    Column("name", "text", 3, ("TEXT", "text", "text")),
    Column("code", "text", 2, ("CHAR(6) COLLATE RTRIM", "char(6)", "char(6)")),
    Column("word", "text", 1, ("TEXT COLLATE NOCASE", "text {}", "text COLLATE utf8mb4_bin")),
    Column("digits", "text", 1, ("TEXT", "text", "varchar(24) CHARACTER SET latin1")),
    Column("ok", "bool", 1, ("INTEGER", "boolean", "boolean")),
    Column("night", "time", 2, ("DATE", "date", "date")),
    Column("seen", "time", 2, ("TEXT", "timestamp", "datetime(6)")),
    Column("zoned", "time", 1, (None, "timestamptz", "timestamp(6) NULL")),
]


def columns_of(kind):
    return [column for column in COLUMNS if column.types[KINDS.index(kind)]]


def fill(url, kind, seed, tables=tuple(ROWS), collation=""):
    """Create `tables`. A table's rows depend on the seed alone. `collation` is for PostgreSQL."""
    columns = columns_of(kind)
    clause = f'COLLATE "{collation}"' if collation else ""
    definitions = ", ".join(
        f"{c.name} {c.types[KINDS.index(kind)].format(clause)}" for c in columns
    )
    marks = ", ".join(["?" if kind == "sqlite" else "%s"] * len(columns))
    with closing(connect(url)) as connection:
        cursor = connection.cursor()
        for table in tables:
            chance = random.Random(f"{seed} {table}")
            # Limits and foreign letters are in some tables only, or they would decide every query.
            limits, foreign = chance.random() < 0.4, chance.random() < 0.4
            rows = [_row(chance, kind, id, limits, foreign) for id in range(1, ROWS[table] + 1)]
            cursor.execute(f"CREATE TABLE {table} ({definitions})")
            values = [[row[column.name] for column in columns] for row in rows]
            cursor.executemany(f"INSERT INTO {table} VALUES ({marks})", values)


def _row(chance, kind, id, limits, foreign):
    pick, uniform = chance.choice, chance.uniform
    unusual = {"postgresql": _UNUSUAL, "sqlite": _UNUSUAL[1:], "mysql": []}[kind]
    day = pick(["2000-02-29", "1999-12-31", "2020-01-31", "2021-03-28", "1972-01-01", "2016-12-31"])
    clock = pick(["00:00:00", "23:59:59.999999", "12:30:00.5", "01:30:00", "00:00:00.000001"])
    row = {
        "link": chance.randint(0, 14),
        "small": pick([0, 1, 2, 3, 3, 6, 6, 7, -7, -1, 100, *[32767, -32768] * limits]),
        "n": pick(
            [chance.randint(-50, 50), pick([0, 7, 10000, 9999, *[2**31 - 1, -(2**31)] * limits])]
        ),
        "big": pick(_BIG + [2**63 - 1, -(2**63)] * limits),
        "flags": pick([chance.getrandbits(64) - 2**63, chance.getrandbits(12), 0, 1 << 44]),
        "uid": pick([0, 1, 7, 2**63, 2**64 - 1, 1237648720693755918]),
        "mag": pick([17.3, 17.5, 22.2, -9999.0, *[round(uniform(12, 25), 3)] * 4]),
        "err": pick(
            [0.0, 0.1, uniform(0, 1), uniform(0, 1), *[1e-30, 3e38] * limits, *unusual[:1]]
        ),
        "z": pick([pick(_HALVES), uniform(-0.1, 3), round(uniform(0, 1), 2)]),
        "ra": pick([0.0, 359.9999, 180.0, uniform(0, 360), uniform(179, 181)]),
        "de": pick([90.0, -90.0, 0.0, uniform(-90, 90), uniform(-1, 1)]),
        "wild": pick(_WILD + unusual * 2 + _HALVES[:6]),
        "price": pick(
            ["0.05", "0.06", "0.07", "0.00", "-2.50", "2.50", f"{uniform(-99, 9999):.2f}"]
        ),
        "ratio": pick(["0.5", "0.00001", "-0.99999", "0.125", f"{uniform(0, 0.9):.5f}"]),
        "amount": pick(
            [
                "1",
                "1.0",
                "1.00",
                "0",
                "-0.5",
                "9999",
                "10000",
                "0.00012345",
                "12345678901234567890.5",
            ]
            + ["NaN", "1e-25", "1e40"] * (kind == "postgresql" and limits)
        ),
        "class": pick(["STAR", "GALAXY", "QSO", "STAR", "UNKNOWN", *["star", "Star "] * limits]),
        "band": pick(["g", "G", "r", "i", "g ", "R", "z", "["]),
        "name": pick(_NAMES + _BEYOND_ASCII * foreign),
        "code": pick(["STAR", "STAR  ", "QSO", "", "a b", "GALAXY", "g"]),
        "word": pick(
            ["apple", "Apple", "banana", "_x", "Zebra", "a b", "ab", "g ", *["é", "É"] * foreign]
        ),
        "digits": pick(
            ["7", "07", "-3", "10", " 2", "0", *["1.5", "1e2", "x1", "2x", "9" * 20] * limits]
        ),
        "ok": chance.random() < 0.5,
        "night": day,
        "seen": f"{day} {clock}",
        "zoned": f"{pick([day, '2021-03-27'])} {clock}",
    }
    return {"id": id} | {name: None if chance.random() < 0.12 else v for name, v in row.items()}
