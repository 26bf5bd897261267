"""Cross-matches with uploads, at a mock archive that takes none."""

import math

import numpy as np
import pyarrow as pa
import pytest

from federation.errors import QueryError
from tests.federation.sites.archives.test_quirks import CONE, mediator_at
from tests.federations import ask, same_rows
from tests.tap_archive import mock_archive

DISTANCE = "DISTANCE(POINT('ICRS', m.ra, m.dec), POINT('ICRS', s.ra, s.dec))"
MATCH = "SELECT m.n, s.source_id FROM TAP_UPLOAD.m AS m JOIN sky.stars AS s ON "


@pytest.fixture
def archive():
    """It says that its table is too large to be fetched, so an answer is a narrowed one."""
    with mock_archive(uploads=False) as archive:
        archive.db.execute("UPDATE tap_schema.tables SET irsa_nrows = 1.8e9")
        yield archive


def three(radii):
    return pa.table({"n": [1, 2, 3], "ra": [185.0, 182, 188], "dec": [0.0, 1, -3], "r": radii})


def assert_same(archive, folder, sql, upload):
    with mediator_at(archive, folder) as mediator:
        rows, _ = ask(mediator, sql, uploads={"m": upload})
    archive.db.register("sent", upload)
    archive.db.execute("CREATE TABLE tap_upload.m AS FROM sent")
    assert rows and same_rows(rows, archive.rows(sql))


@pytest.mark.parametrize(
    ("sql", "radii"),
    [
        (f"{MATCH}{DISTANCE} < m.r", [0.1, 0.5, None]),
        (f"{MATCH}0.1 - 2 * m.r / 3600.0 >= {DISTANCE} WHERE s.mag < 22", [-700, 0, 900]),
        (f"{MATCH}{DISTANCE} * 60 < COALESCE(m.r, 30)".replace("JOIN", "LEFT JOIN"), [0, 5, None]),
        (f"{MATCH}1 = CONTAINS(POINT('', s.ra, s.dec), CIRCLE('', m.ra, m.dec, m.r))", [0.3] * 3),
        (f"{MATCH}{DISTANCE} < m.r WHERE {CONE.replace('ra, dec', 's.ra, s.dec')}", [11.0] * 3),
    ],
)
def test_a_radius_for_each_row(archive, tmp_path, sql, radii):
    assert_same(archive, tmp_path, sql, three(radii))


def test_very_many_positions_share_larger_boxes(archive, tmp_path, monkeypatch):
    monkeypatch.setattr("mediator.execution.semi_joins.MOST_POSITIONS", 100)
    ra, dec = np.random.default_rng(1).uniform(-0.5, 0.5, (2, 500))
    upload = pa.table({"n": range(500), "ra": 185 + ra, "dec": dec})
    assert_same(archive, tmp_path, f"{MATCH}{DISTANCE} < 0.05", upload)


@pytest.mark.parametrize("where", ["", " WHERE s.mag < 22"])
@pytest.mark.parametrize(
    ("radius", "cause"), [(11.0, "over 10 degrees"), (math.nan, "no greatest radius")]
)
def test_what_cannot_be_narrowed_is_refused(archive, tmp_path, where, radius, cause):
    uploads = {"m": three([0.1, radius, 0.1])}
    with mediator_at(archive, tmp_path) as mediator, pytest.raises(QueryError, match=cause):
        ask(mediator, f"{MATCH}{DISTANCE} < m.r{where}", uploads=uploads)
    assert all(
        "TOP " in each or "CONTAINS" in each for each in archive.queries if "sky.stars " in each
    )


def test_very_many_positions_all_over_the_sky_are_refused(archive, tmp_path):
    ra, dec = np.random.default_rng(1).uniform(-80, 80, (2, 10_500))
    uploads = {"m": pa.table({"n": range(10_500), "ra": 180 + 2 * ra, "dec": dec})}
    with mediator_at(archive, tmp_path) as mediator, pytest.raises(QueryError, match="10,500 pos"):
        ask(mediator, f"{MATCH}{DISTANCE} < 0.001 WHERE s.mag < 22", uploads=uploads)
