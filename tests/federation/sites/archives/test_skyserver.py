"""SkyServer as a site, against the stand-in."""

import time

import pytest

from benchmarks.proxy import Proxy
from federation.catalogue import Cone
from federation.errors import CancelledError, QueryError, SiteError
from federation.io_context import Cancellation, IOContext
from federation.settings import SiteSettings
from federation.sites import open_site
from federation.sql.tree import Item, Select, number
from mediator.core import Mediator
from mediator.planner import Planner
from tests.federations import ask, decisions, rows_of, same_rows, settings_for, sqlite_site
from tests.skyserver_stand_in import FIRST_ID, FIRST_SPECTRUM, NOTES, OBJECTS, SPECTRA

SITE = {
    "functions": ("fPhotoFlags", "fIAUFromEq", "fGetNearbyObjEq"),
    "cones": {"fGetNearbyObjEq": Cone("PhotoPrimary", 1 / 60)},
    "queries_per_minute": 6000,
}
SERVED = [
    "SELECT objID, ra, dec, g, r FROM PhotoObjAll WHERE ra BETWEEN 181 AND 181.2 AND dec > 0",
    f"SELECT * FROM SpecObjAll WHERE specObjID < {FIRST_SPECTRUM + 12}",
    "SELECT objID, g - r AS colour FROM PhotoPrimary WHERE g - r > 8.3 AND type = 6",
    "SELECT objID FROM PhotoObjAll WHERE r = 17.3",
    "SELECT objID FROM PhotoObjAll WHERE r <= 14.1 AND g * 2 < 40",
    "SELECT TOP 70 objID, r FROM PhotoObjAll ORDER BY r, objID",
    "SELECT objID FROM PhotoObjAll WHERE flags & dbo.fPhotoFlags('SATURATED') > 0 AND ra < 180.1",
    "SELECT objID FROM PhotoObjAll WHERE flags & 0x100000000 = 0 AND ra < 180.1",
    "SELECT specObjID FROM SpecObjAll WHERE class = 'qso' AND z > 2.5",
    "SELECT specObjID FROM SpecObjAll WHERE class LIKE 'gal%' AND z < 0.2",
    "SELECT class, COUNT(*) n, AVG(z) z FROM SpecObjAll GROUP BY class ORDER BY class",
    "SELECT AVG(type) a, SUM(type) s, MAX(type) / 4 q, SUM(g) g FROM PhotoObjAll",
    "SELECT p.objID, s.z FROM PhotoObjAll p JOIN SpecObjAll s ON s.bestObjID = p.objID"
    " WHERE p.r < 15",
    "SELECT p.objID, p.r FROM PhotoObjAll p JOIN dbo.fGetNearbyObjEq(181, 0, 9) n"
    " ON n.objID = p.objID",
    "SELECT DISTINCT TOP 3 r FROM PhotoObjAll ORDER BY r DESC",
    "SELECT CAST(g AS int) g, FLOOR(ra) x FROM PhotoObjAll WHERE LOG10(g) > 1.38",
    "SELECT type FROM PhotoObjAll UNION SELECT type FROM PhotoPrimary",
    "SELECT objID FROM PhotoObjAll ORDER BY ra OFFSET 4 ROWS FETCH NEXT 3 ROWS ONLY",
    "SELECT s.specObjID, n.r FROM SpecObjAll s OUTER APPLY (SELECT TOP 1 p.r FROM PhotoPrimary p"
    " WHERE p.objID = s.bestObjID ORDER BY p.r) n WHERE s.z < 0.1",
    "SELECT TOP 0 ra, objID FROM PhotoObjAll",
]
BYPASSED = [
    "SELECT specObjID FROM SpecObjAll WHERE note = 'x' OR z < 0.1",
    "SELECT specObjID FROM SpecObjAll WHERE taken > '2005-01-27'",
    "SELECT SIN(ra) s FROM PhotoObjAll WHERE ra < 180.01",
    "SELECT s.specObjID, n.objID FROM SpecObjAll s"
    " CROSS APPLY dbo.fGetNearbyObjEq(181 + s.z, 0, 2) n WHERE s.z < 0.1",
]


def mediator_at(folder, url, **others):
    return Mediator(settings_for(folder, {"sdss": url, **others}, site=SITE), sequential=True)


@pytest.fixture(scope="module")
def plain(running_skyserver, tmp_path_factory):
    running_skyserver.reset()
    with mediator_at(tmp_path_factory.mktemp("plain"), running_skyserver.url) as mediator:
        yield mediator


@pytest.fixture(scope="module")
def cached(running_skyserver, tmp_path_factory):
    running_skyserver.reset(row_limit=1000)
    with mediator_at(tmp_path_factory.mktemp("cached"), running_skyserver.url) as mediator:
        for table in ("PhotoObjAll", "PhotoPrimary", "SpecObjAll"):
            assert not mediator.load(table)["skipped"]
        yield mediator


