"""Background threads: one enforces deadlines, and others do the chores that recur."""

from __future__ import annotations

import logging
import threading
import time
from collections.abc import Callable

from federation.trips import Cancellation

log = logging.getLogger(__name__)

_TICK = 0.05


class Housekeeper:
    def __init__(self) -> None:
        self._running: set[Cancellation] = set()
        self._stop = threading.Event()
        self._threads: list[threading.Thread] = []
        self.every(_TICK, self._expire)

    def every(self, seconds: float, chore: Callable[[], object]) -> None:
        """Each chore has a thread, so that a slow one holds up no other."""

        def repeat() -> None:
            while not self._stop.wait(seconds):
                try:
                    chore()
                except Exception:
                    log.exception("a background task failed")

        self._threads.append(threading.Thread(target=repeat, name="housekeeping", daemon=True))
        self._threads[-1].start()

    def watch(self, cancellation: Cancellation) -> None:
        self._running.add(cancellation)

    def unwatch(self, cancellation: Cancellation) -> None:
        self._running.discard(cancellation)

    def close(self) -> None:
        self._stop.set()
        for cancellation in self._running.copy():
            cancellation.cancel()
        for thread in self._threads:
            thread.join()

    def _expire(self) -> None:
        now = time.monotonic()
        for cancellation in self._running.copy():
            if cancellation.deadline is not None and cancellation.deadline < now:
                self._running.discard(cancellation)
                # Telling a site to stop is a trip over the network.
                threading.Thread(target=cancellation.expire, daemon=True).start()
