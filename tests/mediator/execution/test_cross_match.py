import numpy as np
import pyarrow as pa
import pytest
from astropy import units
from astropy.coordinates import SkyCoord, search_around_sky

from federation.files import import_file
from federation.files.writer import write_table
from mediator.core import Mediator
from tests.federations import ask, settings_for
from tests.mediator.engine.test_engine import awkward_sky
from tests.servers import execute
from tests.shared_data import SDSS, needs_sdss


def astropy_pairs(first, second, degrees):
    """Of two lists of (id, ra, dec)."""
    first, second = ([row for row in rows if None not in row] for rows in (first, second))
    skies = (
        SkyCoord(np.array([row[1:] for row in rows], float), unit="deg") for rows in (first, second)
    )
    i, j, *_ = search_around_sky(*skies, degrees * units.deg)
    return sorted((first[a][0], second[b][0]) for a, b in zip(i, j, strict=True))


def positions(rng, count):
    ra, dec = awkward_sky(rng, count)
    return pa.table({"id": np.arange(len(ra)), "ra": pa.array(ra, from_pandas=True), "dec": dec})


@pytest.fixture(scope="module")
def sky(tmp_path_factory):
    folder, rng, rows = tmp_path_factory.mktemp("sky"), np.random.default_rng(5), {}
    for name, count in (("few", 10), ("many", 20_000), ("some", 500)):
        table = positions(rng, count)
        write_table(folder / f"{name}.db", name, table.schema, table.to_batches())
        rows[name] = [tuple(row.values()) for row in table.to_pylist()]
    urls = {f"at_{name}": f"sqlite:///{folder}/{name}.db" for name in rows}
    with Mediator(settings_for(folder, urls)) as mediator:
        yield mediator, rows


@pytest.mark.parametrize("small", ["few", "some"])
@pytest.mark.parametrize(
    "test",
    [
        "DISTANCE(POINT('ICRS', a.ra, a.dec), POINT('ICRS', b.ra, b.dec)) < 0.05",
        "1 = CONTAINS(POINT(b.ra, b.dec), CIRCLE('ICRS', a.ra, a.dec, 180 / 3600.))",
        "180 > 3600 * DISTANCE(a.ra, a.dec, b.ra, b.dec)",
    ],
)
def test_pairs_at_the_poles_and_across_zero(sky, small, test):
    mediator, rows = sky
    sql = f"SELECT a.id, b.id FROM {small} a JOIN many b ON {test}"
    assert mediator.explain(sql)["cross_matches"] == 1
    found, answer = ask(mediator, sql)
    assert found and sorted(found) == astropy_pairs(rows[small], rows["many"], 0.05)
    if small == "few":
        assert answer.subqueries[1].rows < len(rows["many"]) / 5


def test_outer_and_anti_matches_keep_the_unmatched(sky):
    mediator, rows = sky
    near, pairs = (
        "DISTANCE(a.ra, a.dec, b.ra, b.dec) < 0.01",
        astropy_pairs(rows["some"], rows["many"], 0.01),
    )
    alone = sorted({row[0] for row in rows["some"]} - {a for a, _ in pairs})
    found, _ = ask(mediator, f"SELECT a.id, b.id FROM some a LEFT JOIN many b ON {near}")
    assert sorted(found, key=str) == sorted(pairs + [(a, None) for a in alone], key=str)
    found, _ = ask(
        mediator, f"SELECT id FROM some a WHERE NOT EXISTS (SELECT 1 FROM many b WHERE {near})"
    )
    assert sorted(id for (id,) in found) == alone


def test_an_upload_is_matched_like_a_site(sky):
    mediator, rows = sky
    mine = pa.table(list(zip(*rows["few"], strict=True)), names=["id", "ra", "dec"])
    sql = """SELECT a.id, b.id FROM TAP_UPLOAD.Mine a, many b
        WHERE DISTANCE(a.ra, a.dec, b.ra, b.dec) < 0.05"""
    found, answer = ask(mediator, sql, uploads={"mine": mine})
    assert sorted(found) == astropy_pairs(rows["few"], rows["many"], 0.05)
    assert answer.subqueries[0].rows < len(rows["many"]) / 5


@pytest.mark.parametrize("centre", [(0, 0), (359.9, 0.5), (-0.2, 0), (120, 89.9), (300, -88.7)])
def test_a_cone_reaches_its_site_with_a_box_that_loses_no_row(sky, centre):
    mediator, rows = sky
    cone = "CIRCLE('ICRS', {}, {}, 0.5)".format(*centre)
    found, answer = ask(
        mediator, f"SELECT 0, id FROM many WHERE CONTAINS(POINT(ra, dec), {cone}) = 1"
    )
    assert found and sorted(found) == astropy_pairs([(0, *centre)], rows["many"], 0.5)
    assert '"dec" BETWEEN' in answer.subqueries[0].sql


def test_postgresql_answers_a_cone_from_its_index(tmp_path, postgres_server):
    url = postgres_server.create_database(
        statements=[
            "CREATE TABLE t AS SELECT i % 3600 / 10::float8 AS ra, i / 3600::float8 AS dec"
            " FROM generate_series(1, 100000) i",
            "CREATE INDEX position ON t (dec, ra); ANALYZE",
        ]
    )
    with Mediator(settings_for(tmp_path, {"a": url})) as mediator:
        plan = mediator.explain("SELECT * FROM t WHERE DISTANCE(ra, dec, 200, 10) < 0.1")
    assert "Index" in str(execute(url, "EXPLAIN " + plan["subqueries"][0]["sql"]))


@needs_sdss
def test_real_quasars_match_as_in_astropy(tmp_path):
    urls = {name: f"sqlite:///{tmp_path}/{name}.db" for name in ("dr5_quasars", "photo_spec")}
    for name in urls:
        import_file(tmp_path / f"{name}.db", name, SDSS / "catalogs" / f"{name}.csv")
    expected = astropy_pairs(
        execute(urls["dr5_quasars"], "SELECT SDSS, ra, dec FROM dr5_quasars"),
        execute(urls["photo_spec"], "SELECT objid, ra, dec FROM photo_spec"),
        3 / 3600,
    )
    sql = """SELECT q.SDSS, p.objid FROM dr5_quasars q JOIN photo_spec p
        ON 1 = CONTAINS(POINT('ICRS', p.ra, p.dec), CIRCLE('ICRS', q.ra, q.dec, 3 / 3600.0))"""
    with Mediator(settings_for(tmp_path, urls)) as mediator:
        assert sorted(ask(mediator, sql)[0]) == expected
    assert len({quasar for quasar, _ in expected}) == 223
