"""Rate limits of archives. They count by address, so all sites at one host share a limit."""

from __future__ import annotations

import threading
import time
from collections import deque
from dataclasses import dataclass, field
from weakref import WeakValueDictionary

from federation.io_context import IOContext

#: A little over a minute, since the archive's clock starts when a request arrives.
_WINDOW = 61.0


@dataclass
class _Host:
    sent: deque[float] = field(default_factory=deque)
    not_before: float = 0.0


_hosts: WeakValueDictionary[str, _Host] = WeakValueDictionary()
_lock = threading.Lock()


class RateLimiter:
    """Delays requests, to stay within so many a minute and to honour Retry-After."""

    def __init__(self, host: str, per_minute: int | None) -> None:
        self.per_minute = per_minute
        with _lock:
            self._host = _hosts.setdefault(host, _Host())

    def hold(self, seconds: float) -> None:
        """Send nothing for so many seconds, as the archive has asked."""
        with _lock:
            self._host.not_before = max(self._host.not_before, time.monotonic() + seconds)

    def held(self) -> float:
        return max(0.0, self._host.not_before - time.monotonic())

    def take_turn(self, io: IOContext) -> None:
        sent = self._host.sent
        while True:
            io.cancellation.check()
            with _lock:
                now, wait = time.monotonic(), self.held()
                while sent and sent[0] <= now - _WINDOW:
                    sent.popleft()
                if self.per_minute and len(sent) >= self.per_minute:
                    wait = max(wait, sent[-self.per_minute] + _WINDOW - now)
                if not wait:
                    sent.append(now)
                    return
            pause(wait, io)


def pause(seconds: float, io: IOContext) -> None:
    """Sleep, unless the request is cancelled or its deadline passes."""
    woken, deadline = threading.Event(), io.cancellation.deadline
    with io.cancellation.interrupting(woken.set):
        woken.wait(seconds if deadline is None else min(seconds, deadline - time.monotonic()))
    io.cancellation.check()
