"""pyvo, through the mediator's own TAP service, in front of DaCHS."""

import pytest
import pyvo
from astropy.table import Table

from tests.federations import same_rows, settings_for, sqlite_site
from tests.service import service


@pytest.fixture(scope="module")
def ours(dachs, tmp_path_factory):
    folder = tmp_path_factory.mktemp("served")
    script = "CREATE TABLE picks (field INTEGER); INSERT INTO picks VALUES (3), (4)"
    urls = {"archive": f"tap+{dachs.url}", "mine": sqlite_site(folder / "mine.db", script)}
    with service(settings_for(folder, urls)) as running:
        yield pyvo.dal.TAPService(f"{running.url}/tap")


def rows(result):
    return result.to_table().as_array().tolist()


@pytest.mark.parametrize(
    "query",
    [
        "SELECT TOP 5 id, ROUND(ra, 2) AS a, TRUNCATE(dec, 1) AS b, LOG(ra) AS c, MOD(id, 10) AS d"
        " FROM sky.stars ORDER BY id",
        "SELECT id, ra, mag FROM sky.stars WHERE 1 = CONTAINS(POINT('ICRS', ra, dec),"
        " POLYGON('ICRS', 184, 0, 185, 0, 184.5, 0.2, 185, 1, 184, 1))",
        'SELECT field, "Size", observed FROM sky.fields',
    ],
)
def test_the_archives_own_answer_and_metadata(ours, dachs, query):
    direct, served = pyvo.dal.TAPService(dachs.url).search(query), ours.search(query)
    assert len(direct)
    assert same_rows(rows(served), rows(direct))
    for name in {"ra", "mag", "observed"} & set(direct.fieldnames):
        fields = direct.getdesc(name), served.getdesc(name)
        assert len({(f.unit, f.ucd, f.xtype, f.datatype) for f in fields}) == 1


def test_functions_across_the_archive_a_database_and_an_upload(ours, dachs):
    items = "s.id, ROUND(s.ra, 2) AS a, TRUNCATE(s.dec, 1) AS b, MOD(s.id, 7) AS c, COT(s.ra) AS d"
    test = "WHERE ROUND(s.dec, 1) = 0.5"
    direct = pyvo.dal.TAPService(dachs.url).search(
        f"SELECT {items} FROM sky.stars AS s {test} AND field IN (3, 4)"
    )
    assert len(direct)
    for other in ("mine.picks", "TAP_UPLOAD.picks"):
        query = f"SELECT {items} FROM sky.stars AS s JOIN {other} AS p USING (field) {test}"
        served = ours.search(query, uploads={"picks": Table({"field": [3, 4]})})
        assert same_rows(rows(served), rows(direct))
