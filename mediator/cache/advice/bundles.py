"""The sets of objects that could serve a sub-query: whole columns or tables, or cells."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property

from federation.catalogue import Table, TableId
from mediator.cache.advice.covers import Cover, Coverer, Pieces
from mediator.cache.advice.demands import Demand, QueryShape
from mediator.cache.advice.inventory import Inventory
from mediator.cache.advice.pieces import Piece, Reading
from mediator.cache.advice.prices import Prices
from mediator.cache.regions.placements import PlacedScan
from mediator.objects import ALL_COLUMNS, Anchor, Extent, ObjectId
from mediator.policies.protocol import Request
from mediator.yields.shares import narrowest

#: A result this near its LIMIT is taken to have been cut short by it.
_NEAR_LIMIT = 0.9
#: A load is given up at this many times its expected size. A cell's size is only a guess.
OVERRUN = 4


class Bundle:
    """Pieces that together serve a sub-query, and the request that a policy sees for them."""

    def __init__(self, pieces: Sequence[Piece], request: Request) -> None:
        self.pieces = pieces
        self.request = request
        self.fetch = sum([piece.part.fetch for piece in pieces])
        #: Of an offer whose cells can serve apart: the cover, and the result's expected rows.
        self.cover: Cover = []
        self.rows = 0.0

    @cached_property
    def ids(self) -> dict[str, ObjectId]:
        ids: dict[str, ObjectId] = {}
        for piece in self.pieces:
            ids.update(piece.ids)
        return ids

    @cached_property
    def objects(self) -> tuple[ObjectId, ...]:
        return tuple(self.ids.values())

    @cached_property
    def reads(self) -> Mapping[str, tuple[Extent, ...]]:
        reads: dict[str, tuple[Extent, ...]] = {}
        for piece in self.pieces:
            for reading, extent in zip(piece.readings, piece.extents, strict=True):
                for alias in reading.aliases:
                    reads[alias] = (*reads.get(alias, ()), extent)
        return reads

    def shipped(self, left: Iterable[float]) -> float:
        """The share of the yield that the site still sends for cells of so many rows."""
        rows = sum(left)
        share = rows / sum([each for _, each in self.cover])
        # Past a LIMIT, or into groups, any row of the remainder may have to be sent.
        return share if self.request.divisible else min(1.0, max(share, rows / max(self.rows, 1)))


class Bundles:
    """Makes the offers for sub-queries of one shape. Good until prices or whole columns change."""

    def __init__(
        self,
        shape: QueryShape,
        by_table: bool,
        inventory: Inventory,
        prices: Prices,
        pieces: Pieces,
    ) -> None:
        self._pieces = pieces
        self._shape = shape
        self._by_table = by_table
        self._inventory = inventory
        self._prices = prices
        tables = {table.id: prices.of(table.id) for table, _ in shape.scans.values()}
        for table, columns in shape.scans.values():
            tables[table.id].meet(columns)
        self.tables = list(tables.values())
        self.cost_per_byte = self.tables[0].cost_per_byte if tables else 1.0
        self._whole_layers = [inventory.layer(table) for table in tables]
        self._changes = sum(layer.changes for layer in self._whole_layers)
        self._relied_on = self._cached()
        self.unknown = next((each.table for each in self.tables if each.rows is None), None)
        self.whole = self._whole(list(shape.scans))
        self._coverers: list[Coverer | None] = []
        self._rest = self.whole
        self._splittable = False
        if shape.placed and self.unknown is None:
            self._place()
        self._rest_width = sum(piece.readings[0].width for piece in self._rest.pieces)

    def current(self) -> bool:
        changes = sum([layer.changes for layer in self._whole_layers])
        if changes != self._changes and self._cached() == self._relied_on:
            self._changes = changes
        return changes == self._changes

    def regional(self, demand: Demand, rows: float) -> Bundle | None:
        """Cells for the scans that can read them; `rows` are expected in the result."""
        covers = []
        for coverer, boxes in zip(self._coverers, demand.boxes, strict=False):
            if coverer is not None:
                if not boxes:
                    return None
                covers.append((coverer, coverer.cover(boxes)))
        if not covers:
            return None
        cut_short = demand.limit is not None and rows >= _NEAR_LIMIT * demand.limit
        apart = self._splittable and not self._rest.pieces
        divisible = apart and not cut_short and not self._shape.merges
        pieces = list(self._rest.pieces)
        width = sum([coverer.width for coverer, _ in covers]) + self._rest_width
        parts = [(piece.part, piece.readings[0].width / width) for piece in pieces]
        for coverer, cover in covers:
            pieces += [piece for piece, _ in cover]
            if divisible:
                scale = 1 / sum([taken for _, taken in cover])
                parts += [(piece.part, taken * scale) for piece, taken in cover]
            else:
                # Only all the cells together save anything, so they share as columns do: by size.
                scale = coverer.width / width / sum([piece.part.fetch for piece, _ in cover])
                parts += [(piece.part, piece.part.fetch * scale) for piece, _ in cover]
        bundle = Bundle(pieces, Request(parts, covers[0][0].object_class, divisible, OVERRUN))
        if self._splittable:
            bundle.cover, bundle.rows = covers[0][1], rows
        return bundle

    def _cached(self) -> list[object]:
        """As much of the whole columns in the cache as the offers depend on."""
        matters = self._by_table or bool(self._shape.placed)
        return [
            matters and self._wholly_cached(alias)
            if columns and self._prices.of(table.id).table.ordered
            else set(self._inventory.layer(table.id).cached(None))
            for alias, (table, columns) in self._shape.scans.items()
        ]

    def _place(self) -> None:
        placed: set[str] = set()
        for sky, members in self._shape.placed:
            lacking = [member for member in members if not self._wholly_cached(member.alias)]
            placed.update(member.alias for member in lacking)
            self._coverers.append(self._coverer(sky, lacking) if lacking else None)
            self._splittable = self._shape.splittable and members[0] in lacking
        self._rest = self._whole([alias for alias in self._shape.scans if alias not in placed])

    def _coverer(self, sky: Table, members: Sequence[PlacedScan]) -> Coverer:
        groups: dict[tuple[TableId, Anchor | None], list[str]] = {}
        for alias, anchor in members:
            groups.setdefault((self._shape.scans[alias][0].id, anchor), []).append(alias)
        readings = [self._reading(*layer, aliases) for layer, aliases in groups.items()]
        return Coverer(self._prices.of(sky.id), readings, self._prices, self._pieces)

    def _wholly_cached(self, alias: str) -> bool:
        table, columns = self._shape.scans[alias]
        cached = self._inventory.layer(table.id).cached(None)
        return bool(cached) and all(column.name in cached for column in columns)

    def _whole(self, aliases: Sequence[str]) -> Bundle:
        groups: dict[TableId, list[str]] = {}
        for alias in aliases:
            groups.setdefault(self._shape.scans[alias][0].id, []).append(alias)
        pieces, weights = [], []
        for table, group in groups.items():
            reading = self._reading(table, None, group)
            weights.append(len(reading.names) if self._by_table else reading.width)
            if self._by_table and not reading.name_set <= reading.layer.cached(None):
                derived = [n for n in reading.names if reading.prices.derives(n)]
                reading = Reading(reading.layer, reading.prices, [ALL_COLUMNS, *derived], group)
            rows = reading.prices.rows or 0
            pieces.append(Piece([reading], None, [rows], [reading.refetch(None, rows)]))
        parts = [(p.part, w / sum(weights)) for p, w in zip(pieces, weights, strict=True)]
        return Bundle(pieces, Request(parts))

    def _reading(self, table: TableId, anchor: Anchor | None, aliases: Sequence[str]) -> Reading:
        layer, prices = self._inventory.layer(table, anchor), self._prices.of(table)
        names = {column.name for alias in aliases for column in self._shape.scans[alias][1]}
        if not names:
            cached = layer.cached(None) & {ALL_COLUMNS, *(c.name for c in prices.table.columns)}
            names = {min(cached) if cached else narrowest(prices.table).name}
        return Reading(layer, prices, sorted(names), aliases)
