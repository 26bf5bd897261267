"""Plain views share their table's cached columns, and give the site's own answers."""

import time
from pathlib import Path

import pytest

from federation.errors import SiteError
from mediator.core import Mediator
from tests.federations import ask, decisions, same_rows, settings_for
from tests.servers import execute

ROWS = ", ".join(
    f"({n}, {n % 10 or 'NULL'}, {n % 3}, {n % 7}, {n * 0.36:.2f}, {n % 50 - 25})"
    for n in range(1000)
)
SKY = (
    "CREATE TABLE obj (id int PRIMARY KEY, mode int, kind int, r int,"
    " ra double precision, decl double precision)",
    f"INSERT INTO obj VALUES {ROWS}",
    "CREATE VIEW most AS SELECT * FROM obj WHERE mode >= 2 AND (mode <> 5)",
    "CREATE VIEW few AS SELECT id, r, r + 1 AS kind FROM most WHERE mode IN (2, 5) AND kind = 1",
    "CREATE VIEW fewer AS SELECT * FROM few WHERE kind = 3",
    "CREATE VIEW either AS SELECT * FROM obj WHERE mode = 1 OR kind = 1",
    "CREATE VIEW others AS SELECT * FROM obj WHERE mode NOT IN (1, 2)",
    "CREATE VIEW rounded AS SELECT * FROM obj WHERE mode < 2.5",
)
SHARED = (
    "SELECT id, r FROM most WHERE r < 2",
    "SELECT count(*) FROM most",
    "SELECT id, r FROM few",
    "SELECT kind, count(*), max(r) FROM most GROUP BY kind",
    "SELECT o.id, f.r FROM obj o LEFT JOIN few f ON f.id = o.id + 1",
    "SELECT m.id, f.id FROM most m LEFT JOIN few f ON f.id = m.id WHERE f.id IS NULL",
    "SELECT a.id FROM most a JOIN few b ON a.id = b.id + 1",
    "SELECT id FROM obj o WHERE NOT EXISTS (SELECT 1 FROM most m WHERE m.id = o.id)",
    "SELECT o.id, m.id FROM obj o LEFT JOIN few f ON f.id = o.id"
    " JOIN most m ON m.id = coalesce(f.id, 2)",
    "SELECT id, (SELECT max(f.r) FROM few f WHERE f.id < m.id) FROM most m WHERE id < 90",
    "SELECT id FROM few UNION ALL SELECT r FROM most",
)
APART = (
    "SELECT id, kind FROM few",
    "SELECT id FROM fewer",
    "SELECT id FROM either",
    "SELECT id FROM others",
    "SELECT id FROM rounded",
    "SELECT o.id, f.r FROM few f RIGHT JOIN obj o ON f.id = o.id",
    "SELECT id, max(r) FROM most GROUP BY id",
)


@pytest.fixture(scope="module", params=["sqlite", "postgresql", "mysql"])
def url(request, new_database):
    return new_database(request.param, *SKY)


def answered(mediator, url, sql):
    rows, answer = ask(mediator, sql)
    assert same_rows(rows, execute(url, sql)), sql
    return decisions(answer)


def tables(mediator):
    return {stored.id.extent.table.name for stored in mediator.cache.store.objects()}


def test_a_cached_table_serves_its_plain_views_and_no_others(tmp_path, url):
    with Mediator(settings_for(tmp_path, {"sky": url})) as mediator:
        mediator.load("obj")
        assert [sql for sql in SHARED if answered(mediator, url, sql) != ["cache"]] == []
        assert [sql for sql in APART if answered(mediator, url, sql) != ["bypass"]] == []


@pytest.mark.parametrize("granularity", ["table", "column", "region"])
def test_a_wide_view_loads_its_table_and_a_narrow_one_itself(tmp_path, url, granularity):
    settings = settings_for(tmp_path, {"sky": url}, policy="gds", granularity=granularity)
    with Mediator(settings, sequential=True) as mediator:
        assert answered(mediator, url, "SELECT id, r FROM few") == ["cache"]
        assert tables(mediator) == {"few"}
        box = "SELECT id, r FROM most WHERE ra BETWEEN 10 AND 30 AND decl BETWEEN -9 AND 9"
        assert answered(mediator, url, box) == ["cache"]
        assert tables(mediator) == {"few", "obj"}


def test_a_view_that_was_loaded_by_hand_serves_itself(tmp_path, url):
    with Mediator(settings_for(tmp_path, {"sky": url})) as mediator:
        mediator.load("most", ["id", "r"])
        assert answered(mediator, url, SHARED[0]) == ["cache"]


def test_a_notice_about_a_view_drops_the_table_that_it_is_read_from(tmp_path, url):
    with Mediator(settings_for(tmp_path, {"sky": url})) as mediator:
        mediator.load("obj")
        mediator.invalidate("sky.few")
        assert tables(mediator) == set()


def test_views_are_still_shared_after_a_start_with_the_site_gone(tmp_path, new_database):
    url = new_database("sqlite", *SKY)
    settings, rows = settings_for(tmp_path, {"sky": url}), execute(url, SHARED[2])
    with Mediator(settings) as mediator:
        mediator.load("obj")
    Path(url.removeprefix("sqlite:///")).unlink()
    with Mediator(settings) as mediator:
        assert same_rows(ask(mediator, SHARED[2])[0], rows)