def seen(answer, *results):
    """T-SQL that is shipped has SkyServer's own digits, and its empty text for NULL."""

    def printed(value, field):
        if field.type == "float" and value is not None:
            return float(f"{value:.7G}")
        return value or "" if field.type == "string" else value

    if decisions(answer) != ["bypass"]:
        return results
    return [[tuple(map(printed, row, answer.schema)) for row in rows] for rows in results]


@pytest.mark.parametrize("sql", SERVED + BYPASSED)
def test_cached_and_bypassed_answers_equal_the_sites(plain, cached, skyserver, sql):
    theirs, schemas = skyserver.rows(sql.replace("0x100000000", str(2**32))), []
    assert theirs or "TOP 0" in sql
    for mediator, decision in ((plain, "bypass"), (cached, "cache" if sql in SERVED else "bypass")):
        answer = mediator.query(sql, "tsql")
        ours = answer.read_all()
        assert decisions(answer) == [decision], answer.subqueries[0].reason
        ordered = "ORDER BY" in sql and "APPLY" not in sql
        assert same_rows(*seen(answer, rows_of(ours), theirs), ordered=ordered)
        schemas.append(ours.schema)
    assert schemas[0] == schemas[1]


def test_values_arrive_exactly(plain, skyserver):
    for table in ("PhotoObjAll", "SpecObjAll"):
        sql = f"SELECT * FROM {table} ORDER BY 1"
        assert ask(plain, sql)[0] == skyserver.rows(sql)
    ids = plain.query("SELECT specObjID, z FROM SpecObjAll").read_all()
    assert list(map(str, ids.schema.types)) == ["decimal128(20, 0)", "float"]


