import math

import pyarrow as pa
import pytest

from mediator.core import Mediator
from mediator.planner import bind_sql
from tests.federations import settings_for, sqlite_site
from traces.compare import asking, difference

STARS = """
CREATE TABLE star (id INTEGER PRIMARY KEY, class INTEGER, mag REAL, name TEXT COLLATE NOCASE);
INSERT INTO star VALUES (1, 1, 0.1, 'a'), (2, 2, 0.2, 'A'), (3, 2, 0.3, 'b'), (4, 2, 0.4, 'c'),
    (5, 3, 0.5, 'd');
"""
RADIO = "CREATE TABLE radio (id INTEGER PRIMARY KEY); INSERT INTO radio VALUES (1), (2), (3), (5);"
ACROSS = "SELECT s.id FROM star s JOIN radio r ON r.id = s.id ORDER BY s.class LIMIT 2"


@pytest.fixture(scope="module")
def mediator(tmp_path_factory):
    folder = tmp_path_factory.mktemp("compare")
    urls = {"a": sqlite_site(folder / "a.db", STARS), "b": sqlite_site(folder / "b.db", RADIO)}
    with Mediator(settings_for(folder, urls)) as mediator:
        yield mediator


@pytest.mark.parametrize(
    ("sql", "values", "same"),
    [
        ("SELECT id FROM star", [5, 4, 3, 2, 1], True),
        ("SELECT id FROM star", [5, 4, 3, 2, 2], False),
        ("SELECT id FROM star", [1, 2, 3, 4], False),
        ("SELECT id FROM star", [1.0, 2.0, 3.0, 4.0, 5.0], False),
        ("SELECT id FROM star ORDER BY id", [2, 1, 3, 4, 5], False),
        ("SELECT id FROM star ORDER BY class", [1, 4, 3, 2, 5], True),
        ("SELECT id FROM star ORDER BY class", [4, 1, 3, 2, 5], False),
        ("SELECT id FROM star ORDER BY class LIMIT 2", [1, 4], True),
        ("SELECT id FROM star ORDER BY class LIMIT 2", [1, 5], False),
        ("SELECT id FROM star ORDER BY class LIMIT 2", [3, 4], False),
        ("SELECT id FROM star ORDER BY class LIMIT 3", [1, 4, 4], False),
        ("SELECT id FROM star ORDER BY class DESC LIMIT 2 OFFSET 3", [3, 1], True),
        ("SELECT id FROM star ORDER BY class DESC LIMIT 2 OFFSET 3", [5, 1], False),
        ("SELECT TOP 2 id FROM star WHERE id > 1", [5, 4], True),
        ("SELECT TOP 2 id FROM star WHERE id > 1", [5, 1], False),
        ("SELECT name FROM star ORDER BY name LIMIT 1", ["A"], True),
        ("SELECT name FROM star ORDER BY name LIMIT 1", ["b"], False),
        ("SELECT DISTINCT class FROM star LIMIT 2", [3, 2], True),
        ("SELECT DISTINCT class FROM star LIMIT 2", [2, 2], False),
        ("SELECT class FROM star GROUP BY class ORDER BY count(*) LIMIT 1", [3], True),
        ("SELECT class FROM star GROUP BY class ORDER BY count(*) LIMIT 1", [2], False),
        ("SELECT id FROM star UNION SELECT id FROM radio ORDER BY 1 LIMIT 2", [1, 3], False),
        (ACROSS, [1, 2], True),
        (ACROSS, [1, 3], True),
        (ACROSS, [1, 4], False),
        ("SELECT sum(mag) FROM star", [1.5 + 1e-12], True),
        ("SELECT sum(mag) FROM star", [1.5 + 1e-8], False),
        ("SELECT 2 * s FROM (SELECT sum(mag) AS s FROM star) AS t", [3 + 1e-12], True),
        ("SELECT avg(mag) FROM star GROUP BY class", [0.5, 0.3 + 1e-13, 0.1 - 1e-13], True),
        ("SELECT max(mag) FROM star", [0.5 + 1e-12], False),
        ("SELECT mag FROM star WHERE id = 5", [0.5 + 1e-15], False),
    ],
)
def test_an_answer_is_the_same_only_if_the_query_allows_it(mediator, sql, values, same):
    theirs = mediator.query(sql).read_all()
    ours = pa.table([values], names=theirs.column_names)
    found = difference(ours, theirs, bind_sql(sql, mediator.catalogue).query, asking(mediator))
    assert (found is None) == same, found
    assert "could not be looked for" not in (found or "")


def test_names_count_and_nan_equals_only_nan():
    def table(name, *values):
        return pa.table({name: pa.array(values, pa.float64())})

    assert difference(table("x", math.nan, 1), table("x", 1, math.nan)) is None
    assert "should not be there" in difference(table("x", math.nan), table("x", None))
    assert "columns" in difference(table("X", 1), table("x", 1))
