"""The one adviser of the service, the replay and the simulator.

A sub-query with a footprint can be served by whole columns or by cells. The policy sees the
cells as the query's objects. It also sees the whole columns, but is paid toward them only with
what the cells failed to save and what they cost, so it buys whichever pays.
"""

from __future__ import annotations

from collections.abc import Container, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from federation.catalogue import Catalogue
from federation.errors import CacheError
from federation.settings import CacheSettings
from federation.sizes import format_bytes
from federation.sql.tree import Query
from mediator.advice.demands import Demand, Patterns, Shape
from mediator.advice.inventory import Inventory
from mediator.advice.offers import Offer, Offers
from mediator.advice.prices import Prices
from mediator.decisions import Facts, Verdict
from mediator.objects import ALL_COLUMNS, ObjectId
from mediator.policies import new_policy
from mediator.policies.contents import Contents
from mediator.policies.protocol import Need, Request
from mediator.regions.filters import in_cells

STATE_VERSION = 1

_KEPT_SHAPES = 2_000
#: A partial answer must save this many bytes for each cell that its remainder has to name.
_REMAINDER_BYTES = 100
#: Fewer result rows than this tell too little about their width, or the sky's density.
_TELLING_ROWS = 20


@dataclass(slots=True)
class Memo:
    demand: Demand
    estimate: float
    cost_per_byte: float
    #: Each request that the policy saw, the share of the yield it was told, and if it was a hit.
    accesses: list[tuple[Request, float, bool]]
    #: The offer of cells, if one was made.
    cells: Offer | None = None
    #: The share of the yield that the site is expected to send.
    shipped: float = 1.0


