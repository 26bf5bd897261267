"""ADQL and T-SQL mean the same at each kind of site, bypassed, cached and across sites."""

import math
import random

import numpy as np
import pytest

from federation.errors import QueryError
from mediator.core import Mediator
from mediator.planner.validate_adql import validate_adql
from tests.federations import ask, decisions, same_rows, settings_for
from tests.servers import execute

ID = 1237645876861272067
_rng = random.Random(6)
POINTS = [(n, _rng.uniform(-12, 12) % 360, _rng.uniform(-12, 12)) for n in range(600)]
POINTS += [(n, _rng.uniform(0, 360), _rng.uniform(75, 90)) for n in range(600, 800)]
SCRIPT = [
    "CREATE TABLE one (objID BIGINT PRIMARY KEY, x DOUBLE PRECISION, y DOUBLE PRECISION,"
    " n INTEGER, s VARCHAR(20))",
    f"INSERT INTO one VALUES ({ID}, 1234.5678, -2.5, 7, 'Vega')",
    "CREATE TABLE sky (id INTEGER PRIMARY KEY, ra DOUBLE PRECISION, de DOUBLE PRECISION)",
    f"INSERT INTO sky VALUES {', '.join(map(str, POINTS))}",
]
SITES = ("lite", "pg", "maria")


@pytest.fixture(scope="module", params=["bypass", "cache"])
def mediator(request, tmp_path_factory, postgres_server, mariadb_server):
    folder = tmp_path_factory.mktemp("adql")
    urls = {
        "lite": f"sqlite:///{folder}/lite.db",
        "pg": postgres_server.create_database(),
        "maria": mariadb_server.create_database(),
    }
    for url in urls.values():
        execute(url, *SCRIPT)
    with Mediator(settings_for(folder, urls)) as mediator:
        for table in mediator.catalogue.tables if request.param == "cache" else ():
            mediator.load(str(table))
        mediator.expected_decision = request.param
        yield mediator


def everywhere(mediator, expression, dialect):
    across = "(SELECT a.objID, a.x, b.y, a.n, b.s FROM lite.one a JOIN pg.one b ON a.n = b.n) AS t"
    for source in (*(f"{site}.one" for site in SITES), across):
        yield source, ask(mediator, f"SELECT {expression} FROM {source}", dialect=dialect)[0]


@pytest.mark.parametrize(
    ("dialect", "expression", "value"),
    [
        ("adql", "LOG(x)", math.log(1234.5678)),
        ("adql", "LOG10(100)", 2.0),
        ("adql", "POWER(2, -1) + SQRT(2.25) + EXP(0)", 3.0),
        ("adql", "COT(y)", 1 / math.tan(-2.5)),
        ("adql", "ROUND(x, 2)", 1234.57),
        ("adql", "ROUND(x, -2)", 1200.0),
        ("adql", "ROUND(y)", -3.0),
        ("adql", "ROUND(x * 1e300, 20)", 1234.5678e300),
        ("adql", "TRUNCATE(-x, 3)", -1234.567),
        ("adql", "TRUNCATE(x, -1)", 1230.0),
        ("adql", "TRUNCATE(y)", -2.0),
        ("adql", "TRUNCATE(0.29, 2)", 0.29),
        ("adql", "MOD(objID, 10)", 7),
        ("adql", "MOD(-n, 4)", -3),
        ("adql", "MOD(y, 2)", -0.5),
        ("adql", "MOD(n, 2.5)", 2),
        ("adql", "s || '-' || UPPER(s)", "Vega-VEGA"),
        ("adql", "'a' -- two lines\n 'b'", "ab"),
        ("adql", "CASE WHEN s ILIKE 'vE%' AND s NOT ILIKE 'x%' THEN 1 ELSE 0 END", 1),
        ("adql", "CAST(s AS VARCHAR(2)) || CAST(s AS CHAR) || CAST(n AS VARCHAR)", "VeV7"),
        ("adql", "CAST('12' AS BIGINT) + CAST(n AS DOUBLE PRECISION) / 2", 15.5),
        ("adql", "COALESCE(n)", 7),
        ("adql", "(n ^ 2) & 0xF", 5),
        ("adql", "POINT('ICRS', x, y)", "1234.5678 -2.5"),
        ("adql", "CIRCLE(POINT(x, y), 0.1)", "1234.5678 -2.5 0.1"),
        ("adql", "POLYGON(0, 0, n, 0, 0, y)", "0 0 7 0 0 -2.5"),
        ("adql", "CENTROID(CIRCLE(n, y, 1))", "7 -2.5"),
        ("adql", "COORD2(CAST('1 2.5' AS POINT))", 2.5),
        ("adql", "COORDSYS(POINT('FK5', x, y))", "FK5"),
        ("adql", "AREA(CIRCLE(x, y, 90))", 2 * math.pi * math.degrees(1) ** 2),
        ("adql", "CAST(AREA(POLYGON(0, 0, 90, 0, 0, 90)) AS DOUBLE PRECISION)", 16200 / math.pi),
        ("adql", "ROUND(COORD2(CENTROID(POLYGON(0, 0, 0, 90, 90, 0))), 4)", 35.2644),
        ("tsql", "'[' + STR(x, 9, 2) + ']'", "[  1234.57]"),
        ("tsql", "STR(y)", "        -3"),
        ("tsql", "STR(x, 6, 3) + STR(x, 3) + STR(y / 100, 6, 3)", "1234.6***-0.025"),
        ("tsql", "CAST(x AS int)", 1234),
        ("tsql", "ROUND(x, 2, 1)", 1234.56),
        ("tsql", "ROUND(n, -1)", 10),
        ("tsql", "(SELECT count(*) FROM lite.sky s (nolock) WHERE s.id !< 798)", 2),
        ("tsql", "ISNULL([s], '') + CONVERT(varchar(30), objID)", f"Vega{ID}"),
        ("tsql", "objID & 0xFF /* mask */", ID & 255),
    ],
)
def test_function(mediator, dialect, expression, value):
    for source, rows in everywhere(mediator, expression, dialect):
        assert same_rows(rows, [(value,)]), (source, rows)


