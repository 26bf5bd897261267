"""What a cube offers for a sub-query that it recognises, and the doing of it."""

from __future__ import annotations

import time
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass

import pyarrow as pa

from federation.io_context import Cancellation, IOContext
from federation.sql.tree import Query, Ref, Select
from federation.sql.walk import find
from federation.types import empty_batch
from mediator.engine.spool import Spool
from mediator.execution.answer import Outcome
from mediator.execution.sources import Offer, PreparedSubQuery, Traffic
from mediator.sites.snapshots import digest
from mediator.sources.columns.reader import NotServedError
from mediator.sources.cubes.cube import reads_clock
from mediator.sources.cubes.fragment_manager import Choice
from mediator.sources.cubes.fragment_store import FragmentStore
from mediator.sources.cubes.recognise import RecognisedQuery
from mediator.sources.cubes.rewriting import FragmentUse
from mediator.sources.cubes.rollups import Share, all_of, filter_of
from mediator.sources.cubes.versions import between
from mediator.sources.cubes.views import Fragment, View

#: A roll-up that reads so many rows, and ten for each of its own, is worth keeping too.
_MANY_ROWS = 200_000

#: Is told a sub-query's outcome, its seconds, and the seconds that its site would have taken.
Witness = Callable[[Outcome, float, float], None]


