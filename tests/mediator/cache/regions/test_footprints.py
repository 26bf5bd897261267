import math

import numpy as np
import pytest

from federation.catalogue import Catalogue
from federation.statistics import ColumnStatistics, TableStatistics
from federation.types import ColumnType, Kind
from mediator.cache.regions import OUTSIDE, bounds
from mediator.cache.regions.cells import FINEST, Box, on_sky, overlaps
from mediator.cache.regions.density import Density, Prior
from mediator.cache.regions.footprints import as_written
from mediator.cache.regions.placements import placements
from mediator.objects import Anchor, Cell
from mediator.planner import bind_sql
from tests.mediator.cache.advice.bench import BIGINT, REAL, table

TEXT = ColumnType(Kind.TEXT)
SKY = table("sky", {"id": BIGINT, "ra": REAL, "dec": REAL}, key=("id",), sky=("ra", "dec"))
WORDS = table("words", {"ra": TEXT, "dec": TEXT, "id": TEXT}, sky=("ra", "dec"))
SIDE = table("side", {"id": BIGINT})
CATALOGUE = Catalogue([SKY, WORDS, SIDE], {"s": "postgresql"})


def placed(sql):
    return placements(bind_sql(sql, CATALOGUE).query)


def cells(where):
    """Of 1° a side."""
    (placement,) = placed(f"SELECT id FROM sky WHERE {where}")
    boxes, outside = on_sky(placement.footprint(as_written))
    return {cell[1:] for cell in overlaps(boxes, 6)} | ({"outside"} if outside else set())


@pytest.mark.parametrize(
    ("where", "expected"),
    [
        ("ra >= 194 AND ra < 195 AND dec >= -1 AND dec < 0", {(194, -1)}),
        ("ra BETWEEN 194 AND 195 AND dec = 2.5", {(194, 2), (195, 2)}),
        # In single precision, this constant is 195.
        ("ra BETWEEN 194.5 AND 194.999999 AND dec = 2.5", {(194, 2), (195, 2)}),
        ("ra > 194.5 AND ra < 195.00000000000000001 AND dec = 2.5", {(194, 2), (195, 2)}),
        ("ra BETWEEN 10.5 - 0.1 AND 10.5 + 0.1 AND 0.5 = dec", {(10, 0)}),
        ("(ra > 359.5 OR ra < 0.5) AND dec = 0.5", {(359, 0), (0, 0), "outside"}),
        ("ra = 0.5 AND dec BETWEEN 89.5 AND 90", {(0, 89), "outside"}),
        ("ra BETWEEN -20 AND -10 AND dec = 0.5", {"outside"}),
        ("ra > 5 AND ra < 3", set()),
    ],
)
def test_the_cells_of_a_footprint(where, expected):
    assert cells(where) == expected


@pytest.mark.parametrize(
    "sql",
    [
        "SELECT id FROM sky WHERE ra < 1 OR id = 1",
        "SELECT id FROM sky WHERE ra < 1 OR ra IS NULL",
        "SELECT id FROM sky WHERE ra NOT BETWEEN 1 AND 2",
        "SELECT id FROM sky WHERE ra < 7 / 2 AND dec < ra",
        "SELECT id FROM words WHERE ra < 1",
        "SELECT max(id) FROM sky GROUP BY ra HAVING ra < 1",
    ],
)
def test_no_footprint(sql):
    assert not placed(sql)


def test_only_an_integer_equal_to_the_key_follows():
    (placement,) = placed(
        "SELECT 1 FROM sky p, side a, side b, side c, words w"
        " WHERE p.ra < 1 AND b.id = a.id AND a.id = p.id AND c.id > p.id AND w.id = p.id"
    )
    anchor = Anchor("sky", "id", "id")
    assert placement.members == [("t1", None), ("t2", anchor), ("t3", anchor)]


def test_edges_are_exact_in_single_precision_and_stop_at_the_skys():
    assert bounds(Cell(0, 5, -2)) == (320, 360, -90, -64)
    for cell in overlaps([Box(359.99, 359.999, -89.999, -89.99)], FINEST):
        assert all(float(np.float32(edge)) == edge for edge in bounds(cell))


def test_density_from_the_area_or_else_from_quantiles():
    uniform = Prior(SKY, TableStatistics(10**6, sky_area_deg2=100), 10**6)
    assert uniform.rows((6, 9, 60)) == pytest.approx(10**4 * math.cos(math.radians(60.5)), 1e-3)
    quantiles = {"ra": ColumnStatistics((-10, 0, 10)), "dec": ColumnStatistics((0, 1, 5))}
    ranked = Prior(SKY, TableStatistics(1000, quantiles), 1000)
    assert [ranked.rows(cell) for cell in [(6, 3, 0), (6, 30, 0), OUTSIDE]] == pytest.approx(
        [25, 0, 500]
    )


def test_a_counted_cell_speaks_for_its_neighbours_before_distant_ones():
    density = Density()
    density.counted((9, 0, 0), 8000, 1000)
    density.counted((9, 500, 0), 1000, 1000)
    assert density.rows((9, 0, 0), 1000) == 8000
    assert density.rows((9, 1, 0), 1000) == pytest.approx(8000, 0.1)
    assert density.rows((9, 501, 0), 1000) == 1000
