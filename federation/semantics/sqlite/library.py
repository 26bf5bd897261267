"""SQLite's own code, for what DuckDB computes otherwise.

A SQLite site runs in this process, so an empty database here has the very same rounding, number
formats and date functions. It costs a few microseconds a row, and is kept for the odd cases.
"""

from __future__ import annotations

import math
import sqlite3
import threading
from collections.abc import Callable
from functools import cache, lru_cache, partial
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from federation.semantics.sqlite.maths import register_maths
from federation.semantics.values import Value, quoted
from federation.semantics.vectors import define
from federation.types import ANY, ColumnType, Kind, as_mixed

if TYPE_CHECKING:
    import duckdb

_RESULTS = [ColumnType(kind) for kind in (Kind.INTEGER, Kind.FLOAT, Kind.TEXT)] + [ANY]
#: For values of `ANY` type. Arrow and casts leave a NULL inside a member, where SQL misses it.
_MACROS = """
CREATE OR REPLACE MACRO sqlite_tidy(value) AS invoke(lambda v: CASE
    WHEN v."integer" IS NOT NULL OR v."real" IS NOT NULL OR v."text" IS NOT NULL
    OR v."blob" IS NOT NULL THEN v END, value);
CREATE OR REPLACE MACRO sqlite_key(value) AS invoke(lambda v: CASE
    WHEN v."integer" IS NOT NULL
    THEN row(0, v."integer"::DOUBLE, v."integer" - v."integer"::DOUBLE::HUGEINT, '')
    WHEN v."real" IS NOT NULL THEN row(0, v."real", 0::HUGEINT, '')
    WHEN v."text" IS NOT NULL THEN row(1, 0e0, 0::HUGEINT, v."text")
    WHEN v."blob" IS NOT NULL THEN row(2, 0e0, 0::HUGEINT, hex(v."blob")) END, value)
"""
#: Releases of SQLite have had each of these.
_LOGARITHMS: dict[str, dict[str, Callable[[float], float]]] = {
    name: {
        f"{name}({{}})": direct,
        f"(ln({{}}) / {math.log(base)!r}e0)": partial(lambda b, x: math.log(x) / math.log(b), base),
        f"(ln({{}}) * {1 / math.log(base)!r}e0)": partial(
            lambda b, x: math.log(x) * (1 / math.log(b)), base
        ),
    }
    for name, base, direct in (("log10", 10, math.log10), ("log2", 2, math.log2))
}

_local = threading.local()


def _connection() -> sqlite3.Connection:
    if not hasattr(_local, "connection"):
        _local.connection = sqlite3.connect(":memory:")
        if not has_maths():
            register_maths(_local.connection)
    connection: sqlite3.Connection = _local.connection
    return connection


@cache
def has_maths() -> bool:
    """Whether SQLite has its own maths functions, which call the C library as DuckDB's do."""
    connection = sqlite3.connect(":memory:")
    options = connection.execute("PRAGMA compile_options").fetchall()
    connection.close()
    return ("ENABLE_MATH_FUNCTIONS",) in options


def evaluate(expression: str, *args: Any) -> Any:
    return _connection().execute(f"SELECT {expression}", args).fetchone()[0]


@lru_cache(maxsize=4096)
def read_real(text: str) -> float:
    """SQLite does not always read a number as the nearest double."""
    return float(evaluate("CAST(? AS REAL)", text))


def with_numeric_affinity(text: str) -> int | float | str:
    """What a comparison with a numeric column makes of this text."""
    converted: int | float | str = evaluate(
        "CASE WHEN CAST(?1 AS NUMERIC) = ?1 THEN CAST(?1 AS NUMERIC) ELSE ?1 END", text
    )
    return converted


@cache
def logarithm(name: str) -> str | None:
    """The formula that this release of SQLite has for `log10` or `log2`, if it is a known one."""
    samples = [1.37**n for n in range(-100, 100)]
    for formula, function in _LOGARITHMS[name].items():
        if all(evaluate(f"{name}(?)", x) == function(x) for x in samples):
            return formula
    return None


def by_sqlite(expression: str, type: ColumnType, *args: Value) -> Value:
    """An expression in SQLite's own SQL, with a `?` for each argument."""
    inside = ", ".join([quoted(expression), *(arg.sql for arg in args)])
    sql = f"sqlite_{type.kind}({inside})"
    return Value(f"sqlite_tidy({sql})" if type is ANY else sql, type)


def prepare(connection: duckdb.DuckDBPyConnection) -> None:
    connection.execute(_MACROS)
    for type in _RESULTS:
        define(connection, f"sqlite_{type.kind}", partial(_each_row, type.arrow), type)


def _each_row(arrow: pa.DataType, expression: pa.Array, *columns: pa.Array) -> pa.Array:
    sql, execute = f"SELECT {expression[0].as_py()}", _connection().cursor().execute
    rows = zip(*(column.to_pylist() for column in columns), strict=True)
    values = [execute(sql, row).fetchone()[0] for row in rows]
    return as_mixed(values) if arrow == ANY.arrow else pa.array(values, arrow)
