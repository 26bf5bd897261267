"""One sub-query's dealings with peers: the search, the decision that weighs it, and the answer."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property

import pyarrow as pa

from federation.catalogue import Column, Table
from federation.semantics import Translation
from federation.sql.tree import Query, output_names
from federation.trips import Cancellation
from federation.types import ColumnType
from mediator.caching.reader import NotServedError, Reader
from mediator.decisions import Verdict
from mediator.engine.protocol import Rows
from mediator.engine.spool import Spool
from mediator.execution.sources import Appraisal
from mediator.objects import ALL_COLUMNS, Extent, ObjectId
from mediator.peers.adviser import PeerVerdict
from mediator.peers.codec import PeerError
from mediator.peers.frames import read_rows
from mediator.peers.links import Errand, Links
from mediator.peers.messages import Question
from mediator.peers.questions import Questions
from mediator.peers.routes import Findings, Source
from mediator.planner import SubQuery
from mediator.store.manifest import Stored
from mediator.store.scans import CachedScan, scan_of
from mediator.yields.shares import columns_of

#: An answer may be this many times its estimate, or as large as what may be borrowed.
_MISJUDGED = 25
_ALL_ROWS = 10**15


@dataclass
class Visit:
    links: Links
    questions: Questions
    reader: Reader
    subquery: SubQuery
    appraisal: Appraisal
    #: The sub-query with its constant calls folded, so that a peer need not ask the site.
    folded: Query
    errand: Errand
    most_borrowed: float
    findings: Findings = field(default_factory=Findings)

    def find(self, wanted: Mapping[str, ObjectId]) -> Findings:
        findings = find(self.links, wanted, self.errand)
        findings.estimate = self.appraisal.estimate.bytes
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
        return _PeerReader(self.reader.cache, self.reader.engine, self.reader.spill, self)

    def ask(self, peer: str, types: tuple[ColumnType, ...], size: float) -> Spool:
        """The peer's own answer, for which it reads about `size` bytes."""
        assert self._written is not None
        links, estimate = self.links, self.appraisal.estimate.bytes
        with links.lock:
            words = {links.shelf.names.word(table.id) or "" for table, _ in self.appraisal.scans}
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
    def _written(self) -> tuple[str, str] | None:
        return self.questions.put(self.folded, self.subquery.site)

    @contextmanager
    def knowing(self, *, paying: bool) -> Iterator[None]:
        """Search, and then let the adviser decide with what was found."""
        lock, shelf, estimate = self.links.lock, self.links.shelf, self.appraisal.estimate.bytes
        with lock:
            epoch, adviser = shelf.cache.epoch, shelf.adviser
            wanted, needs = adviser.wants(self.appraisal.local, estimate)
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
        return self.links.shelf.members.sites[self.subquery.site].settings.cost_per_byte


def find(links: Links, wanted: Mapping[str, ObjectId], errand: Errand) -> Findings:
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


@dataclass(slots=True)
class _Assembled:
    """A scan's rows: the extents that are all here, and those with borrowed columns."""

    own: CachedScan
    borrowed: list[pa.Table]

    @property
    def schema(self) -> pa.Schema:
        return self.own.schema

    @property
    def size(self) -> int:
        return self.own.size + sum(int(table.nbytes) for table in self.borrowed)

    def batches(self) -> Iterator[pa.RecordBatch]:
        yield from self.own.batches()
        for table in self.borrowed:
            yield from table.to_batches()


@dataclass(slots=True)
class _PeerReader(Reader):
    visit: Visit

    def whole(
        self,
        query: Query,
        translation: Translation,
        kind: str,
        verdict: Verdict,
        cancellation: Cancellation,
    ) -> Spool:
        assert isinstance(verdict, PeerVerdict)
        visit, sources = self.visit, verdict.route.sources
        try:
            if verdict.route.answered:
                try:
                    size = sum(source.holding.size for source in sources.values())
                    return visit.ask(next(iter(sources.values())).peer, translation.types, size)
                except PeerError:
                    if not (sources := self._others(verdict)):
                        raise
            lent = {id: sources[key] for key, id in verdict.lacking.items()}
            with self.using(verdict.objects) as objects:
                scans = self._assembled(query, verdict, objects, lent)
                own = [scan.own for scan in scans.values()]
                tables: Mapping[str, Rows] = scans
                with self.watching(own):
                    return self.evaluate(translation, kind, tables, cancellation)
        except PeerError as error:
            raise NotServedError(str(error)) from None

    def _others(self, verdict: PeerVerdict) -> dict[str, Source]:
        """Lenders in place of a peer that has not answered, if borrowing still beats a bypass."""
        findings, usable = self.visit.findings, self.visit.links.node.neighbours.usable
        lenders = {}
        for key in verdict.lacking:
            able = (s for s in findings.sources[key] if s.holding.lendable and usable(s.peer))
            if (source := next(able, None)) is None:
                return {}
            lenders[key] = source
        return lenders if findings.is_cheap(lenders, 1) else {}

    def _assembled(
        self, query: Query, verdict: Verdict, objects: list[Stored], lent: Mapping[ObjectId, Source]
    ) -> dict[str, _Assembled]:
        scans = {}
        whole = sum(source.holding.size for source in lent.values()) or 1
        worth = self.visit.findings.estimate / whole
        for alias, (table, columns) in columns_of(query).items():
            extents = verdict.reads[alias]
            here = {e: [each for each in objects if each.id.extent == e] for e in extents}
            columns = columns or (_any_column(table, [*verdict.objects, *lent]),)
            own, borrowed = {}, []
            for extent, group in here.items():
                have = {name for stored in group for name in stored.columns}
                if lacking := [column for column in columns if column.name not in have]:
                    sources = {column: _lender(lent, extent, column) for column in lacking}
                    borrowed.append(self._joined(table, columns, extent, group, sources, worth))
                else:
                    own[extent] = group
            names = [column.name for column in columns]
            scans[alias] = _Assembled(scan_of(self.cache.store, table, names, own, {}), borrowed)
        return scans

    def _joined(
        self,
        table: Table,
        columns: tuple[Column, ...],
        extent: Extent,
        group: list[Stored],
        sources: Mapping[Column, Source],
        worth: float,
    ) -> pa.Table:
        """One extent's columns, from here and from peers, side by side."""
        worth *= sum(source.holding.size for source in sources.values())
        links, errand = self.visit.links, self.visit.errand
        arrays, rows = links.borrow(sources, 0, _ALL_ROWS, worth, table.site, errand)
        if names := [column.name for column in columns if column not in sources]:
            scan = scan_of(self.cache.store, table, names, {extent: group}, {})
            with self.watching([scan]):
                own = pa.Table.from_batches(list(scan.batches()), scan.schema)
            if own.num_rows != rows:
                raise PeerError(f"a peer has other rows of {extent} than are cached here")
            arrays.update(zip(names, own.columns, strict=True))
        schema = pa.schema(column.type.field(column.name) for column in columns)
        return pa.Table.from_arrays([arrays[name] for name in schema.names], schema=schema)


def _lender(lent: Mapping[ObjectId, Source], extent: Extent, column: Column) -> Source:
    source = lent.get(ObjectId(extent, column.name)) or lent.get(ObjectId(extent, ALL_COLUMNS))
    if source is None:
        raise NotServedError(f"some columns of {extent.table} could not be loaded")
    return source


def _any_column(table: Table, ids: list[ObjectId]) -> Column:
    """The one that stands for the rows of a scan that names none."""
    names = {id.column for id in ids if id.extent.table == table.id}
    return next((column for column in table.columns if column.name in names), table.columns[0])
