"""Audits: a small share of what the cache saves is spent on asking the sites for its answers again.

A difference that SQL does not leave open shows that a site has changed with no notice, or means
something of its own by the query. What is held of its tables is then dropped, and queries of that
form go to the site until an operator gives notice of it. It offers no answers itself.
"""

from __future__ import annotations

import logging
import re
import sqlite3
import threading
import time
from collections import Counter
from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import dataclass, field, replace
from typing import Any

import pyarrow as pa

from federation.errors import QueryError, SiteError
from federation.io_context import Cancellation, IOContext
from federation.kinds import KINDS
from mediator.decisions import Decision
from mediator.engine.spool import Spool
from mediator.execution.answer import Outcome, Reuse, Traffic, abridged
from mediator.execution.sources import Batches, Offer, Services, Source, Tier
from mediator.ledger import Cost, Entry
from mediator.prepared import PreparedSubQuery
from mediator.sources.answers.fingerprints import text_of
from mediator.sources.answers.recording import is_rounded
from mediator.sources.answers.source import may_keep
from mediator.sources.audits.comparison import Finding, compare
from mediator.store.file import unless_damaged

log = logging.getLogger(__name__)

_STATE_VERSION = 1
#: Bytes of the largest answer that is audited.
_LARGEST = 8 * 2**20
_SHOWN = 20
#: Sums of a share fall a little short of the whole.
_ROUNDING = 1e-6
_CONSTANTS = re.compile(r"'(?:[^']|'')*'|\b\d[\d.]*(?:e[-+]?\d+)?", re.IGNORECASE)
_STOPPED = "an audit found that the cache answered this form of query otherwise than its site"


@dataclass(slots=True)
class _Sample:
    prepared: PreparedSubQuery
    epoch: int
    batches: list[pa.RecordBatch] = field(default_factory=list)


