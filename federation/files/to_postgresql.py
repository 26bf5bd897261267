"""Writes tables into PostgreSQL, with COPY."""

from __future__ import annotations

import io
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import psycopg
import pyarrow as pa
import pyarrow.csv
from psycopg.sql import Literal

from federation.errors import InputError
from federation.files.destination import NewTable, comment_on, listed, quoted, write_error

_TYPES = {
    pa.bool_(): "boolean",
    pa.int8(): "smallint",
    pa.int16(): "smallint",
    pa.int32(): "integer",
    pa.int64(): "bigint",
    pa.uint64(): "numeric(20)",
    pa.float32(): "real",
    pa.float64(): "double precision",
    pa.string(): "text",
    pa.date32(): "date",
    pa.timestamp("us"): "timestamp",
    pa.timestamp("us", "UTC"): "timestamptz",
}
_BINARY = {
    pa.int16(): ">i2",
    pa.int32(): ">i4",
    pa.int64(): ">i8",
    pa.float32(): ">f4",
    pa.float64(): ">f8",
}
_BINARY_HEAD, _BINARY_TAIL = b"PGCOPY\n\xff\r\n\0" + bytes(8), b"\xff\xff"
_LONGEST_NAME = 63


@contextmanager
def open_postgresql(connection: Any, label: str) -> Iterator[PostgresDestination]:
    try:
        connection.rollback()
        connection.autocommit = True
        connection.execute("SET client_encoding = 'UTF8'")
        yield PostgresDestination(connection)
    except psycopg.Error as error:
        repeated = isinstance(error, psycopg.errors.UniqueViolation)
        cause = " ".join(str(error).split("\nHINT")[0].split())
        raise write_error(label, cause, repeated=repeated) from None


class PostgresDestination:
    """Plain names are folded to lower case, as PostgreSQL folds those of unquoted queries."""

    kind = "postgresql"

    def __init__(self, connection: psycopg.Connection[Any]) -> None:
        self._connection = connection

    def find(self, table: str) -> tuple[str, dict[str, str]] | None:
        columns = self._connection.execute(
            "SELECT table_name::text, column_name::text, data_type::text || CASE"
            " WHEN data_type = 'numeric' AND numeric_scale = 0 THEN ' digits' ELSE '' END"
            " FROM information_schema.columns"
            " WHERE table_schema = current_schema() AND lower(table_name) = lower(%s)"
            " ORDER BY table_name <> %s, table_name, ordinal_position",
            (table, _folded(table)),
        ).fetchall()
        if not columns:
            return None
        name = columns[0][0]
        return name, {column: type for owner, column, type in columns if owner == name}

    def create(self, table: NewTable, batches: Iterable[pa.RecordBatch], replace: bool) -> None:
        name = quoted(table.name if replace else _folded(table.name))
        parts = [
            f"{quoted(_folded(field.name))} {_declared(field.type)}"
            + (" NOT NULL" if field.name in table.key else "")
            for field in table.schema
        ]
        with self._connection.transaction():
            if replace:
                self.execute(f"DROP TABLE {name}")
            self.execute(f"CREATE TABLE {name} ({', '.join(parts)})")
            self._comment(f"TABLE {name}", comment_on(table.schema))
            for field in table.schema:
                self._comment(f"COLUMN {name}.{quoted(_folded(field.name))}", comment_on(field))
            for batch in batches:
                # FREEZE spares the first reader from writing the whole table again.
                if all(c.type in _BINARY and not c.null_count for c in batch.columns):
                    self._copy(f"{name} FROM STDIN (FORMAT binary, FREEZE)", _binary(batch))
                else:
                    self._copy(f"{name} FROM STDIN (FORMAT csv, FREEZE)", _csv(batch))
            if table.key:
                key = listed(map(_folded, table.key))
                self.execute(f"ALTER TABLE {name} ADD PRIMARY KEY ({key})")
            for columns in table.indexes:
                self.execute(f"CREATE INDEX ON {name} ({listed(map(_folded, columns))})")
            self.execute(f"ANALYZE {name}")

    def append(self, table: str, batches: Iterable[pa.RecordBatch]) -> None:
        with self._connection.transaction():
            for batch in batches:
                target = f"{quoted(table)} ({listed(batch.schema.names)})"
                self._copy(f"{target} FROM STDIN (FORMAT csv)", _csv(batch))
            self.execute(f"ANALYZE {quoted(table)}")

    def execute(self, statement: str) -> None:
        self._connection.execute(statement.encode())

    def _comment(self, target: str, text: str) -> None:
        if text:
            self.execute(f"COMMENT ON {target} IS {Literal(text).as_string(self._connection)}")

    def _copy(self, target: str, data: bytes) -> None:
        with self._connection.cursor() as cursor, cursor.copy(f"COPY {target}".encode()) as copy:
            copy.write(memoryview(data))


def _folded(name: str) -> str:
    if len(name.encode()) > _LONGEST_NAME:
        raise InputError(
            f"PostgreSQL would cut the name {name} to {_LONGEST_NAME} bytes; shorten it"
        )
    return name.lower() if re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]*", name) else name


def _declared(type: pa.DataType) -> str:
    if pa.types.is_decimal(type):
        return f"numeric({type.precision}, {type.scale})"
    return _TYPES[type]


def _csv(batch: pa.RecordBatch) -> bytes:
    out = io.BytesIO()
    pyarrow.csv.write_csv(batch, out, pyarrow.csv.WriteOptions(include_header=False))
    return out.getvalue()


def _binary(batch: pa.RecordBatch) -> bytes:
    """With fixed widths and no NULL, every row has one layout, which numpy can fill."""
    layout = [("fields", ">i2")]
    for index, column in enumerate(batch.columns):
        layout += [(f"length{index}", ">i4"), (f"value{index}", _BINARY[column.type])]
    first = np.zeros(1, layout)
    first["fields"] = batch.num_columns
    for index, column in enumerate(batch.columns):
        first[f"length{index}"] = column.type.byte_width
    rows = np.frombuffer(bytearray(first.tobytes()) * batch.num_rows, layout)
    for index, column in enumerate(batch.columns):
        rows[f"value{index}"] = column.to_numpy()
    return b"".join((_BINARY_HEAD, rows.view(np.uint8).data, _BINARY_TAIL))