def test_a_view_over_row_security_is_never_read_from_its_table(tmp_path, new_database):
    guarded = (
        "CREATE ROLE view_reader LOGIN",
        "GRANT SELECT ON obj, most TO view_reader",
        "ALTER TABLE obj ENABLE ROW LEVEL SECURITY",
        "CREATE POLICY half ON obj USING (id < 500)",
    )
    url = new_database("postgresql", *SKY, *guarded).replace("//postgres@", "//view_reader@")
    with Mediator(settings_for(tmp_path, {"sky": url})) as mediator:
        assert mediator.load("obj")["rows"] == 500
        assert answered(mediator, url, "SELECT count(*) FROM most") == ["bypass"]


@pytest.mark.parametrize(
    ("kind", "statements"),
    [
        ("sqlite", ["CREATE VIEW v AS SELECT id, max(r) AS top FROM obj WHERE id < 7"]),
        (
            "postgresql",
            [
                "ALTER TABLE obj RENAME TO old",
                "CREATE TABLE obj (id int PRIMARY KEY) PARTITION BY RANGE (id)",
                "CREATE TABLE part PARTITION OF obj DEFAULT",
                "INSERT INTO obj VALUES (1), (2)",
                "CREATE VIEW v AS SELECT id FROM ONLY obj",
            ],
        ),
        (
            "mysql",
            [
                "ALTER TABLE obj PARTITION BY HASH (id) PARTITIONS 2",
                "CREATE VIEW v AS SELECT id FROM obj PARTITION (p0)",
            ],
        ),
    ],
)
def test_a_view_that_drops_rows_with_no_test_is_not_shared(
    tmp_path, new_database, kind, statements
):
    url = new_database(kind, *SKY[:2], *statements)
    with Mediator(settings_for(tmp_path, {"sky": url})) as mediator:
        mediator.load("obj")
        assert answered(mediator, url, "SELECT id FROM v") == ["bypass"]


def redefine(url, name, test):
    execute(url, f"DROP VIEW {name}", f"CREATE VIEW {name} AS SELECT * FROM obj WHERE {test}")


def test_a_redefined_view_is_not_served_past_the_ttl(tmp_path, new_database):
    url = new_database("sqlite", *SKY)
    settings = settings_for(tmp_path, {"sky": url}, policy="gds", site={"ttl": 0.05})
    with Mediator(settings, sequential=True) as mediator:
        answered(mediator, url, SHARED[0])
        redefine(url, "most", "mode < 9")
        time.sleep(0.06)
        assert answered(mediator, url, SHARED[0]) == ["cache"]


@pytest.mark.parametrize("told", [True, False])
def test_a_new_version_ends_a_views_old_definition(tmp_path, new_database, monkeypatch, told):
    url = new_database("sqlite", *SKY)
    site = {"version_query": "PRAGMA schema_version", "version_interval": 0}
    settings = settings_for(tmp_path, {"sky": url}, policy="gds", site=site)
    with Mediator(settings, sequential=True) as mediator:
        answered(mediator, url, SHARED[0])
        redefine(url, "most", "mode < 9")
        if not told:
            monkeypatch.setattr(mediator.registry, "ask", lambda *_: SiteError("it is busy"))
        for sql in (SHARED[0], "SELECT mode, kind, ra FROM most"):
            assert answered(mediator, url, sql) == ["cache"]
        assert ("obj" in tables(mediator)) == told


@pytest.mark.parametrize("name", ["most", "fewer"])
def test_a_start_drops_a_view_that_was_redefined(tmp_path, new_database, name):
    url = new_database("sqlite", *SKY)
    settings = settings_for(tmp_path, {"sky": url})
    with Mediator(settings) as mediator:
        for each in (name, "either"):
            mediator.load(each, ["id"])
    redefine(url, "most", "mode < 9")
    with Mediator(settings) as mediator:
        assert answered(mediator, url, f"SELECT id FROM {name}") == ["bypass"]
        assert tables(mediator) == {"either"}


@pytest.mark.parametrize("shown", ["ra, decl", "ra", "ra, -decl AS decl"])
def test_a_partial_answer_needs_the_views_position_to_be_its_tables(tmp_path, new_database, shown):
    url = new_database("sqlite", *SKY[:2], f"CREATE VIEW v AS SELECT id, r, {shown} FROM obj")
    execute(url, "INSERT INTO obj SELECT id + 1000, 1, 1, r, ra, decl + 40 FROM obj")
    settings = settings_for(tmp_path, {"sky": url}, policy="gds", granularity="region")
    with Mediator(settings, sequential=True) as mediator:
        box = "SELECT id, ra, decl FROM obj WHERE ra BETWEEN 10 AND 30 AND decl BETWEEN 1 AND 80"
        answered(mediator, url, box)
        # With no further loads, the cells that are there serve in part.
        with mediator.cache.transaction() as adviser:
            adviser.policy.access = lambda *_: None
        found = answered(mediator, url, "SELECT id FROM v WHERE ra BETWEEN 12 AND 28")
        assert found == ["partial" if shown == "ra, decl" else "bypass"]


def test_a_view_that_fits_is_cached_where_its_table_does_not(tmp_path, new_database):
    url = new_database("sqlite", *SKY)
    settings = settings_for(tmp_path, {"sky": url}, size="20kB", policy="gds", granularity="column")
    with Mediator(settings, sequential=True) as mediator:
        assert answered(mediator, url, "SELECT id, r, kind FROM most") == ["cache"]


def test_asking_a_view_for_no_rows_fetches_no_statistics(tmp_path, new_database):
    url = new_database("sqlite", *SKY)
    with Mediator(settings_for(tmp_path, {"sky": url}, policy="gds")) as mediator:
        answered(mediator, url, "SELECT id FROM most LIMIT 0")
        assert mediator.site_stats.statistics(mediator.catalogue.find_table("obj")).rows is None
