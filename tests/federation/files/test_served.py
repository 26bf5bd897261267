"""An imported or uploaded file, as the service's users meet it."""

import gzip
import io

import numpy as np
import pytest
import pyvo
import requests
from astropy.table import Column, Table

from federation.files import import_file
from tests.federations import settings_for
from tests.service import service

pytestmark = pytest.mark.filterwarnings("ignore::astropy.utils.exceptions.AstropyWarning")

ID = 1237648720138732503
ODD = 'It\'s 100% "odd" \\ */ ; -- <b>α</b> [sic]'
CONE = "SELECT id, mag FROM {} WHERE 1 = CONTAINS(POINT('ICRS', {}), CIRCLE('ICRS', 97.5, -0.5, 1))"


def targets():
    columns = [
        Column([ID, 2], "id"),
        Column(["06:30:00", "12:00:00"], "ra"),
        Column(["-00:30:00", "+10:00:00"], "dec"),
        Column(np.float32([9.188, 12]), "mag", unit="mag", description=ODD),
        Column([1.5, 2.5], "pm", unit="mas/yr"),
    ]
    return Table(columns, meta={"description": f"Targets. {ODD}"})


@pytest.fixture(scope="module")
def served(new_database, tmp_path_factory):
    folder = tmp_path_factory.mktemp("served")
    targets().write(folder / "t.ecsv")
    urls = {f"at_{kind}": new_database(kind) for kind in ("sqlite", "postgresql", "mysql")}
    for url in urls.values():
        import_file(url, "t", folder / "t.ecsv", key="id")
    with service(settings_for(folder, urls)) as running:
        yield running


@pytest.mark.parametrize("site", ["at_sqlite", "at_postgresql", "at_mysql"])
def test_units_and_descriptions_reach_the_users(served, site):
    tables = requests.get(f"{served.url}/tables").json()["tables"]
    [table] = (each for each in tables if each["site"] == site)
    assert (table["description"], table["sky"]) == (f"Targets. {ODD}", ["ra_deg", "dec_deg"])
    shown = {column["name"]: (column["unit"], column["description"]) for column in table["columns"]}
    assert (shown["id"], shown["mag"], shown["pm"]) == (("", ""), ("mag", ODD), ("mas/yr", ""))
    tap = pyvo.dal.TAPService(f"{served.url}/tap")
    found = tap.search(CONE.format(f"{site}.t", "ra_deg, dec_deg")).to_table()
    assert (list(found["id"]), list(found["mag"])) == ([ID], [9.188])
    assert (found["mag"].unit, found["mag"].description) == ("mag", ODD)


@pytest.mark.parametrize("site", ["at_sqlite", "at_postgresql", "at_mysql"])
@pytest.mark.parametrize(
    "query",
    [
        CONE.format("{}.t", "ra, dec"),
        "SELECT id FROM (SELECT * FROM {}.t) AS s WHERE DISTANCE(ra_deg, s.dec, 97.5, 0) < 1",
    ],
)
def test_a_cone_on_text_is_an_error(served, site, query):
    with pytest.raises(pyvo.dal.DALQueryError, match=r"numbers in degrees, and (ra|dec) is text"):
        pyvo.dal.TAPService(f"{served.url}/tap").search(query.format(site))


@pytest.mark.parametrize("format", ["fits", "ascii.ecsv", "ascii.csv", "parquet", "votable"])
def test_an_upload_may_be_of_any_format(served, tmp_path, format):
    targets().write(tmp_path / "mine", format=format)
    query = (
        "SELECT m.id, m.pm, t.mag FROM TAP_UPLOAD.mine AS m JOIN at_sqlite.t AS t"
        " ON DISTANCE(m.ra_deg, m.dec_deg, t.ra_deg, t.dec_deg) < 0.001 ORDER BY m.id"
    )
    reply = requests.post(
        f"{served.url}/tap/sync",
        {"LANG": "ADQL", "QUERY": query, "UPLOAD": "mine,param:part"},
        files={"part": gzip.compress((tmp_path / "mine").read_bytes())},
    )
    assert reply.ok, reply.text
    found = Table.read(io.BytesIO(reply.content), format="votable")
    assert found.as_array().tolist() == [(2, 2.5, 12.0), (ID, 1.5, 9.188)]
