"""A service's ledger as a run. The cache file is only read, so the service may be running."""

from __future__ import annotations

import math
import sqlite3
from collections.abc import Iterable
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np

from federation.catalogue import TableId
from federation.errors import CacheError
from federation.settings import Settings
from federation.statistics import TableStatistics
from federation.types import DEFAULT_WIDTH
from mediator.cache.regions.cells import Box
from mediator.ledger import Cost, Entry, read_entries
from mediator.objects import ALL_COLUMNS, Extent, ObjectId
from mediator.sites.snapshots import reflection_from, statistics_from
from mediator.sites.statistics import stored_bytes
from mediator.store.file import open_read_only, recall
from mediator.store.manifest import Status, extent_from, read_manifest
from traces.runs import (
    BOOKED,
    DECISIONS,
    KEPT,
    Access,
    Price,
    Run,
    RunLoad,
    Share,
    Workload,
    box_around,
    contents_of,
)

_PRICES = "objects that the service never loaded are priced at rows × width"
_SUMMARIES = (
    "old entries are folded by day, with no record of which columns were read together, "
    "so static and the lower bound are only rough for those days"
)
_GUESSED = (
    "the granularity and the cache's size are inferred from what it holds; "
    "pass -c with the service's settings for the real ones"
)


def read_ledger(path: Path, settings: Settings | None = None) -> Run:
    reader = _LedgerReader()
    with closing(open_read_only(path)) as db:
        try:
            # One snapshot, however the service goes on.
            db.execute("BEGIN")
            for entry in read_entries(db):
                reader.enter(entry)
            whole = [stored for stored in read_manifest(db) if stored.status is Status.COMPLETE]
            counted = db.execute("SELECT queries FROM totals WHERE site = ''").fetchone()
            lent = db.execute("SELECT site, peer_bytes FROM totals WHERE peer_bytes").fetchall()
            policy = (recall(db, "adviser") or {}).get("policy")
            named = _named_queries(db)
            prices, cubes = _prices(db, reader.accesses), _cubes(db)
        except (sqlite3.Error, ValueError) as error:
            raise CacheError(f"cannot read the cache file {path}: {error}") from None
    if not counted or not counted[0]:
        raise CacheError(f"the ledger in {path} holds no query yet; report once some have run")
    contents = contents_of(whole)
    kept = any(id.column == KEPT for id in contents)
    # The service saves its statistics only now and then, so a table may be loaded and have none.
    for id, size in [*contents.items(), *((load.id, load.size) for load in reader.loads.values())]:
        if size and id.extent.cell is None:
            prices.setdefault(id, Price(size, size))
    notes = [_PRICES, *([_SUMMARIES] if reader.folded else [])]
    granularity, capacity = reader.granularity(), sum(contents.values())
    links: dict[str, float] = {}
    if settings is None:
        notes.append(_GUESSED)
    else:
        policy, granularity = policy or settings.cache.policy, settings.cache.granularity
        links = {name: site.cost_per_byte for name, site in settings.sites.items()}
        known = sum(price.size for id, price in prices.items() if id.column == ALL_COLUMNS)
        capacity = max(capacity, settings.cache.size.resolve(lambda: known))
        if settings.cache.size.percent:
            notes.append("the cache's size is taken as a share of the tables that were read")
    numbers = np.array(reader.numbers, dtype=np.int64).reshape(-1, 8).T
    reals = np.array(reader.reals, dtype=np.float64).reshape(-1, 5)
    statement, access, yields, rows, decisions, bypass, fetch, cache = numbers
    workload = Workload(
        counted[0],
        list(reader.accesses),
        np.maximum.accumulate(statement).astype(np.int32),
        access.astype(np.int32),
        yields,
        reals[:, 0],
        rows,
        reals[:, 1:],
        prices,
        links,
        notes=notes,
        method=BOOKED,
    )
    costs = decisions.astype(np.int8), bypass, fetch, cache
    loads = list(reader.loads.values())
    outcome = *costs, loads, contents, (), cubes, dict(lent)
    total = sum(reader.costs.values(), Cost())
    return Run(
        *(workload, policy or "unknown", granularity, capacity, *outcome),
        keeps=settings.cache.keeps if settings else bool(total.kept_bytes or kept),
        kept_bytes=total.kept_bytes,
        packed_bytes=total.packed_bytes,
        users=_users(reader.costs, counted[0], named),
    )


