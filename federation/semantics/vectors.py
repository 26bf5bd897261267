"""Python functions that DuckDB calls on a vector of rows at a time."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from federation.semantics.values import BOOLEAN, duck
from federation.types import ColumnType

if TYPE_CHECKING:
    import duckdb


#: Like `error`, which DuckDB takes to be volatile and does not allow in a window's keys.
STEADY_ERROR = "CASE WHEN steady_error({}) THEN NULL END"


def prepare(connection: duckdb.DuckDBPyConnection) -> None:
    define(connection, "steady_error", _raise, BOOLEAN)


def _raise(messages: pa.Array) -> pa.Array:
    raise ValueError(messages[0].as_py())


def define(
    connection: duckdb.DuckDBPyConnection,
    name: str,
    function: Callable[..., pa.Array],
    result: ColumnType,
) -> None:
    """Define `name`, with any arguments and NULLs passed in, unless the database has it already."""
    import duckdb

    def call(*columns: pa.Array) -> pa.Array:
        return function(*columns)

    create: Any = connection.create_function
    try:
        create(name, call, None, duck(result), type="arrow", null_handling="special")
    except (duckdb.CatalogException, duckdb.NotImplementedException) as error:
        if "already" not in str(error):
            raise
