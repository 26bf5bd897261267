"""One sub-query's dealings with peers: the search, the decision that weighs it, and the answer."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property

import pyarrow as pa

from federation.catalogue import Table
from federation.sql.tree import Query, output_names
from federation.statistics import TableStatistics
from federation.types import ColumnType
from mediator.decisions import Verdict
from mediator.engine.spool import Spool
from mediator.execution.sources import PreparedSubQuery
from mediator.objects import ALL_COLUMNS, ObjectId
from mediator.planner import SubQuery
from mediator.sources.columns.reader import NotServedError, Reader
from mediator.sources.peers.access_paths import Findings
from mediator.sources.peers.adviser import PeerVerdict
from mediator.sources.peers.assembly import PeerReader
from mediator.sources.peers.frames import read_rows
from mediator.sources.peers.messages import Question
from mediator.sources.peers.pushdown import (
    PushedFilter,
    filters_of,
)
from mediator.sources.peers.questions import Questions
from mediator.sources.peers.transport import PeerContext, PeerTransport

#: An answer may be this many times its estimate, or as large as what may be borrowed.
_MISJUDGED = 25


@dataclass
class PeerLookUp:
    links: PeerTransport
    questions: Questions
    reader: Reader
    subquery: SubQuery
    prepared: PreparedSubQuery
    #: The sub-query with its constant calls folded, so that a peer need not ask the site.
    folded: Query
    errand: PeerContext
    most_borrowed: float
    statistics: Callable[[Table], TableStatistics]
    findings: Findings = field(default_factory=Findings)

    def find(self, wanted: Mapping[str, ObjectId]) -> Findings:
        findings = find(self.links, wanted, self.errand)
        shares = {s.table: s.share for s in self.sieves.values()} if findings.sources else {}
        for key, sources in findings.sources.items():
            table, cell, _ = wanted[key].extent
            if table in shares and cell is None and wanted[key].column != ALL_COLUMNS:
                sources[:] = [
                    each._replace(share=shares[table]) if each.holding.sifts else each
                    for each in sources
                ]
        findings.estimate = self.prepared.estimate.bytes
        findings.cost = findings.estimate * self._price
        findings.most_borrowed = self.most_borrowed
        findings.askable = bool(findings.sources) and self._written is not None
        return findings

    def reader_for(self, verdict: Verdict) -> Reader:
        if verdict.loads:
            loading = self.reader.cache.loading
            for load in {loading[id] for id in verdict.objects if id in loading}:
                self.links.share(self.errand, load.cancellation)
        if not isinstance(verdict, PeerVerdict):
            return self.reader
        return PeerReader(self.reader.cache, self.reader.engine, self.reader.spill, self)

    def ask(self, peer: str, types: tuple[ColumnType, ...], size: float) -> Spool:
        """The peer's own answer, for which it reads about `size` bytes."""
        assert self._written is not None
        links, estimate = self.links, self.prepared.estimate.bytes
        with links.lock:
            words = {links.shelf.names.word(table.id) or "" for table, _ in self.prepared.scans}
        limits = self.errand.left, links.shelf.oldest(self.subquery.site)
        question = Question(*self._written, tuple(words), estimate, *limits)
        schema = pa.schema(map(ColumnType.field, types, output_names(self.subquery.query)))
        most = max(_MISJUDGED * estimate, self.most_borrowed)
        with links.transfer(peer, question, size + estimate, most, self.errand) as (opening, body):
            try:
                return Spool(read_rows(body, schema, opening.rows), self.reader.spill)
            except OSError as error:
                raise NotServedError("there is no room on disk for its result") from error

    @cached_property
    def sieves(self) -> dict[str, PushedFilter]:
        return filters_of(self.prepared.local, self.statistics)

    @cached_property
    def _written(self) -> tuple[str, str] | None:
        return self.questions.put(self.folded, self.subquery.site)

    @contextmanager
    def knowing(self, *, paying: bool) -> Iterator[None]:
        """Search, and then let the adviser decide with what was found."""
        lock, shelf, estimate = self.links.lock, self.links.shelf, self.prepared.estimate.bytes
        with lock:
            epoch, adviser = shelf.cache.epoch, shelf.adviser
            wanted, needs = adviser.wants(self.prepared.local, estimate)
            redeem = adviser.pool.rents.pledge(needs if paying else (), estimate * self._price)
        try:
            findings = self.find(wanted)
        except BaseException:
            with lock:
                redeem()
            raise
        with lock:
            redeem()
            # If the site has changed since, what was found is of its last release.
            self.findings = findings if shelf.cache.epoch == epoch else Findings()
            shelf.adviser.at_peers.sought = wanted
            with shelf.pool.knowing(self.findings):
                yield

    @property
    def _price(self) -> float:
        return self.links.shelf.registry.sites[self.subquery.site].settings.cost_per_byte


def find(links: PeerTransport, wanted: Mapping[str, ObjectId], errand: PeerContext) -> Findings:
    """Less what is older than this mediator accepts, and as it judges what can be borrowed."""
    findings, shelf = links.converse(links.node.find(wanted), errand), links.shelf
    for key, sources in list(findings.sources.items()):
        table = wanted[key].extent.table
        sources = [each for each in sources if each.holding.made >= shelf.oldest(table.site)]
        if not shelf.lines_up(table):
            sources = [s._replace(holding=replace(s.holding, lendable=False)) for s in sources]
        findings.sources[key] = sources
        if not sources:
            del findings.sources[key]
    return findings
