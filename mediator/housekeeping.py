"""Background threads: one enforces deadlines, and others do the chores that recur."""

from __future__ import annotations

import logging
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from federation.errors import CancelledError, SiteError
from federation.io_context import Cancellation
from mediator.waiting import waiting

log = logging.getLogger(__name__)

_TICK = 0.05
#: Seconds that a site may always be silent for, however short the queries' timeout.
_LEAST_STALL = 30.0


class StalledError(SiteError):
    """A site holds the line, and sends nothing."""


@dataclass(slots=True, eq=False)
class _Watchdog:
    cancellation: Cancellation
    progress: Callable[[], int]
    limit: float
    seen: int = 0
    since: float = field(default_factory=time.monotonic)
    given_up: bool = False


class Housekeeper:
    """Cancels work that is past its deadline or has stalled, and repeats chores."""

    def __init__(self) -> None:
        self._running: set[Cancellation] = set()
        self._watchdogs: set[_Watchdog] = set()
        self._stop = threading.Event()
        self._threads: list[threading.Thread] = []
        self.every(_TICK, self._expire)

    def every(self, seconds: float, chore: Callable[[], object]) -> None:
        """Each chore has a thread, so that a slow one holds up no other."""

        def repeat() -> None:
            while not self._stop.wait(seconds):
                try:
                    chore()
                except CancelledError:
                    pass
                except Exception:
                    log.exception("a background task failed")

        self._threads.append(threading.Thread(target=repeat, name="housekeeping", daemon=True))
        self._threads[-1].start()

    def watch(self, cancellation: Cancellation) -> None:
        self._running.add(cancellation)

    def unwatch(self, cancellation: Cancellation) -> None:
        self._running.discard(cancellation)

    @contextmanager
    def unless_silent(
        self, site: str, cancellation: Cancellation, progress: Callable[[], int], seconds: float
    ) -> Iterator[None]:
        """For work that has no deadline: give it up once its `progress` has stood still so long."""
        watchdog = _Watchdog(cancellation, progress, max(_LEAST_STALL, seconds))
        self._watchdogs.add(watchdog)
        try:
            if self._stop.is_set():
                cancellation.cancel()
            yield
        except CancelledError:
            if watchdog.given_up:
                raise StalledError(f"site {site} sent nothing for {watchdog.limit:g} s") from None
            raise
        finally:
            self._watchdogs.discard(watchdog)

    def close(self) -> None:
        self._stop.set()
        for cancellation in self._running.copy() | {
            watchdog.cancellation for watchdog in self._watchdogs.copy()
        }:
            cancellation.cancel()
        for thread in self._threads:
            thread.join()

    def _expire(self) -> None:
        now = time.monotonic()
        for cancellation in self._running.copy():
            if cancellation.deadline is not None and cancellation.deadline < now:
                self._running.discard(cancellation)
                # Telling a site to stop may wait on the network.
                threading.Thread(target=cancellation.expire, daemon=True).start()
        for watchdog in self._watchdogs.copy():
            if (seen := watchdog.progress()) != watchdog.seen:
                watchdog.seen, watchdog.since = seen, now
            elif now - watchdog.since > watchdog.limit and not watchdog.given_up:
                watchdog.given_up = True
                threading.Thread(target=watchdog.cancellation.cancel, daemon=True).start()


@contextmanager
def holding(lock: threading.Lock, cancellation: Cancellation) -> Iterator[None]:
    """Take a lock whose holder may be waiting for a site."""
    if not lock.acquire(blocking=False):
        with waiting(cancellation):
            while not lock.acquire(timeout=_TICK):
                cancellation.check()
    try:
        yield
    finally:
        lock.release()
