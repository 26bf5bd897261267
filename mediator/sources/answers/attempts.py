"""One sub-query's dealings with what is kept: each way to answer it, and keeping what it ships."""

from __future__ import annotations

import time
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import chain

import numpy as np
import pyarrow as pa

from federation.catalogue import TableId
from federation.counts import format_count
from federation.errors import QueryError
from federation.io_context import IOContext
from federation.sql.tree import FunctionScan, Query, SiteCall
from federation.sql.walk import walk
from mediator.decisions import Decision, NotServedError, Routing
from mediator.engine.spool import Spool
from mediator.execution.answer import Outcome, Reuse
from mediator.execution.sources import Batches, Services
from mediator.objects import ANY_TABLE, Recipe
from mediator.prepared import PreparedSubQuery
from mediator.sources.answers.differences import Difference, with_columns, write_difference
from mediator.sources.answers.evaluation import Evaluation, conformed, united
from mediator.sources.answers.fingerprints import is_modelled, text_of
from mediator.sources.answers.flights import Flight, Flights
from mediator.sources.answers.held_rows import HeldRows, gather
from mediator.sources.answers.index import KeptAnswer
from mediator.sources.answers.overlaps import Overlap
from mediator.sources.answers.recording import Recording, is_rounded
from mediator.sources.answers.regions import Region
from mediator.sources.answers.row_queries import RowQuery, read_row_query
from mediator.sources.answers.scales import UncertainError
from mediator.sources.answers.storage import OWNER, KeptStore
from mediator.sources.answers.widening import Widening

#: A result that is put together from more answers than this is kept as one, in their place.
_FRAGMENTED = 16
#: The most answers that are read to find the difference under a LIMIT.
_MOST_RANKED = 10
#: A result with more held rows than this is kept without them, where the rest is a simple region.
_REPEATED_ROWS = 4096
_BATCH_ROWS = 65_536
_MOST_FAILED = 10_000


@dataclass(frozen=True, slots=True)
class Keeping:
    """What all sub-queries share."""

    services: Services
    store: KeptStore
    flights: Flights
    widening: Widening
    #: The forms of query whose difference has failed after its trip.
    failed: set[tuple[str, str]]


@dataclass(frozen=True, slots=True)
class _Split:
    held: HeldRows
    difference: Difference
    columns: tuple[str, ...]
    sql: str


