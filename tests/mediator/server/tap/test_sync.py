import io

import numpy as np
import pyarrow.csv
import pyarrow.parquet as pq
import pytest
import pyvo
import requests
from astropy.table import MaskedColumn, Table

from federation.votable import read_votable
from tests.federations import rows_of, settings_for
from tests.mediator.server.tap.conftest import FIRST_ID, STARS, TEXTS
from tests.servers import execute
from tests.service import service

FAILS_LATE = "SELECT hash, 1 / (190000 - n) FROM big"


def post(served, query, files=None, **more):
    data = {"LANG": "ADQL", "QUERY": query, **more}
    return requests.post(f"{served.url}/tap/sync", data, files=files)


def error_of(response, status=400):
    assert response.status_code == status
    assert response.headers["Content-Type"] == "application/x-votable+xml"
    return read_votable(response.content).error


def test_the_url_may_end_in_a_slash(served):
    tap, adql = pyvo.dal.TAPService(f"{served.url}/tap/"), "SELECT TOP 2 n FROM big"
    assert len(tap.search(adql)) == len(tap.run_async(adql)) == 2
    assert [column.name for column in tap.tables["spectro.big"].columns] == ["n", "hash"]


def test_search_across_sites(tap):
    table = tap.search(
        "SELECT p.objID, p.ra, s.z, p.r FROM photo.Star p JOIN spec s ON s.objid = p.objID"
        " WHERE 1 = CONTAINS(POINT('ICRS', p.ra, p.dec), CIRCLE('ICRS', 10, 0, 0.5))"
    ).to_table()
    assert table.as_array().tolist() == [(FIRST_ID, 10.0, 0.25, None)]
    assert (table["ra"].unit, table["ra"].meta["ucd"]) == ("deg", "pos.eq.ra;meta.main")
    assert table["z"].description == "Redshift, <from> Hα & others"


@pytest.mark.parametrize("format", ["votable", "votable/td"])
def test_every_type_is_exact(tap, served, format):
    query = (
        "SELECT s.*, POINT(z, plate) AS p, POLYGON(0, 0, 1, 0, z, 1) AS q FROM spec s ORDER BY 1"
    )
    first = ("18446744073709551615", FIRST_ID, 0.25, True, 12345.67, "0.12345678901234567890123")
    first += ("2020-01-02T02:04:05.500000Z", "1999-12-31", 266)
    result = tap.search(query, responseformat=format)
    assert tuple(result.to_table()[1])[:9] == first
    assert [result[1]["p"].tolist(), result[1]["q"].tolist()] == [
        [0.25, 266],
        [0, 0, 1, 0, 0.25, 1],
    ]
    assert [result.getdesc(name).xtype for name in ("seen", "p")] == ["timestamp", "point"]
    assert result.to_table()["objid"].mask.tolist() == [True, False]
    rows = rows_of(read_votable(post(served, query, RESPONSEFORMAT=format).content).table)
    assert (rows[0], rows[1][:9]) == (("2", *[None] * 10), first)


def test_text_stays_text(tap, served):
    query = "SELECT word FROM words ORDER BY id"
    assert read_votable(post(served, query).content).table["word"].to_pylist() == TEXTS
    assert list(tap.search(query)["word"])[:5] == TEXTS[:5]
    as_xml = read_votable(post(served, query, FORMAT="votable/td").content).table["word"]
    assert as_xml.to_pylist() == [*TEXTS[:2], "line\r\nend\t\ufffd", "#1", None, None]


def test_names_that_repeat_or_need_quotes(tap):
    result = tap.search('SELECT o.*, "size", "size" + 1 FROM photo."order" o')
    assert result.fieldnames == ("size", "g-r", 'a"<b>', "_x", "size_2", "expr")
    assert result[0]["_x"].tolist() == [0, 255]


def test_a_computed_decimal_is_a_double_unless_it_is_a_long_id(tap):
    row = tap.search("SELECT AVG(plate) AS a, MAX(specobjid) AS m FROM spec")[0]
    assert (row["a"], row["m"]) == (266.0, "18446744073709551615")


@pytest.mark.parametrize(
    ("top", "maxrec", "rows", "overflow"),
    [
        (9, 5, 5, True),
        (5, 5, 5, False),
        (3, 5, 3, False),
        (9, 0, 0, True),
        (STARS, "", STARS, False),
    ],
)
def test_maxrec(served, top, maxrec, rows, overflow):
    query = f"SELECT TOP {top} objID, ra FROM Star"
    read = read_votable(post(served, query, MAXREC=maxrec).content)
    assert (read.table.num_rows, read.overflow) == (rows, overflow)
    assert [field.datatype for field in read.fields] == ["long", "double"]
    text = post(served, query, MAXREC=maxrec, RESPONSEFORMAT="csv").text
    assert len(text.splitlines()) == rows + 1