@pytest.mark.parametrize("source", [*(f"{s}.sky" for s in SITES), "lite.sky, pg.one"])
def test_rand_is_uniform_from_0_to_1(mediator, source):
    rows, _ = ask(mediator, f"SELECT RAND(), ROUND(RAND(3), 1) FROM {source}", dialect="adql")
    draws, tenths = zip(*rows, strict=True)
    assert 0 <= min(draws) < 0.1 < 0.9 < max(draws) <= 1
    assert set(tenths) == {n / 10 for n in range(11)}


@pytest.mark.parametrize("site", SITES)
def test_top_with_offset(mediator, site):
    sql = f"SELECT TOP 2 id FROM {site}.sky ORDER BY id OFFSET 3"
    assert ask(mediator, sql, dialect="adql")[0] == [(3,), (4,)]


def test_names_are_the_dialects(mediator):
    sql = "SELECT OBJID, n + 1, MAX(x) FROM lite.one GROUP BY objid, n"
    assert ask(mediator, sql, dialect="adql")[1].schema.names == ["objID", "expr", "max"]
    assert ask(mediator, sql, dialect="tsql")[1].schema.names == ["OBJID", "Column1", "Column2"]


def vectors(ra, dec):
    ra, dec = np.radians(ra), np.radians(dec)
    return np.stack([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)], axis=-1)


def outline(vertices):
    """For each of POINTS: whether a finely sampled outline winds round it, and how far it is."""
    ring = vectors(*zip(*vertices, strict=True))
    steps = np.linspace(0, 1, 400, endpoint=False)[:, None]
    line = np.vstack([a + steps * (b - a) for a, b in zip(ring, np.roll(ring, -1, 0), strict=True)])
    line /= np.linalg.norm(line, axis=1)[:, None]
    points = vectors(*list(zip(*POINTS, strict=True))[1:])
    east = np.cross([0, 0, 1], points)
    bearing = np.arctan2(east @ line.T, np.cross(points, east) @ line.T)
    winds = np.abs(np.unwrap(bearing)[:, -1] - bearing[:, 0]) > math.pi
    distances = np.degrees(np.arccos((points @ line.T).clip(-1, 1)))
    return winds, distances.min(axis=1), distances.max(axis=1)


@pytest.mark.parametrize("site", SITES)
@pytest.mark.parametrize(
    "vertices",
    [
        [(352, -8), (8, -8), (8, 8), (352, 8)],
        [(355, -5), (9, -9), (9, 9), (355, 5)],
        [(352, 8), (0, -3), (8, 8), (8, -8), (352, -8)],
        [(0, 80), (120, 78), (240, 80)],
    ],
)
def test_polygons(mediator, site, vertices):
    polygon = f"POLYGON('ICRS', {', '.join(f'{ra}, {dec}' for ra, dec in vertices)})"
    inside, nearest, farthest = outline(vertices)
    for test, expected in [
        (f"CONTAINS(POINT(ra, de), {polygon})", inside),
        (f"INTERSECTS({polygon}, CIRCLE(ra, de, 1))", inside | (nearest <= 1)),
        (f"CONTAINS(CIRCLE(ra, de, 1), {polygon})", inside & (nearest >= 1)),
        (f"CONTAINS({polygon}, CIRCLE(ra, de, 16))", farthest <= 16),
    ]:
        sql = f"SELECT id FROM {site}.sky WHERE 1 = {test} ORDER BY id"
        rows, answer = ask(mediator, sql, dialect="adql")
        assert [id for (id,) in rows] == np.flatnonzero(expected).tolist() != [], test
        assert decisions(answer) == [mediator.expected_decision]


