"""A real TAP archive as a site. The oracle is DaCHS itself, through pyvo."""

import threading
from contextlib import closing

import numpy as np
import pytest
import pyvo

from benchmarks.proxy import Proxy
from federation.errors import CacheError, CancelledError, QueryError, SettingsError
from federation.io_context import Cancellation, IOContext
from federation.settings import SiteSettings, TableSettings
from federation.sites import open_site
from federation.types import Kind
from mediator.core import Mediator
from mediator.planner import Planner
from tests.dachs import FIRST_ID, ROW_LIMIT, STARS, generated_rows
from tests.federations import ask, decisions, rows_of, same_rows, settings_for
from tests.servers import execute
from tests.service import eventually, service

CONE = "1 = CONTAINS(POINT('ICRS', ra, dec), CIRCLE('ICRS', {}, {}, {}))"

SERVED = [
    "SELECT id, ra, dec, mag FROM sky.stars WHERE ra BETWEEN 184 AND 184.5 AND dec > -1.25",
    f"SELECT * FROM sky.stars WHERE {CONE.format(185, 1, 0.4)}",
    "SELECT id FROM sky.stars WHERE DISTANCE(ra, dec, 183.5, -2) < 20.0 / 60",
    f"SELECT id, kind, visits FROM sky.stars WHERE id = {FIRST_ID + 70}",
    f"SELECT id FROM sky.stars WHERE id IN ({FIRST_ID}, {FIRST_ID + 7}, 3)",
    "SELECT id, mag FROM sky.stars WHERE mag < 12.25 AND kind = 'QSO'",
    "SELECT id FROM sky.stars WHERE kind != 'QSO' AND kind IN ('STAR', 'QSO') AND ra < 180.2",
    "SELECT id FROM sky.stars WHERE kind LIKE 'GAL%' AND parallax IS NULL",
    "SELECT TOP 7 id, 1000 / parallax AS Far FROM sky.stars WHERE parallax > 1 ORDER BY 2 DESC",
    "SELECT id, ra - 180 AS x, SQRT(ra) AS y FROM sky.stars WHERE mag + 1 > 22.95",
    "SELECT s.id, f.seeing, f.observed FROM sky.stars AS s JOIN sky.fields AS f"
    " ON s.field = f.field WHERE s.dec > 4.9 AND f.seeing < 1.5",
    "SELECT f.field, s.id FROM sky.fields AS f LEFT OUTER JOIN sky.stars AS s"
    " ON s.field = f.field AND s.ra < 180.01",
    "SELECT s.id FROM sky.stars AS s JOIN sky.fields AS f ON s.field = f.field"
    " WHERE s.mag - f.seeing > 21.11",
    "SELECT kind, COUNT(*) AS n, AVG(parallax) AS p, MIN(mag) AS m FROM sky.stars GROUP BY kind",
    "SELECT FLOOR(ra) AS bin, SUM(field) AS total FROM sky.stars GROUP BY FLOOR(ra) ORDER BY 1",
    "SELECT COUNT(*) AS n, MAX(dec) AS north, COUNT(DISTINCT kind) AS kinds FROM sky.stars",
    "SELECT id FROM sky.stars WHERE dec BETWEEN 0.3 - 1.0 / 60 AND 0.1 + 0.2 AND ra < 1.85e2",
    "SELECT id FROM sky.stars WHERE mag + 5 * LOG10(parallax / 100) < 0.5 AND parallax > 0",
    "SELECT DISTINCT kind FROM sky.stars",
    'SELECT field, "Size", note FROM sky.fields WHERE "Size" < -10',
]
#: Each depends on the archive's engine.
BYPASSED = [
    "SELECT id FROM sky.stars WHERE mag <= 12.1",
    "SELECT id FROM sky.stars WHERE kind = 'qso'",
    "SELECT field FROM sky.fields WHERE note = 'clear'",
    "SELECT field, note FROM sky.fields WHERE note < 'd'",
    "SELECT TOP 3 id, mag FROM sky.stars ORDER BY mag DESC, id",
    "SELECT field / 4 AS part FROM sky.fields",
    "SELECT seeing * 3 AS triple, ABS(field) AS a FROM sky.fields",
    "SELECT ROUND(seeing, 1) AS r, MOD(field, 3) AS m FROM sky.fields",
    "SELECT id, DISTANCE(ra, dec, 185, 0) AS d FROM sky.stars WHERE ra < 180.05",
    "SELECT field FROM sky.fields WHERE observed > '2020-01-20'",
    "SELECT AVG(mag) AS m, SUM(mag) AS s FROM sky.stars WHERE field = 3",
]
#: What DaCHS sends as a 32-bit integer, and the mediator always as 64.
WIDENED = ("n", "total", "kinds")