class _LedgerReader:
    def __init__(self) -> None:
        self.accesses: dict[Access, int] = {}
        self.numbers: list[tuple[int, ...]] = []
        self.reals: list[tuple[float, ...]] = []
        #: By statement and object, since a load is booked range by range.
        self.loads: dict[tuple[int, ObjectId], RunLoad] = {}
        self.folded = False
        #: By user.
        self.costs: dict[str, Cost] = {}
        self._loaded: set[tuple[TableId, str]] = set()

    def enter(self, entry: Entry) -> None:
        cost, detail = entry.cost, entry.detail
        self.costs[entry.user] = self.costs.get(entry.user, Cost()) + cost
        left = [cost.sequence_bytes, cost.bypass_bytes, cost.fetch_bytes, cost.cache_bytes]
        if entry.kind == "subquery":
            shares = tuple(_share(entry, *share) for share in detail.get("shares", ()))
            if entry.decision == "cache" and not cost.kept_bytes:
                shares = tuple(s._replace(stand_in=not self._was_loaded(s)) for s in shares)
            self._add(entry, Access(entry.site, shares, detail.get("cacheable", False)), left)
            return
        if entry.kind == "load":
            extent, sizes = extent_from(detail["extent"]), detail["sizes"]
            for _, column, share in detail["shares"]:
                self._load(entry, ObjectId(extent, column), sizes[column], share)
        elif entry.kind == "summary":
            self.folded = True
            for table, column, share in detail["shares"]:
                part = [int(cost.sequence_bytes * share), int(cost.bypass_bytes * share), 0]
                part.append(int(cost.cache_bytes * share))
                self._add(entry, Access(entry.site, (_share(entry, table, column, 1.0),)), part)
                left = [whole - own for whole, own in zip(left, part, strict=True)]
            for table, column, share in detail["fetch_shares"]:
                self._load(entry, ObjectId(Extent(TableId(entry.site, table)), column), 0, share)
        self._add(entry, Access(entry.site, (), cacheable=False), left)

    def granularity(self) -> str:
        loaded = [id for _, id in self.loads]
        if any(id.extent.cell for id in loaded):
            return "region"
        return "table" if any(id.column == ALL_COLUMNS for id in loaded) else "column"

    def _was_loaded(self, share: Share) -> bool:
        """If not, and yet it was served, another column stood in for it, as for `count(*)`."""
        return any((share.table, name) in self._loaded for name in (share.column, ALL_COLUMNS))

    def _add(self, entry: Entry, access: Access, costs: list[int]) -> None:
        number, own = self.accesses.setdefault(access, len(self.accesses)), entry.kind == "subquery"
        decision = DECISIONS.index(entry.decision) if entry.decision in DECISIONS else 0
        rows, estimate = (entry.rows, entry.estimate) if own else (-1, costs[0])
        self.numbers.append((max(0, entry.query - 1), number, costs[0], rows, decision, *costs[1:]))
        boxes = next(iter(entry.detail.get("boxes", ())), ())
        self.reals.append((estimate, *box_around(Box(*box) for box in boxes)))

    def _load(self, entry: Entry, id: ObjectId, size: int, share: float) -> None:
        self._loaded.add((id.extent.table, id.column))
        fetch = round(entry.cost.fetch_bytes * share)
        earlier = self.loads.get((entry.query, id), RunLoad(len(self.numbers), id, 0, 0))
        self.loads[entry.query, id] = earlier._replace(size=size, fetch=earlier.fetch + fetch)


def _named_queries(db: sqlite3.Connection) -> dict[str, int]:
    """Each named user's statements. A file of the first release has no users."""
    if not db.execute("SELECT 1 FROM sqlite_schema WHERE name = 'user_totals'").fetchone():
        return {}
    return dict(db.execute("SELECT user, queries FROM user_totals").fetchall())


def _users(costs: dict[str, Cost], queries: int, named: dict[str, int]) -> dict[str, Any]:
    """The name "" stands for the users who have none, and for what no statement caused."""
    counts = {**named, "": queries - sum(named.values())} if named else {}
    return {
        user: {"queries": count, **costs.get(user, Cost()).as_dict()}
        for user, count in counts.items()
        if count or user in costs
    }


def _cubes(db: sqlite3.Connection) -> dict[str, dict[str, Any]]:
    names = [name for (name,) in db.execute("SELECT name FROM state WHERE name LIKE 'cube %'")]
    return {name.removeprefix("cube "): recall(db, name)["figures"] for name in names}


def _share(entry: Entry, table: str, column: str, share: float) -> Share:
    return Share(TableId(entry.site, table), column, share, derived=column.endswith(")"))


def _prices(db: sqlite3.Connection, accesses: Iterable[Access]) -> dict[ObjectId, Price]:
    read = {(share.table, share.column) for access in accesses for share in access.columns}
    statistics: dict[TableId, TableStatistics] = {
        TableId(site, name): statistics_from(saved)
        for site, name, _, saved in recall(db, "statistics") or ()
    }
    prices = {}
    for site in sorted({table.site for table, _ in read}):
        saved = recall(db, f"site {site}")
        for table in reflection_from(saved).tables if saved else ():
            known, names = statistics.get(table.id), {c for t, c in read if t == table.id}
            if known is None or known.rows is None or not names:
                continue
            sizes = {c.name: stored_bytes(c, known.width(c), known.rows) for c in table.columns}
            sizes[ALL_COLUMNS] = sum(sizes.values())
            for name in (*names, ALL_COLUMNS):
                size = sizes.get(name, math.ceil(known.rows * DEFAULT_WIDTH))
                prices[ObjectId(Extent(table.id), name)] = Price(size, size)
    return prices
