"""Carrying out a node's conversations and transfers, within a deadline."""

from __future__ import annotations

import logging
import time
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import IO, Any, TypeVar
from weakref import WeakKeyDictionary

import pyarrow as pa
from cachetools import FIFOCache

from federation.catalogue import Column
from federation.io_context import Cancellation, IOContext
from mediator.ledger import Cost, Entry, Ledger
from mediator.sources.peers.access_paths import Replica
from mediator.sources.peers.client import AbsentError, Client
from mediator.sources.peers.codec import PeerError
from mediator.sources.peers.frames import read_opening, read_rows
from mediator.sources.peers.holdings import CacheHoldings
from mediator.sources.peers.messages import Borrow, Opening, Pick, Reply, RowRequest
from mediator.sources.peers.node import Node
from mediator.sources.peers.pushdown import POSITION, FilteredRows
from mediator.sources.peers.search import Conversation
from mediator.sources.peers.timeouts import TimeoutBudget

T = TypeVar("T")

log = logging.getLogger(__name__)

#: A reply may be this many times the size that was expected, and this much more.
_OVERRUN, _OVERRUN_BYTES = 4, 1_000_000
#: With less of the deadline left than this share, no more is tried.
_SPENT = 0.05
_KEPT_PROBLEMS = 1_000
#: Bytes a second. A transfer takes from the deadline only as far as it is slower.
LEAST_RATE = 1_000_000


class DeclinedError(PeerError):
    """The peer is well, but no longer has what it offered; or there is no time left to ask it."""


@dataclass(slots=True)
class PeerContext:
    """The dealings with peers for one sub-query or load."""

    #: Counts the bytes on the peers' links.
    io: IOContext
    budget: TimeoutBudget
    #: Seconds that any one wait may take.
    deadline: float

    @property
    def left(self) -> float:
        return max(0.0, min(self.deadline, self.budget.left))


