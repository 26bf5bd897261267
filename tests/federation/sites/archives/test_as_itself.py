"""DaCHS as itself: its metadata, its errors and its index, through the mediator."""

import gzip
import io
import json
import re

import numpy as np
import pytest
import pyvo
import requests
from astropy.io import votable
from astropy.table import Table

from federation.sql.tree import LOADED, Item, Ref, Scan, Select
from mediator.cache.regions.filters import in_cells
from mediator.planner import Planner
from tests.federations import settings_for
from tests.servers import execute
from tests.service import service
from tests.taplint import needs_stilts, taplint

SPECTRA = "SELECT * FROM sky.spectra WHERE id > 0 ORDER BY id"
QUERIES = [
    SPECTRA,
    "SELECT flux, ra - 180 AS x, dec, code FROM sky.spectra WHERE dec < 19 ORDER BY id",
    "SELECT COUNT(*) AS n, MAX(mjd) AS last_one FROM sky.spectra",
]
ATTRIBUTES = ("name", "ID", "datatype", "arraysize", "xtype", "unit", "ucd", "utype", "ref")


def serving(dachs, folder):
    return service(settings_for(folder, {"vo": f"tap+{dachs.url}"}))


@pytest.fixture(scope="module")
def plain(dachs, tmp_path_factory):
    with serving(dachs, tmp_path_factory.mktemp("plain")) as running:
        yield running


@pytest.fixture(scope="module")
def cached(dachs, tmp_path_factory):
    with serving(dachs, tmp_path_factory.mktemp("cached")) as running:
        assert not running.mediator.load("spectra")["skipped"]
        yield running


def fetch(url, query, **more):
    return requests.post(f"{url}/sync", {"LANG": "ADQL", "QUERY": query, **more}).content


def all_that_astropy_reads(data):
    document = votable.parse(io.BytesIO(data))
    table = document.get_first_table()
    columns = table.to_table().columns.values()
    services = [each for each in document.resources if each.type == "meta"]
    return {
        "fields": [
            [str(getattr(f, a)) for a in (*ATTRIBUTES, "description")] for f in table.fields
        ],
        "rows": [[np.ma.array(v).tolist() for v in column] for column in columns],
        "meta": table.to_table().meta,
        "frames": [(each.ID, each.system, each.epoch) for each in document.iter_coosys()],
        "services": [
            [(p.name, p.value, p.ref) for holder in (each, *each.groups) for p in _params(holder)]
            for each in services
        ],
    }


def _params(holder):
    return getattr(holder, "params", None) or holder.entries


@pytest.mark.parametrize("query", QUERIES)
def test_astropy_reads_the_same_directly_bypassed_and_cached(dachs, plain, cached, query):
    direct = all_that_astropy_reads(fetch(dachs.url, query))
    if query == SPECTRA:
        assert direct["frames"] and direct["services"] and len(direct["rows"][0]) == 5
    before = cached.mediator.stats()["cache_bytes"]
    for running in (plain, cached):
        for path, format in (("/site/vo/tap", "votable"), ("/tap", "votable/td")):
            assert all_that_astropy_reads(fetch(running.url + path, query, FORMAT=format)) == direct
    assert cached.mediator.stats()["cache_bytes"] > before


def test_the_other_formats_hold_the_same_values(dachs, cached):
    url, theirs = f"{cached.url}/site/vo/tap", Table.read(io.BytesIO(fetch(dachs.url, SPECTRA)))
    for format, reader in (("fits", "fits"), ("ecsv", "ascii.ecsv"), ("votable_gzip", "votable")):
        data = fetch(url, SPECTRA, FORMAT=format)
        data = gzip.decompress(data) if format == "votable_gzip" else data
        ours = Table.read(io.BytesIO(data), format=reader)
        assert (ours.colnames, ours["ra"].unit) == (theirs.colnames, "deg")
        for name in ("id", "code", "mjd", "ids", "centre"):
            assert ours[name].tolist() == theirs[name].tolist()
        assert np.nansum(np.ma.filled(ours["flux"][0], 0)) == 1
    document = json.loads(fetch(url, SPECTRA, FORMAT="json"))
    assert [each["name"] for each in document["metadata"]] == theirs.colnames
    assert [row[8] for row in document["data"]] == theirs["ids"].tolist()
    text = Table.read(fetch(url, SPECTRA, FORMAT="tsv").decode(), format="ascii.tab")
    assert text["mjd"].tolist() == theirs["mjd"].tolist()


