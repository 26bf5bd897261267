"""One read-only connection to a SQLite file."""

from __future__ import annotations

import sqlite3
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from federation.errors import QueryError, SiteError, SiteReport, rejection
from federation.io_context import Cancellation
from federation.semantics.sqlite.maths import register_maths
from federation.sites.sqlite.aggregates import register_aggregates

_ALLOWED = {
    sqlite3.SQLITE_SELECT,
    sqlite3.SQLITE_READ,
    sqlite3.SQLITE_RECURSIVE,
    # Opening an R-tree or full-text table prepares its writes. `mode=ro` stops any from running.
    sqlite3.SQLITE_INSERT,
    sqlite3.SQLITE_UPDATE,
    sqlite3.SQLITE_DELETE,
}
_PRAGMAS = {
    "data_version",
    "index_info",
    "index_list",
    "page_size",
    "schema_version",
    "table_list",
    "table_xinfo",
    "user_version",
}
_QUERY_FAULTS = {
    sqlite3.SQLITE_AUTH,
    sqlite3.SQLITE_ERROR,
    sqlite3.SQLITE_MISMATCH,
    sqlite3.SQLITE_READONLY,
    sqlite3.SQLITE_SCHEMA,
    sqlite3.SQLITE_TOOBIG,
}
_OWN_TABLES = ("sqlite_", "pragma_", "dbstat")
_STATES = {
    "no such column": "42703",
    "no such function": "42883",
    "no such table": "42P01",
    "syntax error": "42601",
    "integer overflow": "22003",
}
#: Steps of SQLite's virtual machine between looks at the deadline: some ten milliseconds.
_STEPS = 1_000_000


class Session:
    def __init__(self, site: str, path: Path) -> None:
        self._site = site
        self._path = path
        self._connection: sqlite3.Connection | None = None
        self._file: tuple[int, int] | None = None

    @contextmanager
    def using(self, cancellation: Cancellation) -> Iterator[sqlite3.Connection]:
        """The connection, with its work cancellable and its errors turned into ours."""
        try:
            connection = self._open()
            # An interrupt that comes just before a statement starts is lost; this one is not.
            connection.set_progress_handler(cancellation.check, _STEPS)
            with cancellation.interrupting(connection.interrupt):
                yield connection
        except sqlite3.Error as error:
            if is_query_fault(error):
                raise rejection(self._site, _report(str(error))) from None
            raise self._unreadable(str(error)) from None
        except UnicodeEncodeError:
            raise QueryError("the query's text is not valid Unicode") from None

    def close(self) -> None:
        if self._connection is not None:
            self._connection.close()
            self._connection = None

    def _open(self) -> sqlite3.Connection:
        try:
            found = self._path.stat()
        except OSError as error:
            raise self._unreadable(error.strerror or "missing") from None
        if not stat.S_ISREG(found.st_mode):
            raise self._unreadable("not a file")
        if self._file != (found.st_dev, found.st_ino):
            # A new release was moved into place, and an open connection would read the old one.
            self.close()
        if self._connection is None:
            self._connection = _connect(self._path)
            self._file = (found.st_dev, found.st_ino)
        return self._connection

    def _unreadable(self, cause: str) -> SiteError:
        return SiteError(
            f"site {self._site}: cannot read the SQLite file {self._path} ({cause}); "
            "check the site's url"
        )


@contextmanager
def only_users_tables(connection: sqlite3.Connection) -> Iterator[None]:
    """For a statement that the planner has not resolved: SQLite's own tables cannot be read."""

    def authorise(action: int, table: str | None, column: str | None, *rest: str | None) -> int:
        own = action == sqlite3.SQLITE_READ and (table or "").lower().startswith(_OWN_TABLES)
        # Opening a virtual table looks at these two.
        if own and column != "ROWID" and table != "sqlite_stat1":
            return sqlite3.SQLITE_DENY
        return _authorise(action, table, column, *rest)

    connection.set_authorizer(authorise)
    try:
        yield
    finally:
        connection.set_authorizer(_authorise)


def _report(message: str) -> SiteReport:
    """SQLite has no SQLSTATE, so the commonest errors get PostgreSQL's."""
    return SiteReport(next((s for words, s in _STATES.items() if words in message), ""), message)


def is_query_fault(error: sqlite3.Error) -> bool:
    return getattr(error, "sqlite_errorcode", sqlite3.SQLITE_ERROR) & 0xFF in _QUERY_FAULTS


def _connect(path: Path) -> sqlite3.Connection:
    connection = sqlite3.connect(
        f"{path.as_uri()}?mode=ro", uri=True, check_same_thread=False, isolation_level=None
    )
    try:
        connection.execute("PRAGMA query_only = ON")
        options = {option for (option,) in connection.execute("PRAGMA compile_options")}
    except sqlite3.Error:
        connection.close()
        raise
    if "ENABLE_MATH_FUNCTIONS" not in options:
        register_maths(connection)
    register_aggregates(connection)
    connection.set_authorizer(_authorise)
    return connection


def _authorise(action: int, first: str | None, second: str | None, *_: str | None) -> int:
    if action == sqlite3.SQLITE_PRAGMA:
        allowed = (first or "").lower() in _PRAGMAS
    elif action == sqlite3.SQLITE_FUNCTION:
        allowed = second not in ("load_extension", "fts3_tokenizer")
    else:
        allowed = action in _ALLOWED
    return sqlite3.SQLITE_OK if allowed else sqlite3.SQLITE_DENY
