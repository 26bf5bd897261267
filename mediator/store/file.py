"""Opening the cache file, and the one way to write to it."""

from __future__ import annotations

import json
import logging
import sqlite3
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from itertools import count
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from federation.errors import CacheError
from mediator.store.schema import APPLICATION_ID, FORMAT_VERSION, migrate

log = logging.getLogger(__name__)

_DAMAGE = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)
_IDLE_READERS = 8
#: Python's sqlite3 remembers every blob that a connection has opened, until that is closed.
_READS_A_CONNECTION = 1000
_WAL_BYTES = 32 * 2**20


@dataclass(slots=True)
class Transaction:
    db: sqlite3.Connection
    #: Called once it has committed, so that memory never says what the file does not.
    after: list[Callable[[], object]] = field(default_factory=list)
    #: Called if it fails.
    undo: list[Callable[[], object]] = field(default_factory=list)


class CacheFile:
    """The SQLite connections to the cache file. One process writes to it, from any thread."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.write_lock = threading.RLock()
        self._transaction: Transaction | None = None
        self._readers: list[sqlite3.Connection] = []
        self._reads = count(1)
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            self._owner = FileLock(f"{path}.lock", thread_local=False, blocking=False)
            self._owner.acquire()
        except Timeout:
            raise CacheError(
                f"the cache file {path} is in use by another process; "
                "reach that service with --url, or give this one another [cache] path",
                code="cache_in_use",
            ) from None
        except OSError as error:
            raise _unopenable(path, error.strerror) from None
        try:
            self._writer = _open_for_writing(path)
        except BaseException:
            self._owner.release()
            raise

    @contextmanager
    def writing(self) -> Iterator[Transaction]:
        """A transaction; inside another, it is part of that one."""
        with self.write_lock:
            if self._transaction is not None:
                yield self._transaction
                return
            transaction = self._transaction = Transaction(self._writer)
            try:
                self._writer.execute("BEGIN IMMEDIATE")
                yield transaction
                self._writer.commit()
            except BaseException:
                for action in transaction.undo:
                    action()
                self._writer.rollback()
                raise
            finally:
                self._transaction = None
            for action in transaction.after:
                action()

    @contextmanager
    def reading(self) -> Iterator[sqlite3.Connection]:
        readers = self._readers
        try:
            connection = readers.pop()
        except IndexError:
            connection = _connect(self.path)
        try:
            yield connection
        finally:
            worn = next(self._reads) % _READS_A_CONNECTION == 0
            if not worn and readers is self._readers and len(readers) < _IDLE_READERS:
                readers.append(connection)
            else:
                connection.close()

    def recall(self, name: str) -> Any:
        with self.reading() as db:
            return recall(db, name)

    def remember(self, name: str, value: object) -> None:
        text = json.dumps(value, separators=(",", ":"))
        with self.writing() as transaction:
            transaction.db.execute("REPLACE INTO state VALUES (?, ?)", (name, text))

    def start_afresh(self, cause: object) -> None:
        """Set a damaged file aside, and go on with an empty one."""
        with self.write_lock:
            self._disconnect()
            set_aside(self.path, cause)
            self._writer = _open_for_writing(self.path)

    def close(self) -> None:
        with self.write_lock:
            self._disconnect()
        self._owner.release()

    def _disconnect(self) -> None:
        readers, self._readers = self._readers, []
        while readers:
            readers.pop().close()
        self._writer.close()


def recall(db: sqlite3.Connection, name: str) -> Any:
    row = db.execute("SELECT value FROM state WHERE name = ?", (name,)).fetchone()
    with unless_damaged(name):
        return None if row is None else json.loads(row[0])
    return None


@contextmanager
def unless_damaged(name: str) -> Iterator[None]:
    """Wraps the reading of a saved state. If that is damaged, log it and go on without it."""
    try:
        yield
    except (LookupError, TypeError, ValueError, AttributeError):
        log.error("the saved state of %s in the cache file is damaged; it is learnt afresh", name)


def open_read_only(path: Path) -> sqlite3.Connection:
    """The file of a service that may be running."""
    if not path.is_file():
        raise CacheError(f"there is no cache file {path}; the service makes it when it first runs")
    connection = sqlite3.connect(f"{path.resolve().as_uri()}?mode=ro", uri=True)
    try:
        if not _version(connection, path):
            raise CacheError(f"the cache file {path} is empty")
    except BaseException as error:
        connection.close()
        if isinstance(error, sqlite3.Error):
            raise CacheError(f"cannot read the cache file {path}: {error}") from None
        raise
    return connection


def is_damage(error: BaseException) -> bool:
    return getattr(error, "sqlite_errorcode", 0) & 0xFF in _DAMAGE


def set_aside(path: Path, cause: object) -> None:
    aside = f"{path}.damaged-{time.strftime('%Y%m%dT%H%M%S')}"
    while Path(aside).exists():
        aside += "+"
    for suffix in ("", "-wal", "-shm"):
        if Path(f"{path}{suffix}").exists():
            Path(f"{path}{suffix}").rename(f"{aside}{suffix}")
    log.error("the cache file %s is damaged (%s); it is set aside as %s", path, cause, aside)


def _open_for_writing(path: Path) -> sqlite3.Connection:
    try:
        try:
            return _prepared(path)
        except sqlite3.DatabaseError as error:
            if not is_damage(error):
                raise
            set_aside(path, error)
            return _prepared(path)
    except (sqlite3.Error, OSError) as error:
        raise _unopenable(path, error) from None


def _unopenable(path: Path, cause: object) -> CacheError:
    mend = "set [cache] path to a folder that this account can write to"
    return CacheError(f"cannot open the cache file {path}: {cause}; {mend}")


def _prepared(path: Path) -> sqlite3.Connection:
    with closing(_connect(path)) as connection:
        version = _version(connection, path)
        connection.execute("PRAGMA page_size = 8192")
        connection.execute("PRAGMA journal_mode = WAL")
        if version < FORMAT_VERSION:
            migrate(connection, version)
        _check(connection)
    connection = _connect(path)
    # A power cut may lose the last commits, but cannot damage the file.
    connection.execute("PRAGMA synchronous = NORMAL")
    connection.execute("PRAGMA secure_delete = OFF")
    connection.execute(f"PRAGMA journal_size_limit = {_WAL_BYTES}")
    return connection


def _check(connection: sqlite3.Connection) -> None:
    """All but the chunks' data, which is large, and has checksums of its own."""
    tables = "SELECT name FROM sqlite_schema WHERE type = 'table' AND name <> 'buffers'"
    for (table,) in connection.execute(tables).fetchall():
        (verdict,) = connection.execute("SELECT * FROM pragma_quick_check(?)", (table,)).fetchone()
        if verdict != "ok":
            error = sqlite3.DatabaseError(f"its table {table} is malformed")
            error.sqlite_errorcode = sqlite3.SQLITE_CORRUPT
            raise error


def _connect(path: Path) -> sqlite3.Connection:
    return sqlite3.connect(path, isolation_level=None, check_same_thread=False, timeout=30)


def _version(connection: sqlite3.Connection, path: Path) -> int:
    (owner,) = connection.execute("PRAGMA application_id").fetchone()
    (version,) = connection.execute("PRAGMA user_version").fetchone()
    (tables,) = connection.execute("SELECT count(*) FROM sqlite_schema").fetchone()
    if tables and owner != APPLICATION_ID:
        raise CacheError(f"{path} is another program's database; choose another [cache] path")
    if version > FORMAT_VERSION:
        raise CacheError(
            f"the cache file {path} has format {version}, and this release reads up to "
            f"{FORMAT_VERSION}; upgrade bypass-yield, or choose another [cache] path",
            code="newer_format",
        )
    return int(version)
