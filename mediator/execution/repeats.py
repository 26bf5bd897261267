"""The quick way for a repeated statement: its reply is sent again, byte for byte.

A reply is remembered only if the cache gave all of it, with nothing moved and nothing volatile.
It is sent again only while asking the sources would give the same: all that it was read from is
still held, no `ttl` has run out, no version query is due, and the catalogue and the settings are
those that it was made under. Each repeat is booked in the ledger at once, and reaches the query
log and the policies' counts at the next `settle`.
"""

from __future__ import annotations

import threading
import time
from collections import Counter, deque
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from operator import attrgetter
from typing import Any, NamedTuple

from cachetools import LRUCache

from mediator.cache.freshness import Freshness
from mediator.execution.answer import Answer, Reuse
from mediator.ledger import Entry, Ledger

_LARGEST_REPLY, _LONGEST_STATEMENT = 256 * 1024, 20_000
#: What a remembered reply holds on to beside its own bytes: a sum, and so much for each character
#: of its statement, whose tree the policy needs in order to count it.
_BASE_BYTES, _BYTES_PER_CHARACTER = 8000, 100
#: If `settle` falls this far behind, statements take the ordinary way until it has caught up.
_MOST_UNSETTLED = 50_000


class RepeatKey(NamedTuple):
    """All that a reply depends on, but for the data."""

    sql: str
    dialect: str | None
    site: str | None
    max_rows: int | None
    #: The protocol, and whatever shapes its encoding.
    form: Hashable


class Mark(NamedTuple):
    """When a statement was begun, and the state of the mediator then."""

    time: float
    state: object


@dataclass(frozen=True, slots=True, eq=False)
class _Remembered:
    key: RepeatKey
    reply: Any
    size: int
    since: float
    #: For each sub-query, its entry in the ledger and its source's word.
    parts: tuple[tuple[Entry, Reuse], ...]
    #: For the service's log, and for the query log.
    facts: dict[str, Any]
    logged: dict[str, int]


class Repeats:
    """Remembers small replies, within `budget` bytes. No call but `settle` blocks."""

    def __init__(
        self,
        budget: int,
        ledger: Ledger,
        freshness: Freshness,
        state: Callable[[], object],
        log: Callable[..., None],
    ) -> None:
        """`state` changes with all that makes every reply stale; it is None if none may be kept."""
        self._replies = LRUCache[RepeatKey, _Remembered](budget, attrgetter("size"))
        self._ledger, self._freshness, self._current, self._log = ledger, freshness, state, log
        self._state: object = None
        self._unsettled: deque[tuple[_Remembered, float, str, str]] = deque()
        self._lock = threading.Lock()
        #: How many statements were answered in this way.
        self.count = 0

    def mark(self) -> Mark:
        """Take it before starting a statement whose reply may be remembered."""
        return Mark(time.time(), self._current())

    def remember(self, key: RepeatKey, mark: Mark, answer: Answer, reply: Any, size: int) -> None:
        """Keep a reply of `size` bytes, if its answer is one that may be repeated."""
        parts = tuple(
            (each.entry, each.reuse)
            for each in answer.subqueries
            if each.entry and each.reuse and each.cost == each.entry.cost
        )
        fits = size <= _LARGEST_REPLY and len(key.sql) <= _LONGEST_STATEMENT
        if not (fits and answer.complete and parts and len(parts) == len(answer.subqueries)):
            return
        if answer.cost.total_bytes or answer.cost.peer_bytes or answer.volatile:
            return
        size += _BASE_BYTES + _BYTES_PER_CHARACTER * len(key.sql)
        size += _BYTES_PER_CHARACTER * sum(len(each.sql) for each in answer.subqueries[1:])
        logged = {"rows": answer.rows, "bytes": sum(each.measured for each in answer.subqueries)}
        found = _Remembered(key, reply, size, mark.time, parts, answer.facts(), logged)
        with self._lock:
            self._follow_state()
            unchanged = mark.state is not None and mark.state == self._state
            if unchanged and size <= self._replies.maxsize:
                self._replies[key] = found

    def recall(self, key: RepeatKey, user: str, client: str, note: Callable[..., None]) -> Any:
        """The reply, now booked, or None. `note` is given the facts for the service's log."""
        with self._lock:
            self._follow_state()
            found = self._replies.get(key)
            if found is None or len(self._unsettled) >= _MOST_UNSETTLED:
                return None
            for entry, reuse in found.parts:
                if not (
                    reuse.holds() and self._freshness.stands(entry.site, reuse.made, found.since)
                ):
                    del self._replies[key]
                    return None
            self.count += 1
        now, number = time.time(), self._ledger.next_query(user)
        for e, _ in found.parts:
            outcome = (e.decision, e.reason, e.estimate, e.rows, e.detail)
            self._ledger.book(Entry(number, e.site, e.kind, e.cost, *outcome, now))
        self._unsettled.append((found, now, user, client))
        note(query=number, **found.facts)
        return found.reply

    def settle(self) -> None:
        """Tell the query log and the sources of the repeats since the last call."""
        times: Counter[_Remembered] = Counter()
        for _ in range(len(self._unsettled)):
            found, moment, user, client = self._unsettled.popleft()
            times[found] += 1
            self._log(moment, found.key.sql, found.key.dialect, user, client, found.logged)
        for found, count in times.items():
            for _, reuse in found.parts:
                reuse.count(count)

    def stats(self) -> dict[str, int]:
        replies = self._replies
        return {"queries": self.count, "replies": len(replies), "used_bytes": int(replies.currsize)}

    def _follow_state(self) -> None:
        if (state := self._current()) != self._state:
            self._replies.clear()
        self._state = state