def test_pyvo_sees_the_overflow(tap):
    result = tap.search("SELECT * FROM Star", maxrec=3)
    assert (len(result), result.query_status) == (3, "OVERFLOW")


def test_csv_and_parquet(served):
    query = "SELECT TOP 2 objID, ra FROM Star ORDER BY 1"
    expected = [(FIRST_ID, 10.0), (FIRST_ID + 1, 10.1)]
    csv = requests.get(f"{served.url}/tap/sync", {"lang": "ADQL", "query": query, "format": "csv"})
    assert rows_of(pyarrow.csv.read_csv(io.BytesIO(csv.content))) == expected
    table = pq.read_table(io.BytesIO(post(served, query, RESPONSEFORMAT="parquet").content))
    assert rows_of(table) == expected
    assert table.schema.field("ra").metadata[b"unit"] == b"deg"


def test_a_late_failure_is_marked(served, tap):
    with pytest.raises(pyvo.dal.DALQueryError, match="division by zero"):
        tap.search(FAILS_LATE)
    read = read_votable(post(served, FAILS_LATE).content)
    assert 0 < read.table.num_rows < 190000
    assert "division by zero" in read.error
    with pytest.raises(requests.exceptions.ChunkedEncodingError):
        post(served, FAILS_LATE, RESPONSEFORMAT="csv")


@pytest.mark.parametrize(
    ("query", "cause"),
    [
        ("SELEC 1", "starts with SELECT"),
        ("SELECT ra FROM Star LIMIT 1", "no LIMIT"),
        ("SELECT rra FROM Star", "did you mean ra"),
        ("SELECT * FROM TAP_SCHEMA.table_", "is in TAP_SCHEMA"),
        ("SELECT pg_sleep(1) FROM spec", "not allowed"),
        ("DROP TABLE spec", "read-only"),
        ("SELECT 1 / (plate - 266) FROM spec", "division by zero"),
    ],
)
def test_pyvo_shows_the_error(tap, query, cause):
    with pytest.raises(pyvo.dal.DALQueryError, match=cause):
        tap.search(query)


@pytest.mark.parametrize(
    ("more", "cause"),
    [
        ({"LANG": "SQL"}, "unknown query language"),
        ({"QUERY": " "}, "QUERY is missing"),
        ({"Query": "SELECT 2"}, "given twice"),
        ({"MAXREC": "-1"}, "whole number"),
        ({"RESPONSEFORMAT": "<x>"}, "unknown format '<x>'"),
        ({"UPLOAD": "t,param:absent"}, "no part 'absent'"),
        ({"UPLOAD": "a.b,param:x"}, "cannot read UPLOAD"),
    ],
)
def test_bad_parameters(served, more, cause):
    assert cause in error_of(post(served, "SELECT ra FROM Star", **more))


def test_a_broken_form(served):
    headers = {"Content-Type": "multipart/form-data; boundary=x"}
    response = requests.post(f"{served.url}/tap/sync", b"--x\r\nnonsense", headers=headers)
    assert error_of(response)


@pytest.mark.parametrize("how", ["search", "run_async"])
def test_cross_match_with_an_upload(tap, how):
    mine = Table({"id": [2**62 + 1, 2, 3], "name": ["α", "b", "c"], "dec": [0.0001, 1.0, 0.0]})
    mine["ra"] = MaskedColumn([10.0, 10.2001, 10.0], mask=[False, False, True])
    result = getattr(tap, how)(
        "SELECT m.id, m.name, s.objID FROM TAP_UPLOAD.mine AS m LEFT JOIN photo.Star AS s"
        " ON DISTANCE(s.ra, s.dec, m.ra, m.dec) < 1.0 / 3600 ORDER BY m.id",
        uploads={"mine": mine},
    )
    expected = [(2, "b", FIRST_ID + 602), (3, "c", None), (2**62 + 1, "α", FIRST_ID)]
    assert result.to_table().as_array().tolist() == expected


def upload(fields, cells):
    table = f"<TABLE>{fields}<DATA><TABLEDATA><TR>{cells}</TR></TABLEDATA></DATA></TABLE>"
    return f"<VOTABLE><RESOURCE>{table}</RESOURCE></VOTABLE>"


NUMBER = '<FIELD name="a" datatype="int"/>'
MOMENT = '<FIELD name="a" datatype="char" arraysize="*" xtype="timestamp"/>'


