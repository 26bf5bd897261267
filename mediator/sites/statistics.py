"""What the sites have told of their data: statistics, and the values of constant calls."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Iterable, Sequence
from contextlib import nullcontext
from dataclasses import replace

from cachetools import FIFOCache

from federation.catalogue import Column, Table, TableId
from federation.errors import QueryError
from federation.io_context import IOContext
from federation.sql import tree
from federation.sql.tree import Expr, Query, Ref, Select, SiteCall
from federation.sql.walk import wants_no_rows
from federation.statistics import ColumnStatistics, TableStatistics
from federation.types import Kind, type_of_field
from mediator.housekeeping import StalledError, holding
from mediator.objects import Extent
from mediator.sites.registry import SiteRegistry
from mediator.sites.snapshots import statistics_from, statistics_json
from mediator.store.file import CacheFile, unless_damaged
from mediator.yields.shares import Scanned, columns_of

StatisticsProvider = Callable[[Table, Sequence[Column], IOContext], TableStatistics | None]

_NOTHING = TableStatistics(None)
_KEPT_CONSTANTS = 10_000
#: Up to this many plain outputs get statistics too, since other sites' rows may be joined to them.
_FEW_OUTPUTS = 6
_OFFSET_BYTES = 4
_CASTS = {
    (Kind.INTEGER, 16): "smallint",
    (Kind.INTEGER, 32): "integer",
    (Kind.INTEGER, 64): "bigint",
    (Kind.FLOAT, 32): "real",
    (Kind.FLOAT, 64): "double",
}


class StatisticsCache:
    """Remembers statistics, so that each is asked for once. `learn` and `constant` go to a site."""

    def __init__(self, registry: SiteRegistry, file: CacheFile) -> None:
        self._registry = registry
        self._file = file
        self._statistics: dict[TableId, TableStatistics] = {}
        #: By site and statement: the value, with its type's kind and bits.
        self._constants = FIFOCache[tuple[str, str], tuple[object, Kind, int]](_KEPT_CONSTANTS)
        self._lock, self._epoch = threading.Lock(), 0
        self._unsaved = False
        self._asking: dict[TableId, threading.Lock] = {}
        self._neighbour: StatisticsProvider | None = None
        with unless_damaged("statistics"):
            for site, name, release, saved in file.recall("statistics") or ():
                if release == registry.release(Extent(TableId(site, name))):
                    self._statistics[TableId(site, name)] = statistics_from(saved)
        with unless_damaged("constants"):
            for site, sql, release, value, kind, bits in file.recall("constants") or ():
                if site in registry.sites and release == registry.site_release(site):
                    self._constants[site, sql] = value, Kind(kind), bits

    def ask_first(self, neighbour: StatisticsProvider) -> None:
        """From now on, ask a site only for what this does not know."""
        self._neighbour = neighbour

    def statistics(self, table: Table) -> TableStatistics:
        return self._statistics.get(table.id, _NOTHING)

    def width(self, table: Table, column: Column) -> float:
        return self.statistics(table).width(column)

    def stored_bytes(self, table: Table, column: Column, rows: float) -> int:
        return stored_bytes(column, self.width(table, column), rows)

    def load_bytes(self, table: Table, column: Column, rows: float) -> float:
        transfer = self._registry.sites[table.site].transfer
        return transfer.load_bytes(column, self.width(table, column), rows)

    def cost_per_byte(self, site: str) -> float:
        return self._registry.sites[site].settings.cost_per_byte

    def learn_for(self, query: Query, scans: Iterable[Scanned], io: IOContext) -> None:
        """Fetch the statistics that estimating this sub-query needs, once."""
        missing = [(table, columns) for table, columns in scans if self._lacks(table, columns)]
        if not missing or wants_no_rows(query):
            return
        tested = query
        if isinstance(query, Select) and len(query.items) > _FEW_OUTPUTS and not query.distinct:
            tested = replace(query, items=tuple(i for i in query.items if type(i.expr) is not Ref))
        wanted = {(t.id, c.name) for t, columns in columns_of(tested).values() for c in columns}
        for table, columns in missing:
            needed = [c for c in columns if (table.id, c.name) in wanted or not c.type.fixed_width]
            self.learn(table, needed, io)

    def learn(self, table: Table, columns: Sequence[Column], io: IOContext) -> TableStatistics:
        with holding(self._asking.setdefault(table.id, threading.Lock()), io.cancellation):
            known = self._statistics.get(table.id)
            if known is None:
                columns = list(dict.fromkeys([*columns, *map(table.column, table.sky or ())]))
            have = known.columns if known else {}
            missing = [c for c in columns if c.name not in have and c.derived is None]
            if known is not None and not missing:
                return known
            if heard := self._neighbour and self._neighbour(table, missing, io):
                have = {**have, **heard.columns}
                known = replace(known or heard, columns=have)
                self._statistics[table.id], self._unsaved = known, True
                if not (missing := [column for column in missing if column.name not in have]):
                    return known
            # Once the rows are counted, the table may be cached, and must not wait on its site.
            asking = self._registry.briefly(table.site, io) if known else nullcontext(io)
            try:
                with asking as probe:
                    told = self._registry.sites[table.site].statistics(table, missing, probe)
            except (QueryError, StalledError):
                # Such as a view that fails on some rows; the query itself may still run.
                told = _NOTHING
            silent = {column.name: ColumnStatistics() for column in missing}
            known = replace(known or told, columns={**have, **silent, **told.columns})
            self._statistics[table.id], self._unsaved = known, True
            return known

    def constant(self, call: SiteCall, io: IOContext) -> Expr | None:
        """The value of a site function of constants, as a literal of its own type."""
        site, query = self._registry.sites[call.function.site], Select((tree.Item("value", call),))
        with self._lock:
            key, epoch = (call.function.site, site.write(query)), self._epoch
            known = self._constants.get(key)
        if known is None:
            try:
                batches = list(site.run(query, io))
            except QueryError:
                return None
            (value,) = (value for batch in batches for value in batch.column(0).to_pylist())
            type = type_of_field(batches[0].schema.field(0))
            plain = value if isinstance(value, str | int | float) else None
            known = plain, type.kind, type.bits
            with self._lock:
                # A value that was on its way during a `forget` is not kept.
                if epoch == self._epoch:
                    self._constants[key], self._unsaved = known, True
        return _literal(*known)

    def forget(self, affected: Callable[[TableId], bool], site: str) -> None:
        for id in list(filter(affected, self._statistics)):
            self._statistics.pop(id, None)
        with self._lock:
            self._epoch += 1
            for key in [key for key in self._constants if key[0] == site]:
                del self._constants[key]
        self._unsaved = True

    def save(self) -> None:
        if self._unsaved:
            self._unsaved = False
            saved = [
                [*id, self._registry.release(Extent(id)), statistics_json(statistics)]
                for id, statistics in list(self._statistics.items())
            ]
            self._file.remember("statistics", saved)
            lasting = {n for n, s in self._registry.sites.items() if s.settings.ttl is None}
            releases = {name: self._registry.site_release(name) for name in lasting}
            with self._lock:
                known = self._constants.items()
                constants = [[*k, releases[k[0]], *value] for k, value in known if k[0] in lasting]
            self._file.remember("constants", constants)

    def _lacks(self, table: Table, columns: Sequence[Column]) -> bool:
        known = self._statistics.get(table.id)
        return known is None or any(column.name not in known.columns for column in columns)


def stored_bytes(column: Column, width: float, rows: float) -> int:
    """The room that so many values of this mean width take in the store."""
    if column.type.fixed_width is not None:
        return math.ceil(rows * int(column.type.arrow.bit_width) / 8)
    return math.ceil(rows * (width + _OFFSET_BYTES))


def _literal(value: object, kind: Kind, bits: int) -> Expr | None:
    if kind is Kind.TEXT and isinstance(value, str):
        return tree.Literal("text", value)
    if (kind, bits) in _CASTS and isinstance(value, int | float) and math.isfinite(value):
        return tree.Cast(tree.number(value), _CASTS[kind, bits])
    return None