@dataclass
class Attempt:
    """Its methods take an offer, or with `expect` say what taking it would do."""

    keeping: Keeping
    prepared: PreparedSubQuery
    key: str
    #: For probing the site.
    io: IOContext
    #: The cache's, and the time, from before anything was read or shipped.
    epoch: int
    made: float = field(default_factory=time.time)
    #: The answers that it has been served from.
    read: list[KeptAnswer] = field(default_factory=list)
    #: What its unselected columns have cost.
    extra_bytes: int = 0
    recorded: bool = False
    flight: Flight | None = None

    @property
    def site(self) -> str:
        return self.prepared.subquery.site

    @cached_property
    def query(self) -> RowQuery | None:
        subquery = self.prepared.subquery
        query = (
            read_row_query(subquery.query, subquery.kind) if is_modelled(self.prepared) else None
        )
        cut_apart = query and len(self.prepared.batches) > 1 and query.limit is not None
        return None if cut_apart else query

    @cached_property
    def overlaps(self) -> list[Overlap]:
        try:
            return self.keeping.store.overlaps(self.query) if self.query else []
        except UncertainError:
            return []

    def repeat(self, outcome: Outcome, *, expect: bool = False) -> Spool | None:
        answer = self.keeping.store.find(self.site, self.key)
        if answer is None or answer.width is None:
            raise NotServedError(outcome.reason)
        result = None if expect else self.keeping.store.whole(answer)
        self._served(outcome, [answer], "its answer was kept")
        return result

    def cover(self, outcome: Outcome) -> Spool | Batches:
        for overlap in self.overlaps:
            try:
                if (held := self._covering(overlap)) is not None:
                    return self._from_held(held, outcome)
            except NotServedError:
                continue
        raise NotServedError(outcome.reason)

    def share(self, outcome: Outcome) -> Spool | Batches | None:
        """Wait for an equal request that is under way, or else become the one to wait for."""
        flight, own = self.keeping.flights.join(self.site, self.key)
        if own:
            self.flight = flight
        else:
            flight.wait(outcome.traffic.cancellation)
            self.__dict__.pop("overlaps", None)
        # One that has landed since the first look is kept by now.
        if (answer := self.keeping.store.find(self.site, self.key)) is None:
            raise NotServedError(outcome.reason)
        result = self.cover(outcome) if answer.width is None else self.repeat(outcome)
        outcome.routing = Routing(Decision.CACHE, "it shared the trip of an equal request")
        self.land()
        return result

    def land(self) -> None:
        if self.flight is not None:
            self.keeping.flights.land(self.site, self.key, self.flight)

    def difference(self, outcome: Outcome, *, expect: bool = False) -> Batches | None:
        splits = filter(None, map(self._split, self.overlaps)) if self._may_rewrite() else ()
        split = max(splits, key=lambda each: each.difference.spared, default=None)
        if split is None:
            raise NotServedError(outcome.reason)
        rows = None if expect else self._with_difference(split, outcome)
        kept = format_count(len(split.held.answers), "kept answer")
        reason = f"about {format_count(split.difference.spared, 'row')} of it are in {kept}"
        outcome.routing = Routing(Decision.PARTIAL, f"{reason}; only the rest is shipped")
        outcome.sql = split.sql
        self.read = split.held.answers
        return rows

    def widen(self, outcome: Outcome, *, expect: bool = False) -> Batches | None:
        """Ship it so that its rows can serve other regions."""
        query = self.query
        if query is None or not self.keeping.widening.pays(query) or not self._may_rewrite():
            raise NotServedError(outcome.reason)
        columns = (*query.items, *query.unselected)
        selects = self.prepared.batches or [query.select]
        statements = [with_columns(query, select, columns) for select in selects]
        rows = None
        if not expect:
            rows = self._outputs(self.record(self._shipped(statements, outcome), columns))
        outcome.sql = self._text(statements)
        reason = "it is shipped with the columns that it tests, for queries that overlap it"
        outcome.routing = Routing(Decision.BYPASS, reason)
        return rows

    def record(
        self, rows: Batches, columns: tuple[str, ...] = (), part: Region | None = None
    ) -> Batches:
        """Keep these rows: the outputs, or else these columns."""
        keeping, subquery = self.keeping, self.prepared.subquery
        tables = [table.id for table in subquery.tables]
        calls = (type(node) in (SiteCall, FunctionScan) for node in walk(subquery.query))
        if any(calls) or not tables or not is_modelled(self.prepared):
            tables.append(TableId(self.site, ANY_TABLE))
        recipe = Recipe(tuple(tables), "kept answers", {}, OWNER, spare=True)
        answer = KeptAnswer(self.site, self.key, 0, 0, self.made)
        recording = Recording(keeping.store, answer, recipe, self.epoch, self.land)
        self.recorded = True
        if (query := self.query) is not None:
            if keeping.store.find(self.site, self.key) is not None:
                # It takes the place of an earlier part, so it must not count on that.
                part = None
            recording.as_rows(query, columns or query.items, part)
            rows = self._noting(query, rows) if not columns and query.plain else rows
        rows = recording.passing(rows)
        return self.flight.timing(rows) if self.flight else rows

    def _noting(self, query: RowQuery, rows: Batches) -> Batches:
        with closing(rows):
            first = next(rows)
            if query.unselected or is_rounded(first.schema):
                self.keeping.widening.note(query)
            yield first
            yield from rows

    def _evaluation(self, query: RowQuery) -> Evaluation:
        return Evaluation(query, self.keeping.services, self.io)

    def _covering(self, overlap: Overlap) -> HeldRows | None:
        """All the rows that its result is made of, if they are held."""
        query = overlap.query
        wanted = (query.limit or 0) + query.offset
        for chosen, frontier in overlap.covers():
            if frontier is not None and sum(overlap.answers[n].rows for n in chosen) < wanted:
                continue
            held = gather(overlap, chosen, self.keeping.store, self._evaluation(query))
            if query.cut_by is not None:
                ranks = query.cut_by.ranks(held.points[0])
                known = ranks[held.sure if frontier is None else held.sure & (ranks < frontier)]
                if len(known) >= wanted:
                    held = held.only(ranks <= np.partition(known, wanted - 1)[wanted - 1])
                elif frontier is not None:
                    continue
            return held if held.sure.all() else None
        return None

    def _from_held(self, held: HeldRows, outcome: Outcome) -> Spool | Batches:
        overlap = held.overlap
        query, columns = overlap.query, overlap.columns
        rows, evaluation = held.take(held.sure, columns), self._evaluation(query)
        result: Spool | Batches
        if not overlap.direct:
            result = evaluation.computed(rows, columns)
        else:
            wide = (*query.items, *(key for key in columns if key not in query.items))
            rows = evaluation.ordered(rows, columns).select([columns.index(key) for key in wide])
            result = _sliced(rows)
            if len(held.answers) > _FRAGMENTED:
                self.made = min(answer.made for answer in held.answers)
                result = self.record(result, wide)
            result = self._outputs(result)
        kept = format_count(len(held.answers), "kept answer")
        self._served(outcome, held.answers, f"all its rows are in {kept}")
        return result

    def _served(self, outcome: Outcome, answers: list[KeptAnswer], reason: str) -> None:
        store, self.read = self.keeping.store, answers
        outcome.routing = Routing(Decision.CACHE, reason)

        def count(times: int) -> None:
            store.used(answers, times * outcome.measured)

        oldest = min(answer.made for answer in answers)
        outcome.reuse = Reuse(partial(store.holds, answers), oldest, count)

    @cached_property
    def _form(self) -> tuple[str, str]:
        return self.site, text_of(self.prepared.subquery.query, constants=False)

    def _may_rewrite(self) -> bool:
        return not self.keeping.failed or self._form not in self.keeping.failed

    def _give_up_form(self) -> None:
        if len(self.keeping.failed) >= _MOST_FAILED:
            self.keeping.failed.clear()
        self.keeping.failed.add(self._form)

    def _split(self, overlap: Overlap) -> _Split | None:
        query, store = overlap.query, self.keeping.store
        if not overlap.direct or query.offset or not len(overlap.region.outer):
            return None
        columns = query.items
        if self.keeping.widening.affords(query):
            columns += tuple(key for key in query.unselected if key in overlap.columns)
        if query.select.order_by:
            too_large = self.prepared.estimate.bytes > store.most_read / 2
            if too_large or not set(query.sort_inputs or ()) <= set(columns):
                return None
        try:
            self._evaluation(query).check_order(columns)
            if query.cut_by is None or len(overlap.terms) > 16:
                chosen, rest = overlap.subtracted(store.most_read)
                shares = dict.fromkeys(chosen, 1.0)
            else:
                rest, shares = None, {c.place: c.share for c in overlap.ranked(_MOST_RANKED)}
            if not shares:
                return None
            held = gather(overlap, list(shares), store, self._evaluation(query))
            difference = write_difference(held, shares, rest, columns, self.prepared.batches)
            sql = self._text(difference.statements)
        except (NotServedError, QueryError):
            return None
        pays = difference.spared * held.row_bytes() > len(sql) - len(self.prepared.sql)
        return _Split(held, difference, columns, sql) if pays else None

    def _with_difference(self, split: _Split, outcome: Outcome) -> Batches:
        held, difference, columns = split.held, split.difference, split.columns
        query, io = held.overlap.query, outcome.traffic.bypass
        local = held.take(difference.local, columns)
        expected = io.expected_rows
        whole = min(self.prepared.estimate.rows, query.limit or np.inf)
        io.expected_rows = max(whole - difference.spared, difference.spared / 8)
        try:
            shipped = self._shipped(difference.statements, outcome)
            rows = self._merged(query, local, shipped, columns)
        except NotServedError:
            self._give_up_form()
            io.expected_rows = expected
            raise
        self.made = min(self.made, *(answer.made for answer in held.answers))
        part = difference.lacking if local.num_rows > _REPEATED_ROWS else None
        return self._outputs(self.record(rows, columns, part))

    def _merged(
        self, query: RowQuery, local: pa.RecordBatch, shipped: Batches, columns: Sequence[str]
    ) -> Batches:
        """What may fail is done before it returns. Rows with no order to keep are streamed."""
        first = next(shipped, local.slice(0, 0))
        try:
            if not query.select.order_by:
                schema = united([first.slice(0, 1024), local.slice(0, 1024)]).schema
                schema = first.schema if first.num_rows else schema
                return _streamed(conformed(local, schema), conformed(first, schema), shipped)
            batches, room = [local], self.keeping.store.most_read
            for batch in chain([first], shipped):
                batches.append(batch)
                if (room := room - batch.get_total_buffer_size()) < 0:
                    raise UncertainError("its result is too large to be sorted here")
            return _sliced(self._evaluation(query).ordered(united(batches), columns))
        except BaseException:
            shipped.close()
            raise

    def _shipped(self, statements: Sequence[Query], outcome: Outcome) -> Batches:
        """Their rows, once the site has begun to answer."""
        site = self.keeping.services.registry.sites[self.site]

        def ship() -> Batches:
            traffic, weigh = outcome.traffic, site.transfer.batch_bytes
            try:
                for statement in statements:
                    with closing(site.run(statement, traffic.bypass)) as batches:
                        for batch in batches:
                            if (narrow := self._narrowed(batch)) is not batch:
                                self.extra_bytes += weigh(batch) - weigh(narrow)
                            yield batch
            finally:
                # The unselected columns were moved for the cache's sake.
                moved = min(self.extra_bytes, traffic.bypass.bytes)
                traffic.bypass.bytes -= moved
                traffic.fetch.bytes += moved

        rows = ship()
        try:
            first = next(rows, None)
        except QueryError as error:
            # The site may take the query itself, and if not must say so in its own words.
            self._give_up_form()
            raise NotServedError(f"its site refused it in another form: {error.message}") from None
        return rows if first is None else _after([first], rows)

    def _outputs(self, rows: Batches) -> Batches:
        """Without the unselected columns."""
        with closing(rows):
            yield from map(self._narrowed, rows)

    def _narrowed(self, batch: pa.RecordBatch) -> pa.RecordBatch:
        assert self.query is not None
        width = len(self.query.items)
        return batch if batch.num_columns == width else batch.select(list(range(width)))

    def _text(self, statements: Sequence[Query]) -> str:
        site = self.keeping.services.registry.sites[self.site]
        return ";\n".join(map(site.write, statements))


def _sliced(rows: pa.RecordBatch) -> Batches:
    for start in range(0, max(1, rows.num_rows), _BATCH_ROWS):
        yield rows.slice(start, _BATCH_ROWS)


def _after(first: Sequence[pa.RecordBatch], rest: Batches) -> Batches:
    with closing(rest):
        yield from first
        yield from rest


def _streamed(local: pa.RecordBatch, first: pa.RecordBatch, shipped: Batches) -> Batches:
    with closing(shipped):
        yield from _sliced(local)
        yield first
        for batch in shipped:
            yield conformed(batch, first.schema)
