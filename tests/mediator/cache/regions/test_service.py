"""Sky regions through the mediator, with the member database as the oracle."""

import math
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from random import Random

import pytest

from benchmarks.proxy import Proxy
from federation.catalogue import Cone
from federation.settings import POLICIES, TableSettings
from mediator.core import Mediator
from tests.federations import ask, decisions, same_rows, settings_for
from tests.mediator.cache.test_cache import held_up
from tests.servers import connect, execute

RAS = [-0.5, 0, 0.5, 1, 2, 358, 359, 359.5, 360]
DECS = [-90, -89.5, -1, 0, 0.5, 1, 89.5, 90]
BOXES = [
    "ra >= 0 AND ra < 1 AND dec >= 0 AND dec < 1",
    "(ra >= 359.5 OR ra <= 0.5) AND dec BETWEEN -1 AND 0",
    "dec >= 89.5",
    "ra BETWEEN 358 AND 360 AND dec BETWEEN -90 AND -89.5",
]
JOINED = "Galaxy g {} Photoz p ON p.objID = g.objID"
#: Every order is total, so the rows are compared in it.
FORMS = [
    "SELECT objID, r FROM {sky} WHERE {box}",
    "SELECT count(*), count(r), sum(r), avg(r), min(objID), max(r) FROM {sky} WHERE {box}",
    "SELECT r, count(*), avg(r), max(objID) FROM {sky} WHERE {box} GROUP BY r HAVING sum(type) > 0",
    "SELECT objID, r FROM {sky} WHERE {box} ORDER BY r DESC, objID LIMIT 150",
    "SELECT DISTINCT r FROM {sky} WHERE {box}",
    f"SELECT g.objID, z FROM {JOINED.format('JOIN')} WHERE {{box}}",
    f"SELECT g.objID, z FROM {JOINED.format('LEFT JOIN')} WHERE {{box}}",
]
DISTANCE = (
    "degrees(2 * asin(sqrt(power(sin(radians(dec - ({1})) / 2), 2)"
    " + cos(radians(dec)) * cos(radians({1})) * power(sin(radians(ra - ({0})) / 2), 2))))"
)
FUNCTIONS = [
    "CREATE FUNCTION fName(ra float8, de float8) RETURNS text IMMUTABLE"
    " RETURN coalesce('J' || round(ra * 100) || '/' || round(de * 100), 'nowhere')",
    "CREATE FUNCTION fType(name text) RETURNS integer IMMUTABLE RETURN length(name) % 3",
    "CREATE FUNCTION fGetNearbyObjEq(a float8, d float8, radius float8)"
    " RETURNS TABLE (objID bigint, distance float8) STABLE LANGUAGE sql AS $$"
    f" SELECT * FROM (SELECT objID, 60 * {DISTANCE.format('a', 'd')} AS away FROM Photo) s"
    " WHERE away <= radius ORDER BY away $$",
]


def _position(random, edges):
    edge = random.choice(edges)
    beside = math.nextafter(edge, random.choice((-1e3, 1e3))) if edge else -1e-9
    return random.choice([edge, beside, edge + random.uniform(-0.5, 0.5)])


def _fill(url, position):
    """Rows on and beside the cells' edges, among others that cover the sky evenly."""
    random, photo = Random(5), []
    for id in range(16_000):
        ra, dec = random.uniform(0, 360), math.degrees(math.asin(random.uniform(-1, 1)))
        if id % 8 == 0:
            ra, dec = _position(random, RAS), _position(random, DECS)
        values = (ra, dec, round(random.uniform(14, 22), 2))
        cells = ["NULL" if random.random() < 0.01 else repr(value) for value in values]
        photo.append(f"({id}, {', '.join(cells)}, {id % 3})")
    with closing(connect(url)) as db:
        for statement in (
            f"CREATE TABLE Photo (objID BIGINT PRIMARY KEY, ra {position}, dec {position},"
            " r DOUBLE PRECISION, type INTEGER)",
            f"INSERT INTO Photo VALUES {', '.join(photo)}",
            "CREATE VIEW Galaxy AS SELECT * FROM Photo WHERE type <> 1",
            "CREATE TABLE Photoz (objID BIGINT PRIMARY KEY, z DOUBLE PRECISION)",
            "INSERT INTO Photoz SELECT objID, r / 64 FROM Photo WHERE objID % 5 > 0",
            "CREATE INDEX by_dec ON Photo (dec)",
            *(FUNCTIONS if url.startswith("postgresql") else ()),
            "ANALYZE",
        ):
            db.execute(statement)
    return url


@pytest.fixture(scope="module")
def sqlite(tmp_path_factory):
    return _fill(f"sqlite:///{tmp_path_factory.mktemp('sky')}/sky.db", "REAL")


@pytest.fixture(scope="module")
def postgresql(postgres_server):
    return _fill(postgres_server.create_database(), "DOUBLE PRECISION")


@pytest.fixture(scope="module")
def four_bytes(postgres_server):
    return _fill(postgres_server.create_database(), "REAL")


@pytest.fixture(params=["sqlite", "postgresql", "four_bytes"])
def url(request):
    return request.getfixturevalue(request.param)


def sky_settings(folder, url, policy="gds", **site):
    tables = {name: TableSettings(("objID",), ("ra", "dec")) for name in ("Photo", "Galaxy")}
    site = {"tables": tables, **site}
    return settings_for(folder, {"sky": url}, policy=policy, site=site, keep_answers=False)