def test_a_geometry_passes_through_sub_selects_and_unions(mediator):
    sql = """WITH p AS (SELECT POINT(n, y) AS pos, s FROM pg.one)
        SELECT pos, s, DISTANCE(pos, POINT(7, 0)) FROM p
        UNION ALL SELECT POINT(x + NULL, 1), s, x FROM lite.one ORDER BY 3"""
    rows, answer = ask(mediator, sql, dialect="adql")
    assert same_rows(rows, [("7 -2.5", "Vega", 2.5), (None, "Vega", 1234.5678)], ordered=True)
    assert answer.schema.field(0).metadata == {b"xtype": b"point"}


@pytest.mark.parametrize(
    ("sql", "cause"),
    [
        ("SELECT x FROM lite.one LIMIT 3", "no LIMIT"),
        ("SELECT x % 2 FROM lite.one", "write MOD"),
        ("SELECT 1", "expected FROM"),
        ("SELECT x AS size FROM lite.one", 'write "size"'),
        ("SELECT [x] FROM lite.one", "double quotes"),
        ("SELECT x::text FROM lite.one", "not ADQL"),
        ("SELECT TOP -1 x FROM lite.one", "whole number"),
        ("SELECT x FROM lite.one WHERE x", "a condition is needed"),
        ("SELECT x > 1 FROM lite.one", "a value is needed"),
        ("SELECT x FROM lite.one WHERE CONTAINS(POINT(x, y), CIRCLE(0, 0, 1))", "a condition"),
        ("SELECT SIN('a') FROM lite.one", "a number is needed"),
        ("SELECT 1 || s FROM lite.one", "text is needed"),
        ("SELECT ATAN2(x) FROM lite.one", "cannot take 1 argument"),
        ("SELECT CAST(x AS FLOAT) FROM lite.one", "DOUBLE PRECISION"),
        ("SELECT * FROM (SELECT x FROM lite.one)", "needs a name"),
        ("SELECT * FROM lite.one a JOIN lite.one b", "expected ON"),
        ("SELECT x FROM lite.one WHERE x IN ()", "missing"),
        ("SELECT POINT(1, 2, 3) FROM lite.one", "2 coordinates"),
        ("SELECT POINT('GALACTIC', x, y) FROM lite.one", "frame"),
        ("SELECT AREA(x) FROM lite.one", "one geometry"),
        ("SELECT AREA(POLYGON(0, 0, 2, 2, 2, 0, 0, 1)) FROM lite.one", "must not cross"),
        ("SELECT AREA(POLYGON(0, 0, 1, 1, x, y)) FROM lite.one", "not constants"),
        ("SELECT x FROM lite.one ORDER BY POINT(x, y)", "can be selected"),
        (f"SELECT {'ROUND(' * 12}x{')' * 12} FROM lite.one", "nested too deeply"),
    ],
)
def test_refused(mediator, sql, cause):
    with pytest.raises(QueryError, match=cause):
        mediator.query(sql, "adql")


@pytest.mark.parametrize(
    "sql",
    [
        'select all top 3 t.*, "a""b" c, dec, .5e-3 from s.t as t;',
        "(SELECT a FROM t) UNION ALL ((SELECT b FROM u) INTERSECT SELECT c FROM v) ORDER BY 1",
        "SELECT * FROM ((SELECT a FROM t) AS q NATURAL LEFT OUTER JOIN u) JOIN v USING (a, b), w",
        "SELECT a FROM t WHERE ((a + 1) * 2 > 3 OR NOT (b IS NOT NULL)) AND a NOT BETWEEN -1 AND 2",
        "SELECT a FROM t WHERE a IN ((SELECT a FROM u) EXCEPT (SELECT a FROM v)) OR a IN ((1), 2)",
        "SELECT COUNT(DISTINCT a), f(a) FROM t GROUP BY a / 2 HAVING NOT EXISTS (SELECT * FROM u)",
    ],
)
def test_valid(sql):
    assert validate_adql(sql) is None
