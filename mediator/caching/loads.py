"""An order to load objects of one extent, and how it ended."""

from __future__ import annotations

import threading
from dataclasses import dataclass, field
from typing import NamedTuple

from federation.catalogue import Table
from federation.trips import Cancellation
from mediator.objects import Extent, ObjectId


class Loaded(NamedTuple):
    id: ObjectId
    size: int
    rows: int
    fetch_bytes: int


@dataclass(eq=False)
class Load:
    extent: Extent
    #: With any derived columns.
    table: Table
    #: The room that the policy has set aside for each object.
    sizes: dict[ObjectId, int]
    #: The statement that it is booked to.
    query: int = 0
    #: The objects that stay until they are evicted by hand.
    held: set[ObjectId] = field(default_factory=set)
    cancellation: Cancellation = field(default_factory=Cancellation)
    #: Set when its objects are dropped in flight: it may then neither begin nor finish them.
    void: bool = False
    done: threading.Event = field(default_factory=threading.Event)
    fetch_bytes: int = 0
    loaded: list[Loaded] = field(default_factory=list)
    #: The rows after which it was given up as far larger than expected.
    abandoned_rows: int | None = None
    error: Exception | None = None

    def wait(self, cancellation: Cancellation) -> None:
        while not self.done.wait(0.05):
            cancellation.check()