def check(mediator, url, sql, direct=None, **options):
    """The decision, followed by `cells` or `anchored` if such objects were read."""
    rows, answer = ask(mediator, sql, **options)
    expected = execute(url, direct or sql)
    assert expected, sql
    assert same_rows(rows, expected, ordered="ORDER BY" in sql), sql
    (outcome,) = answer.subqueries
    if outcome.decision == "bypass":
        return f"bypass: {outcome.reason}"
    extents = [extent for each in outcome.advice.reads.values() for extent in each]
    if any(extent.anchor for extent in extents):
        return f"{outcome.decision} anchored"
    return outcome.decision + " cells" * any(extent.cell for extent in extents)


def test_edges_poles_and_nulls_are_served_from_cells_across_a_restart(tmp_path, url):
    queries = [
        form.format(sky=sky, box=box)
        for box, sky in zip(BOXES, ("Photo", "Galaxy") * 2, strict=True)
        for form in FORMS
    ]
    settings = sky_settings(tmp_path, url)
    with Mediator(settings) as mediator:
        for sql in queries:
            check(mediator, url, sql)
    with Mediator(settings) as mediator:
        seen = Counter(check(mediator, url, sql) for sql in queries)
    assert seen == {"cache cells": 20, "cache anchored": 8}


def test_partial_answers_are_exact(tmp_path, url, monkeypatch):
    with Mediator(sky_settings(tmp_path, url)) as mediator:
        for form in FORMS:
            check(mediator, url, form.format(sky="Photo", box="dec >= 89.5"))
    # So that a remainder is chosen for an aggregate too, where it saves nothing.
    monkeypatch.setattr("mediator.cache.advice.advice._REMAINDER_BYTES", -1)
    both_poles = "dec >= 89.5 OR dec <= -89.5"
    # This policy is slow to buy, so the south stays at the site.
    with Mediator(sky_settings(tmp_path, url, "online-by")) as mediator:
        seen = [check(mediator, url, form.format(sky="Photo", box=both_poles)) for form in FORMS]
    assert seen == ["partial cells"] * 5 + ["partial anchored"] * 2


@pytest.mark.parametrize("policy", sorted(set(POLICIES) - {"none", "gds"}))
def test_every_policy_comes_to_serve_cells(tmp_path, postgresql, policy):
    queries, seen = [FORMS[n].format(sky="Galaxy", box=BOXES[0]) for n in (0, 5)], set()
    for _ in range(6):
        with Mediator(sky_settings(tmp_path, postgresql, policy), sequential=True) as mediator:
            seen.update(check(mediator, postgresql, sql) for sql in queries * 8)
        if seen >= {"cache cells", "cache anchored"}:
            return
    pytest.fail(f"it came only to {seen}")


def test_adql_cones_are_served_from_cells(tmp_path, url):
    with Mediator(sky_settings(tmp_path, url)) as mediator:
        for ra, dec in ((0, 0), (359.9, 0.5), (1, 89.8), (180, -90)):
            cone = f"CONTAINS(POINT('ICRS', ra, dec), CIRCLE('ICRS', {ra}, {dec}, 0.777)) = 1"
            direct = f"SELECT objID FROM Photo WHERE {DISTANCE.format(ra, dec)} <= 0.777"
            direct += " AND ra BETWEEN 0 AND 360 AND dec BETWEEN -90 AND 90"
            sql = f"SELECT objID FROM Photo WHERE {cone}"
            sql += " AND ra BETWEEN 0 AND 360 AND dec BETWEEN -90 AND 90"
            assert check(mediator, url, sql, direct, dialect="adql") == "cache cells"


def test_site_functions_are_served_from_cells(tmp_path, postgresql):
    cones = {"fGetNearbyObjEq": Cone("Photo", 1 / 60)}
    site = {"functions": ("fName", "fType", "fGetNearbyObjEq"), "cones": cones}
    near = "fGetNearbyObjEq(0.1, 0.2, 31) n JOIN"
    queries = [
        f"SELECT objID, fName(ra, dec) FROM Photo WHERE {BOXES[2]}",
        f"SELECT objID, r FROM Photo WHERE {BOXES[0]} AND type = fType('STAR')",
        f"SELECT p.objID, r, fName(ra, dec) FROM {near} Photo p ON p.objID = n.objID",
        f"SELECT p.objID, z FROM {near} Photoz p ON p.objID = n.objID",
    ]
    # The second start finds the site down.
    with Proxy.before(postgresql) as proxy:
        for _ in range(2):
            with Mediator(sky_settings(tmp_path, proxy.url, **site)) as mediator:
                seen = [check(mediator, postgresql, sql) for sql in queries]
                assert seen == ["cache cells"] * 3 + ["cache anchored"]
                assert [ask(mediator, sql)[1].cost.total_bytes for sql in queries] == [0] * 4
            proxy.close()


@pytest.mark.parametrize(("stage", "decision"), [("use", "bypass"), ("read", "cache")])
def test_cells_evicted_in_mid_query_change_no_answer(tmp_path, sqlite, stage, decision):
    url, sql = sqlite, FORMS[5].format(box=BOXES[1])
    with Mediator(sky_settings(tmp_path, url)) as mediator, ThreadPoolExecutor() as pool:
        assert check(mediator, url, sql) == "cache anchored"
        with held_up(mediator.cache.store, stage) as arrived:
            running = pool.submit(ask, mediator, sql)
            assert arrived.wait(30)
            assert mediator.evict("Photoz")["evicted"]
        rows, answer = running.result()
        assert decisions(answer) == [decision]
        assert same_rows(rows, execute(url, sql))
        assert check(mediator, url, sql) == "cache anchored"
