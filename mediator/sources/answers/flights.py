"""Equal requests that overlap in time make one trip: later ones read what the first keeps."""

from __future__ import annotations

import threading
import time
from contextlib import closing
from dataclasses import dataclass, field

from federation.io_context import Cancellation
from mediator.execution.sources import Batches

#: Seconds that others wait for the first one's client to read on: at a stretch, and in all.
_LONGEST_PAUSE, _ALL_PAUSES = 1.0, 10.0
_TICK = 0.05


@dataclass(slots=True, eq=False)
class Flight:
    """A trip to a site."""

    landed: threading.Event = field(default_factory=threading.Event)
    #: Since when its client has had a batch and not asked for the next, and for how long before.
    paused_at: float | None = None
    paused: float = 0.0

    def timing(self, rows: Batches) -> Batches:
        with closing(rows):
            for batch in rows:
                self.paused_at = time.monotonic()
                yield batch
                self.paused, self.paused_at = self.paused + time.monotonic() - self.paused_at, None

    def wait(self, cancellation: Cancellation) -> None:
        """Until it has landed, or is held up by its own client."""
        before = self.paused
        while self.paused - before < _ALL_PAUSES and not self._is_stalled():
            if self.landed.wait(_TICK):
                return
            cancellation.check()

    def _is_stalled(self) -> bool:
        since = self.paused_at
        return since is not None and time.monotonic() - since > _LONGEST_PAUSE


class Flights:
    """The trips that are under way, by site and key."""

    def __init__(self) -> None:
        self._flights: dict[tuple[str, str], Flight] = {}
        self._lock = threading.Lock()

    def join(self, site: str, key: str) -> tuple[Flight, bool]:
        """The flight for this request, and whether it is new and so the caller's to land."""
        new = Flight()
        with self._lock:
            flight = self._flights.setdefault((site, key), new)
        return flight, flight is new

    def land(self, site: str, key: str, flight: Flight) -> None:
        with self._lock:
            if self._flights.get((site, key)) is flight:
                del self._flights[site, key]
        flight.landed.set()
