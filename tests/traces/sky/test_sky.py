import numpy as np
import pytest
from astropy.coordinates import SkyCoord

from federation.errors import InputError
from federation.settings_file import load_settings
from tests.servers import connect, execute
from tests.shared_data import SDSS, needs_sdss
from traces.logs import read_log
from traces.sky import generate_sky, generator

ROWS = 6000


@pytest.fixture(scope="module")
def sites(tmp_path_factory, postgres_server, mariadb_server):
    urls = {"sdss": postgres_server.create_database(), "first": mariadb_server.create_database()}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(generator, "_BATCH", 2500)
        settings = generate_sky(tmp_path_factory.mktemp("sky"), ROWS, 1, urls)
    return load_settings(settings).sites


def positions(url, query):
    ids, ra, dec = zip(*execute(url, query), strict=True)
    return np.array(ids), SkyCoord([*ra], [*dec], unit="deg")


def test_the_seed_decides_the_rows_and_a_sky_is_not_overwritten_unasked(tmp_path):
    def rows(seed, **options):
        generate_sky(tmp_path, 300, seed, **options)
        return execute(f"sqlite:///{tmp_path}/sdss.db", "SELECT * FROM PhotoObjAll")

    first = rows(1)
    with pytest.raises(InputError, match="--replace"):
        rows(2)
    assert rows(2, replace=True) != first == rows(1, replace=True)
    assert len(first) == 300


def test_the_sky_is_plausible(sites):
    [row] = execute(
        sites["sdss"].url,
        "SELECT count(*), min(length(objID::text)), min(ra), max(ra), avg((r > 20)::int),"
        " avg(g - r), avg((ra BETWEEN 110 AND 265)::int) FROM PhotoObjAll",
    )
    count, digits, west, east, faint, colour, northern = row
    assert (count, digits) == (ROWS, 19)
    assert 0 <= west < 5 and 355 < east < 360
    assert faint > 0.6 and 0.6 < colour < 1.4 and northern > 0.8


@pytest.mark.parametrize(("site", "table"), [("twomass", "PointSource"), ("first", "RadioSource")])
def test_counterparts_lie_at_their_objects(sites, site, table):
    ids, optical = positions(sites["sdss"].url, "SELECT objID, ra, dec FROM PhotoPrimary")
    query = f"SELECT objID, ra, t.dec FROM {table} t WHERE objID IS NOT NULL"
    named, sources = positions(sites[site].url, query)
    nearest, separation, _ = sources.match_to_catalog_sky(optical)
    assert (ids[nearest] == named).all() and separation.arcsec.max() < 3


def test_the_site_functions(sites):
    url = sites["sdss"].url
    assert execute(
        url, "SELECT fIAUFromEq(0.02721, -0.51534), fPhotoFlags('saturated'), fSpecClass('QSO')"
    ) == [("SDSS J000006.53-003055.2", 0x40000, 3)]
    ids, objects = positions(url, "SELECT objID, ra, dec FROM PhotoPrimary")
    arcmin = objects.separation(SkyCoord(0.1, 0, unit="deg")).arcmin
    found = execute(url, "SELECT objID FROM fGetNearbyObjEq(0.1, 0, 300)")
    assert len(found) > 3
    assert [id for (id,) in found] == ids[arcmin.argsort()][: (arcmin <= 300).sum()].tolist()
    assert sites["sdss"].cones["fGetNearbyObjEq"].degrees_per_unit == 1 / 60


@needs_sdss
def test_real_statements_run_unchanged(sites):
    records = read_log(SDSS / "logs" / "dr7_browsing.csv.gz").records[:10_000]
    digits = str.maketrans("", "", "0123456789")
    shapes = {record.statement.translate(digits): record.statement for record in records}
    with connect(sites["sdss"].url) as connection:
        answered = sum(bool(connection.execute(sql).fetchall()) for sql in shapes.values())
    assert answered > 5
