from contextlib import closing

import numpy as np
import pyarrow as pa
import pytest

from federation.errors import CancelledError
from federation.io_context import Cancellation
from federation.semantics import Translation
from federation.types import ColumnType, Kind
from mediator.engine import zones
from mediator.engine.duck import DuckEngine
from mediator.engine.protocol import EngineError
from mediator.engine.spool import Spool
from tests.federations import ask


@pytest.mark.parametrize(
    "sql", ["SELECT * FROM read_text('{}')", "COPY (SELECT 1) TO '{}'", "ATTACH '{}.db'"]
)
def test_the_engine_touches_no_file(tmp_path, sql):
    (tmp_path / "file").write_text("private")
    translation = Translation(sql.format(tmp_path / "file"), (ColumnType(Kind.TEXT),))
    with (
        closing(DuckEngine(tmp_path / "spill", 10**8)) as engine,
        pytest.raises(EngineError, match="disabled"),
    ):
        list(engine.run(translation, "sqlite", {}, Cancellation()))
    assert [path.read_text() for path in tmp_path.iterdir()] == ["private"]


@pytest.mark.parametrize("mediator", ["bypassing", "caching"])
@pytest.mark.parametrize("last", ["Star", "Spec"])
def test_a_query_stops_at_its_deadline(request, mediator, last):
    endless = (
        f"SELECT sum(a.r * b.r * c.r * d.r * e.objID) FROM Star a, Star b, Star c, Star d, {last} e"
    )
    mediator = request.getfixturevalue(mediator)
    with pytest.raises(CancelledError, match=r"deadline of 0\.3 s"):
        ask(mediator, endless, cancellation=Cancellation(0.3))
    assert ask(mediator, "SELECT count(*) FROM Star")[0] == [(1000,)]


def test_a_large_result_goes_to_disk_and_is_cleared_away(tmp_path):
    batch = pa.record_batch({"x": np.arange(1_000_000)})
    with closing(Spool([batch] * 4, tmp_path)) as spool:
        assert len(list(tmp_path.iterdir())) == 1
        for _ in range(2):
            assert list(spool.batches()) == [batch] * 4
    assert list(tmp_path.iterdir()) == []


def awkward_sky(rng, count):
    """Crowded at the poles and about ra = 0, with some ra negative and some positions missing."""
    ra = np.concatenate([rng.uniform(0, 360, count), rng.normal(0, 1, count), [0, 360, np.nan, 5]])
    polar = rng.choice([-1, 1], count) * (90 - rng.exponential(1, count))
    return ra, np.concatenate([polar, rng.normal(0, 1, count), [0, 0, 0, 90]])


@pytest.mark.parametrize("radius", [0, 0.01, 0.3, 5, 100, 200])
def test_zones_find_the_pairs_that_brute_force_does(radius):
    rng = np.random.default_rng(3)
    first, second = awkward_sky(rng, 300), awkward_sky(rng, 200)

    def vectors(ra, dec):
        ra, dec = np.radians(ra), np.radians(dec)
        return np.stack([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)], axis=1)

    chords = np.linalg.norm(vectors(*first)[:, None] - vectors(*second)[None], axis=2)
    degrees = np.degrees(2 * np.arcsin(np.minimum(chords / 2, 1)))
    expected = sorted(zip(*np.nonzero(degrees <= radius + zones.MARGIN), strict=True))
    found = [pair for i, j in zones.pairs(first, second, radius) for pair in zip(i, j, strict=True)]
    assert expected and sorted(found) == expected