@pytest.mark.parametrize("note", [note for note in NOTES if note is not None])
def test_text_passes_the_statement_filter(plain, skyserver, note):
    written = note.replace("'", "''")
    rows, _ = ask(plain, f"SELECT note FROM SpecObjAll WHERE note = '{written}'")
    assert rows == [(note,)] * (SPECTRA // len(NOTES))


def test_t_sql_goes_as_written_unless_the_filter_would_change_a_constant(plain, skyserver):
    for sql in (
        "SELECT TOP 3 w.* FROM Wide w, dbo.fGetNearbyObjEq(181, 0, 5) n",
        "select top 2 reverse(name) AS n from dbo.fDocColumns('Wide') order by name",
        "SELECT type, name FROM dbo.fDocColumns('nothing')",
    ):
        answer = plain.query(sql, "tsql")
        assert answer.read_all().num_rows == len(skyserver.rows(sql))
        assert skyserver.statements[-1] == sql
    assert answer.schema.names == ["type", "name"]
    assert ask(plain, "SELECT TOP 1 'a--b' FROM Wide", dialect="tsql")[0] == [("a--b",)]
    for sql in ("SELECT id FROM Wide DROP TABLE Wide", "SELECT id FROM Wide SELECT 2"):
        with pytest.raises(QueryError):
            plain.query(sql, "tsql")
        assert sql not in skyserver.statements


def test_the_catalogue(plain):
    table, view = map(plain.catalogue.find_table, ("PhotoObjAll", "PhotoPrimary"))
    assert (table.key, table.key_enforced, table.description) == (
        ("objID",),
        True,
        "Generated objects",
    )
    assert (view.key, view.key_enforced, view.view) == (("objID",), False, True)
    assert (view.column("ra").unit, view.sky) == ("deg", ("ra", "dec"))


def test_functions_and_default_arguments_are_spelled_as_tsql(plain):
    sql = "SELECT fIAUFromEq(ra, DEFAULT) FROM PhotoObjAll"
    query = Planner(plain.catalogue).plan(sql, "tsql").subqueries[0].query
    assert "dbo.[fIAUFromEq](t1.[ra], DEFAULT)" in plain.registry.sites["sdss"].write(query)


@pytest.mark.parametrize("clamps", [False, True])
def test_truncation_is_noticed_even_if_it_is_silent(skyserver, tmp_path, clamps):
    skyserver.row_limit, skyserver.clamps = 500, clamps
    with mediator_at(tmp_path, skyserver.url) as mediator:
        assert len(mediator.catalogue.find_table("Wide").columns) == 301
        assert len(set(ask(mediator, "SELECT objID FROM PhotoObjAll")[0])) == OBJECTS
        with pytest.raises(QueryError, match="3,000 rows and site sdss returns 500"):
            ask(mediator, "SELECT objID FROM PhotoObjAll ORDER BY ra")
        assert mediator.load("PhotoObjAll", ["ra"])["rows"] == OBJECTS


def test_long_statements_are_split_or_refused(plain, skyserver):
    sql = "SELECT TOP 5 * FROM Wide ORDER BY petroMagErr_7"
    assert ask(plain, sql)[0] == skyserver.rows(sql)
    keys = ", ".join(str(FIRST_ID + 3 * n) for n in (*range(900), 5))
    assert len(ask(plain, f"SELECT ra FROM PhotoObjAll WHERE objID IN ({keys})")[0]) == 900
    with pytest.raises(QueryError, match="takes 8,000"):
        ask(plain, f"SELECT MAX(ra) FROM PhotoObjAll WHERE objID IN ({keys})")
    assert max(map(len, skyserver.statements)) <= 8000


def test_a_semi_join_and_a_join_of_two_skyservers(skyserver, tmp_path):
    values = ", ".join(f"({FIRST_ID + 3 * n})" for n in range(250))
    script = f"CREATE TABLE mine(id INTEGER); INSERT INTO mine VALUES {values}"
    settings = settings_for(tmp_path, {"sdss": skyserver.url, "two": skyserver.url}, site=SITE)
    settings.sites["own"] = SiteSettings("own", sqlite_site(tmp_path / "own.db", script))
    with Mediator(settings) as mediator:
        rows, answer = ask(mediator, "SELECT p.g FROM mine JOIN sdss.PhotoObjAll p ON objID = id")
        assert len(rows) == max(each.rows for each in answer.subqueries) == 250
        sql = (
            "SELECT s.class, COUNT(*), AVG(p.type), AVG(p.g) FROM {}PhotoObjAll p JOIN {}SpecObjAll"
            " s ON s.bestObjID = p.objID WHERE s.class <> 'star' OR p.r < 17.3 GROUP BY s.class"
        )
        rows, _ = ask(mediator, sql.format("sdss.", "two."), dialect="tsql")
    assert same_rows(rows, skyserver.rows(sql.format("", "")))


def test_a_workload_is_served_from_cells_and_parts(skyserver, tmp_path):
    box = "FROM PhotoObjAll WHERE ra BETWEEN {0} AND {0} + 0.3 AND dec BETWEEN -0.2 AND 0.2"
    forms = ("SELECT objID, r", "SELECT COUNT(*) n, SUM(type) s, AVG(g) g, MAX(r) r")
    settings = settings_for(tmp_path, {"sdss": skyserver.url}, site=SITE, policy="bundle-by")
    made, schemas = set(), set()
    with Mediator(settings, sequential=True) as mediator:
        for n in range(40):
            sql = f"{forms[n % 3 == 2]} {box.format(181 + n // 8 / 8)}"
            answer = mediator.query(sql, "tsql")
            table = answer.read_all()
            assert same_rows(*seen(answer, rows_of(table), skyserver.rows(sql)))
            made.update(decisions(answer))
            schemas.add(str(table.schema.types))
    assert made >= {"bypass", "cache"}
    assert len(schemas) == len(forms)


def test_an_exception_is_the_querys_fault_and_a_wrong_url_the_sites(plain, skyserver):
    with pytest.raises(QueryError, match=r"site sdss rejects the query: Conversion"):
        ask(plain, "SELECT CAST(class AS bigint) FROM SpecObjAll")
    site = open_site(SiteSettings("sdss", skyserver.url + "/en", **SITE))
    with pytest.raises(SiteError, match="should end in the release"):
        site.reflect(IOContext())
    site.close()


ONE = Select((Item("one", number(1)),))


def test_a_refusal_for_asking_too_often_is_waited_out(skyserver):
    skyserver.per_minute, skyserver.minute = 2, 0.4
    site = open_site(SiteSettings("sdss", skyserver.url, queries_per_minute=3000))
    assert [next(site.run(ONE, IOContext())).num_rows for _ in range(4)] == [1] * 4
    assert skyserver.refusals
    site.close()


def test_sites_at_one_host_share_its_queries_a_minute(skyserver):
    with Proxy.before(skyserver.url) as proxy:
        one, two = (open_site(SiteSettings(name, proxy.url)) for name in "ab")
        for site in (one, two) * 30:
            list(site.run(ONE, IOContext()))
        started = time.monotonic()
        with pytest.raises(CancelledError):
            list(two.run(ONE, IOContext(Cancellation(0.3))))
        assert time.monotonic() - started < 30
        assert len(skyserver.statements) == 60
        one.close(), two.close()


def test_bytes_are_counted_and_predicted(skyserver, tmp_path):
    with Proxy.before(skyserver.url) as proxy, mediator_at(tmp_path, proxy.url) as mediator:
        for sql in SERVED[:6]:
            ask(mediator, sql, dialect="tsql")
            proxy.reset()
            _, answer = ask(mediator, sql, dialect="tsql")
            assert answer.cost.bypass_bytes == pytest.approx(proxy.bytes, rel=0.05)
            assert answer.subqueries[0].measured == pytest.approx(proxy.bytes, rel=0.25)
