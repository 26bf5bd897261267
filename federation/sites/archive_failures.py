"""The mediator's own statements that an archive has rejected or timed out on."""

from __future__ import annotations

import hashlib
import re
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from federation.errors import QueryError
from federation.sites.http import ReadTimeoutError

TIMED_OUT = re.compile(r"time[d -]*out|took too long|execution time", re.IGNORECASE)

_LIFETIME, _MOST = 7 * 86400.0, 2000
#: An archive reports its own troubles as errors of the query.
_PASSING = re.compile(
    r"connect|too many|memory|disk|unavailable|shut|deadlock|try again|busy|overload|maintenance",
    re.IGNORECASE,
)
_NUMBER = re.compile(r"(?<![\w.])-?[0-9][0-9.]*(?:e[+-]?[0-9]+)?")


class FailureLog:
    """Fails a statement at once, with the archive's earlier error, instead of sending it again."""

    def __init__(self, ttl: float | None) -> None:
        self._lifetime = min(_LIFETIME, ttl or _LIFETIME)
        #: By a statement's digest: when it failed, whether by silence, and the message.
        self._failures: dict[str, tuple[float, bool, str]] = {}
        self._lock = threading.Lock()

    @contextmanager
    def guard(
        self, sql: str, *, any_numbers: bool = False, rejections: bool = True
    ) -> Iterator[None]:
        """With `any_numbers`, a rejection also holds for the statement with other numbers."""
        exact = _digest(sql)
        general = _digest(_NUMBER.sub("0", sql)) if any_numbers else exact
        for when, silent, message in filter(None, map(self._failures.get, {exact, general})):
            if when + self._lifetime > time.time():
                raise ReadTimeoutError(message) if silent else QueryError(message)
        try:
            yield
        except ReadTimeoutError as error:
            self._note(exact, True, error.message)
            raise
        except QueryError as error:
            if rejections and _will_recur(error):
                self._note(exact if TIMED_OUT.search(error.message) else general, False, str(error))
            raise

    def clear(self) -> None:
        with self._lock:
            self._failures = {}

    def state(self) -> list[list[Any]]:
        with self._lock:
            return [[key, *failure] for key, failure in self._failures.items()]

    def restore(self, state: list[list[Any]]) -> None:
        with self._lock:
            self._failures |= {key: (when, silent, text) for key, when, silent, text in state}

    def _note(self, key: str, silent: bool, message: str) -> None:
        with self._lock:
            self._failures[key] = time.time(), silent, message[:500]
            if len(self._failures) > _MOST:
                del self._failures[next(iter(self._failures))]


def is_about_its_text(error: QueryError) -> bool:
    """Whether the archive might take the statement if it were written otherwise."""
    return _will_recur(error) and not TIMED_OUT.search(error.message)


def _will_recur(error: QueryError) -> bool:
    return error.report is not None and not _PASSING.search(error.report.message)


def _digest(sql: str) -> str:
    return hashlib.sha256(sql.encode(errors="replace")).hexdigest()[:24]
