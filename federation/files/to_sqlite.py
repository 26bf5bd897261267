"""Writes tables into a SQLite file."""

from __future__ import annotations

import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path

import pyarrow as pa
import sqlite_utils

from federation.files.destination import (
    NewTable,
    comment_on,
    listed,
    python_rows,
    quoted,
    write_error,
)
from federation.sites.comments import sqlite_comment
from federation.types import DIGITS


@contextmanager
def open_sqlite(path: Path) -> Iterator[SqliteDestination]:
    new = not path.exists()
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with closing(sqlite3.connect(path, isolation_level=None, timeout=30)) as connection:
            yield SqliteDestination(connection)
    except (sqlite3.Error, OSError) as error:
        raise write_error(path, error, repeated="UNIQUE constraint" in str(error)) from None
    finally:
        if new and path.exists() and not path.stat().st_size:
            path.unlink()


class SqliteDestination:
    kind = "sqlite"

    def __init__(self, connection: sqlite3.Connection) -> None:
        self._connection = connection
        self._database = sqlite_utils.Database(connection, execute_plugins=False)

    def find(self, table: str) -> tuple[str, dict[str, str]] | None:
        for name in (*self._database.table_names(), *self._database.view_names()):
            if name.lower() == table.lower():
                return name, {column.name: column.type for column in self._database[name].columns}
        return None

    def create(self, table: NewTable, batches: Iterable[pa.RecordBatch], replace: bool) -> None:
        # Spelled out, because sqlite-utils takes only its own few declared types.
        parts = [
            f"{quoted(field.name)}{sqlite_comment(comment_on(field))} {_declared(field.type)}"
            + (" NOT NULL" if field.name in table.key else "")
            for field in table.schema
        ]
        if table.key:
            parts.append(f"PRIMARY KEY ({listed(table.key)})")
        with self._transaction():
            if replace:
                self.execute(f"DROP TABLE {quoted(table.name)}")
            name = quoted(table.name) + sqlite_comment(comment_on(table.schema))
            self.execute(f"CREATE TABLE {name} ({', '.join(parts)})")
            self._insert(table.name, batches)
            for columns in table.indexes:
                index = quoted("_".join(("idx", table.name, *columns)))
                self.execute(f"CREATE INDEX {index} ON {quoted(table.name)} ({listed(columns)})")

    def append(self, table: str, batches: Iterable[pa.RecordBatch]) -> None:
        with self._transaction():
            self._insert(table, batches)

    def execute(self, statement: str) -> None:
        self._connection.execute(statement)

    @contextmanager
    def _transaction(self) -> Iterator[None]:
        self.execute("BEGIN IMMEDIATE")
        with self._connection:
            yield

    def _insert(self, table: str, batches: Iterable[pa.RecordBatch]) -> None:
        for batch in batches:
            names, marks = batch.schema.names, ", ".join("?" * batch.num_columns)
            stored = pa.record_batch([_stored(column) for column in batch.columns], names=names)
            insert = f"INSERT INTO {quoted(table)} ({listed(names)}) VALUES ({marks})"
            self._connection.executemany(insert, python_rows(stored))


def _declared(type: pa.DataType) -> str:
    if type == pa.uint64() or (pa.types.is_decimal(type) and type.scale == 0):
        return DIGITS
    if pa.types.is_integer(type) or pa.types.is_boolean(type):
        return "INTEGER"
    if pa.types.is_binary(type):
        return "BLOB"
    return "REAL" if pa.types.is_floating(type) else "TEXT"


def _stored(column: pa.Array) -> pa.Array:
    return column.cast(pa.string()) if _declared(column.type) in (DIGITS, "TEXT") else column
