"""The one adviser of the service, the replay and the simulator.

A sub-query with a footprint can be served by whole columns or by cells. The policy sees the
cells as the query's objects. It also sees the whole columns, but is paid toward them only with
what the cells failed to save and what they cost, so it buys whichever pays.
"""

from __future__ import annotations

from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from typing import Any, TypeVar

from federation.catalogue import Catalogue
from federation.errors import CacheError
from federation.settings import CacheSettings
from federation.sizes import format_bytes
from federation.sql.tree import Query
from mediator.cache.advice.bundles import Bundle, Bundles
from mediator.cache.advice.covers import Pieces
from mediator.cache.advice.demands import Demand, Patterns, QueryShape
from mediator.cache.advice.elsewhere import Elsewhere
from mediator.cache.advice.inventory import Inventory
from mediator.cache.advice.prices import Prices
from mediator.cache.advice.verdicts import Judgement
from mediator.cache.regions import OUTSIDE
from mediator.decisions import Facts, Verdict
from mediator.objects import ALL_COLUMNS, ObjectId
from mediator.policies import new_policy
from mediator.policies.contents import Contents

T = TypeVar("T")

STATE_VERSION = 1

_KEPT_SHAPES = 2_000
_KEPT_PIECES = 40_000
#: Fewer result rows than this tell too little about their width, or the sky's density.
_TELLING_ROWS = 20


