"""Whether a site is up, slow or down, as its replies to all requests show."""

from __future__ import annotations

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from federation.errors import QueryError, SiteError

STATES = ("up", "slow", "down")


class SiteHealth:
    """A site is down from a failure until its next reply, and slow while it has kept requests
    waiting for `patience` seconds and has replied to none."""

    def __init__(self, patience: float) -> None:
        self.patience = patience
        self._lock = threading.Lock()
        self._waiting = 0
        self._silent_since: float | None = None
        self._down = False
        self.last_reply: float | None = None
        self.last_error: tuple[float, str] | None = None

    @contextmanager
    def awaiting(self) -> Iterator[None]:
        """Around each wait for the site."""
        with self._lock:
            self._waiting += 1
            self._silent_since = self._silent_since or time.time()
        try:
            yield
        except SiteError as error:
            self.failed(error)
            raise
        except QueryError:
            self._replied()
            raise
        else:
            self._replied()
        finally:
            with self._lock:
                self._waiting -= 1
                # A site that was slow when the last request gave up stays so until it replies.
                if not self._waiting and self.silence < self.patience:
                    self._silent_since = None

    def failed(self, error: SiteError) -> None:
        self._down, self.last_error = True, (time.time(), error.message)

    @property
    def silence(self) -> float:
        since = self._silent_since
        return 0.0 if since is None else time.time() - since

    @property
    def state(self) -> str:
        return "down" if self._down else "slow" if self.silence >= self.patience else "up"

    def describe(self) -> dict[str, Any]:
        error = self.last_error
        return {
            "state": self.state,
            "last_error": error and {"time": error[0], "message": error[1]},
        }

    def in_words(self, site: str) -> str:
        if self._down and self.last_error:
            return f"The site {site} does not answer. It is down: {self.last_error[1]}"
        return f"The site {site} is {self.state}."

    def _replied(self) -> None:
        with self._lock:
            self._down, self.last_reply = False, time.time()
            self._silent_since = self.last_reply