class PolicyAdviser:
    def __init__(
        self, settings: CacheSettings, capacity: int, catalogue: Catalogue, facts: Facts
    ) -> None:
        self._settings = settings
        self._catalogue = catalogue
        self._facts = facts
        self.contents = Contents(capacity)
        self.inventory = Inventory()
        self.prices = Prices(catalogue, facts)
        self._policy = new_policy(settings, self.contents)
        self._patterns = Patterns(regions=settings.granularity == "region")
        self._offers: dict[Shape, Offers] = {}
        self._row_bytes: dict[Shape, float] = {}
        #: What cells have cost since the whole columns of a shape were last paid.
        self._spent: dict[Shape, float] = {}
        self._locked: Container[ObjectId] = ()
        self._reading: Sequence[Offer] = ()
        self.contents.protected = self._protected

    def decide(self, query: Query, estimate: float, locked: Container[ObjectId]) -> Verdict:
        return self._with_remainder(
            self.judge(self._patterns.read(query).demand(), estimate, locked)
        )

    def judge(self, demand: Demand, estimate: float, locked: Container[ObjectId]) -> Verdict:
        """`decide`, for a sub-query that has been read already. It leaves out the remainder."""
        contents, policy, shape = self.contents, self._policy, demand.shape
        contents.time += 1
        offers = self._offers_for(shape)
        memo = self._memo(demand, estimate, offers)
        whole, cost = offers.whole, estimate * memo.cost_per_byte
        cached = contents.has(whole.request)
        if not whole.pieces or (offers.unknown and not cached):
            return self._verdict(offers, memo, contents.sizes)
        cells = memo.cells = None if cached else self._cells(offers, demand, estimate)
        self._locked, self._reading = locked, (whole, cells) if cells else (whole,)
        if cells is None:
            policy.access(whole.request, cost)
            memo.accesses.append((whole.request, 1.0, cached or contents.has(whole.request)))
        else:
            self._access_either(whole, cells, memo)
        loads, evictions = self._carry_out()
        verdict = self._verdict(offers, memo, contents.sizes, loads)
        verdict.evictions = evictions
        return verdict

    def preview(self, query: Query, estimate: float) -> Verdict:
        demand = self._patterns.read(query).demand()
        contents, offers = self.contents, self._offers_for(demand.shape)
        memo = self._memo(demand, estimate, offers)
        if offers.unknown or contents.has(offers.whole.request):
            return self._verdict(offers, memo, contents.sizes)
        memo.cells = self._cells(offers, demand, estimate)
        choices = [offers.whole] if memo.cells is None else [offers.whole, memo.cells]
        self._locked, self._reading = (), choices
        wanted: list[Need] = []
        victims: list[str] | None = None
        contents.time += 1
        for offer in choices[self._in_line and len(choices) - 1 :]:
            if not (wanted and victims is not None) and not contents.has(choices[-1].request):
                wanted = self._policy.wanted(offer.request, estimate * memo.cost_per_byte)
                victims = contents.room(sum(need.size for need in wanted), self._policy.victims)
        contents.time -= 1
        wanted = [] if victims is None else wanted
        loads = {self._id(need.key): need.size for need in wanted}
        keys = {key for offer in choices for key in offer.ids if key in contents.sizes}
        verdict = self._verdict(offers, memo, keys | {need.key for need in wanted}, loads)
        verdict.evictions = tuple(self.inventory.ids[key] for key in victims or ())
        return self._with_remainder(verdict)

    def offer(self, demand: Demand) -> Offer | None:
        """The objects that a policy would be asked about; None if they are never cached."""
        offers = self._offers_for(demand.shape)
        if offers.unknown or not offers.tables:
            return None
        return self._cells(offers, demand, 0) or offers.whole

    def observe(self, verdict: Verdict, measured: int, rows: int) -> None:
        memo: Memo = verdict.memo
        if error := (measured - memo.estimate) * memo.cost_per_byte:
            for request, share, hit in memo.accesses:
                self._policy.correct(request, error * share, hit)
        if memo.cells is None or rows < _TELLING_ROWS:
            return
        shape, cover = memo.demand.shape, memo.cells.cover
        if len(self._row_bytes) > _KEPT_SHAPES:
            self._row_bytes.clear()
        self._row_bytes[shape] = max(1.0, measured / rows)
        if shape.plain and cover and (ratio := rows / sum([taken for _, taken in cover])) > 1.25:
            density = cover[0][0].readings[0].prices.density(None)
            for piece, taken in cover:
                # A sliver of a cell says little about the rest of it.
                if piece.cell and piece.cell[0] >= 0:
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
        self._policy.admit(key)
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
            self._policy.admit(key)
        return evicted

    def state(self) -> dict[str, Any]:
        return {
            "version": STATE_VERSION,
            "policy": self._settings.policy,
            "time": self.contents.time,
            "learnt": self._policy.state(),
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
            if self._useful(id, id in held):
                self._put(self.inventory.key(id), id, size, held=id in held)
            else:
                gone.append(id)
        if state and state.get("version") == STATE_VERSION:
            contents.time = state["time"]
            self.prices.restore(state["prices"])
            if state["policy"] == self._settings.policy:
                self._policy.restore(state["learnt"])
        for key in contents.sizes:
            self._policy.admit(key)
        for key in sorted(contents.held, key=lambda key: (-contents.sizes[key], key)):
            if not contents.fits(contents.held_bytes):
                gone += self._remove([key])
        return (*gone, *self._remove(self._room(0, (), ()) or ()))

    @property
    def _in_line(self) -> bool:
        """GDS loads all that it is shown, so where cells would do it is shown nothing else."""
        return self._settings.policy == "gds"

    def _useful(self, id: ObjectId, held: bool) -> bool:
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

    def _offers_for(self, shape: Shape) -> Offers:
        offers = self._offers.get(shape)
        tables = (
            offers.tables if offers else [self.prices.of(t.id) for t, _ in shape.scans.values()]
        )
        changed = [table for table in tables if table.refresh()]
        if changed or len(self._offers) > _KEPT_SHAPES:
            self._offers.clear()
        elif offers is not None and offers.current():
            return offers
        by_table = self._settings.granularity == "table"
        offers = self._offers[shape] = Offers(shape, by_table, self.inventory, self.prices)
        return offers

    def _memo(self, demand: Demand, estimate: float, offers: Offers) -> Memo:
        price = self._facts.cost_per_byte(offers.tables[0].table.site) if offers.tables else 1.0
        return Memo(demand, estimate, price, [])

    def _cells(self, offers: Offers, demand: Demand, estimate: float) -> Offer | None:
        if not demand.boxes or self._settings.granularity != "region":
            return None
        if self._settings.policy == "none":
            return None
        shape = demand.shape
        cells = offers.regional(demand, estimate / self._row_bytes.get(shape, shape.width or 1))
        if cells is None or self.contents.has(cells.request):
            return cells
        # Cells that make up most of the table are not worth keeping apart.
        fetch = sum([part.fetch for part, _ in cells.request.parts])
        return cells if 2 * fetch < sum([p.fetch for p, _ in offers.whole.request.parts]) else None

    def _access_either(self, whole: Offer, cells: Offer, memo: Memo) -> None:
        contents, shape = self.contents, memo.demand.shape
        cost = memo.estimate * memo.cost_per_byte
        cached = contents.has(cells.request)
        if not cached and not self._in_line:
            shipped = self._shipped(cells, contents.sizes, memo.estimate)
            self._policy.access(whole.request, cost * shipped + self._spent.pop(shape, 0.0))
            hit = contents.has(whole.request)
            memo.accesses.append((whole.request, shipped, hit))
            if hit:
                return
        before = len(contents.loads)
        self._policy.access(cells.request, cost)
        memo.accesses.append((cells.request, 1.0, cached or contents.has(cells.request)))
        if bought := contents.loads[before:]:
            if len(self._spent) > _KEPT_SHAPES:
                self._spent.clear()
            self._spent[shape] = self._spent.get(shape, 0.0) + sum([n.fetch for n in bought])

    def _shipped(self, cells: Offer, keys: Container[str], estimate: float) -> float:
        """The share of the yield that a partial answer would ship; 1 if there is no gain in one."""
        left = [taken for piece, taken in cells.cover if not _has(keys, piece.part.keys)]
        if not 0 < len(left) < len(cells.cover):
            return 1.0
        if not all(_has(keys, piece.part.keys) for piece in cells.pieces if piece.cell is None):
            return 1.0
        shipped = cells.shipped(left)
        return shipped if (1 - shipped) * estimate > _REMAINDER_BYTES * len(left) else 1.0

    def _verdict(
        self,
        offers: Offers,
        memo: Memo,
        keys: Container[str],
        loads: Mapping[ObjectId, int] | None = None,
    ) -> Verdict:
        """The verdict, were these the cached keys."""
        loads, cells = loads or {}, memo.cells
        if not offers.tables:
            return Verdict("bypass", "it reads no table", memo=memo)
        for offer, what in ((offers.whole, "columns"), (cells, "sky cells")):
            if offer and all(_has(keys, part.keys) for part, _ in offer.request.parts):
                memo.shipped = 0.0
                reason = f"loading its {what} now pays" if loads else f"its {what} are cached"
                return Verdict("cache", reason, loads, (), offer.objects, offer.reads, None, memo)
        if cells and (shipped := self._shipped(cells, keys, memo.estimate)) < 1:
            memo.shipped = shipped
            local = Offer([p for p in cells.pieces if _has(keys, p.part.keys)], cells.request)
            reason = f"cached sky cells save about {1 - shipped:.0%} of its result"
            return Verdict("partial", reason, loads, (), local.objects, local.reads, None, memo)
        return Verdict("bypass", self._why_bypass(offers, cells), loads, memo=memo)

    def _why_bypass(self, offers: Offers, cells: Offer | None) -> str:
        if offers.unknown:
            return f"the size of {offers.unknown.id} is unknown, so it is never cached"
        if self._settings.policy == "none":
            return "the policy is none, which loads nothing"
        what = "sky cells" if cells else "columns"
        if not self.contents.could_hold(sum([p.part.size for p in (cells or offers.whole).pieces])):
            return f"its {what} do not fit in the cache"
        return f"its {what} are not yet worth loading"

    def _with_remainder(self, verdict: Verdict) -> Verdict:
        if verdict.decision == "partial":
            memo: Memo = verdict.memo
            assert memo.cells is not None
            table, members = memo.demand.shape.placed[0]
            read = {extent.cell for extent in verdict.reads[members[0].alias]}
            left = [p.cell for p, _ in memo.cells.cover if p.cell and p.cell not in read]
            verdict.remainder = in_cells(table, members[0].alias, left)
        return verdict

    def _id(self, key: str) -> ObjectId:
        return next(offer.ids[key] for offer in self._reading if key in offer.ids)

    def _protected(self, key: str) -> bool:
        for offer in self._reading:
            if key in offer.ids:
                return True
        return self.inventory.ids[key] in self._locked

    def _carry_out(self) -> tuple[dict[ObjectId, int], tuple[ObjectId, ...]]:
        """Enter what the policy has ordered in the inventory."""
        contents = self.contents
        if not contents.loads:
            return {}, ()
        evictions = tuple([self.inventory.remove(key) for key in contents.evictions])
        loads = {}
        for need in contents.loads:
            id = self._id(need.key)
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
            size, lambda: (key for key in self._policy.victims() if key not in spared)
        )

    def _put(self, key: str, id: ObjectId, size: int, *, held: bool) -> None:
        self.contents.put(key, size, held=held)
        self.inventory.add(key, id)

    def _remove(self, keys: Iterable[str]) -> tuple[ObjectId, ...]:
        removed = []
        for key in keys:
            self.contents.remove(key)
            self._policy.forget(key)
            removed.append(self.inventory.remove(key))
        return tuple(removed)


def _has(keys: Container[str], wanted: frozenset[str]) -> bool:
    return all(map(keys.__contains__, wanted))
