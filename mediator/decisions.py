"""What the service and the simulator ask about each sub-query, and what they are told."""

from __future__ import annotations

from collections.abc import Container, Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

from federation.catalogue import Column, Table
from federation.sql.tree import Expr, Query
from federation.statistics import TableStatistics
from mediator.objects import Extent, ObjectId


class Facts(Protocol):
    """What decisions need to know about the sites. Asking does no I/O."""

    def statistics(self, table: Table) -> TableStatistics: ...

    def stored_bytes(self, table: Table, column: Column, rows: float) -> int:
        """The room that so many rows of a column take in the cache."""

    def load_bytes(self, table: Table, column: Column, rows: float) -> float:
        """What loading them moves over the wire."""

    def cost_per_byte(self, site: str) -> float: ...


@dataclass(slots=True)
class Verdict:
    """The decision on one sub-query. The evictions come before the loads."""

    #: `cache`, `partial` or `bypass`, supposing that the loads are done first.
    decision: str
    reason: str
    #: The objects to load, with the room that each is expected to take.
    loads: Mapping[ObjectId, int] = field(default_factory=dict)
    evictions: tuple[ObjectId, ...] = ()
    #: Unless bypassed: the objects that it reads, and for each scan's alias its disjoint extents.
    objects: tuple[ObjectId, ...] = ()
    reads: Mapping[str, tuple[Extent, ...]] = field(default_factory=dict)
    #: If partial: true for just the rows that `reads` leaves out, to be added to the WHERE.
    remainder: Expr | None = None
    #: The adviser's own notes, for `observe`.
    memo: Any = None


class Adviser(Protocol):
    """Turns sub-queries into objects at a granularity, and runs a policy on them. No I/O.

    It counts an object as cached from the moment it orders the load. It never evicts what is
    `locked` or held, and what it counts as cached never passes its capacity.
    """

    def decide(self, query: Query, estimate: float, locked: Container[ObjectId]) -> Verdict:
        """Decide on a sub-query that the cache could evaluate, given its estimated yield."""

    def preview(self, query: Query, estimate: float) -> Verdict:
        """What `decide` is expected to say, with nothing changed."""

    def observe(self, verdict: Verdict, measured: int, rows: int) -> None:
        """The real yield, once the sub-query has run: of the whole result, even if partial."""

    def loaded(
        self, id: ObjectId, size: int, rows: int, locked: Container[ObjectId]
    ) -> tuple[ObjectId, ...]:
        """An object's real size. Returns what must go to make room, perhaps the object itself."""

    def abandoned(self, id: ObjectId, rows: int) -> None:
        """A load was given up after `rows` rows, far more than expected."""

    def dropped(self, id: ObjectId) -> None:
        """An object is gone for another's reasons: evicted by hand, stale, damaged, not loaded."""

    def hold(
        self, sizes: Mapping[ObjectId, int], locked: Container[ObjectId]
    ) -> tuple[ObjectId, ...]:
        """Keep whole columns until they are `dropped`, at any granularity and under any policy.

        Returns the evictions that make room; raises `CacheError` if there can be none.
        """

    def state(self) -> dict[str, Any]:
        """All that has been learnt, as JSON."""

    def restore(
        self,
        state: dict[str, Any] | None,
        cached: Mapping[ObjectId, int],
        held: Container[ObjectId],
    ) -> tuple[ObjectId, ...]:
        """Resume from a state that may be older than `cached`, or another policy's.

        Returns what must go: what no longer fits, or is of no use at this granularity.
        """
