"""Audits find a site that has changed with no notice, and raise no false alarm."""

import pyarrow as pa
import pytest

from mediator.planner import Planner
from mediator.sources.audits.comparison import Finding, compare
from tests.mediator.sources.answers.conftest import BOX
from tests.served import http
from tests.servers import execute
from tests.service import eventually, service

SMALL, OTHER = BOX.format(11, 11.05), "SELECT id, r FROM star WHERE id < 50"
CHANGE = "UPDATE star SET r = r + 1"


def audits(mediator):
    return mediator.stats()["audits"]


def test_by_default_one_answer_in_a_hundred_is_checked(rig):
    mediator = rig.start(audit=0.01)
    rig.check(SMALL)
    execute(rig.url, CHANGE)
    for count in range(1, 101):
        mediator.query(SMALL).read_all()
        assert audits(mediator)["differences"] == (count == 100)
    stats = mediator.stats()
    assert 0 < stats["fetch_bytes"] == audits(mediator)["bytes"] <= 0.01 * stats["cache_bytes"]


@pytest.mark.parametrize("loaded", [False, True])
def test_after_a_difference_the_next_answers_are_right(rig, caplog, loaded):
    mediator = rig.start(audit=1)
    if loaded:
        mediator.load("star", ["id", "ra", "dec", "r"])
    rig.ways(SMALL, OTHER, SMALL)
    assert audits(mediator)["made"] > audits(mediator)["differences"] == 0
    execute(rig.url, CHANGE)
    mediator.query(SMALL).read_all()
    assert "answers otherwise than the cache" in caplog.text
    assert mediator.contents()["used_bytes"] == 0
    assert rig.ways(OTHER, OTHER, SMALL, SMALL) == ["bypass", "cache", "bypass", "bypass"]

    mediator = rig.start(audit=1)
    rig.check(BOX.format(12, 12.1))
    assert "an audit found" in rig.check(BOX.format(12, 12.1)).reason
    mediator.invalidate("sky")
    assert rig.ways(SMALL, SMALL) == ["bypass", "cache"]


def test_within_a_ttl_a_stale_answer_stops_no_form(rig):
    mediator = rig.start(audit=1, site={"ttl": 3600})
    rig.check(SMALL)
    execute(rig.url, CHANGE)
    mediator.query(SMALL).read_all()
    assert rig.ways(SMALL, SMALL) == ["bypass", "cache"]


def test_the_service_audits_in_the_background_and_shows_it_in_the_metrics(rig):
    rig.start(audit=1).close()
    with service(rig.settings) as running:
        running.mediator.query(SMALL).read_all()
        execute(rig.url, CHANGE)
        running.mediator.query(SMALL).read_all()
        eventually(lambda: audits(running.mediator)["differences"])
        metrics = http.get(f"{running.url}/metrics").text
    assert "bypass_yield_audit_differences_total 1.0" in metrics
    assert 'bypass_yield_kept_queries_total{way="repeated"} 1.0' in metrics


SAME, OPEN, DIFFERENT = Finding
TOP = "SELECT id, r FROM star ORDER BY r LIMIT 3"


@pytest.mark.parametrize(
    ("sql", "cached", "fresh", "finding"),
    [
        (OTHER, [(1, 1.0), (2, None)], [(2, None), (1, 1.0)], SAME),
        (OTHER, [(1, 1.0), (1, 1.0)], [(1, 1.0)], DIFFERENT),
        (OTHER, [(1, 1.0)], [(1, 1.0 + 1e-12)], DIFFERENT),
        ("SELECT 1, sum(r) FROM star", [(1, 1.0)], [(1, 1.0 + 1e-12)], SAME),
        ("SELECT 1, sum(r) FROM star", [(1, 1.0)], [(1, 1.001)], DIFFERENT),
        (TOP, [(1, 1.0), (2, 2.0), (3, 2.0)], [(1, 1.0), (4, 2.0), (5, 2.0)], OPEN),
        (TOP, [(1, 1.0), (2, 2.0), (3, 2.0)], [(9, 1.0), (2, 2.0), (3, 2.0)], DIFFERENT),
        (TOP, [(1, 1.0), (2, 2.0), (3, 3.0)], [(1, 1.0), (2, 2.0), (4, 2.5)], DIFFERENT),
        (TOP, [(1, 1.0), (2, 2.0)], [(2, 2.0), (1, 1.0)], DIFFERENT),
        (f"{OTHER} LIMIT 1", [(1, 1.0)], [(2, 2.0)], OPEN),
        (f"{OTHER} LIMIT 2", [(1, 1.0)], [(2, 2.0)], DIFFERENT),
        ("SELECT count(*), name FROM star GROUP BY name", [(2, "g")], [(2, "G")], OPEN),
        ("SELECT count(*), name FROM star GROUP BY name", [(2, "g")], [(3, "g")], DIFFERENT),
        ("SELECT id, row_number() OVER () FROM star", [(1, 1)], [(1, 2)], OPEN),
        ("SELECT type, id FROM star GROUP BY type", [(1, 1)], [(1, 6)], OPEN),
    ],
)
def test_what_sql_leaves_open_is_no_difference(rig, sql, cached, fresh, finding):
    (subquery,) = Planner(rig.start().catalogue).plan(sql).subqueries
    tables = (
        pa.table([*map(list, zip(*rows, strict=True))], ["a", "b"]) for rows in (cached, fresh)
    )
    assert compare(subquery, *tables) is finding