def mediator_at(folder, url, **options):
    return Mediator(settings_for(folder, {"vo": f"tap+{url}"}, **options), sequential=True)


@pytest.fixture(scope="module")
def plain(dachs, tmp_path_factory):
    with mediator_at(tmp_path_factory.mktemp("plain"), dachs.url) as mediator:
        yield mediator


@pytest.fixture(scope="module")
def cached(dachs, tmp_path_factory):
    with mediator_at(tmp_path_factory.mktemp("cached"), dachs.url) as mediator:
        for table in ("stars", "fields"):
            assert not mediator.load(table)["skipped"]
        yield mediator


def pyvo_rows(table):
    """pyvo shows a NULL text as an empty one."""
    columns = [np.ma.array(table[name]).tolist() for name in table.colnames]
    return [tuple(None if v == "" else v for v in row) for row in zip(*columns, strict=True)]


@pytest.mark.parametrize("sql", SERVED + BYPASSED)
def test_cached_and_bypassed_answers_equal_the_archives(dachs, plain, cached, sql):
    theirs = pyvo.dal.TAPService(dachs.url).search(sql, maxrec=ROW_LIMIT).to_table()
    assert len(theirs) < ROW_LIMIT
    for mediator, decision in ((plain, "bypass"), (cached, "cache" if sql in SERVED else "bypass")):
        answer = mediator.query(sql, "adql")
        ours = answer.read_all()
        assert decisions(answer) == [decision], answer.subqueries[0].reason
        assert same_rows(rows_of(ours), pyvo_rows(theirs), ordered="ORDER" in sql)
        assert ours.column_names == theirs.colnames
        for field in ours.schema:
            dtype = np.dtype("int64") if field.name in WIDENED else theirs[field.name].dtype
            assert np.dtype(field.type.to_pandas_dtype()) == (
                object if dtype.kind in "UO" else dtype
            )


def test_the_catalogue_has_types_units_keys_and_positions(plain):
    stars = plain.catalogue.find_table("vo.sky.stars")
    ra = stars.column("ra")
    assert (ra.unit, ra.ucd, ra.description) == ("deg", "pos.eq.ra;meta.main", "Right ascension")
    assert (stars.key, stars.sky, stars.description) == (("id",), ("ra", "dec"), "Generated stars.")
    assert [c.name for c in stars.columns][:4] == ["id", "ra", "dec", "mag"]
    assert plain.catalogue.find_table("fields").column("observed").type.kind is Kind.OTHER
    assert plain.statistics(stars).rows == STARS


def test_a_catalogue_is_paged_and_kept_to_the_schemas_asked_for(dachs):
    url = f"tap+{dachs.url}"
    with closing(open_site(SiteSettings("vo", url, schemas=("SKY",), row_limit=6))) as site:
        tables = site.reflect(IOContext()).tables
    assert {t.name: len(t.columns) for t in tables} == {
        "stars": 8,
        "fields": 5,
        "readings": 2,
        "spectra": 11,
    }
    misspelt = closing(open_site(SiteSettings("vo", url, schemas=("skyy",))))
    with misspelt as site, pytest.raises(SettingsError, match="did you mean sky"):
        site.reflect(IOContext())


def test_a_table_larger_than_the_row_limit_loads_whole(cached):
    rows, answer = ask(cached, "SELECT id, ra, dec, parallax, visits, kind FROM stars")
    assert (decisions(answer), answer.cost.bypass_bytes) == (["cache"], 0)
    stored = [(*row[:3], row[4], *row[6:]) for row in generated_rows()["stars"]]
    assert len(rows) == STARS > 2 * ROW_LIMIT
    assert sorted(rows) == sorted(stored)


def test_a_result_past_the_limit_is_paged_or_refused(plain):
    ids = sorted((row[0],) for row in generated_rows()["stars"])
    assert sorted(ask(plain, "SELECT id FROM stars")[0]) == ids
    assert ask(plain, "SELECT TOP 7000 id FROM stars ORDER BY id")[0] == ids[:7000]
    for sql in ("SELECT id FROM stars ORDER BY ra", "SELECT field FROM readings"):
        with pytest.raises(QueryError, match="returns 5,000 at once"):
            ask(plain, sql)


def test_a_result_of_exactly_the_limit_is_whole(plain):
    sql = f"SELECT visits FROM stars WHERE id < {FIRST_ID + 7 * ROW_LIMIT} ORDER BY ra"
    assert len(ask(plain, sql)[0]) == ROW_LIMIT


