"""The objects that some scans read from one cell, or from a whole table, with their prices."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property, lru_cache

from mediator.cache.advice.inventory import Layer
from mediator.cache.advice.prices import TablePrices
from mediator.cache.regions.cells import Index
from mediator.objects import Extent, ObjectId
from mediator.policies.protocol import Need, Part

_KEPT_TARIFFS = 2_000


class Reading:
    """Some columns of one layer, and the scans that read them."""

    def __init__(
        self, layer: Layer, prices: TablePrices, names: Sequence[str], aliases: Sequence[str]
    ) -> None:
        self.layer = layer
        self.prices = prices
        self.names = tuple(names)
        self.name_set = frozenset(names)
        self.aliases = tuple(aliases)
        self.widths = [prices.width(name) for name in names]
        self.width = sum(self.widths)
        #: Each column's size and fetch cost, for so many rows.
        self.tariff = lru_cache(_KEPT_TARIFFS)(lambda rows: [prices.price(n, rows) for n in names])

    def refetch(self, cell: Index | None, rows: float) -> float:
        """The cost, for each missing column, of the cached ones that must be loaded with them."""
        cached = self.layer.cached(cell)
        if self.prices.table.ordered or not cached or self.name_set <= cached:
            return 0.0
        again = sum(self.prices.price(name, rows)[1] for name in sorted(cached))
        return again / len(self.name_set - cached)


class Piece:
    def __init__(
        self,
        readings: Sequence[Reading],
        cell: Index | None,
        rows: Sequence[float],
        refetch: Sequence[float],
    ) -> None:
        self.readings = readings
        self.cell = cell
        self.rows = rows
        self.refetch = refetch
        width = sum([reading.width for reading in readings])
        needs = []
        for reading, count, extra in zip(readings, rows, refetch, strict=True):
            prefix = reading.layer.prefix(cell)
            columns = zip(reading.names, reading.tariff(count), reading.widths, strict=True)
            needs += [
                _need(Need, (prefix + name, size, fetch + extra, own / width))
                for name, (size, fetch), own in columns
            ]
        self.part = Part(needs)

    @cached_property
    def extents(self) -> list[Extent]:
        return [reading.layer.extent(self.cell) for reading in self.readings]

    @cached_property
    def ids(self) -> dict[str, ObjectId]:
        """By key."""
        ids = (
            ObjectId(extent, name)
            for extent, reading in zip(self.extents, self.readings, strict=True)
            for name in reading.names
        )
        return {need.key: id for need, id in zip(self.part.needs, ids, strict=True)}


# A named tuple's own constructor takes twice as long, and this is the adviser's inner loop.
_need = tuple.__new__