def test_an_uploaded_time_is_a_time(served):
    files = {"part": upload(MOMENT, "<TD>1999-12-31T00:00:00Z</TD>")}
    query = "SELECT a FROM TAP_UPLOAD.t JOIN spec ON night = a"
    read = read_votable(post(served, query, files, UPLOAD="t,param:part").content)
    assert rows_of(read.table) == [("1999-12-31T00:00:00",)]


@pytest.mark.parametrize(
    ("document", "cause"),
    [
        ("<VOTABLE><", "cut short"),
        ("ra,dec\n1,2\n3,4,5\n", "the file, line 3: it has 3 fields"),
        (upload(NUMBER, "<TD>1</TD>")[:-30], "cut short"),
        (upload(NUMBER, "<TD>one</TD>"), "no int"),
        (upload(NUMBER * 2, "<TD>1</TD>" * 2), "two columns called a"),
        (upload(MOMENT, "<TD>noon</TD>"), "YYYY-MM-DD"),
        ("<VOTABLE/>", "must hold a table"),
        ('<!DOCTYPE v [<!ENTITY e "1">]>' + upload(NUMBER, "<TD>&e;</TD>"), "DTD or entities"),
    ],
)
def test_broken_uploads(served, document, cause):
    response = post(served, "SELECT * FROM TAP_UPLOAD.t", {"f": document}, UPLOAD="t,param:f")
    assert error_of(response).startswith("upload t: ")
    assert cause in error_of(response)


def test_nothing_is_fetched(served, tmp_path):
    (file := tmp_path / "table.xml").write_text(upload(NUMBER, "<TD>1</TD>"))
    query = "SELECT * FROM TAP_UPLOAD.t"
    for url in (file.as_uri(), f"{served.url}/tap/availability"):
        assert "none is fetched" in error_of(post(served, query, UPLOAD=f"t,{url}"))
    entity = f'<!DOCTYPE v [<!ENTITY e SYSTEM "{file.as_uri()}">]><VOTABLE>&e;</VOTABLE>'
    assert "DTD or entities" in error_of(post(served, query, {"f": entity}, UPLOAD="t,param:f"))


def test_tables_agree_with_tap_schema_and_with_results(tap):
    listed = tap.search(
        "SELECT t.table_name, c.column_name, c.datatype FROM TAP_SCHEMA.tables AS t"
        " JOIN tap_schema.columns AS c USING (table_name) ORDER BY t.table_index, c.column_index"
    )
    shown = [(t.name, c.name, c.datatype.content) for t in tap.tables for c in t.columns]
    assert [tuple(row) for row in listed.to_table()] == shown
    assert ('photo."order"', '"a""<b>"', "unicodeChar") in shown
    assert ("spectro.extra.notes", "id", "int") in shown
    for table in (table for table in tap.tables if table.name != "spectro.slow"):
        names = ", ".join(column.name for column in table.columns)
        fields = tap.search(f"SELECT TOP 0 {names} FROM {table.name}").fielddescs
        assert [f.datatype for f in fields] == [c.datatype.content for c in table.columns]


def test_tap_schema_is_free_and_follows_the_catalogue(tmp_path):
    execute(url := f"sqlite:///{tmp_path}/a.db", "CREATE TABLE one (x INTEGER)")
    query = "SELECT COUNT(*) AS n FROM TAP_SCHEMA.tables WHERE schema_name = 'a'"
    with service(settings_for(tmp_path, {"a": url})) as running:
        tap, before = pyvo.dal.TAPService(f"{running.url}/tap"), running.mediator.stats()
        assert tap.search(query)[0]["n"] == 1
        assert running.mediator.stats()["sites"] == before["sites"]
        execute(url, "CREATE TABLE two (x INTEGER)")
        running.mediator.invalidate("a")
        assert tap.search(query)[0]["n"] == 2
        assert "a.two" in tap.tables.keys()  # noqa: SIM118


def test_cone_search(served):
    cone = pyvo.dal.SCSService(f"{served.url}/scs/photo.Star")
    found = cone.search((12, 2), 0.101)
    assert sorted(int(row.id) - FIRST_ID for row in found) == [1160, 1219, 1220, 1221, 1280]
    assert np.isclose(found[0].pos.ra.deg, 12, atol=0.11)
    assert cone.search((12, 2), 1, verbosity=1).fieldnames == ("objID", "ra", "dec")
    with pytest.raises(pyvo.dal.DALQueryError, match="no sky columns"):
        pyvo.dal.SCSService(f"{served.url}/scs/spec").search((12, 2), 1)
    response = requests.get(f"{served.url}/scs/Star?RA=nan&DEC=0&SR=1")
    assert "RA must be decimal degrees" in read_votable(response.content).error
