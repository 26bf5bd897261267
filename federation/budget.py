"""What queries may take of memory and of the spill folder, each and all together.

The mediator makes a query's budget the `current_budget` while the query's code runs, so that a
site's adapter, a spool and the engine all charge the same one.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Generator, Iterator
from contextlib import closing, contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from federation.errors import QueryError
from federation.sizes import format_bytes

T = TypeVar("T")

#: Shares of `memory`: for the results that wait in memory, for what one query may hold outside
#: the engine, and for a single value or row.
_BUFFER_SHARE, _QUERY_SHARE, _VALUE_SHARE = 0.1, 0.25, 1 / 32
#: However small `memory` is set.
_LEAST_QUERY_BYTES, _LEAST_VALUE_BYTES = 64_000_000, 1_000_000
_UNLIMITED = 2**62


class LimitError(QueryError):
    """A query has passed its budget. The code is `too_much_memory` or `too_much_spill`."""


@dataclass(slots=True, eq=False)
class Watch:
    check: Callable[[], object]
    stop: Callable[[], object]
    failure: LimitError | None = None


class Budget:
    """The service's limits, and how much of them is taken. Any thread may use it."""

    def __init__(self, folder: Path | None, memory: int, spill: int, query_spill: int | None):
        self.folder, self.memory = folder, memory
        self.query_memory = max(_LEAST_QUERY_BYTES, int(memory * _QUERY_SHARE))
        self.largest_value = max(_LEAST_VALUE_BYTES, int(memory * _VALUE_SHARE))
        self.limit_spill(spill, query_spill)
        self.spilled = self.buffered = 0
        # A charge that is collected as garbage gives its bytes back, perhaps under this lock.
        self.lock = threading.RLock()
        self._watches: set[Watch] = set()
        self._polling = threading.Lock()

    def limit_spill(self, spill: int, query_spill: int | None) -> None:
        self.spill, self.query_spill = spill, query_spill or spill // 4

    @contextmanager
    def watching(self, check: Callable[[], object], stop: Callable[[], object]) -> Iterator[Watch]:
        """For work that cannot check itself: if `check` raises at a `poll`, `stop` is called, and
        the error that this causes is replaced by the `LimitError`."""
        self._watches.add(watch := Watch(check, stop))
        try:
            yield watch
        except Exception:
            if watch.failure is not None:
                raise watch.failure from None
            raise
        finally:
            with self._polling:
                self._watches.remove(watch)

    def poll(self) -> None:
        """Its owner calls this many times a second."""
        for watch in self._watches.copy():
            with self._polling, suppress(OSError):
                try:
                    if watch in self._watches:
                        watch.check()
                except LimitError as error:
                    watch.failure = error
                    watch.stop()

    def too_much_memory(self, cause: str) -> LimitError:
        message = f"the query needs more memory than it may have of {format_bytes(self.memory)}"
        return LimitError(f"{message} (memory): {cause}", code="too_much_memory")

    def require_memory(self, size: int, what: str, shares: float = 1) -> None:
        """`shares` is how many times `query_memory` it may take."""
        if size > (limit := int(shares * self.query_memory)):
            raise self.too_much_memory(f"{what} takes over {format_bytes(limit)}")

    def require_row(self, size: int) -> None:
        if size > self.largest_value:
            raise self.too_much_memory(f"a row is longer than {format_bytes(self.largest_value)}")


class QueryBudget:
    """One query's part of the service's budget."""

    def __init__(self, service: Budget) -> None:
        self.service = service
        self.spilled = 0

    @contextmanager
    def current(self) -> Iterator[None]:
        before = _CURRENT.set(self)
        try:
            yield
        finally:
            _CURRENT.reset(before)

    def covering(self, items: Generator[T, None, None]) -> Generator[T, None, None]:
        """The same items, with this as the current budget while each is made."""
        with closing(items):
            while True:
                before = _CURRENT.set(self)
                try:
                    item = next(items)
                except StopIteration:
                    return
                finally:
                    _CURRENT.reset(before)
                yield item


class Charge:
    """What one result or one evaluation holds, on disk and in memory."""

    def __init__(self, budget: QueryBudget | None = None) -> None:
        self._query = budget or current_budget()
        self.spilled = self._buffered = 0

    def spill(self, size: int) -> None:
        """It is to have so many bytes on disk from now on. Raises if that passes a limit."""
        query, service = self._query, self._query.service
        with service.lock:
            more = size - self.spilled
            if more > 0 and query.spilled + more > service.query_spill:
                raise _no_room(
                    f"a query may have {format_bytes(service.query_spill)} (query_spill)"
                )
            if more > 0 and service.spilled + more > service.spill:
                raise _no_room(
                    f"all queries together may have {format_bytes(service.spill)} (spill)"
                )
            self.spilled = size
            query.spilled += more
            service.spilled += more

    def buffer(self, size: int) -> bool:
        """Whether it may have so many bytes in memory from now on."""
        service = self._query.service
        with service.lock:
            more = size - self._buffered
            if more > 0 and service.buffered + more > service.memory * _BUFFER_SHARE:
                return False
            self._buffered = size
            service.buffered += more
            return True

    def close(self) -> None:
        if self.spilled or self._buffered:
            self.spill(0)
            self.buffer(0)

    __del__ = close


_CURRENT: ContextVar[QueryBudget] = ContextVar("budget")
NO_BUDGET = Budget(None, _UNLIMITED, _UNLIMITED, None)


def current_budget(otherwise: Budget = NO_BUDGET) -> QueryBudget:
    """The running query's. Work that belongs to no query gets a new part of `otherwise`."""
    return _CURRENT.get(None) or QueryBudget(otherwise)


def _no_room(limit: str) -> LimitError:
    message = f"the query needs more room for temporary files: {limit}"
    return LimitError(f"{message}; sort, join or ask for fewer rows", code="too_much_spill")