def test_its_limits_names_errors_and_uploads_are_its_own(dachs, plain):
    theirs, ours = (pyvo.dal.TAPService(url) for url in (dachs.url, f"{plain.url}/site/vo/tap"))
    assert (ours.maxrec, ours.hardlimit) == (theirs.maxrec, theirs.hardlimit)
    assert list(ours.tables.keys()) == list(theirs.tables.keys())
    assert ours.get_tap_capability().get_adql().get_udf("ivo_hasword")
    for query, maxrec in (("SELECT id FROM sky.stars", None), ("SELECT 1 FROM sky.stars", 9000)):
        with pytest.warns(pyvo.dal.DALOverflowWarning):
            assert len(ours.search(query, maxrec=maxrec)) == (5000 if maxrec else 2000)
    messages = set()
    for tap in (theirs, ours):
        with pytest.raises(pyvo.dal.DALQueryError) as raised:
            tap.search("SELECT nothing FROM sky.stars")
        messages.add(str(raised.value))
    assert len(messages) == 1
    mine = {"mine": Table({"id": [1, 2], "v": [[1.0, 2.0], [3.0, 4.0]]}, units={"v": "km"})}
    join = (
        "SELECT m.v, s.code FROM TAP_UPLOAD.mine AS m JOIN sky.spectra AS s USING (id) ORDER BY 2"
    )
    for query in (join, "SELECT v FROM TAP_UPLOAD.mine"):
        column = ours.search(query, uploads=mine).to_table()["v"]
        assert (column.tolist(), column.unit) == ([[1, 2], [3, 4]], "km")
    for tap in (ours, pyvo.dal.TAPService(f"{plain.url}/tap")):
        listed = "SELECT column_name FROM TAP_SCHEMA.columns WHERE table_name = 'sky.stars'"
        assert len(tap.search(listed)) == 8


def test_cells_boxes_and_cones_use_the_spatial_index(dachs, plain):
    site, catalogue = plain.mediator.registry.sites["vo"], plain.mediator.catalogue
    stars = catalogue.find_table("stars")

    def plan(adql):
        """PostgreSQL's, for the SQL that DaCHS makes of it."""
        document = votable.parse(io.BytesIO(fetch(dachs.url, adql)))
        sql = next(info.value for info in document.iter_info() if info.name == "sql_query")
        return str(execute(dachs.database, f"EXPLAIN {sql}"))

    def written(test):
        query = Planner(catalogue).plan(f"SELECT mag FROM stars WHERE {test}").subqueries[0].query
        return site.write(query)

    cell = in_cells(stars, LOADED, [(8, 740, 0)])
    box = "ra BETWEEN 185 AND 185.1 AND dec >= 0 AND dec < 0.1"
    for adql in (
        site.write(Select((Item("mag", Ref(LOADED, "mag")),), Scan(stars, LOADED), cell)),
        written(f"({box}) OR (dec BETWEEN 1 AND 1.1 AND ra BETWEEN 181 AND 181.1)"),
        written("DISTANCE(ra, dec, 185, 0) <= 6. / 60"),
    ):
        assert re.search("Index Scan on stars_q3c", plan(adql)), adql
    assert "q3c" not in plan(f"SELECT mag FROM sky.stars WHERE {box}")


@needs_stilts
def test_taplint_finds_no_error_at_the_archives_own_address(plain, tmp_path):
    stages = "stages=TMV TME TMS TMC CPV CAP AVV QGE QPO MDQ UPL EXA"
    report = taplint(f"{plain.url}/site/vo/tap", tmp_path, stages)
    assert re.search(r"^Totals: Errors: 0;", report, re.MULTILINE), report
    assert re.search(r"Successful/submitted TAP queries: ([1-9]\d*)/\1\b", report)
