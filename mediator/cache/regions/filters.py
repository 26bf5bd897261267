"""Cells as plain range predicates, which any site can run."""

from __future__ import annotations

from collections.abc import Iterable

from federation.catalogue import Catalogue, Table, TableId
from federation.sql.tree import LOADED, Expr, Item, Nested, Op, Ref, Scan, Select, number
from mediator.cache.regions.cells import OUTSIDE, Index, bounds
from mediator.objects import Extent

_ANCHOR = "anchor"

_Patch = tuple[float, float, float, float]


def rows_of(extent: Extent, catalogue: Catalogue) -> Expr | None:
    """The filter, over `tree.LOADED`, that loads an extent; None for a whole table."""
    if extent.cell is None:
        return None
    if extent.anchor is None:
        return in_cells(catalogue.tables[extent.table], LOADED, [extent.cell])
    name, key, column = extent.anchor
    anchor = catalogue.tables[TableId(extent.table.site, name)]
    where = in_cells(anchor, _ANCHOR, [extent.cell])
    keys = Select((Item(key, Ref(_ANCHOR, key)),), Scan(anchor, _ANCHOR), where)
    return Nested("in", keys, Ref(LOADED, column))


def in_cells(table: Table, alias: str, cells: Iterable[Index]) -> Expr:
    """True for just the rows of these cells, with neighbours joined into one range."""
    assert table.sky is not None
    ra, dec = (Ref(alias, name) for name in table.sky)
    cells = list(cells)
    tests = [_in_patch(ra, dec, p) for p in _joined(bounds(c) for c in cells if c != OUTSIDE)]
    if OUTSIDE in cells:
        # NOT (in range) holds for NaN whether the site sorts it last or leaves it unordered.
        elsewhere = Op("not", (_in_patch(ra, dec, (0.0, 360.0, -90.0, 90.0)),))
        tests += Op("is null", (ra,)), Op("is null", (dec,)), elsewhere
    return tests[0] if len(tests) == 1 else Op("or", tuple(tests))


def _in_patch(ra: Ref, dec: Ref, patch: _Patch) -> Expr:
    sides = zip((">=", "<", ">=", "<"), (ra, ra, dec, dec), patch, strict=True)
    return Op("and", tuple(Op(op, (column, number(edge))) for op, column, edge in sides))


def _joined(patches: Iterable[_Patch]) -> list[_Patch]:
    """Join neighbours along declination, then along right ascension."""
    for _ in range(2):
        runs: list[_Patch] = []
        for a0, a1, b0, b1 in sorted(patches):
            if runs and runs[-1][1:] == (b0, a0, a1):
                b0 = runs.pop()[0]
            runs.append((b0, b1, a0, a1))
        patches = runs
    return runs
