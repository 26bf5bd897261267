"""Holding a statement at a SQLite site to its query's budget, since it runs in this process."""

from __future__ import annotations

import os
import re
import sqlite3
import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from operator import length_hint
from pathlib import Path
from tempfile import SpooledTemporaryFile
from typing import Any

from federation.budget import Charge, LimitError, current_budget
from federation.io_context import Cancellation
from federation.sizes import format_bytes

#: Where a statement may make or copy a value. A comma in a list of constants does neither.
_VALUES = re.compile(r"\(|\|\||,(?!\s*[-\d'])")
_SHORTEST_LIMIT, _LONGEST_LIMIT = 65_536, 1_000_000_000
#: Values, and bytes of text, that are fetched at a time.
_BATCH_VALUES, _BATCH_BYTES = 65_536, 4_000_000
#: Bytes of a result that may wait in memory.
_IN_MEMORY = 16_000_000
#: Bytes that a statement writes before its files are measured again.
_MEASURE_BYTES = 2_000_000

_running = threading.local()


def keep_temporary_files_in(folder: Path) -> None:
    """For every connection of this process. Once the folder is gone, the system's is used."""
    quoted = str(folder.absolute()).replace("'", "''")
    with closing(sqlite3.connect(":memory:")) as connection, suppress(sqlite3.Error, ValueError):
        connection.execute(f"PRAGMA temp_store_directory = '{quoted}'")


@contextmanager
def limited(connection: sqlite3.Connection, sql: str) -> Iterator[None]:
    """Around the running of `sql` and the fetching of its rows, all in one thread."""
    budget, files = current_budget().service, _TemporaryFiles()
    # SQLite holds every intermediate value of a row at once, so they share the query's memory.
    share = max(_SHORTEST_LIMIT, budget.query_memory // (1 + len(_VALUES.findall(sql))))
    longest = min(share, budget.largest_value, _LONGEST_LIMIT)
    before = connection.setlimit(sqlite3.SQLITE_LIMIT_LENGTH, max(longest, 2 * len(sql.encode())))
    try:
        with budget.watching(files.check, connection.interrupt) as _running.watch:
            yield
    except sqlite3.Error as error:
        if getattr(error, "sqlite_errorcode", 0) == sqlite3.SQLITE_TOOBIG:
            cause = f"a value or a row is longer than {format_bytes(longest)}"
            raise budget.too_much_memory(cause) from None
        raise
    finally:
        connection.setlimit(sqlite3.SQLITE_LIMIT_LENGTH, before)
        files.charge.close()


def require_memory(size: int, what: str) -> None:
    """For a function that SQLite calls, whose own error it would hide."""
    try:
        current_budget().service.require_memory(size, what)
    except LimitError as error:
        _running.watch.failure = error
        raise


def fetch_rows(cursor: sqlite3.Cursor, cancellation: Cancellation) -> Iterator[list[Any]]:
    """Lists of rows, each of bounded size however long the values are."""
    most, budget = _BATCH_VALUES // len(cursor.description), current_budget().service
    rows: list[Any] = []
    size = 0
    for row in cursor:
        rows.append(row)
        size += (length := sum(map(length_hint, row)))
        if len(rows) >= most or size > _BATCH_BYTES:
            cancellation.check()
            budget.require_row(length)
            yield rows
            rows, size = [], 0
    if rows:
        yield rows


class _TemporaryFiles:
    """Charges a statement for its sorts and temporary tables, on Linux.

    SQLite unlinks those files and does not tell their size. The statement's can be no larger than
    what its thread has written, nor than all that the process has open.
    """

    def __init__(self) -> None:
        self.charge = Charge()
        self._thread = threading.get_native_id()
        self._first: int | None = None
        self._measured = 0

    def check(self) -> None:
        total = int(Path(f"/proc/self/task/{self._thread}/io").read_bytes().split()[3])
        if self._first is None:
            self._first = total
        if (written := total - self._first) > self._measured + _MEASURE_BYTES:
            self.charge.spill(min(written, _open_temporary_bytes()))
            self._measured = written


class ResultFile(SpooledTemporaryFile[bytes]):
    """Where a result waits: in memory while the budget allows, and then in the spill folder."""

    def __init__(self) -> None:
        folder = current_budget().service.folder
        super().__init__(dir=None if folder is None else str(folder))
        self._charge = Charge()

    def write(self, data: Any) -> int:
        size = self.tell() + memoryview(data).nbytes
        if self._charge.spilled or size > _IN_MEMORY or not self._charge.buffer(size):
            self._charge.spill(size)
            self.rollover()
            self._charge.buffer(0)
        return super().write(data)

    def __exit__(self, *exception: Any) -> None:
        self._charge.close()
        super().__exit__(*exception)


def _open_temporary_bytes() -> int:
    size = 0
    with os.scandir("/proc/self/fd") as entries:
        for entry in entries:
            with suppress(OSError):
                size += entry.stat().st_size if "/etilqs_" in os.readlink(entry) else 0
    return size
