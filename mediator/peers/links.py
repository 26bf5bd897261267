"""Carrying out a node's conversations and transfers, within a deadline."""

from __future__ import annotations

import logging
import time
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import IO, Any, TypeVar

import pyarrow as pa

from federation.catalogue import Column
from federation.trips import Trip
from mediator.peers.client import AbsentError, Client
from mediator.peers.codec import PeerError
from mediator.peers.frames import read_opening, read_rows
from mediator.peers.messages import Borrow, Opening, Question, Reply
from mediator.peers.node import Node
from mediator.peers.routes import Source
from mediator.peers.search import Conversation
from mediator.peers.shelf import CacheShelf

T = TypeVar("T")

log = logging.getLogger(__name__)

#: A reply may be this many times the size that was expected, and this much more.
_OVERRUN, _OVERRUN_BYTES = 4, 1_000_000
#: With less of the deadline left than this share, no more is tried.
_SPENT = 0.05
_KEPT_PROBLEMS = 1_000


class DeclinedError(PeerError):
    """The peer is well, but no longer has what it offered; or there is no time left to ask it."""


@dataclass(slots=True)
class Errand:
    """The dealings with peers for one sub-query or load."""

    #: Counts the bytes on the peers' links.
    trip: Trip
    #: The seconds of the deadline that searches and failures have left.
    left: float


class Links:
    def __init__(self, node: Node, shelf: CacheShelf, client: Client) -> None:
        self.node = node
        self.shelf = shelf
        self.lock = shelf.cache.lock
        self.problems: dict[str, str] = {}
        self.messages = 0
        #: By peer: the transfers that it has served, and their bytes.
        self.hits: Counter[str] = Counter()
        self.received: Counter[str] = Counter()
        self._client = client

    def errand(self, trip: Trip) -> Errand:
        return Errand(trip, self.node.settings.deadline)

    def converse(self, conversation: Conversation[T], errand: Errand) -> T:
        replies: Any = None
        while True:
            with self.lock:
                try:
                    messages, share = conversation.send(replies)
                except StopIteration as end:
                    result: T = end.value
                    return result
            replies, started = {}, time.monotonic()
            if self._has_time(errand):
                outcomes = self._client.exchange(messages, errand.left * share, errand.trip)
                errand.left -= time.monotonic() - started
                with self.lock:
                    self.messages += len(messages)
                    for peer, outcome in outcomes.items():
                        self._note(peer, outcome)
                replies = {p: r for p, r in outcomes.items() if not isinstance(r, PeerError)}

    def borrow(
        self,
        sources: Mapping[Column, Source],
        start: int,
        rows: int,
        worth: float,
        site: str,
        errand: Errand,
    ) -> tuple[dict[str, pa.ChunkedArray], int]:
        """Up to so many rows of some columns of one extent, and the rows that it has in all."""
        arrays: dict[str, pa.ChunkedArray] = {}
        totals = set()
        for peer in dict.fromkeys(source.peer for source in sources.values()):
            own = {column: each.holding for column, each in sources.items() if each.peer == peer}
            schema = pa.schema(column.type.field(column.name) for column in own)
            names = {column.name: holding.name for column, holding in own.items()}
            size = sum(holding.size for holding in set(own.values()))
            share, oldest = worth * len(own) / len(sources), self.shelf.oldest(site)
            message = Borrow(names, start, rows, share, max(0.0, errand.left), oldest)
            with self.transfer(peer, message, size, size, errand) as (opening, body):
                if opening.rows != max(0, min(rows, opening.total - start)):
                    raise PeerError("it sent other rows than were asked for")
                table = pa.Table.from_batches(list(read_rows(body, schema, opening.rows)), schema)
            arrays.update(zip(table.column_names, table.columns, strict=True))
            totals.add(opening.total)
        if len(totals) > 1:
            raise PeerError("peers disagree on the number of rows")
        return arrays, totals.pop()

    @contextmanager
    def transfer(
        self, peer: str, message: Borrow | Question, read: float, sent: float, errand: Errand
    ) -> Iterator[tuple[Opening, IO[bytes]]]:
        """The peer is expected to read and to send so many bytes. A failure names it."""
        if not self._has_time(errand) or not self.node.neighbours.usable(peer):
            raise DeclinedError(f"peer {peer} is down, or the deadline has passed")
        started, before = time.monotonic(), errand.trip.bytes
        most = _OVERRUN * sent + _OVERRUN_BYTES
        try:
            with self._client.transfer(peer, message, read, most, errand.trip) as body:
                opening = read_opening(body)
                if opening.refusal:
                    raise DeclinedError(opening.refusal[:200])
                yield opening, body
        except PeerError as error:
            errand.left -= time.monotonic() - started
            if not isinstance(error, DeclinedError):
                with self.lock:
                    self._note(peer, error)
            raise type(error)(f"peer {peer} could not serve: {error}") from None
        with self.lock:
            self.hits[peer] += 1
            self.received[peer] += errand.trip.bytes - before
            self.node.neighbours.hit(peer)

    def describe(self) -> list[dict[str, Any]]:
        with self.lock:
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

    def _has_time(self, errand: Errand) -> bool:
        return errand.left > _SPENT * self.node.settings.deadline

    def _note(self, peer: str, outcome: Reply | PeerError) -> None:
        if not isinstance(outcome, PeerError):
            self.node.heard(peer, outcome)
            self.problems.pop(peer, None)
            return
        if len(self.problems) > _KEPT_PROBLEMS:
            self.problems.clear()
        if self.problems.get(peer) != str(outcome):
            self.problems[peer] = str(outcome)
            log.warning("peer %s is left out: %s", peer, outcome)
        self.node.neighbours.failed(peer, at_once=isinstance(outcome, AbsentError))
