"""How many rows a cell holds: first as the site's statistics suggest, then as the rows showed."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence, Set
from typing import Any

from federation.catalogue import Table
from federation.statistics import ColumnStatistics, TableStatistics
from mediator.cache.regions.cells import OUTSIDE, Index, ancestor, area, bounds
from mediator.yields.quantiles import share_between

_WHOLE_SKY = area(0, 360, -90, 90)
_ROOT: Index = (-2, 0, 0)
#: A cell's count corrects the estimates of the cells that share its ancestor, so many levels up.
_ANCESTOR_STEPS = (1, 3)
_REMEMBERED = 100_000


class Prior:
    """Uniform over `sky_area_deg2`; else by the quantiles of ra and dec; else over all the sky."""

    def __init__(self, table: Table, statistics: TableStatistics, rows: float) -> None:
        assert table.sky is not None
        ra, dec = (statistics.columns.get(name, ColumnStatistics()) for name in table.sky)
        self._ra, self._dec = ra.quantiles, dec.quantiles
        self._rows = rows
        ranked = len(self._ra) > 1 and len(self._dec) > 1
        self._ranked = ranked and not statistics.sky_area_deg2
        self._density = rows / (statistics.sky_area_deg2 or _WHOLE_SKY)
        inside = _mass(self._ra, 0, 360) * _mass(self._dec, -90, 90) if ranked else 1
        self._outside = rows * min(1, 1 - inside + max(ra.null_fraction, dec.null_fraction))
        self._by_band: dict[tuple[int, int], float] = {}

    def rows(self, cell: Index) -> float:
        if cell == OUTSIDE:
            return self._outside
        if self._ranked:
            ra0, ra1, dec0, dec1 = bounds(cell)
            return self._rows * _mass(self._ra, ra0, ra1) * _mass(self._dec, dec0, dec1)
        level, _, y = cell
        # From level 3 on, no cell is cut short at 360°.
        if level < 3 or (rows := self._by_band.get((level, y))) is None:
            rows = self._by_band[level, y] = min(self._rows, self._density * area(*bounds(cell)))
        return rows


class Density:
    """What loads and answers have shown of one table's cells."""

    def __init__(self) -> None:
        #: Goes up whenever `rows` may answer differently.
        self.epoch = 0
        self._counted: dict[Index, float] = {}
        self._at_least: dict[Index, float] = {}
        #: Under an ancestor: the rows that counted cells had, and the rows that were expected.
        self._sums: dict[Index, tuple[float, float]] = {}
        #: The cells whose records have changed since `changes` was called; None if any may have.
        self._changed: set[Index] | None = set()

    def rows(self, cell: Index, prior: float) -> float:
        if (counted := self._counted.get(cell)) is not None:
            return counted
        if self._sums and cell != OUTSIDE:
            prior *= self._ratio(_ancestors(cell))
        return max(round(prior), self._at_least.get(cell, 0))

    def counted(self, cell: Index, rows: float, prior: float) -> None:
        before = self._counted.get(cell)
        if before == rows:
            return
        chain = [] if cell == OUTSIDE else _ancestors(cell)
        expected = (
            self.rows(cell, prior),
            [self._ratio(chain[at:]) for at in range(len(chain))],
        )
        self._counted[cell] = rows
        for above in dict.fromkeys(chain):
            had, predicted = self._sums.get(above, (0.0, 0.0))
            self._sums[above] = (
                had + rows - (before or 0),
                predicted + prior * (before is None),
            )
        self.epoch += expected != (
            rows,
            [self._ratio(chain[at:]) for at in range(len(chain))],
        )
        self._note(cell, *chain)
        self._trim(self._counted)
        self._trim(self._sums)

    def at_least(self, cell: Index, rows: float) -> None:
        if cell not in self._counted and rows > self._at_least.get(cell, 0):
            self._at_least[cell] = rows
            self.epoch += 1
            self._note(cell)
            self._trim(self._at_least)

    def state(self) -> dict[str, Any]:
        return self._saved(None)

    def changes(self) -> dict[str, Any] | None:
        changed, self._changed = self._changed, set()
        return None if changed is None else self._saved(changed)

    def restore(self, state: dict[str, Any]) -> None:
        """Each record is a cell and its values. The first release had them in lists."""
        state = {
            name: own.values() if isinstance(own, dict) else own for name, own in state.items()
        }
        self._counted = {(level, x, y): rows for level, x, y, rows in state["counted"]}
        self._at_least = {(level, x, y): rows for level, x, y, rows in state["at_least"]}
        self._sums = {(level, x, y): (a, b) for level, x, y, a, b in state["kin"]}
        self.epoch += 1

    def _saved(self, cells: Set[Index] | None) -> dict[str, Any]:
        def keyed(records: Mapping[Index, Any]) -> dict[str, list[float]]:
            chosen = records if cells is None else [cell for cell in cells if cell in records]
            values = (v if isinstance(v := records[cell], tuple) else (v,) for cell in chosen)
            return {str(cell): [*cell, *own] for cell, own in zip(chosen, values, strict=True)}

        return {
            "counted": keyed(self._counted),
            "at_least": keyed(self._at_least),
            "kin": keyed(self._sums),
        }

    def _note(self, *cells: Index) -> None:
        if self._changed is not None:
            self._changed.update(cells)

    def _ratio(self, chain: Sequence[Index]) -> float:
        for above in chain:
            if known := self._sums.get(above):
                # A few rows on each side keep one small count from swaying it.
                steps = round(4 * math.log2((max(0, known[0]) + 20) / (known[1] + 20)))
                return math.exp2(steps / 4)
        return 1.0

    def _trim(self, records: dict[Index, Any]) -> None:
        if len(records) > _REMEMBERED:
            self.epoch, self._changed = self.epoch + 1, None
            for cell in list(records)[: _REMEMBERED // 2]:
                del records[cell]


def _ancestors(cell: Index) -> list[Index]:
    return [ancestor(cell, max(0, cell[0] - steps)) for steps in _ANCESTOR_STEPS] + [_ROOT]


def _mass(quantiles: Sequence[float], low: float, high: float) -> float:
    return share_between(quantiles, low, high, inclusive=False)
