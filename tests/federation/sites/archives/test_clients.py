"""Each archive's own client, with only its address changed, in front of a mock.

Each is run twice, and the second run must send the archive no query.
"""

import socket
import subprocess
from contextlib import contextmanager
from importlib import import_module
from unittest import mock

import astropy.units as u
import pytest
import pyvo
import requests
from astropy.coordinates import SkyCoord
from astropy.table import Table

from tests.federations import settings_for
from tests.service import service
from tests.skyserver_stand_in import start_skyserver
from tests.tap_archive import STARS, mock_archive

CENTRE = SkyCoord(185, 0, unit="deg")
STARS_AS = f"{STARS}CREATE SCHEMA {{0}}; CREATE TABLE {{0}}.{{1}} AS FROM sky.stars;"


@pytest.fixture(autouse=True)
def loopback_only(monkeypatch):
    """No name is looked up and no proxy is used, whatever a client's defaults are."""
    look_up = socket.getaddrinfo

    def guarded(host, *arguments, **options):
        assert host == "127.0.0.1", f"a client asked for {host}"
        return look_up(host, *arguments, **options)

    monkeypatch.setattr(socket, "getaddrinfo", guarded)
    monkeypatch.setenv("no_proxy", "*")


@contextmanager
def in_front_of(archive, folder, **options):
    with service(
        settings_for(folder, {"a": archive.url}, policy="bundle-by"), **options
    ) as running:
        yield running.url


def twice(run, sent):
    first, count = run(), len(sent)
    assert (run(), len(sent)) == (first, count), sent[count:]
    return first


def test_gaia(tmp_path):
    # Importing the module makes a client, which would ask the real archive for its messages.
    asks = "astroquery.utils.tap.conn.tapconn.TapConn.execute_tapget"
    with mock.patch(asks, side_effect=OSError):
        client = import_module("astroquery.gaia").GaiaClass
    script = STARS_AS.format("gaiadr3", "gaia_source")
    with mock_archive(script, "/tap-server/tap") as archive, in_front_of(archive, tmp_path) as url:
        gaia = client(gaia_tap_server=f"{url}/", gaia_data_server=f"{url}/")
        named = client(
            gaia_tap_server=f"{url}/",
            gaia_data_server=f"{url}/",
            tap_server_context="site/a/tap-server",
        )
        pixels = (
            "SELECT gaia_healpix_index(6, source_id) AS h FROM gaiadr3.gaia_source WHERE ra < 181"
        )
        join = "SELECT g.ra FROM tap_upload.m AS m JOIN gaiadr3.gaia_source AS g USING (source_id)"
        upload = {"upload_resource": Table({"source_id": [4295806720]}), "upload_table_name": "m"}

        def run():
            jobs = (
                gaia.launch_job(pixels),
                named.launch_job_async(pixels),
                gaia.launch_job(join, **upload),
                gaia.launch_job_async(join, **upload),
                gaia.cone_search(CENTRE, radius=0.3 * u.deg),
                *(
                    gaia.launch_job(pixels, output_format=f)
                    for f in ("fits", "json", "ecsv", "csv")
                ),
            )
            box = gaia.query_object(CENTRE, width=0.5 * u.deg, height=0.5 * u.deg)
            tables = gaia.load_tables(only_names=True)
            columns = gaia.load_table("gaiadr3.gaia_source").columns
            return [len(job.get_results()) for job in jobs], len(box), len(tables), len(columns)

        jobs, box, tables, columns = twice(run, archive.queries)
        near = "DISTANCE(POINT('', ra, dec), POINT('', 185, 0)) < 0.3"
        west, cone = len(archive.rows(pixels)), len(archive.rows(f"FROM sky.stars WHERE {near}"))
    assert (jobs, tables, columns) == ([west, west, 1, 1, cone, *[west] * 4], 3, 6)
    assert box and archive.pages.count("tables") == 2


def test_simbad(tmp_path, monkeypatch):
    from astroquery.simbad import SimbadClass, conf

    certificate, key = tmp_path / "certificate.pem", tmp_path / "key.pem"
    subject = ["-subj", "/CN=test", "-addext", "subjectAltName=IP:127.0.0.1"]
    kind = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes"]
    command = ["openssl", "req", "-x509", *kind, *subject, "-keyout", key, "-out", certificate]
    subprocess.run(command, check=True, capture_output=True)
    monkeypatch.setenv("REQUESTS_CA_BUNDLE", str(certificate))
    others = ", ".join(f"'x' AS {name}" for name in conf.default_columns[3:])
    script = f"""CREATE TABLE basic AS SELECT n AS oid, 'M ' || n AS main_id,
          (184 + n / 10)::DOUBLE AS ra, 0e0 AS dec, {others} FROM range(20) v(n);
        CREATE TABLE ident AS SELECT oid AS oidref, main_id AS id FROM basic;"""
    tls = {"tls_certificate": certificate, "tls_key": key}
    with (
        mock_archive(script, "/simbad/sim-tap") as archive,
        in_front_of(archive, tmp_path, **tls) as url,
    ):
        server = f"{url.removeprefix('https://')}/site/a"
        monkeypatch.setattr(conf, "servers_list", [server])

        def run():
            simbad = SimbadClass(simbad_server=server)
            simbad.clear_cache()
            results = (
                simbad.query_object("M 1"),
                simbad.query_objects(["M 2", "M 3"]),
                simbad.query_region(CENTRE, radius=0.15 * u.deg),
                simbad.query_tap("SELECT table_name FROM TAP_SCHEMA.tables"),
            )
            return simbad.hardlimit, simbad.uploadlimit, [len(each) for each in results]

        assert twice(run, archive.queries) == (50_000, 200_000, [1, 2, 3, 2])