@dataclass(frozen=True, slots=True)
class CubeQuery:
    shelf: FragmentStore
    query: Query
    reading: RecognisedQuery
    prepared: PreparedSubQuery
    witness: Witness

    def offer(self, stop: Cancellation) -> Offer | None:
        shelf, curator = self.shelf, self.shelf.curator
        whole = curator.prices.space.whole
        exact = View(self.reading.level, (), whole, {}, statement=digest(self.prepared.sql))
        if self.prepared.translation is None and reads_clock(self.query):
            return None
        view = self._view(stop)
        most = min(curator.capacity, shelf.rollups.tables.most)
        with shelf.lock:
            shelf.prune()
            same = curator.choose(exact, shelf.mark)
            if view is not None and same.cover.left:
                choice = curator.widen(curator.choose(view, shelf.mark), most)
                if not choice.cover.left or self._is_worth_computing(view, choice, most):
                    return self._rolled_up(view, choice)
        if same.cover.left and self.prepared.estimate.bytes > most:
            return None
        return self._verbatim(same)

    def _view(self, stop: Cancellation) -> View | None:
        """None unless a roll-up is known to give the site's own values and types."""
        reading, rollups, own = self.reading, self.shelf.rollups, self.prepared.translation
        if reading.finish is None or own is None:
            return None
        joins = rollups.census.lossy & reading.aliases
        view = View(reading.level, reading.conditions, (), reading.parts, joins)
        if not rollups.is_sound(view):
            return None
        try:
            types = rollups.tables.translate(reading.finish, rollups.types(view)).types
            for ours, theirs in zip(types, own.types, strict=True):
                if not ours.field("").equals(theirs.field(""), check_metadata=True):
                    return None
            return rollups.census.place(view, stop)
        except NotServedError:
            return None

    def _is_worth_computing(self, view: View, choice: Choice, most: float) -> bool:
        """A few top rows of a huge grouping are better shipped as they are."""
        prices, finish = self.shelf.curator.prices, self.reading.finish
        assert finish is not None
        if choice.view is not view:
            return True
        if self.shelf.curator.has_failed(choice):
            return False
        if prices.space.size(view) > (
            self.shelf.rollups.tables.most if choice.cover.pieces else most
        ):
            return False
        # The console and TAP put a limit on every query, which seldom cuts anything.
        cuts = finish.limit and int(finish.limit.text) < prices.space.rows(view.level, view.box)
        if not (cuts or finish.having or finish.distinct):
            return True
        own = prices.cost(self._seconds(view), self.prepared.estimate.bytes)
        return prices.cost(0, choice.cover.left * prices.bytes(view)) <= own

    def _rolled_up(self, view: View, choice: Choice) -> Offer:
        prices, cover = self.shelf.curator.prices, choice.cover
        count = len(cover.pieces)
        cube = f"cube {self.shelf.rollups.cube.settings.name}"
        source = f"{count} fragments of {cube}" if count > 1 else f"a fragment of {cube}"
        if choice.view is not view:
            decision, reason = "cache", f"fetching the finest fragment of {cube} now pays"
        elif not cover.left:
            empty = f"no member of {cube} is in its region, so it needs no fragment"
            decision, reason = "cache", f"rolled up from {source}" if count else empty
        elif count:
            decision, reason = "partial", f"about {1 - cover.left:.0%} is rolled up from {source}"
        else:
            decision, reason = "bypass", f"no fragment of {cube} covers it, so it may become one"
        expected = cover.left and max(1.0, cover.left * prices.bytes(choice.view))
        for fragment, by_delta in choice.refreshes.items():
            assert self.shelf.mark is not None
            expected += (
                prices.delta(fragment, self.shelf.mark) if by_delta else prices.again(fragment)
            )
        if choice.refreshes:
            deltas = all(choice.refreshes.values())
            reason += ", brought up to date by a delta" if deltas else ", fetched again"
        return self._offer(
            decision,
            reason,
            expected,
            view,
            choice,
            lambda trips: self._roll_up(view, choice, trips),
        )

    def _verbatim(self, choice: Choice) -> Offer:
        name, view = self.shelf.rollups.cube.settings.name, choice.view
        decision, reason = "cache", f"a fragment of cube {name} holds this very result"
        if choice.cover.left:
            decision, reason = (
                "bypass",
                f"it may become a fragment of cube {name}, for repeats alone",
            )
        expected = choice.cover.left and max(1.0, self.prepared.estimate.bytes)
        return self._offer(
            decision, reason, expected, view, choice, lambda trips: self._repeat(choice, trips)
        )

    def _offer(
        self,
        decision: str,
        reason: str,
        expected: float,
        view: View,
        choice: Choice,
        compute: Callable[[Traffic], Spool],
    ) -> Offer:
        def take(trips: Traffic) -> Spool:
            with self.shelf.lock:
                self.shelf.curator.asked(view, choice)
            return compute(trips)

        def observe(outcome: Outcome, seconds: float) -> None:
            uncached = self._seconds(view)
            if view.statement and choice.cover.pieces:
                uncached = choice.cover.fragments[0].seconds
            self.witness(outcome, seconds, seconds if outcome.decision == "bypass" else uncached)

        reads = tuple(fragment.name for fragment in choice.cover.fragments)
        return Offer(decision, reason, expected, take, observe, reads)

    def _repeat(self, choice: Choice, trips: Traffic) -> Spool:
        shelf, tables = self.shelf, self.shelf.rollups.tables
        if choice.cover.pieces:
            table = shelf.read(choice.cover.fragments[0])
            batches = table.to_batches() or [empty_batch(table.schema)]
            return Spool(batches, tables.reader.spill)
        started = time.perf_counter()
        with closing(tables.site.run(self.query, trips.bypass)) as result:
            spool = Spool(result, tables.reader.spill)
        if spool.size <= min(shelf.curator.capacity, tables.most):
            # Columns count by position, and a site may give two of them one name.
            schema = pa.schema(field.with_name(f"c{n}") for n, field in enumerate(spool.schema))
            table = pa.table(pa.Table.from_batches(spool.batches()).columns, schema=schema)
            shelf.admit(choice.view, table, time.perf_counter() - started)
        return spool

    def _roll_up(self, view: View, choice: Choice, trips: Traffic) -> Spool:
        shelf, rollups, finish = self.shelf, self.shelf.rollups, self.reading.finish
        assert finish is not None
        cover, stop = choice.cover, trips.cancellation
        read = sum(fragment.rows for fragment in cover.fragments)
        distil = read >= max(_MANY_ROWS, 10 * rollups.census.space.rows(view.level, view.box))
        keep = bool(cover.left) or distil
        shares = [self._share(piece, finish, choice, keep, trips) for piece in cover.pieces]
        wanted = cover.pieces[0].wanted if cover.pieces else ()
        if distil and not cover.left:
            shares, wanted = [(rollups.merge(view, shares, stop), None)], ()
            shelf.admit(view, shares[0][0], self._seconds(view))
        elif cover.left:
            wider = choice.view is not view
            less = [fragment.view for fragment in cover.fragments]
            io = trips.fetch if wider else trips.bypass
            try:
                table = self._fetch(choice.view, less, cover.left, io)
                if shares:
                    table = rollups.merge(view, [*shares, (table, None)], stop)
            except NotServedError:
                with shelf.lock:
                    shelf.curator.failed(choice)
                raise
            shelf.admit(choice.view, table, self._seconds(choice.view))
            wanted = (choice.view.filter_for(view, choice.view.box) or ()) if wider else ()
            shares = [(table, all_of(wanted))]
        if len(shares) == 1 and (spool := rollups.tally(finish, view, shares[0][0], wanted)):
            return spool
        return rollups.finish(finish, view, shares, stop)

    def _share(
        self, piece: FragmentUse, finish: Select, choice: Choice, keep: bool, trips: Traffic
    ) -> Share:
        """With `keep`, it has all the levels of the fragment that is to be made of it."""
        shelf, fragment, test = self.shelf, piece.fragment, filter_of(piece)
        if fragment in choice.refreshes:
            try:
                return self._refresh(fragment, choice.refreshes[fragment], trips), test
            except NotServedError:
                shelf.discard([fragment.name])
                raise
        names = {ref.name for node in filter(None, (finish, test)) for ref in find(node, Ref)}
        if keep:
            names.update(level.column for level in shelf.rollups.cube.stored(choice.view.level))
        return shelf.read(fragment, sorted(names | choice.view.parts.keys())), test

    def _refresh(self, stale: Fragment, by_delta: bool, trips: Traffic) -> pa.Table:
        shelf, rollups = self.shelf, self.shelf.rollups
        if by_delta:
            old, added = shelf.read(stale), between(rollups.cube, stale.mark, shelf.mark)
            delta = rollups.fetch(stale.view, (), added, trips.fetch)
            table = rollups.merge(stale.view, [(old, None), (delta, None)], trips.cancellation)
        else:
            table = self._fetch(stale.view, [], 1, trips.fetch)
        shelf.admit(stale.view, table, stale.seconds, heir_of=stale)
        return table

    def _fetch(self, view: View, less: list[View], share: float, io: IOContext) -> pa.Table:
        rollups, prices = self.shelf.rollups, self.shelf.curator.prices
        started, before = time.perf_counter(), io.bytes
        table = rollups.fetch(view, less, between(rollups.cube, None, self.shelf.mark), io)
        seconds, share = time.perf_counter() - started, share * prices.space.share(view.box)
        prices.learn(view, share, seconds, table.num_rows, io.bytes - before)
        return table

    def _seconds(self, view: View) -> float:
        prices = self.shelf.curator.prices
        return prices.seconds(prices.space.share(view.box))
