"""Kept answers in a simulation, and against the service's."""

from dataclasses import replace
from random import Random

import pytest

from federation.settings import TableSettings
from tests.analysis.workloads import schema_of
from tests.federations import settings_for
from traces.logs import Log, Record
from traces.replay import RecordedFacts, replay
from traces.replay.schemas import describe
from traces.schema_folder import read_schema
from traces.simulation import simulate

SKY = "SELECT ra, dec, r FROM sky WHERE ra > {} AND ra < {} AND dec > {} AND dec < {}"


@pytest.fixture(scope="module")
def schema(tmp_path_factory):
    tables = {"a.sky": (10**9, {"ra": "float", "dec": "float", "r": "real"})}
    return schema_of(tmp_path_factory.mktemp("schema"), tables)


def run_of(schema, *statements, size="1GB"):
    """Each is its text and its rows, of 20 bytes each."""
    log = Log([Record(n, sql, rows=rows) for n, (sql, rows) in enumerate(statements)], [])
    return simulate(log, schema, ["none"], ["column"], [size], keep_answers=True)[0]


def box(ra0, ra1, rest=""):
    return f"{SKY.format(ra0, ra1, 0, 1)} {rest}"


def test_a_repeat_is_free_unless_it_is_volatile(schema):
    total, drawn = "SELECT sum(r) FROM sky", "SELECT random() FROM sky"
    run = run_of(schema, (total, 1), (total.lower(), 1), (drawn, 1), (drawn, 1))
    assert (run.bypass.tolist(), run.kept_bytes) == ([8, 0, 8, 8], 8)


def test_a_covered_query_is_free_and_an_overlapping_one_ships_the_difference(schema):
    run = run_of(schema, (box(0, 2), 2000), (box(1, 3), 2000), (box(0.5, 2.5), 2000))
    assert run.bypass.tolist() == [40_000, pytest.approx(20_100, rel=0.03), 0]
    assert run.decisions.tolist() == [0, 2, 1]
    assert run.kept_bytes == run.cache.sum()


@pytest.mark.parametrize("order", ["r", "r DESC"])
def test_a_limit_reaches_deeper_in_a_smaller_box(schema, order):
    first = f"ORDER BY {order} LIMIT 1000"
    wide, narrow = (box(0, 4, first), 1000), (box(1, 2, first), 1000)
    assert run_of(schema, wide, narrow).bypass[1] == pytest.approx(15_100, rel=0.03)
    assert run_of(schema, wide, (box(1, 2, f"ORDER BY {order} LIMIT 200"), 200)).bypass[1] == 0
    assert run_of(schema, narrow, wide).bypass[1] == pytest.approx(15_100, rel=0.03)


def test_kept_answers_stay_within_the_cache(schema):
    boxes = [(box(n, n + 1), 500) for n in range(20)]
    small, large = (run_of(schema, *boxes, *boxes, size=size) for size in ("50kB", "1GB"))
    assert 0 < sum(small.contents.values()) <= 50_000
    assert small.kept_bytes < large.kept_bytes == 200_000


def test_the_simulated_saving_is_near_the_replays(tmp_path, postgres_server):
    """A viewer pans and zooms over an even sky."""
    url = postgres_server.create_database(
        statements=[
            "SELECT setseed(0.5)",
            "CREATE TABLE sky AS SELECT random() * 10 ra, random() * 10 AS dec,"
            " (14 + 8 * random())::real r FROM generate_series(1, 50000)",
            "ANALYZE",
        ]
    )
    site = {"tables": {"sky": TableSettings(sky=("ra", "dec"))}}
    settings = settings_for(tmp_path, {"a": url}, site=site, keep_answers=True, audit=0)
    random, ra, dec, records = Random(1), 5.0, 5.0, []
    for line in range(120):
        half = random.choice([0.3, 0.6, 1.2])
        ra, dec = (min(8.5, max(1.5, each + random.gauss(0, 0.4))) for each in (ra, dec))
        ends = (round(end, 5) for at in (ra, dec) for end in (at - half, at + half))
        records.append(Record(line, f"{SKY.format(*ends)} ORDER BY r LIMIT 500"))
    done = replay(Log(records, []), settings, verify=True)
    (played,) = done.played
    assert not done.mismatches[played.run]
    describe(settings, folder := tmp_path / "schema")
    schema = read_schema(folder)
    options = {"facts": RecordedFacts(schema), "keep_answers": True}
    (simulated,) = simulate(
        Log(played.records, []), schema, ["none"], ["column"], ["1GB"], **options
    )

    def by_keeping(run):
        sequence = run.workload.yields[run.workload.rows >= 0].sum()
        return sequence / (sequence - run.kept_bytes)

    assert by_keeping(played.run) > 2
    assert by_keeping(simulated) == pytest.approx(by_keeping(played.run), rel=0.2)
    assert simulated.packed_bytes == pytest.approx(played.run.packed_bytes, rel=0.3)
    assert played.run.packed_bytes > 0
    plain = replace(settings, cache=replace(settings.cache, keep_answers=None))
    assert replay(Log(records[:5], []), plain).runs[0].saving == 1