@pytest.mark.parametrize("tables", [{}, {"readings": TableSettings(key=("field",))}])
def test_a_large_table_with_no_true_key_is_never_cached(dachs, tmp_path, tables):
    with mediator_at(tmp_path, dachs.url, site={"tables": tables}) as mediator:
        with pytest.raises(CacheError, match="no key to page by"):
            mediator.load("readings")
        assert mediator.contents()["objects"] == []
        assert ask(mediator, "SELECT COUNT(*) FROM readings")[0] == [(ROW_LIMIT + 500,)]


def test_a_nan_that_would_be_cached_as_null_keeps_its_column_out(dachs, tmp_path):
    execute(dachs.database, "UPDATE sky.fields SET seeing = 'NaN' WHERE field = 0")
    try:
        with mediator_at(tmp_path, dachs.url) as mediator:
            assert list(mediator.load("fields")["skipped"]) == ["seeing"]
    finally:
        execute(dachs.database, "UPDATE sky.fields SET seeing = 0.8 WHERE field = 0")


@pytest.mark.parametrize(
    "sql",
    [
        "SELECT s.id, s.ra, m.label FROM mine m JOIN {stars} s ON s.id = m.id",
        "SELECT m.label, COUNT(*), AVG(s.mag), SUM(s.visits) FROM mine m"
        " JOIN {stars} s ON s.field = m.field GROUP BY m.label",
        "SELECT m.id, s.id FROM mine m LEFT JOIN {stars} s ON s.id = m.id AND s.kind <> 'QSO'",
    ],
)
def test_a_join_to_postgresql_equals_one_database(dachs, postgres_server, tmp_path, sql):
    mine = (
        f"SELECT {FIRST_ID} + 21 * n AS id, n % 9 AS field, 'l' || n % 4 AS label"
        " FROM generate_series(1, 60) n"
    )
    own = postgres_server.create_database(statements=[f"CREATE TABLE mine AS {mine}"])
    expected = execute(dachs.database, f"WITH mine AS ({mine}) {sql.format(stars='sky.stars')}")
    with Mediator(settings_for(tmp_path, {"vo": f"tap+{dachs.url}", "pg": own})) as mediator:
        rows, answer = ask(mediator, sql.format(stars="vo.sky.stars"))
    assert same_rows([tuple(map(_number, row)) for row in rows], expected)
    if "s.id = m.id" in sql:
        # The keys went to the archive, not its whole table to us.
        assert max(each.rows for each in answer.subqueries) <= 60


def test_a_cross_match_sends_boxes_to_the_archive(dachs, postgres_server, tmp_path):
    stars = generated_rows()["stars"][:25]
    values = ", ".join(f"({ra + 1e-4}::float8, {dec}::float8)" for _, ra, dec, *_ in stars)
    own = postgres_server.create_database(
        statements=[f"CREATE TABLE mine AS SELECT * FROM (VALUES {values}) v(ra, dec)"]
    )
    sql = "SELECT s.id FROM mine m JOIN stars s ON DISTANCE(m.ra, m.dec, s.ra, s.dec) < 0.0003"
    with Mediator(settings_for(tmp_path, {"vo": f"tap+{dachs.url}", "pg": own})) as mediator:
        rows, answer = ask(mediator, sql)
    assert sorted(rows) == sorted((star[0],) for star in stars)
    assert max(each.rows for each in answer.subqueries) < 100


def _number(value):
    return int(value) if isinstance(value, str) and value.isdigit() else value


def test_two_archives_are_combined(dachs, tmp_path):
    sql = (
        "SELECT f.note, COUNT(*) AS n, AVG(s.parallax) AS p, MAX(s.mag) * 2.5 AS m FROM {}sky.stars"
        " AS s JOIN {}sky.fields AS f ON s.field = f.field GROUP BY f.note"
    )
    urls = dict.fromkeys("ab", f"tap+{dachs.url}")
    with Mediator(settings_for(tmp_path, urls)) as mediator:
        rows, answer = ask(mediator, sql.format("a.", "b."))
    assert sorted(each.rows for each in answer.subqueries) == [40, 42]
    assert same_rows(rows, execute(dachs.database, sql.format("", "")))


@pytest.mark.parametrize(
    "sql",
    [
        "SELECT 1 + 2 * (3 - -4), 'it''s'",
        "SELECT field, field > 3 FROM {} WHERE NOT (field > 5 OR field < 2) AND true",
        "SELECT field FROM {} WHERE (seeing + 1) IS NOT NULL AND field - (3 - 1) = 5 % 3",
        "SELECT field FROM {} ORDER BY note NULLS FIRST, field LIMIT 5 OFFSET 6",
        "SELECT COUNT(*) FILTER (WHERE field > 9), MAX(NULLIF(field, 41)) FROM {}",
        "SELECT field FROM {} WHERE note IS NOT DISTINCT FROM NULL OR note ILIKE 'CLE%'",
        "SELECT field FROM {0} WHERE field < 3 UNION SELECT field + 1 FROM {0} ORDER BY 1 LIMIT 4",
        "SELECT a.field FROM {0} a, {0} b WHERE a.field IN (SELECT field FROM {0}) AND b.field = 1",
    ],
)
def test_what_adql_spells_otherwise(dachs, plain, sql):
    sql = sql.format("sky.fields")
    assert same_rows(ask(plain, sql)[0], execute(dachs.database, sql), ordered="ORDER" in sql)


