"""An order to load objects of one extent, and how it ended."""

from __future__ import annotations

import threading
from collections.abc import Generator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import pyarrow as pa

from federation.catalogue import Column, Table
from federation.io_context import Cancellation, IOContext
from federation.sites.protocol import KeyRange
from federation.sql.tree import Expr
from mediator.objects import Extent, ObjectId
from mediator.waiting import waiting


class Loaded(NamedTuple):
    id: ObjectId
    size: int
    rows: int
    fetch_bytes: int


class Supply(Protocol):
    """Stands in for the site during one load, and has some of the rows from peers."""

    #: Counts the bytes on the peers' links.
    io: IOContext

    @property
    def made(self) -> float:
        """When the oldest of its rows left the site."""

    def key_ranges(self, table: Table, io: IOContext) -> list[KeyRange]: ...

    def load(
        self,
        table: Table,
        columns: Sequence[Column],
        where: Expr | None,
        keys: KeyRange,
        io: IOContext,
    ) -> Generator[pa.RecordBatch, None, None]: ...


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
    peer_bytes: int = 0
    loaded: list[Loaded] = field(default_factory=list)
    #: The rows after which it was given up as far larger than expected.
    abandoned_rows: int | None = None
    error: Exception | None = None

    def wait(self, cancellation: Cancellation) -> None:
        with waiting(cancellation):
            while not self.done.wait(0.25):
                cancellation.check()