class PeerTransport:
    """Sends a node's messages and fetches rows, and notes which peers fail."""

    def __init__(
        self, node: Node, own_cache: CacheHoldings, client: Client, ledger: Ledger
    ) -> None:
        self.node = node
        self.own_cache = own_cache
        #: The node shares the policy's state, so it too is used only within this.
        self.transaction = own_cache.cache.transaction
        self.problems = FIFOCache[str, str](_KEPT_PROBLEMS)
        self.messages = 0
        #: By peer: the transfers that it has served, and their bytes.
        self.hits: Counter[str] = Counter()
        self.received: Counter[str] = Counter()
        self._client = client
        self._ledger = ledger
        self._budgets: WeakKeyDictionary[Cancellation, TimeoutBudget] = WeakKeyDictionary()

    def context(self, io: IOContext) -> PeerContext:
        """All that have one cancellation, as a statement's do, have one deadline between them."""
        deadline = self.node.settings.deadline
        with self.transaction():
            budget = self._budgets.setdefault(io.cancellation, TimeoutBudget(deadline))
        return PeerContext(io, budget, deadline)

    def own_context(self, io: IOContext, longer: float = 0.0) -> PeerContext:
        """With a deadline of its own, for what keeps no statement waiting."""
        deadline = self.node.settings.deadline
        return PeerContext(io, TimeoutBudget(deadline + longer), deadline)

    def share(self, context: PeerContext, cancellation: Cancellation) -> None:
        """Requests under another cancellation are to spend this timeout budget too."""
        with self.transaction():
            self._budgets.setdefault(cancellation, context.budget)

    @contextmanager
    def aside(self, site: str, cancellation: Cancellation) -> Iterator[PeerContext]:
        """For requests whose bytes no sub-query or load will book."""
        context = self.context(IOContext(cancellation))
        try:
            yield context
        finally:
            if count := context.io.bytes:
                self._ledger.book(Entry(0, site, "probe", Cost(peer_bytes=count)))

    def converse(self, conversation: Conversation[T], context: PeerContext) -> T:
        replies: Any = None
        while True:
            with self.transaction():
                try:
                    messages, share = conversation.send(replies)
                except StopIteration as end:
                    result: T = end.value
                    return result
            replies, started = {}, time.monotonic()
            if self._has_time(context):
                outcomes = self._client.exchange(messages, context.left * share, context.io)
                context.budget.spend(started)
                with self.transaction():
                    self.messages += len(messages)
                    for peer, outcome in outcomes.items():
                        self._note(peer, outcome)
                replies = {p: r for p, r in outcomes.items() if not isinstance(r, PeerError)}

    def borrow(
        self,
        sources: Mapping[Column, Replica],
        start: int,
        rows: int,
        worth: float,
        site: str,
        context: PeerContext,
    ) -> tuple[dict[str, pa.ChunkedArray], int]:
        """Up to so many rows of some columns of one extent, and the rows that it has in all."""
        arrays: dict[str, pa.ChunkedArray] = {}
        totals = set()
        for peer in dict.fromkeys(source.peer for source in sources.values()):
            own = {column: each.holding for column, each in sources.items() if each.peer == peer}
            schema = pa.schema(column.type.field(column.name) for column in own)
            names = {column.name: holding.name for column, holding in own.items()}
            size = sum(holding.size for holding in set(own.values()))
            share, oldest = worth * len(own) / len(sources), self.own_cache.oldest(site)
            message = Borrow(names, start, rows, share, context.left, oldest)
            with self.transfer(peer, message, size, size, context) as (opening, body):
                if opening.rows != max(0, min(rows, opening.total - start)):
                    raise PeerError("it sent other rows than were asked for")
                table = pa.Table.from_batches(list(read_rows(body, schema, opening.rows)), schema)
            arrays.update(zip(table.column_names, table.columns, strict=True))
            totals.add(opening.total)
        if len(totals) > 1:
            raise PeerError("peers disagree on the number of rows")
        return arrays, totals.pop()

    def pick(
        self,
        sources: Mapping[Column, Replica],
        pick: Pick,
        worth: float,
        most: float,
        site: str,
        context: PeerContext,
    ) -> FilteredRows:
        """Some rows of one peer's columns, which are expected to take `most` bytes at most."""
        schema = pa.schema([POSITION, *(column.type.field(column.name) for column in sources)])
        names = {column.name: source.holding.name for column, source in sources.items()}
        size = sum(holding.size for holding in {source.holding for source in sources.values()})
        message = Borrow(names, 0, 0, worth, context.left, self.own_cache.oldest(site), pick)
        peer = next(iter(sources.values())).peer
        with self.transfer(peer, message, size, most, context) as (opening, body):
            batches = list(read_rows(body, schema, opening.rows))
        return FilteredRows(pa.Table.from_batches(batches, schema), opening.total)

    @contextmanager
    def transfer(
        self, peer: str, message: RowRequest, read: float, sent: float, context: PeerContext
    ) -> Iterator[tuple[Opening, IO[bytes]]]:
        """The peer is expected to read and to send so many bytes. A failure names it."""
        if not self._has_time(context) or not self.node.neighbours.usable(peer):
            raise DeclinedError(f"peer {peer} is down, or the deadline has passed")
        started, before = time.monotonic(), context.io.bytes
        most, longer = _OVERRUN * sent + _OVERRUN_BYTES, read / LEAST_RATE
        if (end := context.io.cancellation.deadline) is not None:
            # A peer that never finishes must leave the statement time for a bypass.
            longer = max(0.0, min(longer, (end - started) / 2 - message.patience))
        try:
            with self._client.transfer(peer, message, longer, most, context.io) as body:
                opening = read_opening(body)
                if opening.refusal:
                    raise DeclinedError(opening.refusal[:200])
                yield opening, body
        except PeerError as error:
            context.budget.spend(started)
            if not isinstance(error, DeclinedError):
                with self.transaction():
                    self._note(peer, error)
            raise type(error)(f"peer {peer} could not serve: {error}") from None
        context.budget.spend(started + longer)
        with self.transaction():
            self.hits[peer] += 1
            self.received[peer] += context.io.bytes - before
            self.node.neighbours.hit(peer)

    def describe(self) -> list[dict[str, Any]]:
        with self.transaction():
            neighbours = self.node.neighbours
            near = set(neighbours.ranked)
            return [
                {
                    "url": peer,
                    "state": "down" if peer in neighbours.down else "up",
                    "neighbour": peer in near,
                    "hits": self.hits[peer],
                    "bytes": self.received[peer],
                    "problem": self.problems.get(peer, ""),
                }
                for peer in sorted(neighbours.hits, key=lambda p: (-self.hits[p], p))
            ]

    def _has_time(self, context: PeerContext) -> bool:
        return context.left > _SPENT * context.deadline

    def _note(self, peer: str, outcome: Reply | PeerError) -> None:
        if not isinstance(outcome, PeerError):
            self.node.heard(peer, outcome)
            self.problems.pop(peer, None)
            return
        if self.problems.get(peer) != str(outcome):
            self.problems[peer] = str(outcome)
            log.warning("peer %s is left out: %s", peer, outcome)
        self.node.neighbours.failed(peer, at_once=isinstance(outcome, AbsentError))
