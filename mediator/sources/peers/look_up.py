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
from mediator.cache.advice.advice import Advice
from mediator.cache.remote import Evaluator
from mediator.decisions import NotServedError
from mediator.engine.spool import Spool
from mediator.objects import ALL_COLUMNS, ObjectId
from mediator.prepared import PreparedSubQuery
from mediator.sources.columns.reader import Reader
from mediator.sources.peers.access_paths import NO_PATH, AccessPath, Findings
from mediator.sources.peers.assembly import PeerEvaluator
from mediator.sources.peers.frames import read_rows
from mediator.sources.peers.messages import Question
from mediator.sources.peers.pushdown import PushedFilter, filters_of
from mediator.sources.peers.questions import Questions
from mediator.sources.peers.transport import PeerContext, PeerTransport

#: An answer may be this many times its estimate, or as large as what may be borrowed.
_MISJUDGED = 25


@dataclass
class PeerLookUp:
    """Finds what peers hold of one sub-query's objects, and fetches it if that is decided."""

    transport: PeerTransport
    questions: Questions
    reader: Reader
    prepared: PreparedSubQuery
    #: The sub-query with its constant calls folded, so that a peer need not ask the site.
    folded: Query
    context: PeerContext
    most_borrowed: float
    statistics: Callable[[Table], TableStatistics]
    findings: Findings = field(default_factory=Findings)
    path: AccessPath = NO_PATH

    def find(self, wanted: Mapping[str, ObjectId]) -> Findings:
        findings = find(self.transport, wanted, self.context)
        shares = {s.table: s.share for s in self.filters.values()} if findings.sources else {}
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

    def evaluator(self, advice: Advice) -> Evaluator | None:
        if advice.loads:
            loading = self.reader.cache.loading
            for load in {loading[id] for id in advice.objects if id in loading}:
                self.transport.share(self.context, load.cancellation)
        return PeerEvaluator(self, self.reader).evaluate if advice.borrowed else None

    def ask(self, peer: str, types: tuple[ColumnType, ...], size: float) -> Spool:
        """The peer's own answer, for which it reads about `size` bytes."""
        assert self._written is not None
        transport, estimate = self.transport, self.prepared.estimate.bytes
        own_cache, context = transport.own_cache, self.context
        with transport.transaction():
            words = {own_cache.names.word(table.id) or "" for table, _ in self.prepared.scans}
        limits = context.left, own_cache.oldest(self.prepared.subquery.site)
        question = Question(*self._written, tuple(words), estimate, *limits)
        schema = pa.schema(map(ColumnType.field, types, output_names(self.prepared.subquery.query)))
        most = max(_MISJUDGED * estimate, self.most_borrowed)
        with transport.transfer(peer, question, size + estimate, most, context) as (opening, body):
            try:
                return Spool(read_rows(body, schema, opening.rows), self.reader.spill)
            except OSError as error:
                raise NotServedError("there is no room on disk for its result") from error

    @cached_property
    def filters(self) -> dict[str, PushedFilter]:
        return filters_of(self.prepared.local, self.statistics)

    @cached_property
    def _written(self) -> tuple[str, str] | None:
        return self.questions.put(self.folded, self.prepared.subquery.site)

    @contextmanager
    def knowing(self, *, paying: bool) -> Iterator[None]:
        """Search, and then let the adviser decide with what was found."""
        transaction, own_cache = self.transport.transaction, self.transport.own_cache
        estimate = self.prepared.estimate.bytes
        with transaction():
            epoch, advisory = own_cache.cache.epoch, own_cache.advisory
            wanted, needs = advisory.wants(self.prepared.local, estimate)
            redeem = own_cache.pool.rents.pledge(needs if paying else (), estimate * self._price)
        try:
            findings = self.find(wanted)
        except BaseException:
            with transaction():
                redeem()
            raise
        with transaction():
            redeem()
            # If the site has changed since, what was found is of its last release.
            self.findings = findings if own_cache.cache.epoch == epoch else Findings()
            own_cache.advisory.sought = wanted
            with own_cache.pool.knowing(self.findings):
                yield
            self.path = own_cache.advisory.path

    @property
    def _price(self) -> float:
        sites = self.transport.own_cache.registry.sites
        return sites[self.prepared.subquery.site].settings.cost_per_byte


def find(
    transport: PeerTransport, wanted: Mapping[str, ObjectId], context: PeerContext
) -> Findings:
    """Less what is older than this mediator accepts, and as it judges what can be borrowed."""
    findings = transport.converse(transport.node.find(wanted), context)
    own_cache = transport.own_cache
    for key, sources in list(findings.sources.items()):
        table = wanted[key].extent.table
        sources = [each for each in sources if each.holding.made >= own_cache.oldest(table.site)]
        if not own_cache.lines_up(table):
            sources = [s._replace(holding=replace(s.holding, lendable=False)) for s in sources]
        findings.sources[key] = sources
        if not sources:
            del findings.sources[key]
    return findings
