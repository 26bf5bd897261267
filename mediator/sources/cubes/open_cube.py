"""A cube as a source of answers: bound, kept fresh, and asked about each sub-query."""

from __future__ import annotations

import logging
import threading
import time
from contextlib import suppress
from dataclasses import astuple
from typing import Any

from federation.errors import QueryError, SettingsError, SiteError
from federation.io_context import Cancellation, IOContext
from federation.settings import CubeSettings
from federation.sql.tree import Item, Select
from mediator.cache.results import Results
from mediator.decisions import NotServedError
from mediator.execution.answer import Outcome
from mediator.execution.sources import Offer, Services
from mediator.housekeeping import holding
from mediator.objects import ObjectId
from mediator.planner import SubQuery
from mediator.prepared import PreparedSubQuery
from mediator.sources.columns.reader import Reader
from mediator.sources.cubes import recipes
from mediator.sources.cubes.cube import Cube, bind_cube, settings_error
from mediator.sources.cubes.dimensions import read_dictionary
from mediator.sources.cubes.fragment_store import (
    FragmentStore,
    keep_dictionary,
    recall_dictionary,
    stored_of,
)
from mediator.sources.cubes.offers import CubeQuery
from mediator.sources.cubes.recognise import recognise
from mediator.sources.cubes.rollups import Rollups
from mediator.sources.cubes.savings import Savings
from mediator.sources.cubes.tables import Tables
from mediator.sources.cubes.versions import between, probe
from mediator.sources.cubes.views import Mark
from mediator.yields.shares import columns_of

log = logging.getLogger(__name__)

STATE_VERSION = 1

#: Seconds for which a cube rests after it could not be used, and a site after it did not answer.
_REST, _RETRY = 60.0, 5.0
#: Each try may cost the site a scan for every dimension, so the rest doubles up to this.
_LONGEST_REST = 86_400.0
#: Of the cache, for all the cubes that name no size. Columns may use what the cubes do not.
_DEFAULT_SHARE = 0.5
#: Of `[service] memory`, for one fragment as it is computed.
_MEMORY_SHARE = 0.1


