"""All that the cache asks of other caches. They are attached with `Cache.attach`.

In return they may use the cache's public methods, and the adviser within `Cache.transaction`.
"""

from __future__ import annotations

from collections.abc import Callable, Container, Sequence
from contextlib import AbstractContextManager
from typing import Protocol

from federation.catalogue import Column, Table
from federation.io_context import Cancellation, IOContext
from federation.semantics import Translation
from federation.sql.tree import Query
from federation.statistics import TableStatistics
from mediator.cache.advice.advice import Advice
from mediator.cache.advice.adviser import Adviser, Advisory
from mediator.cache.loads import Load, Supply
from mediator.engine.spool import Spool
from mediator.objects import ObjectId
from mediator.prepared import PreparedSubQuery

#: Evaluates a query, by the rules of a kind of site, on the objects that the advice names.
Evaluator = Callable[[Query, Translation, str, Advice, Cancellation], Spool]


class RemoteLookUp(Protocol):
    def knowing(self, *, paying: bool) -> AbstractContextManager[None]:
        """Search, and then let the adviser decide with what was found."""

    def evaluator(self, advice: Advice) -> Evaluator | None:
        """None if all that the advice reads is in this cache."""


class RemoteCaches(Protocol):
    def advisory(self, adviser: Adviser) -> Advisory:
        """Their part in the decisions of a new adviser."""

    def look_up(self, prepared: PreparedSubQuery, remote: IOContext, io: IOContext) -> RemoteLookUp:
        """`remote` counts the bytes on their links, and `io` those on the site's."""

    def holds(self, ids: Sequence[ObjectId], io: IOContext) -> Container[ObjectId]: ...

    def supply(self, load: Load) -> AbstractContextManager[Supply]: ...

    def statistics(
        self, table: Table, columns: Sequence[Column], io: IOContext
    ) -> TableStatistics | None: ...
