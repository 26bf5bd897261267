"""What objects take in the cache and cost to fetch: from the facts, corrected by real loads."""

from __future__ import annotations

import json
from collections.abc import Callable, Sequence
from typing import Any

from federation.catalogue import Catalogue, Column, Table, TableId
from federation.statistics import TableStatistics
from mediator.cache.regions.cells import Index
from mediator.cache.regions.density import Density, Prior
from mediator.decisions import Facts
from mediator.objects import ALL_COLUMNS, Anchor, ObjectId

#: Fewer rows than this tell too little about a column's width.
_TELLING_ROWS = 200


class TablePrices:
    def __init__(self, table: Table, facts: Facts) -> None:
        self.table = table
        self._facts = facts
        self.cost_per_byte = facts.cost_per_byte(table.site)
        self.statistics = TableStatistics(None)
        #: The rows that the site reported, and those that a load then found.
        self.counted: tuple[int | None, int] | None = None
        #: Real size over expected size, by column.
        self.scales: dict[str, float] = {}
        self.densities: dict[Anchor | None, Density] = {}
        self.columns = {column.name: column for column in table.columns}
        self._prior: Prior | None = None

    @property
    def rows(self) -> int | None:
        reported = self.statistics.rows
        return self.counted[1] if self.counted and self.counted[0] == reported else reported

    @property
    def prior(self) -> Prior:
        if self._prior is None:
            self._prior = Prior(self.table, self.statistics, self.rows or 0)
        return self._prior

    def density(self, anchor: Anchor | None) -> Density:
        if anchor not in self.densities:
            self.densities[anchor] = Density()
        return self.densities[anchor]

    def refresh(self) -> bool:
        """Whether the statistics have changed."""
        statistics = self._facts.statistics(self.table)
        if statistics is self.statistics:
            return False
        changed, self.statistics = statistics != self.statistics, statistics
        if changed:
            self._prior = None
        return changed

    def count(self, rows: int) -> None:
        self.counted, self._prior = (self.statistics.rows, rows), None

    def meet(self, columns: Sequence[Column]) -> None:
        """Derived columns are not in the catalogue, so they are noted as queries bring them."""
        self.columns.update((column.name, column) for column in columns if column.derived)

    def derives(self, name: str) -> bool:
        return name in self.columns and self.columns[name].derived is not None

    def width(self, name: str) -> float:
        return max(1.0, sum(map(self.statistics.width, self._columns(name))))

    def expected_size(self, name: str, rows: float) -> int:
        return sum([self._facts.stored_bytes(self.table, c, rows) for c in self._columns(name)])

    def price(self, name: str, rows: float) -> tuple[int, float]:
        """Size and fetch cost."""
        facts, scale = self._facts, self.scales.get(name, 1.0)
        transfer = sum([facts.load_bytes(self.table, c, rows) for c in self._columns(name)])
        cost = max(1.0, transfer * scale) * self.cost_per_byte
        return max(1, round(self.expected_size(name, rows) * scale)), max(cost, 1e-9)

    def _columns(self, name: str) -> Sequence[Column]:
        if name == ALL_COLUMNS:
            return self.table.columns
        return (self.columns[name],) if name in self.columns else ()


class Prices:
    def __init__(self, catalogue: Catalogue, facts: Facts) -> None:
        self._catalogue = catalogue
        self._facts = facts
        self._tables: dict[TableId, TablePrices] = {}

    def of(self, table: TableId) -> TablePrices:
        if (prices := self._tables.get(table)) is None:
            prices = self._tables[table] = TablePrices(self._catalogue.tables[table], self._facts)
        return prices

    def prior_rows(self, table: TableId, anchor: Anchor | None, cell: Index) -> float:
        """A cell's rows, going by the statistics alone."""
        if anchor is None:
            return self.of(table).prior.rows(cell)
        sky = self.of(TableId(table.site, anchor.table))
        return sky.prior.rows(cell) * self.fanout(table, anchor)

    def fanout(self, table: TableId, anchor: Anchor | None) -> float:
        """The rows of a table for each row of its anchor."""
        if anchor is None:
            return 1.0
        own, sky = self.of(table), self.of(TableId(table.site, anchor.table))
        ratio = (own.rows or 0) / max(1, sky.rows or 0)
        return min(1.0, ratio) if own.table.key == (anchor.column,) else ratio

    def loaded(self, id: ObjectId, size: int, rows: int) -> bool:
        """Learn from a load. True if prices that were worked out earlier no longer hold."""
        table, cell, anchor = id.extent
        prices = self.of(table)
        changed = prices.refresh()
        if cell is not None:
            prices.density(anchor).counted(cell, rows, self.prior_rows(table, anchor, cell))
        elif prices.rows not in (rows, None):
            prices.count(rows)
            changed = True
        if cell is None or rows >= _TELLING_ROWS:
            expected = prices.expected_size(id.column, rows)
            scale = size / expected if expected and size else 1.0
            tolerance = 0 if cell is None else 0.25
            if abs(scale / prices.scales.get(id.column, 1.0) - 1) > tolerance:
                prices.scales[id.column] = scale
                changed = True
        return changed

    def abandoned(self, id: ObjectId, rows: int) -> None:
        """Having passed `rows`, it is taken to have twice as many."""
        table, cell, anchor = id.extent
        prices = self.of(table)
        prices.refresh()
        if cell is None:
            prices.count(max(2 * rows, prices.rows or 0))
        else:
            prices.density(anchor).counted(cell, 2 * rows, self.prior_rows(table, anchor, cell))

    def state(self) -> dict[str, Any]:
        return self._saved(Density.state)

    def changes(self) -> dict[str, Any] | None:
        """How `state` has changed since the last call, as a JSON merge patch; None if unknown."""
        changes = self._saved(Density.changes)
        known = (each for table in changes.values() for each in table["densities"].values())
        return None if None in known else changes

    def _saved(self, of: Callable[[Density], object]) -> dict[str, Any]:
        return {
            json.dumps(table): {
                "counted": prices.counted and list(prices.counted),
                "scales": dict(prices.scales),
                "densities": {json.dumps(a): of(d) for a, d in prices.densities.items()},
            }
            for table, prices in self._tables.items()
        }

    def restore(self, state: dict[str, Any] | list[Any]) -> None:
        """The first release wrote lists where there are now keys."""
        if isinstance(state, dict):
            state = [
                saved
                | {"table": json.loads(table)}
                | {"densities": [(json.loads(a), d) for a, d in saved["densities"].items()]}
                for table, saved in state.items()
            ]
        for saved in state:
            if (table := TableId(*saved["table"])) in self._catalogue.tables:
                prices = self.of(table)
                prices.counted = tuple(saved["counted"]) if saved.get("counted") else None
                prices.scales = dict(saved["scales"])
                for anchor, density in saved["densities"]:
                    prices.density(anchor and Anchor(*anchor)).restore(density)
