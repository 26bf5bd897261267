"""Writes tables into MariaDB or MySQL."""

from __future__ import annotations

import re
import secrets
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pymysql

from federation.errors import InputError
from federation.files.destination import (
    NewTable,
    comment_on,
    listed,
    python_rows,
    quoted,
    write_error,
)

_TYPES = {
    pa.bool_(): "BOOLEAN",
    pa.int8(): "TINYINT",
    pa.int16(): "SMALLINT",
    pa.int32(): "INT",
    pa.int64(): "BIGINT",
    pa.uint64(): "BIGINT UNSIGNED",
    pa.float32(): "FLOAT",
    pa.float64(): "DOUBLE",
    pa.string(): "LONGTEXT",
    pa.date32(): "DATE",
    pa.timestamp("us"): "DATETIME(6)",
    pa.timestamp("us", "UTC"): "DATETIME(6)",
}
_DUPLICATE_ENTRY = 1062
#: The characters of one comment, and the bytes of all names and comments in a table's definition.
_LONGEST_COMMENT, _DEFINITION_BYTES = 1024, 60_000


@contextmanager
def open_mysql(connection: Any, label: str) -> Iterator[MysqlDestination]:
    try:
        connection.autocommit(True)
        destination = MysqlDestination(connection)
        # Without strict mode the server cuts and rounds what does not fit.
        destination.execute("SET SESSION sql_mode = 'STRICT_ALL_TABLES'")
        yield destination
    except pymysql.MySQLError as error:
        raise write_error(
            label, error.args[-1], repeated=error.args[0] == _DUPLICATE_ENTRY
        ) from None


class MysqlDestination:
    kind = "mysql"

    def __init__(self, connection: Any) -> None:
        self._connection = connection

    def find(self, table: str) -> tuple[str, dict[str, str]] | None:
        with self._connection.cursor() as cursor:
            cursor.execute("SHOW TABLES")
            names = [name for (name,) in cursor.fetchall() if name.lower() == table.lower()]
            if not names:
                return None
            name = table if table in names else names[0]
            cursor.execute(f"SHOW COLUMNS FROM {_quoted(name)}")
            return name, {column[0]: column[1] for column in cursor.fetchall()}

    def create(self, table: NewTable, batches: Iterable[pa.RecordBatch], replace: bool) -> None:
        # DDL cannot be rolled back here, so the table gets its name only once it is whole.
        new, old = (f"importing_{secrets.token_hex(6)}" for _ in range(2))
        indexed = {*table.key, *(column for index in table.indexes for column in index)}
        longest = _comment_room(table.schema)
        parts = [
            f"{_quoted(field.name)} {_declared(field.type, field.name in indexed)}"
            + self._comment(comment_on(field, longest))
            for field in table.schema
        ]
        if table.key:
            parts.append(f"PRIMARY KEY ({listed(table.key, '`')})")
        comment = self._comment(comment_on(table.schema, _LONGEST_COMMENT))
        self.execute(f"CREATE TABLE {new} ({', '.join(parts)}) CHARACTER SET utf8mb4{comment}")
        try:
            self.append(new, batches)
            for columns in table.indexes:
                self.execute(f"ALTER TABLE {new} ADD INDEX ({listed(columns, '`')})")
            self.execute(f"ANALYZE TABLE {new}")
            aside = f"{_quoted(table.name)} TO {old}, " if replace else ""
            self.execute(f"RENAME TABLE {aside}{new} TO {_quoted(table.name)}")
        finally:
            with suppress(pymysql.MySQLError):
                self.execute(f"DROP TABLE IF EXISTS {new}, {old}")

    def append(self, table: str, batches: Iterable[pa.RecordBatch]) -> None:
        self._connection.begin()
        try:
            with self._connection.cursor() as cursor:
                for batch in batches:
                    target = f"{_quoted(table)} ({listed(batch.schema.names, '`')})"
                    marks = ", ".join(["%s"] * batch.num_columns)
                    insert = f"INSERT INTO {target.replace('%', '%%')} VALUES ({marks})"
                    cursor.executemany(insert, list(python_rows(_finite(batch))))
        except BaseException:
            with suppress(pymysql.MySQLError):
                self._connection.rollback()
            raise
        self._connection.commit()

    def execute(self, statement: str) -> None:
        with self._connection.cursor() as cursor:
            cursor.execute(statement)

    def _comment(self, text: str) -> str:
        # A comment holds characters of at most three bytes.
        narrow = re.sub("[\U00010000-\U0010ffff]", "?", text)
        return f" COMMENT {self._connection.escape(narrow)}" if text else ""


def _comment_room(schema: pa.Schema) -> int:
    """The longest that comments may be for a wide table's definition to fit."""
    for longest in (_LONGEST_COMMENT, 256, 128, 96, 64, 32):
        texts = (field.name + comment_on(field, longest) for field in schema)
        if sum(len(text.encode()) + 18 for text in texts) <= _DEFINITION_BYTES:
            return longest
    return 0


def _quoted(name: str) -> str:
    return quoted(name, "`")


def _declared(type: pa.DataType, indexed: bool) -> str:
    if pa.types.is_decimal(type):
        return f"DECIMAL({type.precision}, {type.scale})"
    # Keys that differ only in letter case are different keys.
    return "VARCHAR(255) COLLATE utf8mb4_bin" if indexed and type == pa.string() else _TYPES[type]


def _finite(batch: pa.RecordBatch) -> pa.RecordBatch:
    """NaN becomes NULL, as in SQLite. An infinity has nothing to become."""
    for index, column in enumerate(batch.columns):
        if pa.types.is_floating(column.type):
            name = batch.schema.names[index]
            if pc.any(pc.is_inf(column)).as_py():
                raise InputError(f"MariaDB and MySQL cannot hold the infinity in {name}; blank it")
            batch = batch.set_column(index, name, pc.if_else(pc.is_nan(column), None, column))
    return batch