class OpenCube:
    """One cube of the settings, with its fragments and what they have saved."""

    def __init__(self, settings: CubeSettings, services: Services) -> None:
        self.settings = settings
        self._registry = registry = services.registry
        self._site_stats = services.site_stats
        self._reader = reader = Reader(services.cache, services.engine, services.spill)
        self._results = Results(services.cache)
        whole = services.cache.store.capacity
        self._capacity = int(whole * _DEFAULT_SHARE / len(services.settings.cubes))
        if settings.size is not None:
            self._capacity = min(whole, settings.size.resolve(lambda: whole))
        self._memory = int(services.settings.service.memory * _MEMORY_SHARE)
        self._lock = threading.Lock()
        self._store: FragmentStore | None = None
        self._next_probe = self._rests_until = 0.0
        self._rest = _REST
        saved = reader.cache.store.file.recall(state_name(settings.name)) or {}
        saved = saved if saved.get("version") == STATE_VERSION else {}
        self._savings = Savings(*saved.get("savings", ()))
        self._learnt: dict[str, Any] | None = saved.get("curator")
        self._mark = recipes.mark_from(saved.get("mark"))
        self._unsaved = False
        self._catalogue = registry.catalogue
        cube = self._cube = self._bind()
        if cube and cube.version and self._mark is None:
            # Before anything is loaded, since what is older than the first mark has to go.
            with (
                registry.background(cube.fact.table.site) as io,
                suppress(NotServedError, QueryError),
            ):
                self._watch(cube, io)

    def offer(self, prepared: PreparedSubQuery, io: IOContext) -> Offer | None:
        cube, subquery = self._current(), prepared.subquery
        if cube is None or subquery.site != cube.fact.table.site:
            return None
        reading = recognise(subquery.query, cube)
        reads_facts = any(t.id == cube.fact.table.id or t.view for t, _ in prepared.scans)
        if reading is None and not (cube.version and reads_facts):
            return None
        before, started = io.bytes, time.perf_counter()
        try:
            with holding(self._lock, io.cancellation):
                if cube.version is not None:
                    self._watch(cube, io)
                    if self._mark is None or self._mark.version is None:
                        return None
                if reading is None or not self._capacity or time.monotonic() < self._rests_until:
                    return None
                store = self._open(cube, io)
        except SiteError:
            return None
        except (NotServedError, QueryError) as error:
            self._rests_until = time.monotonic() + self._rest
            self._rest = min(2 * self._rest, _LONGEST_REST)
            log.warning("cube %s is not used for now: %s", self.settings.name, error)
            return None
        offer = CubeQuery(store, reading, prepared, self._witness).offer(io.cancellation)
        if io.bytes > before:
            self._savings.cost += self._cost(time.perf_counter() - started, 0)
        return offer

    def recognises(self, subquery: SubQuery) -> bool:
        cube = self._current()
        return cube is not None and recognise(subquery.query, cube) is not None

    def at_hand(self, prepared: PreparedSubQuery, stop: Cancellation) -> Offer | None:
        """An offer from the fragments alone, for which the site is asked nothing."""
        cube, store = self._current(), self._store
        if cube is None or cube.version is not None or store is None or not store.is_valid:
            return None
        if (reading := recognise(prepared.subquery.query, cube)) is None:
            return None
        offer = CubeQuery(store, reading, prepared, self._witness).offer(stop)
        return offer if offer is not None and not offer.bytes else None

    def stats(self) -> dict[str, Any]:
        stored = stored_of(self._cube, self._results) if self._cube else []
        return {
            **self._savings.as_dict(),
            "fragments": sum("view" in each.recipe.terms for each in stored),
            "used_bytes": sum(each.size for each in stored),
            "capacity_bytes": self._capacity,
            "policy": self.settings.policy,
        }

    def save(self) -> None:
        if self._unsaved:
            self._unsaved = False
            state = {
                "version": STATE_VERSION,
                "savings": astuple(self._savings),
                "figures": self.stats(),
                "mark": recipes.mark_json(self._mark),
                "curator": self._manager_state(),
            }
            self._results.cache.store.file.remember(state_name(self.settings.name), state)

    def _bind(self) -> Cube | None:
        """None while its site has never answered."""
        registry, results = self._registry, self._results
        try:
            cube = bind_cube(self.settings, registry.catalogue)
        except QueryError as error:
            if error.code.startswith("unknown") and not all(map(registry.is_known, registry.sites)):
                return None
            raise settings_error(self.settings, error) from None
        own = [(stored, stored.layout.recipe) for stored in stored_of(cube, results)]
        results.cache.drop_results(
            s for s, recipe in own if recipe and not recipes.is_of(cube, recipe)
        )
        return cube

    def _current(self) -> Cube | None:
        if self._catalogue is not self._registry.catalogue:
            with self._lock:
                self._close_store()
                self._catalogue = self._registry.catalogue
                self._cube, self._rests_until, self._next_probe = None, 0, 0
                try:
                    self._cube = self._bind()
                except SettingsError as error:
                    log.error("%s; the cube is not used", error.message)
        return self._cube

    def _watch(self, cube: Cube, io: IOContext) -> None:
        """Notice appended rows, which leave fragments stale, and any other change in the count."""
        site, known = self._registry.sites[cube.fact.table.site], self._mark
        if time.monotonic() < self._next_probe:
            return
        try:
            now, only_appended = probe(cube, site, known, io)
        except (NotServedError, QueryError):
            self._next_probe = time.monotonic() + _REST
            raise
        except SiteError as error:
            self._next_probe = time.monotonic() + _RETRY
            log.warning("%s; cube %s is served as it is", error.message, self.settings.name)
            return
        self._next_probe = time.monotonic() + site.settings.version_interval
        if now != known:
            tables = self._registry.catalogue.tables

            def is_affected(id: ObjectId) -> bool:
                table = tables.get(id.extent.table)
                anchored = id.extent.anchor and id.extent.anchor.table == cube.fact.table.id.name
                own = id.extent.table == cube.fact.table.id or anchored or (table and table.view)
                return id.extent.table.site == cube.fact.table.site and bool(own)

            self._results.cache.drop(is_affected, results=not only_appended)
            self._mark, self._unsaved = now, True

    def _open(self, cube: Cube, io: IOContext) -> FragmentStore:
        """The fragment store for the table as it is now."""
        mark, results, old = self._mark if cube.version else None, self._results, self._store
        old = old if old and old.is_valid and old.rollups.cube is cube else None
        if old and old.mark == mark:
            return old
        self._close_store()
        tables = Tables(self._registry.sites[cube.fact.table.site], self._reader, self._memory)
        epoch, started = results.cache.epoch, time.perf_counter()
        found = recall_dictionary(cube, tables, results)
        if found and old:
            found = old.rollups.dictionary, old.mark, found[2]
        if found and (found[1] == mark or _precedes(found[1], mark)):
            dictionary, since, members = found
            if since != mark:
                earlier = dictionary
                dictionary = read_dictionary(cube, tables, between(cube, since, mark), io, earlier)
                if dictionary.shape != earlier.shape or (mark and mark.rows != dictionary.facts):
                    results.cache.drop_results(stored_of(cube, results))
                    return self._open(cube, io)
                results.cache.drop_results(members)
                members = keep_dictionary(cube, dictionary, mark, results, self._capacity, epoch)
        else:
            results.cache.drop_results(stored_of(cube, results))
            dictionary = read_dictionary(cube, tables, between(cube, None, mark), io)
            members = keep_dictionary(cube, dictionary, mark, results, self._capacity, epoch)
        # Each dimension took the site one scan, which is the first measure of its speed.
        seconds = (time.perf_counter() - started) / len(cube.dimensions)
        store = FragmentStore(
            Rollups(cube, dictionary, tables), results, self._capacity, mark, members, seconds
        )
        store.restore(self._learnt, io.cancellation)
        # Or the first roll-up to name a column would go to the site for its statistics.
        everything = Select(tuple(Item("", ref) for ref in cube.measures), cube.star)
        with suppress(SiteError):
            for table, columns in columns_of(everything).values():
                self._site_stats.learn(table, columns, io)
        self._store, self._rest = store, _REST
        return store

    def _close_store(self) -> None:
        if self._store is not None:
            self._store.close()
        self._learnt, self._store = self._manager_state(), None

    def _manager_state(self) -> dict[str, Any] | None:
        if (store := self._store) is None:
            return self._learnt
        with store.lock:
            return store.manager.state()

    def _witness(self, outcome: Outcome, uncached_seconds: float) -> None:
        per_byte = self._registry.sites[outcome.site].settings.cost_per_byte
        cost = self._cost(outcome.seconds, per_byte * outcome.cost.total_bytes)
        uncached = self._cost(uncached_seconds, per_byte * outcome.cost.sequence_bytes)
        self._savings.add(outcome.decision, cost, uncached)
        self._unsaved = True

    def _cost(self, seconds: float, bytes: float) -> float:
        return seconds * self.settings.bytes_per_second + bytes


def state_name(cube: str) -> str:
    return f"cube {cube}"


def _precedes(old: Mark | None, new: Mark | None) -> bool:
    return old is not None and new is not None and old.rows < new.rows
