"""A cube's results in the store: its dimension dictionary and its fragments.

Fragments mean something only beside a dictionary at least as new as they are. So they all go when
any part of it does, as on an invalidation, a new release or the end of its ttl.
"""

from __future__ import annotations

import threading
from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import cache
from typing import Any

import pyarrow as pa

from federation.io_context import Cancellation
from mediator.cache.results import Packing, Results
from mediator.decisions import NotServedError
from mediator.sources.cubes import OWNER, recipes
from mediator.sources.cubes.cube import Cube
from mediator.sources.cubes.dimensions import Dimension, DimensionDictionary
from mediator.sources.cubes.fragment_manager import FragmentManager
from mediator.sources.cubes.prices import CubeCostModel
from mediator.sources.cubes.rollups import Rollups
from mediator.sources.cubes.tables import Tables
from mediator.sources.cubes.views import Fragment, Mark, View
from mediator.store.manifest import Status, Stored


class FragmentStore:
    """One dictionary, and the fragments that go with it. `lock` guards the manager."""

    def __init__(
        self,
        rollups: Rollups,
        results: Results,
        capacity: int,
        mark: Mark | None,
        members: Sequence[Stored],
        seconds: float,
    ) -> None:
        cube, dictionary = rollups.cube, rollups.dictionary
        self.rollups = rollups
        self.mark = mark
        self.members = members
        self.lock = threading.RLock()
        per_byte = rollups.tables.site.settings.cost_per_byte
        prices = CubeCostModel(dictionary.space, cube.settings.bytes_per_second, per_byte, seconds)
        room = capacity - sum(stored.size for stored in members)
        self.manager = FragmentManager(cube.settings, room, prices, cache(rollups.finest))
        self._results = results
        self._stored: dict[str, Stored] = {}
        self._closed = False

    @property
    def is_valid(self) -> bool:
        return all(stored.status is Status.COMPLETE for stored in self.members)

    def close(self) -> None:
        """Admit no more: the next store would not know of it, nor count it against the size."""
        with self.lock:
            self._closed = True

    def restore(self, state: dict[str, Any] | None, stop: Cancellation) -> None:
        """Take in the fragments that the store has, and drop those that are of no more use."""
        dictionary, fragments = self.rollups.dictionary, []
        own = stored_of(self.rollups.cube, self._results, "view")
        found = {stored.id.extent.table.name: stored for stored in own}
        for name, stored in found.items():
            terms = stored.recipe.terms
            view, mark = recipes.view_from(terms), recipes.mark_from(terms["mark"])
            if mark == self.mark if view.statement else self.rollups.is_sound(view):
                with suppress(NotServedError):
                    view = dictionary.place(view, stop)
                    fragments.append(Fragment(name, view, sum(stored.counts), stored.size, 0, mark))
        self.manager.restore(state, fragments)
        self._stored = {name: found.pop(name) for name in self.manager.fragments}
        self._results.cache.drop_results(found.values())

    def prune(self) -> None:
        """Forget fragments that the store has lost."""
        self.discard(n for n, stored in self._stored.items() if stored.status is Status.DROPPED)

    def discard(self, names: Iterable[str]) -> None:
        with self.lock:
            gone = [name for name in names if self.manager.fragments.pop(name, None)]
            if gone:
                self._results.cache.drop_results([self._stored.pop(name) for name in gone])

    def read(self, fragment: Fragment, names: Sequence[str] | None = None) -> pa.Table:
        if (stored := self._stored.get(fragment.name)) is None:
            raise NotServedError("what it reads is no longer cached")
        if not fragment.view.statement:
            return self._results.read(stored, names)
        schema = recipes.schema_from(stored.recipe.terms)
        return pa.table(self._results.read(stored, schema.names).columns, schema=schema)

    def admit(
        self, view: View, table: pa.Table, seconds: float, heir_of: Fragment | None = None
    ) -> None:
        """Keep a result, if the policy will have it."""
        if any(pa.types.is_union(type) or pa.types.is_null(type) for type in table.schema.types):
            return
        id, recipe = recipes.fragment_recipe(self.rollups.cube, view, self.mark, table.schema)
        packing = Packing(table)
        new = Fragment(id.extent.table.name, view, table.num_rows, packing.size, seconds, self.mark)
        if heir_of is not None:
            new.uses, new.used = heir_of.uses, heir_of.used
        with self.lock:
            # In this order, an invalidation at any moment is seen by one check or the other.
            epoch = self._results.cache.epoch
            if self._closed or not self.is_valid or new.name in self._stored:
                return
            self.discard([heir_of.name] if heir_of else [])
            if (victims := self.manager.victims(new)) is None:
                return
            self.discard([victim.name for victim in victims])
            if stored := self._results.keep(id, recipe, packing, epoch):
                self.manager.fragments[new.name], self._stored[new.name] = new, stored


def keep_dictionary(
    cube: Cube,
    dictionary: DimensionDictionary,
    mark: Mark | None,
    results: Results,
    capacity: int,
    epoch: int,
) -> list[Stored]:
    packings = [Packing(dimension.members) for dimension in dictionary.dimensions]
    if sum(packing.size for packing in packings) > capacity:
        raise NotServedError("its dimensions' members are larger than its size")
    kept: list[Stored] = []
    for place, (name, packing) in enumerate(zip(cube.settings.dimensions, packings, strict=True)):
        counts = {"dimension": place, "facts": dictionary.facts, "lossy": sorted(dictionary.lossy)}
        id, recipe = recipes.new_recipe(cube, f"members of {name}", mark, **counts)
        if (stored := results.keep(id, recipe, packing, epoch)) is None:
            results.cache.drop_results(kept)
            raise NotServedError("its dimensions' members could not be cached")
        kept.append(stored)
    return kept


def recall_dictionary(
    cube: Cube, tables: Tables, results: Results
) -> tuple[DimensionDictionary, Mark | None, list[Stored]] | None:
    """The dictionary that the store has, if it is whole."""
    members = sorted(
        stored_of(cube, results, "dimension"), key=lambda s: s.recipe.terms["dimension"]
    )
    terms = [stored.recipe.terms for stored in members]
    if [each["dimension"] for each in terms] != list(range(len(cube.dimensions))):
        return None
    if any(each["mark"] != terms[0]["mark"] for each in terms):
        return None
    try:
        pairs = zip(cube.dimensions, members, strict=True)
        dimensions = tuple(Dimension(levels, results.read(each), tables) for levels, each in pairs)
    except NotServedError:
        return None
    dictionary = DimensionDictionary(dimensions, terms[0]["facts"], frozenset(terms[0]["lossy"]))
    return dictionary, recipes.mark_from(terms[0]["mark"]), members


def stored_of(cube: Cube, results: Results, having: str = "cube") -> list[Stored]:
    """The cube's results whose terms have this key."""
    own = (s for s in results.cache.results(OWNER) if s.recipe.terms["cube"] == cube.settings.name)
    return [stored for stored in own if having in stored.recipe.terms]
