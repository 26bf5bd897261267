"""The quick way for a repeated statement: its reply is sent again, byte for byte.

A reply is remembered only if the cache gave all of it, with nothing moved and nothing volatile.
It is sent again only while asking the sources would give the same: all that it was read from is
still held, no `ttl` has run out, no version query is due, and the catalogue and the settings are
those that it was made under. A repeat gets its statement's number at once. The next `settle`
writes it to the query log, and books it together with that user's other repeats of the reply.
"""

from __future__ import annotations

import threading
import time
from collections import defaultdict, deque
from collections.abc import Callable, Hashable
from dataclasses import dataclass, fields, replace
from operator import attrgetter
from typing import Any, NamedTuple

from cachetools import LRUCache

from mediator.cache.freshness import Freshness
from mediator.execution.answer import Answer, Reuse
from mediator.ledger import Cost, Entry, Ledger

_LARGEST_REPLY, _LONGEST_STATEMENT = 256 * 1024, 20_000
#: What a remembered reply holds on to beside its own bytes: a sum, and so much for each character
#: of its statement, whose tree the policy needs in order to count it.
_BASE_BYTES, _BYTES_PER_CHARACTER = 8000, 100
#: If `settle` falls this far behind, statements take the ordinary way until it has caught up.
_MOST_UNSETTLED = 50_000
_SIZES = attrgetter(*(field.name for field in fields(Cost)))


class StartMark(NamedTuple):
    """A statement, when it was begun, and the state of the mediator then."""

    sql: str
    dialect: str | None
    time: float
    state: object
    site: str | None = None


@dataclass(frozen=True, slots=True, eq=False)
class _Remembered:
    mark: StartMark
    reply: Any
    size: int
    #: For each sub-query, its entry in the ledger and its source's word.
    parts: tuple[tuple[Entry, Reuse], ...]
    #: For the query log.
    logged: dict[str, object]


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
        self._replies = LRUCache[Hashable, _Remembered](budget, attrgetter("size"))
        self._ledger, self._freshness, self._current, self._log = ledger, freshness, state, log
        self._state: object = None
        self._unsettled: deque[tuple[_Remembered, int, float, str, str]] = deque()
        self._settling = threading.Lock()
        self._lock = threading.Lock()
        #: How many statements were answered in this way.
        self.count = 0

    def mark(self, sql: str, dialect: str | None, site: str | None = None) -> StartMark:
        """Take it before starting a statement whose reply may be remembered."""
        return StartMark(sql, dialect, time.time(), self._current(), site)

    def remember(
        self, key: Hashable, mark: StartMark, answer: Answer, reply: Any, size: int
    ) -> None:
        """Keep a reply of `size` bytes, if its answer is one that may be repeated.

        `key` must hold all that the reply depends on, but for the data.
        """
        parts = tuple(
            (each.entry, each.reuse)
            for each in answer.subqueries
            if each.entry and each.reuse and each.cost == each.entry.cost
        )
        fits = size <= _LARGEST_REPLY and len(mark.sql) <= _LONGEST_STATEMENT
        if not (fits and answer.complete and parts and len(parts) == len(answer.subqueries)):
            return
        if answer.cost.total_bytes or answer.cost.peer_bytes or answer.volatile:
            return
        size += _BASE_BYTES + _BYTES_PER_CHARACTER * len(mark.sql)
        size += _BYTES_PER_CHARACTER * sum(len(each.sql) for each in answer.subqueries[1:])
        logged = {"rows": answer.rows, "bytes": sum(each.measured for each in answer.subqueries)}
        named = {"site": mark.site} if mark.site else {}
        found = _Remembered(mark, reply, size, parts, {**logged, **named})
        with self._lock:
            self._follow_state()
            unchanged = mark.state is not None and mark.state == self._state
            if unchanged and size <= self._replies.maxsize:
                self._replies[key] = found

    def recall(self, key: Hashable, user: str, client: str) -> Any:
        """The reply, which then counts as sent, or None."""
        with self._lock:
            self._follow_state()
            found = self._replies.get(key)
            if found is None or len(self._unsettled) >= _MOST_UNSETTLED:
                return None
            for entry, reuse in found.parts:
                if not (
                    reuse.holds()
                    and self._freshness.stands(entry.site, reuse.made, found.mark.time)
                ):
                    del self._replies[key]
                    return None
            self.count += 1
        self._unsettled.append((found, self._ledger.next_query(user), time.time(), user, client))
        return found.reply

    def settle(self) -> None:
        """Tell the ledger, the query log and the sources of the repeats since the last call."""
        with self._settling:
            groups = defaultdict[tuple[_Remembered, str], list[tuple[int, float]]](list)
            for _ in range(len(self._unsettled)):
                found, number, moment, user, client = self._unsettled.popleft()
                groups[found, user].append((number, moment))
                self._log(moment, found.mark.sql, found.mark.dialect, user, client, found.logged)
            for (found, _), repeats in groups.items():
                for entry, reuse in found.parts:
                    self._ledger.book(_repeated(entry, len(repeats), *repeats[-1]))
                    # A policy would take a use of what it has since evicted for a miss.
                    if reuse.holds():
                        reuse.count(len(repeats))

    def stats(self) -> dict[str, int]:
        replies = self._replies
        return {"queries": self.count, "replies": len(replies), "used_bytes": int(replies.currsize)}

    def _follow_state(self) -> None:
        if (state := self._current()) != self._state:
            self._replies.clear()
        self._state = state


def _repeated(entry: Entry, times: int, number: int, moment: float) -> Entry:
    """One entry for so many repeats, under the number of the last."""
    return replace(
        entry,
        query=number,
        time=moment,
        cost=Cost(*(times * size for size in _SIZES(entry.cost))),
        estimate=times * entry.estimate,
        rows=times * entry.rows,
        detail=entry.detail if times == 1 else {**entry.detail, "subqueries": times},
    )
