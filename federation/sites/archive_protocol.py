"""What the mediator asks of a TAP archive beyond `protocol.Site`."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Protocol, TypeVar, cast

import pyarrow as pa

from federation.catalogue import Table
from federation.io_context import IOContext
from federation.sites.mirrors import MirroredSite
from federation.sites.protocol import Site
from federation.sql.tree import Query
from federation.sql.verbatim import Verbatim

if TYPE_CHECKING:
    from federation.sites.archive_failures import FailureLog
    from federation.sites.http import HttpResponse

T = TypeVar("T")


class TapArchive(Protocol):
    def describe(self, tables: Sequence[Table], io: IOContext) -> list[Table]:
        """Listed tables with their columns."""

    def document(self, path: str, parameters: dict[str, str], io: IOContext) -> HttpResponse:
        """One of the service's own pages, such as `tables`."""

    def header(self, statement: Verbatim, io: IOContext) -> pa.Schema:
        """The columns of a statement's result, which the service can give without running it."""

    def probe(self, query: Query, io: IOContext) -> pa.Table:
        """A small result, or a `ReadTimeoutError` if it does not come soon."""


def at_archive(site: Site, work: Callable[[TapArchive], T], io: IOContext) -> T:
    """At a TAP site, or at the first of its mirrors that is up."""
    if isinstance(site, MirroredSite):
        return site.call(lambda mirror: work(cast("TapArchive", mirror)), io)
    return work(cast("TapArchive", site))


def failures_of(site: Site) -> FailureLog | None:
    """None for a site that is no archive."""
    return getattr(site.first if isinstance(site, MirroredSite) else site, "failures", None)