class PolicyAdviser:
    def __init__(
        self, settings: CacheSettings, capacity: int, catalogue: Catalogue, facts: Facts
    ) -> None:
        self._settings = settings
        self._catalogue = catalogue
        self.contents = Contents(capacity)
        self.inventory = Inventory()
        self.prices = Prices(catalogue, facts)
        self.policy = new_policy(settings, self.contents)
        self._elsewhere: Elsewhere | None = None
        self._regional = settings.granularity == "region" and settings.policy != "none"
        # GDS loads all that it is shown, so where cells would do it is shown nothing else.
        self._in_line = settings.policy == "gds"
        self._patterns = Patterns()
        self._pieces: Pieces = {}
        self._offers: dict[QueryShape, Bundles] = {}
        self._row_bytes: dict[QueryShape, float] = {}
        #: What cells have cost since the whole columns of a shape were last paid.
        self._spent: dict[QueryShape, float] = {}
        self._locked: Container[ObjectId] = ()
        self._reading: Sequence[Bundle] = ()
        self.contents.protected = self._protected

    def look_to(self, elsewhere: Elsewhere) -> None:
        """From now on, count on other caches too."""
        self._elsewhere, self.policy = elsewhere, elsewhere.policy

    def decide(self, query: Query, estimate: float, locked: Container[ObjectId]) -> Verdict:
        return self._verdict(self.judge(self._patterns.read(query).demand(), estimate, locked))

    def judge(self, demand: Demand, estimate: float, locked: Container[ObjectId]) -> Judgement:
        """`decide`, for a sub-query that has been read already."""
        contents, offers = self.contents, self._offers_for(demand.shape)
        contents.time += 1
        judgement, whole = Judgement(demand, estimate, offers), offers.whole
        cached = contents.has(whole.request)
        if not whole.pieces or (offers.unknown and not cached):
            return judgement
        cells = judgement.cells = None if cached else self._cells(offers, demand, estimate)
        self._locked, self._reading = locked, (whole, cells) if cells else (whole,)
        if cells is not None:
            self._access_either(judgement, cells)
        else:
            self.policy.access(whole.request, estimate * offers.cost_per_byte)
            hit = cached or bool(contents.loads and contents.has(whole.request))
            judgement.accesses.append((whole.request, 1.0, hit))
            if hit:
                judgement.serve(whole)
        if contents.loads or contents.evictions:
            judgement.loads, judgement.evictions = self._carry_out(self._id)
        return judgement

    def preview(self, query: Query, estimate: float) -> Verdict:
        demand = self._patterns.read(query).demand()
        contents, offers = self.contents, self._offers_for(demand.shape)
        judgement = Judgement(demand, estimate, offers)
        if not offers.unknown and not contents.has(offers.whole.request):
            judgement.cells = self._cells(offers, demand, estimate)
        choices = [offers.whole, judgement.cells] if judgement.cells else [offers.whole]
        cached = {key for offer in choices for key in offer.ids if key in contents.sizes}
        judgement.settle(cached)
        if offers.unknown or judgement.decision == "cache":
            return self._verdict(judgement)
        self._locked, self._reading = (), choices
        contents.time += 1
        for offer in choices[-1:] if self._in_line else choices:
            wanted = self.policy.wanted(offer.request, estimate * offers.cost_per_byte)
            victims = contents.room(sum(need.size for need in wanted), self.policy.victims)
            if wanted and victims is not None:
                judgement.loads = {offer.ids[need.key]: need.size for need in wanted}
                judgement.evictions = tuple(self.inventory.ids[key] for key in victims)
                judgement.settle(cached | {need.key for need in wanted})
                break
        contents.time -= 1
        return self._verdict(judgement)

    def offer(self, demand: Demand) -> Bundle | None:
        """The objects that a policy would be asked about; None if they are never cached."""
        offers = self._offers_for(demand.shape)
        if offers.unknown or not offers.tables:
            return None
        return self._cells(offers, demand, 0) or offers.whole

    def choices(self, query: Query, estimate: float) -> list[Bundle]:
        """What could serve a sub-query: its whole columns, and then perhaps cells."""
        demand = self._patterns.read(query).demand()
        offers = self._offers_for(demand.shape)
        if offers.unknown:
            return []
        cached = self.contents.has(offers.whole.request)
        cells = None if cached else self._cells(offers, demand, estimate)
        return [offers.whole, cells] if cells else [offers.whole]

    def order(
        self, act: Callable[[], T], ids: Mapping[str, ObjectId], locked: Container[ObjectId]
    ) -> tuple[T, Verdict]:
        """Let `act` load some of these into the contents, for no sub-query's sake."""
        self._locked, self._reading = locked, ()
        result = act()
        return result, Verdict("bypass", "", *self._carry_out(ids.__getitem__))

    def observe(self, verdict: Verdict, measured: int, rows: int) -> None:
        self.learn(verdict.memo, measured, rows)

    def learn(self, judgement: Judgement, measured: int, rows: int) -> None:
        if error := (measured - judgement.estimate) * judgement.offers.cost_per_byte:
            for request, share, hit in judgement.accesses:
                self.policy.correct(request, error * share, hit)
        if judgement.cells is None or rows < _TELLING_ROWS:
            return
        shape, cover = judgement.demand.shape, judgement.cells.cover
        if len(self._row_bytes) > _KEPT_SHAPES:
            self._row_bytes.clear()
        self._row_bytes[shape] = max(1.0, measured / rows)
        if shape.plain and cover and (ratio := rows / sum([taken for _, taken in cover])) > 1.25:
            density = cover[0][0].readings[0].prices.density(None)
            for piece, taken in cover:
                # Only the part of a cell that the footprint took is known to be so dense.
                if piece.cell and piece.cell != OUTSIDE:
                    density.at_least(piece.cell, round(piece.rows[0] + taken * (ratio - 1)))

    def loaded(
        self, id: ObjectId, size: int, rows: int, locked: Container[ObjectId]
    ) -> tuple[ObjectId, ...]:
        if self.prices.loaded(id, size, rows):
            self._offers.clear()
        contents, key = self.contents, self.inventory.key(id)
        if key not in contents.sizes:
            return (id,)
        victims = self._room(size - contents.sizes[key], locked, {key})
        if victims is None:
            return self._remove([key])
        contents.put(key, size)
        self.policy.admit(key)
        return self._remove(victims)

    def abandoned(self, id: ObjectId, rows: int) -> None:
        self.prices.abandoned(id, rows)
        self._offers.clear()
        self.dropped(id)

    def dropped(self, id: ObjectId) -> None:
        if (key := self.inventory.key(id)) in self.contents.sizes:
            self._remove([key])

    def hold(
        self, sizes: Mapping[ObjectId, int], locked: Container[ObjectId]
    ) -> tuple[ObjectId, ...]:
        contents = self.contents
        ids = {self.inventory.key(id): id for id in sizes}
        growth = sum(sizes[id] - contents.sizes.get(key, 0) for key, id in ids.items())
        victims = self._room(growth, locked, ids)
        if victims is None:
            raise CacheError(
                f"no room in the cache for {format_bytes(sum(sizes.values()))}; evict what was "
                "loaded by hand, wait for running queries, or raise the cache's size"
            )
        evicted = self._remove(victims)
        for key, id in ids.items():
            self._put(key, id, sizes[id], held=True)
            self.policy.admit(key)
        return evicted

    def state(self) -> dict[str, Any]:
        return {
            "version": STATE_VERSION,
            "policy": self._settings.policy,
            "time": self.contents.time,
            "learnt": self.policy.state(),
            "prices": self.prices.state(),
        }

    def restore(
        self,
        state: dict[str, Any] | None,
        cached: Mapping[ObjectId, int],
        held: Container[ObjectId],
    ) -> tuple[ObjectId, ...]:
        contents = self.contents
        self._remove(list(contents.sizes))
        self._offers.clear()
        gone = []
        for id, size in cached.items():
            if self.is_useful(id, held=id in held):
                self._put(self.inventory.key(id), id, size, held=id in held)
            else:
                gone.append(id)
        if state and state.get("version") == STATE_VERSION:
            contents.time = state["time"]
            self.prices.restore(state["prices"])
            if state["policy"] == self._settings.policy:
                self.policy.restore(state["learnt"])
        for key in contents.sizes:
            self.policy.admit(key)
        for key in sorted(contents.held, key=lambda key: (-contents.sizes[key], key)):
            if not contents.fits(contents.held_bytes):
                gone += self._remove([key])
        return (*gone, *self._remove(self._room(0, (), ()) or ()))

    def is_locked(self, key: str) -> bool:
        """Whether a cached object is loading, or is read by another than the present sub-query."""
        return self.inventory.ids[key] in self._locked

    def is_useful(self, id: ObjectId, *, held: bool = False) -> bool:
        """Whether these settings could have led to its load."""
        table = self._catalogue.tables.get(id.extent.table)
        if table is None or held:
            return table is not None
        if self._settings.policy == "none":
            return False
        if id.extent.cell is not None:
            return self._settings.granularity == "region"
        if self._settings.granularity == "table":
            return all(column.name != id.column for column in table.columns)
        return id.column != ALL_COLUMNS

    def _offers_for(self, shape: QueryShape) -> Bundles:
        offers = self._offers.get(shape)
        tables = (
            offers.tables if offers else [self.prices.of(t.id) for t, _ in shape.scans.values()]
        )
        for table in tables:
            if table.refresh():
                self._offers.clear()
                offers = None
        if offers is not None and offers.current():
            return offers
        if len(self._offers) > _KEPT_SHAPES:
            self._offers.clear()
        by_table = self._settings.granularity == "table"
        offers = Bundles(shape, by_table, self.inventory, self.prices, self._pieces)
        self._offers[shape] = offers
        return offers

    def _cells(self, offers: Bundles, demand: Demand, estimate: float) -> Bundle | None:
        if self._elsewhere is None:
            return self._cover(offers, demand, estimate)
        return self._elsewhere.cells(offers.whole, lambda: self._cover(offers, demand, estimate))

    def _cover(self, offers: Bundles, demand: Demand, estimate: float) -> Bundle | None:
        if not demand.boxes or not self._regional:
            return None
        if len(self._pieces) > _KEPT_PIECES:
            self._pieces.clear()
        shape = demand.shape
        cells = offers.regional(demand, estimate / self._row_bytes.get(shape, shape.width or 1))
        # Cells that make up most of the table are not worth keeping apart.
        if (
            cells is None
            or 2 * cells.fetch < offers.whole.fetch
            or self.contents.has(cells.request)
        ):
            return cells
        return None

    def _access_either(self, judgement: Judgement, cells: Bundle) -> None:
        contents, whole, shape = self.contents, judgement.offers.whole, judgement.demand.shape
        cost = judgement.estimate * judgement.offers.cost_per_byte
        self._settle(judgement, cells)
        if judgement.shipped and not self._in_line:
            spent = cost * judgement.shipped + self._spent.pop(shape, 0.0)
            self.policy.access(whole.request, spent)
            hit = bool(contents.loads) and contents.has(whole.request)
            judgement.accesses.append((whole.request, judgement.shipped, hit))
            if hit:
                judgement.serve(whole)
                return
        before = len(contents.loads)
        self.policy.access(cells.request, cost)
        if contents.loads:
            self._settle(judgement, cells)
            if len(self._spent) > _KEPT_SHAPES:
                self._spent.clear()
            bought = sum([need.fetch for need in contents.loads[before:]])
            self._spent[shape] = self._spent.get(shape, 0.0) + bought
        judgement.accesses.append((cells.request, 1.0, judgement.decision == "cache"))

    def _settle(self, judgement: Judgement, cells: Bundle) -> None:
        elsewhere = self._elsewhere
        judgement.settle(elsewhere.readable(cells) if elsewhere else self.contents.sizes.keys())

    def _verdict(self, judgement: Judgement) -> Verdict:
        offers, what = judgement.offers, "sky cells" if judgement.cells else "columns"
        size = sum([piece.part.size for piece in (judgement.cells or offers.whole).pieces])
        if not offers.tables:
            why_bypass = "it reads no table"
        elif offers.unknown:
            why_bypass = f"the size of {offers.unknown.id} is unknown, so it is never cached"
        elif self._settings.policy == "none":
            why_bypass = "the policy is none, which loads nothing"
        elif not self.contents.could_hold(size):
            why_bypass = f"its {what} do not fit in the cache"
        else:
            why_bypass = f"its {what} are not yet worth loading"
        return judgement.verdict(why_bypass)

    def _id(self, key: str) -> ObjectId:
        return next(offer.ids[key] for offer in self._reading if key in offer.ids)

    def _protected(self, key: str) -> bool:
        for offer in self._reading:
            if key in offer.ids:
                return True
        return self.is_locked(key)

    def _carry_out(
        self, id_of: Callable[[str], ObjectId]
    ) -> tuple[dict[ObjectId, int], tuple[ObjectId, ...]]:
        """Enter what the policy has ordered in the inventory."""
        contents = self.contents
        evictions = tuple([self.inventory.remove(key) for key in contents.evictions])
        loads = {}
        for need in contents.loads:
            id = id_of(need.key)
            loads[id] = need.size
            self.inventory.add(need.key, id)
        contents.loads.clear()
        contents.evictions.clear()
        return loads, evictions

    def _room(
        self, size: int, locked: Container[ObjectId], spared: Container[str]
    ) -> list[str] | None:
        self._locked, self._reading = locked, ()
        return self.contents.room(
            size, lambda: (key for key in self.policy.victims() if key not in spared)
        )

    def _put(self, key: str, id: ObjectId, size: int, *, held: bool) -> None:
        self.contents.put(key, size, held=held)
        self.inventory.add(key, id)

    def _remove(self, keys: Iterable[str]) -> tuple[ObjectId, ...]:
        removed = []
        for key in keys:
            self.contents.remove(key)
            self.policy.forget(key)
            removed.append(self.inventory.remove(key))
        return tuple(removed)
