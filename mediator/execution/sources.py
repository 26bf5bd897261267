"""The protocol of a source: a place that a sub-query's answer can come from."""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Generator, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol

import pyarrow as pa

from federation.io_context import IOContext
from federation.settings import Settings
from mediator.cache.cache import Cache
from mediator.cache.loader import Loader
from mediator.decisions import Routing
from mediator.engine.protocol import Engine
from mediator.engine.spool import Spool
from mediator.execution.answer import Outcome
from mediator.ledger import Ledger
from mediator.prepared import PreparedSubQuery
from mediator.sites.registry import SiteRegistry
from mediator.sites.statistics import StatisticsCache
from mediator.yields.estimator import Estimator

if TYPE_CHECKING:
    from aiohttp import web

    from mediator.execution.runner import Runner
    from mediator.execution.schedule import Turn
    from mediator.planner import Plan

Batches = Generator[pa.RecordBatch, None, None]
#: Answers a POST. It is given the request's bearer token, which it must check itself.
RouteHandler = Callable[["web.Request", bytes], Awaitable["web.StreamResponse"]]


class Tier(IntEnum):
    """The order in which offers are tried."""

    #: It moves nothing, so the policy need not hear of the sub-query.
    FREE = 0
    POLICY = 1
    #: It stands in for a bypass.
    PAID = 2
    SITE = 3


def _nothing(outcome: Outcome) -> None:
    pass


@dataclass(frozen=True, slots=True)
class Offer:
    """One way to answer a sub-query."""

    tier: Tier
    #: A routing with no reason keeps the reason why the offer before it failed.
    routing: Routing
    #: Returns the result, and counts its bytes in the outcome's `traffic`. It may correct the
    #: outcome's routing, or raise `NotServedError`.
    take: Callable[[Outcome], Spool | Batches]
    #: What taking it is expected to move. Within a tier, the cheapest offer is tried first.
    bytes: float = 0.0
    #: What `explain` calls in place of `take`. It changes nothing but the outcome.
    expect: Callable[[Outcome], None] = _nothing
    #: Is told how the sub-query ended, whichever offer was taken.
    observe: Callable[[Outcome], None] = _nothing
    #: What it reads, for people.
    reads: tuple[str, ...] = ()
    #: Whether it saves by what was kept of earlier results, rather than by what was loaded.
    kept: bool = False
    #: Whether it evaluates the sub-query, and does not just repeat the site's answer to it.
    computes: bool = True


class Source(Protocol):
    """Makes offers for sub-queries. A subclass needs only `name`, `tier` and `offers`."""

    #: Also the owner of the results that it stores.
    name: str
    #: It is asked once no offer of an earlier tier has worked. Its offers may be of later tiers.
    tier: Tier
    #: Whether it is asked about, and watches, sub-queries that the planner cannot model.
    takes_opaque: bool = False

    def offers(self, prepared: PreparedSubQuery, io: IOContext) -> Iterable[Offer]:
        """Changes no policy's state, since `explain` asks too. `io` is for probing the site."""

    def veto(self, prepared: PreparedSubQuery) -> str:
        """Why only the sources of the last tier may answer, if that is so."""
        return ""

    def finished(self, prepared: PreparedSubQuery, outcome: Outcome) -> None:
        """The sub-query has ended, well or badly, and is booked."""
        return

    def watch(self, prepared: PreparedSubQuery, outcome: Outcome, rows: Batches) -> Batches:
        """The rows of the offer that was taken, which it must pass on as they are."""
        return rows

    def run_plan(
        self, plan: Plan, turns: Sequence[Turn], outcomes: Mapping[str, Outcome], runner: Runner
    ) -> Spool | None:
        """A cross-site plan's combined result, if it can make that without the sub-queries' rows
        passing through here. It then books the sub-queries itself."""
        return None

    def chores(self) -> Iterable[tuple[float, Callable[[], object]]]:
        """What is to be done in the background, each with the seconds between."""
        return ()

    def routes(self) -> Mapping[str, RouteHandler]:
        return {}

    def stats(self) -> dict[str, Any]:
        """Its entries in `/stats`."""
        return {}

    def listening(self, url: str) -> None:
        """The service is up at this URL."""
        return

    def notice(self, site: str) -> None:
        """An operator says that the site has changed. The cache drops its objects next."""
        return

    def announce(self, site: str, table: str) -> dict[str, Any]:
        """Pass such a notice on to other caches, and return its entries in the operator's reply.

        With no `table`, the notice is for the whole site.
        """
        return {}

    def save(self) -> None:
        """Is called every few seconds, and before `close`."""
        return

    def close(self) -> None:
        pass


@dataclass(frozen=True, slots=True)
class Services:
    """The parts of a mediator that sources are built on."""

    settings: Settings
    registry: SiteRegistry
    site_stats: StatisticsCache
    estimator: Estimator
    cache: Cache
    loader: Loader
    ledger: Ledger
    engine: Engine
    spill: Path
    #: Finish every load before going on, as a replay must to be repeatable.
    sequential: bool
    #: Takes notice that a site, or a `site.table`, has changed.
    invalidate: Callable[[str], object]
    #: By name, in the order in which they were opened.
    sources: dict[str, Source] = field(default_factory=dict)


#: Returns None where the settings leave the source out.
SourceOpener = Callable[[Services], Source | None]