def test_the_exoplanet_archive_and_irsa(tmp_path, monkeypatch):
    from astroquery.ipac.irsa import IrsaClass
    from astroquery.ipac.nexsci.nasa_exoplanet_archive import NasaExoplanetArchiveClass, conf

    script = f"{STARS}CREATE TABLE ps AS FROM sky.stars; CREATE TABLE fp_psc AS FROM sky.stars;"
    with (
        mock_archive(script, "/TAP", kind="exoplanet", uploads=False) as archive,
        in_front_of(archive, tmp_path) as url,
        conf.set_temp("url_tap", f"{url}/TAP/"),
        conf.set_temp("url_api", url),
    ):

        def run():
            planets, irsa = NasaExoplanetArchiveClass(), IrsaClass()
            planets.URL_TAP, planets.URL_API, irsa.tap_url = conf.url_tap, url, f"{url}/site/a/TAP"
            by_hand = {"query": "select top 2 ra from ps", "format": "csv"}
            results = (
                planets.query_criteria("ps", select="designation", where="otype like 'QS%'"),
                planets.query_region("ps", CENTRE, 0.3 * u.deg, select="designation"),
                irsa.query_region(CENTRE, catalog="fp_psc", radius=0.3 * u.deg),
                irsa.list_catalogs(),
                irsa.list_columns("fp_psc"),
                requests.get(f"{url}/TAP/sync", by_hand).text.splitlines(),
            )
            return [len(each) for each in results]

        kinds, near, also_near, *rest = twice(run, archive.queries)
    assert (kinds, rest, archive.rejected) == (2000, [4, 6, 3], [])
    assert near == also_near > 0


def test_the_registry(tmp_path, monkeypatch):
    from pyvo.registry import regtap

    described = "res_type short_name res_title content_level res_description reference_url"
    described += (
        " creator_seq created updated rights content_type source_format source_value waveband"
    )
    script = f"""CREATE SCHEMA rr;
        CREATE TABLE rr.resource AS SELECT 'ivo://example/a' AS ivoid, 1e0 AS region_of_regard,
          {", ".join(f"'x' AS {name}" for name in described.split())};
        CREATE TABLE rr.capability AS SELECT 'ivo://example/a' AS ivoid, 1 AS cap_index,
          'ivo://ivoa.net/std/tap' AS standard_id, 'x' AS cap_description;
        CREATE TABLE rr.interface AS SELECT 'ivo://example/a' AS ivoid, 1 AS cap_index,
          'http://127.0.0.1/tap' AS access_url, 'vs:paramhttp' AS intf_type, 'std' AS intf_role;"""
    with mock_archive(script) as archive, in_front_of(archive, tmp_path) as url:
        monkeypatch.setattr(regtap, "REGISTRY_BASEURL", regtap.REGISTRY_BASEURL)
        pyvo.registry.choose_RegTAP_service(f"{url}/site/a/tap")

        def run():
            return [
                (each.ivoid, each.access_url) for each in pyvo.registry.search(servicetype="tap")
            ]

        assert twice(run, archive.queries) == [("ivo://example/a", "http://127.0.0.1/tap")]
        regtap.get_RegTAP_service.cache_clear()


@pytest.mark.parametrize("path", ["", "/site/a"])
def test_sdss(tmp_path, path):
    from astroquery.sdss import SDSS, conf, field_names

    added = {
        "PhotoObjAll": [*field_names.photoobj_defs[3:], *field_names.crossid_defs[2:]],
        "SpecObjAll": ["plate", "mjd", "fiberID", "run2d"],
    }
    script = "".join(
        f"ALTER TABLE {table} ADD {name} INT DEFAULT 301; INSERT INTO info.columns"
        f" VALUES ('dbo', '{table}', {n}, '{name}', 'int', 0, 10, 0, 'YES');"
        for table, names in added.items()
        for n, name in enumerate(names, 20)
    )
    with (
        start_skyserver(script) as stand_in,
        in_front_of(stand_in, tmp_path) as url,
        conf.set_temp("skyserver_baseurl", url + path),
        # The client's own cache would hide a second request, and leave files at home.
        import_module("astroquery").cache_conf.set_temp("cache_active", False),
    ):
        [first] = stand_in.rows("SELECT TOP 1 ra, dec FROM PhotoPrimary ORDER BY objID")
        place, options = SkyCoord(*first, unit="deg"), {"cache": False, "data_release": 18}

        def run():
            field_names._cached_table_fields.clear()
            results = (
                SDSS.query_region(place, radius=2 * u.arcsec, **options),
                SDSS.query_crossid(place, **options),
                SDSS.query_photoobj(run=301, camcol=301, **options),
                SDSS.query_specobj(plate=301, **options),
                SDSS.query_region(place, width=0.2 * u.deg, **options),
            )
            return [(len(each), float(each["ra"].min())) for each in results]

        near, matched, photo, spectra, box = twice(run, stand_in.statements)
    assert near == matched == (1, pytest.approx(first[0], abs=1e-11))
    assert (photo[0], spectra[0]) == (3000, 600) and box[0] > 1
