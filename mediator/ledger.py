"""The ledger: every byte, by query, site and object.

Entries gather in memory and reach the cache file at each `flush`. Totals are kept beside them,
and old entries are folded into one for each day, site and user, so the ledger stays bounded.
"""

from __future__ import annotations

import json
import sqlite3
import threading
import time
from collections import Counter, deque
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from operator import attrgetter, sub
from typing import Any

from mediator.store.file import CacheFile

#: Entries that are kept one by one.
DETAILED_ENTRIES = 500_000

#: An entry is booked to its statement's user if fewer statements than this have begun since.
_REMEMBERED_USERS = 1_000_000
_ALL_SITES = ""
_DAY = 86_400
_COSTS = (
    "sequence_bytes, bypass_bytes, fetch_bytes, cache_bytes, peer_bytes, kept_bytes, packed_bytes"
)
_COLUMNS = f"query, time, site, kind, decision, reason, estimate, rows, detail, user, {_COSTS}"
#: What stands for a column that a file of an earlier format lacks, when it is opened read-only.
_ABSENT = {"user": "''", "kept_bytes": "0", "packed_bytes": "0"}


@dataclass(frozen=True, slots=True)
class Cost:
    """Bytes. The wide-area cost is `bypass_bytes + fetch_bytes`.

    What did not cross is `kept_bytes + loaded_bytes + packed_bytes`.
    """

    #: What a direct client would have moved, with no cache.
    sequence_bytes: int = 0
    bypass_bytes: int = 0
    fetch_bytes: int = 0
    cache_bytes: int = 0
    peer_bytes: int = 0
    #: The part of `cache_bytes` that came from answers and rows kept from earlier queries.
    kept_bytes: int = 0
    #: What packing took off the results that were shipped. It is negative if packing cost more.
    packed_bytes: int = 0

    @property
    def loaded_bytes(self) -> int:
        """The part of `cache_bytes` that came from loads. Their own cost is in `fetch_bytes`."""
        return self.cache_bytes - self.kept_bytes

    @property
    def total_bytes(self) -> int:
        return self.bypass_bytes + self.fetch_bytes

    def __add__(self, other: Cost) -> Cost:
        return Cost(
            self.sequence_bytes + other.sequence_bytes,
            self.bypass_bytes + other.bypass_bytes,
            self.fetch_bytes + other.fetch_bytes,
            self.cache_bytes + other.cache_bytes,
            self.peer_bytes + other.peer_bytes,
            self.kept_bytes + other.kept_bytes,
            self.packed_bytes + other.packed_bytes,
        )

    def __sub__(self, other: Cost) -> Cost:
        return Cost(*map(sub, _stored(self), _stored(other)))

    def as_dict(self) -> dict[str, int]:
        return dict(zip(_SHOWN, _shown(self), strict=True))


_SHOWN = (*_COSTS.split(", "), "loaded_bytes")
_stored, _shown = attrgetter(*_COSTS.split(", ")), attrgetter(*_SHOWN)


def shipped(count: int) -> Cost:
    """Bytes that cross the wire with or without a cache: a bypassed result, or a probe."""
    return Cost(sequence_bytes=count, bypass_bytes=count)


@dataclass(frozen=True, slots=True)
class Entry:
    #: The statement's number, counted from 1; 0 for what no statement caused.
    query: int
    site: str
    #: `subquery`, `load`, `probe`, or `summary` for a day's entries folded together.
    kind: str
    cost: Cost
    decision: str = ""
    reason: str = ""
    estimate: float = 0.0
    rows: int = 0
    #: `shares`: [table, column, share of the entry's bytes]. A sub-query also has `cacheable` and
    #: `boxes`, a load `extent` and `sizes`, and a summary `subqueries` and `fetch_shares`.
    #: A sub-query's entry that stands for several repeats of it has their number as `subqueries`.
    detail: dict[str, Any] = field(default_factory=dict)
    time: float = field(default_factory=time.time)
    #: The name of its statement's user, if that has one. `Ledger.book` fills it in.
    user: str = ""