class AuditSource(Source):
    """Watches the answers that other sources give, and checks some of them."""

    name, tier, takes_opaque = "audits", Tier.SITE, True

    def __init__(self, services: Services) -> None:
        self._services, self._share = services, services.settings.cache.audit
        #: Both earned at the audit's share: the bytes that may be spent, and the audits to be made.
        self._credit = self._turns = 0.0
        self._samples: dict[int, _Sample] = {}
        self._due: _Sample | None = None
        self._counts: Counter[str] = Counter()
        #: By site and form, what was found.
        self._stopped: dict[tuple[str, str], dict[str, Any]] = {}
        self._auditor: int | None = None
        self._lock = threading.Lock()
        saved = services.cache.store.file.recall(self.name)
        with unless_damaged(self.name):
            if saved and saved["version"] == _STATE_VERSION:
                self._stopped = {(found["site"], form): found for form, found in saved["stopped"]}

    def offers(self, prepared: PreparedSubQuery, io: IOContext) -> list[Offer]:
        return []

    def veto(self, prepared: PreparedSubQuery) -> str:
        return _STOPPED if self._stopped and _form(prepared) in self._stopped else ""

    def watch(self, prepared: PreparedSubQuery, outcome: Outcome, rows: Batches) -> Batches:
        if outcome.decision is Decision.BYPASS or not self._is_turn(self._share):
            return rows
        return (
            self._sampled(prepared, outcome, rows) if may_keep(prepared, self._services) else rows
        )

    def finished(self, prepared: PreparedSubQuery, outcome: Outcome) -> None:
        sample = self._samples.pop(id(outcome), None)
        if outcome.decision is Decision.BYPASS or not self._share:
            return
        self._earn(1, outcome.cost.cache_bytes)
        if outcome.reuse is not None:
            outcome.reuse = self._interruptible(outcome.reuse, outcome.measured)
        with self._lock:
            if sample and outcome.complete and self._affords(outcome.measured):
                self._due, self._turns = sample, self._turns - 1
        if self._services.sequential:
            self.audit()

    def chores(self) -> list[tuple[float, Callable[[], object]]]:
        return [(0.2, self.audit)] if self._share and not self._services.sequential else []

    def audit(self) -> None:
        """Check the answer that is due, if one is."""
        if (sample := self._due) is None:
            return
        services, site = self._services, sample.prepared.subquery.site
        traffic = Traffic(Cancellation())
        try:
            with services.registry.unless_silent(
                site, traffic.cancellation, lambda: traffic.bypass.bytes
            ):
                self._check(sample, traffic)
        except (SiteError, QueryError) as error:
            log.info("an audit at site %s could not be made: %s", site, error.message)
        finally:
            if count := traffic.bypass.bytes:
                services.ledger.book(Entry(0, site, "probe", Cost(fetch_bytes=count), "", "audit"))
            with self._lock:
                self._credit, self._due = self._credit - count, None
                self._counts["bytes"] += count

    def notice(self, site: str) -> None:
        if self._auditor != threading.get_ident() and any(s == site for s, _ in self._stopped):
            self._stopped = {key: found for key, found in self._stopped.items() if key[0] != site}
            self._save()

    def stats(self) -> dict[str, Any]:
        counts = {name: self._counts[name] for name in ("made", "differences", "bytes")}
        stopped = list(self._stopped.values())
        return {"audits": {**counts, "stopped_forms": len(stopped), "found": stopped[-_SHOWN:]}}

    def _earn(self, answers: int, saved: float) -> None:
        with self._lock:
            self._turns = min(2.0, self._turns + self._share * answers)
            self._credit += self._share * saved

    def _is_turn(self, more: float = 0.0) -> bool:
        return self._due is None and self._turns + more >= 1 - _ROUNDING

    def _affords(self, size: int) -> bool:
        return self._is_turn() and self._credit >= size * (1 - _ROUNDING)

    def _interruptible(self, reuse: Reuse, size: int) -> Reuse:
        """A reply that is sent again and again must come this way when an audit is due."""

        def holds() -> bool:
            return reuse.holds() and not (size <= _LARGEST and self._affords(size))

        def count(times: int) -> None:
            self._earn(times, times * size)
            reuse.count(times)

        return replace(reuse, holds=holds, count=count)

    def _sampled(self, prepared: PreparedSubQuery, outcome: Outcome, rows: Batches) -> Batches:
        sample, size = _Sample(prepared, self._services.cache.epoch), 0
        with closing(rows):
            for batch in rows:
                size += batch.nbytes
                sample.batches = [*sample.batches, batch] if size <= _LARGEST else []
                yield batch
        if sample.batches:
            self._samples[id(outcome)] = sample

    def _check(self, sample: _Sample, traffic: Traffic) -> None:
        services, prepared = self._services, sample.prepared
        subquery, io = prepared.subquery, traffic.bypass
        site = services.registry.sites[subquery.site]
        exact = not (subquery.opaque or is_rounded(sample.batches[0].schema))
        if exact and KINDS[subquery.kind].rounds_numbers:
            # As written, the site would round the values that the cache gave in full.
            prepared = replace(prepared, subquery=replace(subquery, verbatim=None))
        (offer,) = services.sources["site"].offers(prepared, io)
        rows = offer.take(Outcome(subquery.site, subquery.name, 0, traffic))
        assert not isinstance(rows, Spool)
        most, batches = sum(batch.num_rows for batch in sample.batches), []
        with closing(rows):
            for batch in rows:
                batches.append(batch)
                if (most := most - batch.num_rows) < 0:
                    break
        try:
            tables = [pa.Table.from_batches(each) for each in (sample.batches, batches)]
        except pa.ArrowInvalid:
            return
        finding = compare(subquery, *tables)
        self._counts["made"] += 1
        if finding is not Finding.DIFFERENT:
            return
        # A change that the site announces, or that has been noticed since, is dealt with already.
        versions = services.registry.versions
        announced = site.settings.version_query and site.version(io) != versions.get(subquery.site)
        if not announced and sample.epoch == services.cache.epoch:
            self._act(prepared, allowed=site.settings.ttl is not None)

    def _act(self, prepared: PreparedSubQuery, *, allowed: bool) -> None:
        """With a `ttl`, a stale answer is `allowed`, and its form is not at fault."""
        subquery, sql = prepared.subquery, abridged(prepared.sql, 500)
        names = [str(table.id) for table in subquery.tables]
        if not allowed:
            found = {"site": subquery.site, "tables": names, "sql": sql, "time": time.time()}
            self._stopped = {**self._stopped, _form(prepared): found}
            self._save()
        # What a view or an opaque statement reads is not known.
        unknown = subquery.opaque or any(t.view and not t.selection for t in subquery.tables)
        self._auditor = threading.get_ident()
        try:
            for name in [subquery.site] if unknown or not names else names:
                self._services.invalidate(name)
        finally:
            self._auditor = None
        self._counts["differences"] += 1
        log.log(
            logging.WARNING if allowed else logging.ERROR,
            "an audit found that site %s answers otherwise than the cache; what was held of %s "
            "is dropped%s: %s",
            subquery.site,
            ", ".join(names) or "it",
            "" if allowed else ", and this form of query is bypassed until the site is invalidated",
            sql,
        )

    def _save(self) -> None:
        stopped = [[form, found] for (_, form), found in self._stopped.items()]
        with suppress(sqlite3.Error):
            state = {"version": _STATE_VERSION, "stopped": stopped}
            self._services.cache.store.file.remember(self.name, state)


def _form(prepared: PreparedSubQuery) -> tuple[str, str]:
    subquery = prepared.subquery
    if subquery.opaque:
        return subquery.site, " ".join(_CONSTANTS.sub("?", prepared.sql).split())
    return subquery.site, text_of(subquery.query, constants=False)


open_source = AuditSource
