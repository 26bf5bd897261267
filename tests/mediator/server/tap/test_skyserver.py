import pytest
import requests
from astroquery.exceptions import RemoteServiceError
from astroquery.sdss import SDSS, conf

from federation.votable import read_votable
from tests.federations import rows_of
from tests.mediator.server.tap.conftest import FIRST_ID, TEXTS


@pytest.fixture
def query_sql(served):
    with conf.set_temp("skyserver_baseurl", served.url):
        yield lambda sql, **options: SDSS.query_sql(sql, cache=False, **options)


@pytest.mark.parametrize("release", [7, 10, 17])
def test_query_sql(query_sql, release):
    table = query_sql(
        """select top 5 p.OBJID, s.specObjID, label = p.[name] + ':' + ltrim(str(s.z, 6, 3)),
            convert(int, p.ra + 0.9) -- cut, not rounded
        from BestDR17..Star p with (nolock) /* photometry */
        join spectro.dbo.spec as s with(nolock) on s.objid = p.objID, dbo.words w
        where (p.objID & 0x0F) != 0 and w.id = 1""",
        data_release=release,
    )
    assert table.colnames == ["OBJID", "specObjID", "label", "Column1"]
    assert table.as_array().tolist() == [(FIRST_ID, 2**64 - 1, "s0:0.250", 10)]


def test_no_rows_a_long_statement_and_text_like_a_comment(query_sql):
    assert query_sql("select ra from Star where ra < 0") is None
    ids = ", ".join(str(FIRST_ID + n) for n in range(1000))
    assert query_sql(f"select count(*) n from Star where objID in ({ids})")["n"][0] == 1000
    assert list(query_sql("select word, id from words where id = 3")[0]) == ["#1", 3]


def test_astroquery_shows_errors(query_sql):
    with pytest.raises(RemoteServiceError, match="unknown table Starr; did you mean Star"):
        query_sql("select * from Starr")
    with pytest.raises(requests.RequestException):
        query_sql("select hash, 1 / (190000 - n) from big")


@pytest.mark.parametrize(
    "path",
    [
        "SkyServerWS/SearchTools/SqlSearch",
        "dr18/SkyServerWS/SearchTools/SqlSearch",
        "skyserverws/DR13/searchtools/sqlsearch",
        "DR16/en/tools/search/X_Results.aspx",
    ],
)
@pytest.mark.parametrize("send", [requests.get, requests.post])
def test_json(served, path, send):
    sql = "select specobjid, word, word from spec, words where plate = 266 and id < 3 order by id"
    tables = send(f"{served.url}/{path}", {"cmd": sql, "format": "JSON"}).json()
    rows = [{"specobjid": 2**64 - 1, "word": text, "word_2": text} for text in TEXTS[:3]]
    assert tables[0] == {"TableName": "Table1", "Rows": rows}


def test_the_web_service(served):
    url = f"{served.url}/dr17/SkyServerWS/SearchTools/SqlSearch"
    sql = "select top 1 objid from Star order by 1"
    assert requests.get(url, {"cmd": sql, "format": "csv"}).text == f"#Table1\nobjid\n{FIRST_ID}\n"
    document = requests.get(url, {"cmd": sql, "format": "votable"}).content
    assert rows_of(read_votable(document).table) == [(FIRST_ID,)]
    refused = requests.get(url, {"cmd": "delete from Star"})
    assert refused.status_code == 400
    assert "read-only" in refused.json()["ErrorMessage"]
