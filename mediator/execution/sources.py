"""Other sources of a sub-query's answer than its site and the cached columns.

The runner asks each source for an offer. One that moves nothing is taken at once. Otherwise the
policy is asked about the columns first, and the cheapest offer stands in for a bypass.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Protocol

from federation.io_context import Cancellation, IOContext
from federation.semantics import Translation
from federation.sql.tree import Query
from mediator.engine.spool import Spool
from mediator.execution.answer import Outcome
from mediator.ledger import Cost
from mediator.planner import SubQuery
from mediator.yields.estimator import Estimate
from mediator.yields.shares import Scanned


@dataclass(slots=True)
class PreparedSubQuery:
    """All that is known of a sub-query before the policy is asked."""

    sql: str
    estimate: Estimate
    local: Query
    scans: list[Scanned]
    translation: Translation | None
    #: Why the cache cannot evaluate it, if it cannot.
    obstacle: str = ""


class Traffic:
    """What taking an offer moves, by the column of the ledger that it is booked in."""

    def __init__(self, cancellation: Cancellation) -> None:
        self.cancellation = cancellation
        self.bypass, self.fetch, self.peer = (IOContext(cancellation) for _ in range(3))

    def cost(self, measured: int, decision: str) -> Cost:
        """What the site sent beyond the answer's own yield was sent for the cache's sake."""
        bypass = min(self.bypass.bytes, measured)
        fetch = self.fetch.bytes + self.bypass.bytes - bypass
        sequence = bypass if decision == "bypass" else measured
        return Cost(sequence, bypass, fetch, sequence - bypass, self.peer.bytes)


@dataclass(frozen=True, slots=True)
class Offer:
    decision: str
    reason: str
    #: What taking it is expected to move, in bytes of the site's link.
    bytes: float
    #: The whole result, or `NotServedError`.
    take: Callable[[Traffic], Spool]
    #: Is told how the sub-query ended, taken or not, and the seconds until its first rows.
    observe: Callable[[Outcome, float], None]
    #: What it reads, for people.
    reads: tuple[str, ...] = ()


class Source(Protocol):
    def offer(self, subquery: SubQuery, prepared: PreparedSubQuery, io: IOContext) -> Offer | None:
        """Changes no policy's state, since `explain` asks too. `io` is for probing the site."""


def offers_for(
    sources: Iterable[Source], subquery: SubQuery, prepared: PreparedSubQuery, io: IOContext
) -> list[Offer]:
    """The cheapest first."""
    offers = (source.offer(subquery, prepared, io) for source in sources)
    return sorted(filter(None, offers), key=lambda offer: offer.bytes)
