"""The I/O context of a request to a site: the bytes that it moves, and its cancellation."""

from __future__ import annotations

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field

from federation.errors import CancelledError


class Cancellation:
    """Stops the work of one query, from any thread. Its owner calls `expire` at the deadline."""

    def __init__(self, timeout: float | None = None) -> None:
        self.timeout = timeout
        self.deadline = None if timeout is None else time.monotonic() + timeout
        self._error: CancelledError | None = None
        self._callbacks: list[Callable[[], object]] = []
        self._lock = threading.Lock()

    @property
    def cancelled(self) -> bool:
        return self._error is not None

    def cancel(self, error: CancelledError | None = None) -> None:
        """Interrupt whatever runs. This may block on the network: keep it off the event loop."""
        with self._lock:
            if self._error is not None:
                return
            self._error = error or CancelledError("the query was cancelled")
            # Under the lock, so that no callback reaches a connection that has moved on.
            for callback in self._callbacks:
                with suppress(Exception):
                    callback()

    def expire(self) -> None:
        message = f"the query ran past its deadline of {self.timeout:g} s"
        self.cancel(CancelledError(message, code="timeout"))

    def check(self) -> None:
        if self.deadline is not None and time.monotonic() > self.deadline:
            self.expire()
        if self._error is not None:
            raise CancelledError(self._error.message, code=self._error.code)

    @contextmanager
    def interrupting(self, callback: Callable[[], object]) -> Iterator[None]:
        """Have `callback` called on cancellation; the error that it causes becomes ours."""
        with self._lock:
            self._callbacks.append(callback)
        try:
            self.check()
            yield
        except Exception:
            self.check()
            raise
        finally:
            with self._lock:
                self._callbacks.remove(callback)


@dataclass(slots=True)
class IOContext:
    """Counts a request's bytes both ways, as they move and on failure too, and can cancel it."""

    cancellation: Cancellation = field(default_factory=Cancellation)
    bytes: int = 0
    #: How many more bytes the same results would have taken as plain rows.
    packed: int = 0
    #: Of a query's result: the rows expected, and its LIMIT. Only such a result may be packed.
    expected_rows: float | None = None
    row_limit: int | None = None
    #: Why a cross-match asks for this side's rows all over the sky; empty if it does not.
    unnarrowed: str = ""