class Ledger:
    """Books what each sub-query, load and probe has moved. Any thread may call it."""

    def __init__(self, file: CacheFile) -> None:
        self._file = file
        self._lock = threading.Lock()
        self._pending: list[Entry] = []
        self._changed = False
        with file.reading() as db:
            rows = db.execute(f"SELECT site, queries, {_COSTS} FROM totals").fetchall()
            users = db.execute(f"SELECT user, queries, {_COSTS} FROM user_totals").fetchall()
        self._users = {row[0]: (row[1], Cost(*row[2:])) for row in users}
        self._latest_users: deque[str] = deque(maxlen=_REMEMBERED_USERS)
        self._queries = Counter({row[0]: row[1] for row in rows})
        self._costs = {row[0]: Cost(*row[2:]) for row in rows if row[0] != _ALL_SITES}

    def next_query(self, user: str = "") -> int:
        with self._lock:
            self._latest_users.append(user)
            if user:
                queries, cost = self._users.get(user) or (0, Cost())
                self._users[user] = queries + 1, cost
            self._queries[_ALL_SITES] += 1
            self._changed = True
            return self._queries[_ALL_SITES]

    def book(self, entry: Entry) -> None:
        with self._lock:
            since = self._queries[_ALL_SITES] - entry.query
            if 0 <= since < len(self._latest_users) and (user := self._latest_users[-1 - since]):
                entry, (queries, cost) = replace(entry, user=user), self._users[user]
                self._users[user] = queries, cost + entry.cost
            self._pending.append(entry)
            self._costs[entry.site] = self._costs.get(entry.site, Cost()) + entry.cost
            self._queries[entry.site] += entry.detail.get("subqueries", entry.kind == "subquery")
            self._changed = True
            # While the file cannot be written, the totals go on and the oldest details are lost.
            if len(self._pending) > DETAILED_ENTRIES // 5:
                del self._pending[: len(self._pending) // 2]

    def totals(self) -> tuple[int, dict[str, tuple[int, Cost]]]:
        """The statements so far, and each site's sub-queries and cost."""
        with self._lock:
            sites = {site: (self._queries[site], cost) for site, cost in self._costs.items()}
            return self._queries[_ALL_SITES], sites

    def user_totals(self) -> dict[str, tuple[int, Cost]]:
        """Each named user's statements, and what they cost."""
        with self._lock:
            return dict(self._users)

    def flush(self) -> None:
        if not self._changed:
            return
        with self._file.writing() as transaction:
            with self._lock:
                entries, self._pending, self._changed = self._pending, [], False
                costs = {_ALL_SITES: Cost(), **self._costs}
                totals = [(site, self._queries[site], *_stored(costs[site])) for site in costs]
                users = [(user, n, *_stored(cost)) for user, (n, cost) in self._users.items()]
            transaction.undo.append(partial(self._put_back, entries))
            _insert(transaction.db, entries)
            transaction.db.executemany(
                _into("REPLACE", "totals", f"site, queries, {_COSTS}"), totals
            )
            transaction.db.executemany(
                _into("REPLACE", "user_totals", f"user, queries, {_COSTS}"), users
            )

    def compact(self, keep: int = DETAILED_ENTRIES, step: int = 5000) -> None:
        """Fold up to `step` of the entries that are older than the newest `keep`."""
        with self._file.reading() as db:
            first = "SELECT min(id) FROM ledger WHERE id >= 0"
            (kept,) = db.execute(f"SELECT (SELECT max(id) FROM ledger) - ({first}) + 1").fetchone()
        if (kept or 0) < keep + step:
            return
        with self._file.writing() as transaction:
            db = transaction.db
            oldest = "SELECT id FROM ledger WHERE kind <> 'summary' ORDER BY id LIMIT ?"
            (last,) = db.execute(f"SELECT max(id) FROM ({oldest})", (step,)).fetchone()
            old = list(_read(db, "WHERE id <= ?", last))
            db.execute("DELETE FROM ledger WHERE id <= ?", (last,))
            days: dict[tuple[int, str, str], list[Entry]] = {}
            for entry in old:
                day = int(entry.time // _DAY)
                days.setdefault((day, entry.site, entry.user), []).append(entry)
            # Summaries take ids below zero, so they stay ahead of every detailed entry.
            _insert(db, [_summary(group) for _, group in sorted(days.items())], -len(days))

    def history(self, points: int = 200) -> list[dict[str, float]]:
        """The cost so far at up to `points` moments, evenly spaced in entries."""
        # On a full disk, the history ends with what was written.
        with suppress(sqlite3.Error):
            self.flush()
        sums = ", ".join(f"sum({name})" for name in _COSTS.split(", "))
        with self._file.reading() as db:
            (count,) = db.execute("SELECT count(*) FROM ledger").fetchone()
            groups = f"SELECT max(time), max(query), {sums} FROM ledger"
            groups += " GROUP BY id / ?1 ORDER BY id / ?1"
            rows = db.execute(groups, (count // points + 1,)).fetchall()
        history, total, queries = [], Cost(), 0
        for moment, query, *cost in rows:
            total, queries = total + Cost(*cost), max(queries, query)
            history.append({"time": moment, "queries": queries, **total.as_dict()})
        return history

    def _put_back(self, entries: list[Entry]) -> None:
        with self._lock:
            self._pending[:0] = entries
            self._changed = True


def read_entries(db: sqlite3.Connection) -> Iterator[Entry]:
    """All of a cache file's entries, in the order they were booked."""
    return _read(db, "")


def _read(db: sqlite3.Connection, where: str, *values: int) -> Iterator[Entry]:
    present = {name for (name,) in db.execute("SELECT name FROM pragma_table_info('ledger')")}
    columns = (
        name if name in present else _ABSENT.get(name, name) for name in _COLUMNS.split(", ")
    )
    for row in db.execute(f"SELECT {', '.join(columns)} FROM ledger {where} ORDER BY id", values):
        query, moment, site, kind, decision, reason, estimate, rows, detail, user, *cost = row
        outcome = (decision, reason, estimate, rows)
        yield Entry(
            query, site, kind, Cost(*cost), *outcome, json.loads(detail), moment, user or ""
        )


def _insert(db: sqlite3.Connection, entries: Iterable[Entry], first_id: int | None = None) -> None:
    rows = [
        (
            None if first_id is None else first_id + number,
            *(e.query, e.time, e.site, e.kind, e.decision, e.reason, e.estimate, e.rows),
            json.dumps(e.detail, separators=(",", ":")),
            e.user,
            *_stored(e.cost),
        )
        for number, e in enumerate(entries)
    ]
    db.executemany(_into("INSERT", "ledger", f"id, {_COLUMNS}"), rows)


def _into(verb: str, table: str, columns: str) -> str:
    return f"{verb} INTO {table} ({columns}) VALUES (?{', ?' * columns.count(',')})"


def _summary(entries: list[Entry]) -> Entry:
    cost = sum((entry.cost for entry in entries), Cost())
    yields: dict[tuple[str, str], float] = {}
    fetches: dict[tuple[str, str], float] = {}
    for entry in entries:
        shares = entry.detail.get("shares", ())
        for table, column, share in shares:
            yields[table, column] = (
                yields.get((table, column), 0) + share * entry.cost.sequence_bytes
            )
        for table, column, share in entry.detail.get("fetch_shares", shares):
            fetches[table, column] = (
                fetches.get((table, column), 0) + share * entry.cost.fetch_bytes
            )
    detail = {
        "subqueries": sum(e.detail.get("subqueries", e.kind == "subquery") for e in entries),
        "shares": [[*key, part / cost.sequence_bytes] for key, part in yields.items() if part],
        "fetch_shares": [[*key, part / cost.fetch_bytes] for key, part in fetches.items() if part],
    }
    last = entries[-1]
    query, rows = max(entry.query for entry in entries), sum(entry.rows for entry in entries)
    return Entry(
        query, last.site, "summary", cost, rows=rows, detail=detail, time=last.time, user=last.user
    )