@pytest.mark.parametrize(
    ("sql", "cause"),
    [
        ("SELECT rank() OVER (ORDER BY ra) FROM stars", "ADQL has no window"),
        ("SELECT md5(kind) FROM stars", "ADQL has no function md5"),
        ("SELECT (SELECT MAX(ra) FROM stars) FROM fields", "ADQL has no sub-query as a value"),
        (r"SELECT id FROM stars WHERE kind = 'a\'' OR 1=1'", "backslash"),
        ("SELECT 1 / (field - field) FROM fields", "site vo rejects the query: .*division by zero"),
    ],
)
def test_errors_name_their_cause(plain, sql, cause):
    with pytest.raises(QueryError, match=cause):
        ask(plain, sql, dialect="postgresql")


def test_the_nearest_come_first_by_the_archives_own_geometry(dachs, plain, cached):
    distance = "DISTANCE(ra, dec, 185, 0)"
    theirs = pyvo.dal.TAPService(dachs.url).search(
        f"SELECT TOP 5 id, {distance} AS d FROM sky.stars ORDER BY d"
    )
    for mediator in (plain, cached):
        rows, _ = ask(mediator, f"SELECT TOP 5 id FROM stars ORDER BY {distance}")
        assert rows == [(id,) for id in theirs["id"]]


def test_bytes_are_counted_and_predicted(dachs, tmp_path):
    with Proxy.before(dachs.url) as proxy, mediator_at(tmp_path, proxy.url) as mediator:
        for sql in SERVED[:6]:
            _, answer = ask(mediator, sql, dialect="adql")
            [outcome] = answer.subqueries
            proxy.reset()
            _, answer = ask(mediator, sql, dialect="adql")
            assert answer.cost.bypass_bytes == pytest.approx(proxy.bytes, rel=0.05)
            assert outcome.measured == pytest.approx(proxy.bytes, rel=0.25), sql


def jobs(dachs):
    return execute(dachs.database, "SELECT phase FROM tap_schema.tapjobs")


def test_a_job_gives_the_answer_and_is_deleted_or_aborted(dachs, plain):
    def query(sql):
        return Planner(plain.catalogue).plan(sql).subqueries[0].query

    slow = query("SELECT COUNT(*) FROM stars a, stars b, stars c WHERE a.ra + b.ra < c.ra")
    with closing(open_site(SiteSettings("vo", f"tap+{dachs.url}", sync_timeout=0))) as site:
        [batch] = site.run(query("SELECT MAX(field) FROM fields"), IOContext())
        assert (batch.column(0).to_pylist(), jobs(dachs)) == ([41], [])
        cancellation = Cancellation(60)

        def cancel():
            eventually(lambda: jobs(dachs) == [("EXECUTING",)], 50)
            cancellation.cancel()

        threading.Thread(target=cancel).start()
        with pytest.raises(CancelledError, match="was cancelled"):
            list(site.run(slow, IOContext(cancellation)))
    assert jobs(dachs) == []


def test_a_repeated_pyvo_workload_moves_a_fifth_of_the_bytes(dachs, tmp_path):
    """The mediator starts empty, with its default policy, and pays for its catalogue too.

    It moves about twice the table however long the workload is, so the ratio grows with that.
    """
    cones = [CONE.format(183 + n, -1, 2.2) for n in range(4)]
    workload = [f"SELECT id, ra, dec, mag FROM sky.stars WHERE {cone}" for cone in cones] * 25

    def run(url):
        archive = pyvo.dal.TAPService(url)
        return [sorted(pyvo_rows(archive.search(sql).to_table())) for sql in workload]

    with Proxy.before(dachs.url) as proxy:
        expected, direct = run(proxy.url), proxy.bytes
        proxy.reset()
        with mediator_at(tmp_path, proxy.url, policy="bundle-by") as ours, service(ours) as served:
            assert run(f"{served.url}/tap") == expected
            booked = ours.stats()["total_bytes"]
        print(f"direct {direct:,}, mediated {proxy.bytes:,}, booked {booked:,}")
        assert booked == pytest.approx(proxy.bytes, rel=0.05)
        assert direct >= 5 * proxy.bytes
