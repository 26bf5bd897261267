"""Rows that neither DaCHS nor the stand-in would tell apart, and an archive's engine might."""

import duckdb
import pyarrow as pa
import pytest

from federation.catalogue import Catalogue, Column, Table
from federation.semantics import GUARD, NotIdenticalError, semantics_of
from federation.types import type_of_field
from mediator.planner import Planner

ROWS = pa.table(
    {
        "n": pa.array([-7, 7, 8], pa.int32()),
        "word": ["STAR", "star  ", "QSO"],
        "ra": [0.3, 10.0, 11.0],
        "mag": pa.array([17.3, 0.1, None], pa.float32()),
    }
)


def served(kind, sql):
    """The cache's answer, or None if it leaves the query to the archive."""
    columns = tuple(Column(field.name, type_of_field(field)) for field in ROWS.schema)
    query = (
        Planner(Catalogue([Table("a", "t", columns)], {"a": kind})).plan(sql).subqueries[0].query
    )
    with duckdb.connect() as db:
        db.register("t1", ROWS)
        try:
            return [
                row[0] for row in db.execute(semantics_of(kind).translate(query).sql).fetchall()
            ]
        except NotIdenticalError:
            return None
        except duckdb.Error as error:
            assert GUARD in str(error)
            return None


@pytest.mark.parametrize(
    ("sql", "tap", "skyserver"),
    [
        ("SELECT n FROM t WHERE word = 'STAR'", None, [-7, 7]),
        ("SELECT n FROM t WHERE word IN ('QSO', 'x')", [8], [8]),
        ("SELECT COUNT(DISTINCT word) FROM t", None, [2]),
        ("SELECT word FROM t GROUP BY word", None, None),
        ("SELECT n FROM t WHERE word LIKE 'star'", None, None),
        ("SELECT n FROM t WHERE word > 'r'", None, [-7, 7]),
        ("SELECT n / 2 FROM t", None, [-3, 3, 4]),
        ("SELECT AVG(n) FROM t", None, [2]),
        ("SELECT n FROM t ORDER BY mag", None, [8, 7, -7]),
        ("SELECT n FROM t WHERE mag = 17.3", None, [-7]),
        ("SELECT n FROM t WHERE mag IN (17.3, 5)", None, [-7]),
        ("SELECT n FROM t WHERE mag = 17.3e0", None, []),
        ("SELECT n FROM t WHERE mag < 17.2", [7], [7]),
        ("SELECT n FROM t WHERE ra < 0.1 + 0.2", None, None),
        ("SELECT n FROM t WHERE ra < 31.0 / 3", [-7, 7], [-7, 7]),
        ("SELECT n FROM t WHERE ra < 29.999999 / 3", None, None),
        ("SELECT n FROM t WHERE DISTANCE(ra, 0, 10, 0) <= 1", None, None),
        ("SELECT n FROM t WHERE DISTANCE(ra, 0, 10, 0) <= 1.001", [7, 8], [7, 8]),
    ],
)
def test_only_what_is_fixed_is_served(sql, tap, skyserver):
    assert (served("tap", sql), served("skyserver", sql)) == (tap, skyserver)
