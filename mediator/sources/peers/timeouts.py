"""What is left of the deadline, for all of one statement's dealings with peers."""

from __future__ import annotations

import threading
import time


class TimeoutBudget:
    """Waits that overlap, as those of loads side by side do, count once."""

    def __init__(self, seconds: float) -> None:
        self.left = seconds
        self._waits: list[tuple[float, float]] = []
        self._lock = threading.Lock()

    def spend(self, since: float) -> None:
        """It has waited from this monotonic time until now."""
        with self._lock:
            now, left = time.monotonic(), self.left
            if since >= now:
                return
            while self._waits and self._waits[-1][1] >= since:
                start, end = self._waits.pop()
                since, left = min(since, start), left + end - start
            self._waits.append((since, now))
            self.left = left - (now - since)
