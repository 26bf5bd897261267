import numpy as np
import pytest

from federation.errors import InputError
from federation.settings import POLICIES
from mediator.cache.advice.demands import Patterns
from tests.shared_data import SDSS, needs_sdss
from traces.logs import Log, Record, read_log
from traces.schema_folder import read_schema
from traces.simulation import Simulator, federation_bytes, simulate
from traces.simulation.statements import StatementReader
from traces.workloads import generate_trace


@pytest.fixture
def schema(tmp_path):
    columns = [("T", name, "float") for name in "abc"] + [("Unknown", "a", "float")]
    columns += [("Sky", "objID", "bigint"), ("Sky", "ra", "float"), ("Sky", "dec", "float")]
    columns += [("Sky", name, "real") for name in "ugr"]
    lines = "".join(f"{','.join(column)},\n" for column in columns)
    (tmp_path / "columns.csv").write_text(f"table,column,sql_type,bytes\n{lines}")
    (tmp_path / "views.csv").write_text("view,base,filter,columns\nV,T,a > 0,*\n")
    (tmp_path / "rows.csv").write_text("table,rows,sky_area_deg2\nT,1000,\nSky,1000000,1000\n")
    return read_schema(tmp_path)


def log(*statements, **fields):
    return Log([Record(n, sql, **fields) for n, sql in enumerate(statements, 1)], [])


def one(log, schema, policy="none", granularity="column"):
    return simulate(log, schema, [policy], [granularity], ["1GB"])[0]


def test_worked_example(schema):
    trace = log(*(f"SELECT a FROM T WHERE a > {n}" for n in range(10)), bytes=3000)
    runs = simulate(trace, schema, ["none", "online-by", "rate-profile", "gds"], ["column"], [8000])
    totals = [run.totals() for run in runs]
    assert [(each["bypass_bytes"], each["fetch_bytes"]) for each in totals] == [
        (30_000, 0),
        (6_000, 8_000),
        (6_000, 8_000),
        (0, 8_000),
    ]
    assert {(each["queries"], each["sequence_bytes"]) for each in totals} == {(10, 30_000)}


@pytest.mark.parametrize(
    ("sql", "width"),
    [
        ("SELECT objID, r FROM Sky WHERE ra > 1", 12),
        ("SELECT * FROM V", 24),
        ("SELECT x, x + 1 FROM (SELECT max(u) AS x FROM Sky) s", 12),
        ("SELECT TOP 5 dbo.fName(ra, dec) FROM Sky", 24),
    ],
)
def test_a_yield_is_rows_times_width(schema, sql, width):
    assert one(log(sql, rows=10), schema).workload.yields.tolist() == [10 * width]


def test_what_cannot_be_simulated_is_skipped_with_its_line_and_reason(schema):
    records = log("SELECT a FROM T", "SELECT aa FROM T", "DROP TABLE T", rows=1).records
    records += [Record(4, "SELECT a FROM T"), Record(5, "SELECT a FROM T", rows=10**30)]
    records += [Record(6, "SELECT a FROM T", extra={"subqueries": [{"bytes": "many"}]})]
    workload = one(Log(records, []), schema).workload
    reasons = {skip.line: skip.reason for skip in workload.skipped}
    assert (workload.queries, list(reasons)) == (1, [2, 3, 4, 5, 6])
    assert "unknown column aa" in reasons[2]
    assert "neither rows nor bytes" in reasons[4]


def test_an_empty_log_and_an_unknown_policy(schema):
    assert one(log(), schema, "bundle-by").totals()["total_bytes"] == 0
    with pytest.raises(InputError, match="did you mean gds"):
        one(log(), schema, "gdz")


def test_a_percentage_leaves_views_out(schema):
    assert federation_bytes(schema) == 24 * 1000 + 36 * 10**6
    assert simulate(log(), schema, ["gds"], ["table"], ["50%"])[0].capacity == 18_012_000


def test_it_decides_on_the_estimate_and_books_the_bytes(schema):
    run = one(log(*["SELECT a FROM T"] * 2, bytes=9000, extra={"estimate": 1}), schema, "online-by")
    assert (run.bypass.tolist(), run.fetch.tolist()) == ([9000, 0], [0, 8000])


def test_measured_loads_take_the_place_of_assumed_ones(schema):
    loads = {"archive.T.a": {"size": 5000, "rows": 1000, "fetch": 6000}}
    entry = {"estimate": 10, "bytes": 20, "rows": 1, "loads": loads}
    run = one(log("SELECT a FROM T", extra={"subqueries": [entry]}), schema, "gds")
    assert (run.fetch.tolist(), run.cache.tolist(), [*run.contents.values()]) == (
        [6000],
        [20],
        [5000],
    )


def test_a_template_gives_the_demand_that_planning_afresh_would(schema):
    reader = StatementReader(schema, Patterns())
    for a, b in [(10, 5), (20.5, 7), (30, 9), (40.25, 11)]:
        for sql in (
            f"SELECT TOP {b} r FROM Sky WHERE ra BETWEEN {a} AND {a + 1} AND dec > -{b}",
            f"SELECT f(r, {b}) FROM Sky WHERE ra < {a} ORDER BY 1",
            f"SELECT r FROM Sky WHERE DISTANCE(POINT('', ra, dec), POINT('', {a}, {b})) < 0.1",
        ):
            ((_, kept),) = reader.read(sql, None)
            ((_, fresh),) = StatementReader(schema, Patterns()).read(sql, None)
            assert (kept.boxes, kept.limit) == (fresh.boxes, fresh.limit)
            assert kept.boxes
            names = [[c for _, c in each.shape.scans.values()] for each in (kept, fresh)]
            assert names[0] == names[1]


@pytest.mark.parametrize("granularity", ["column", "region"])
@pytest.mark.parametrize("forked", [False, True])
def test_a_sweep_equals_its_runs_made_apart_and_books_every_byte(
    schema, granularity, forked, monkeypatch
):
    if forked:
        monkeypatch.setattr("traces.simulation.side_by_side._LONG_LOG", 1)
    trace = Log(generate_trace(schema.catalogue, schema.statistics, 150, 1, "scan-heavy"), [])
    sizes = ["100%", "1%", "30%", "60%", "200%", "99%"]
    simulator = Simulator(trace, schema)
    for run in simulate(trace, schema, POLICIES, [granularity], sizes, seed=3):
        simulator._done.clear()
        alone = simulator.run(run.policy, granularity, run.capacity, 3)
        assert (run.totals(), run.loads) == (alone.totals(), alone.loads)
        assert np.array_equal(run.bypass + run.cache, run.workload.yields)
        assert sum(run.contents.values()) <= run.capacity


def test_the_bundles_of_a_workload(schema):
    box = "SELECT r FROM Sky WHERE ra BETWEEN 10.1 AND 10.2 AND dec BETWEEN 0.1 AND 0.2"
    trace = log("SELECT a, b FROM T", "SELECT a FROM Unknown", "SELECT c FROM T", box, bytes=1)
    workload = one(trace, schema).workload

    def sizes(granularity):
        bundles = workload.bundles(granularity)
        return [
            None if at < 0 else sum(bundles.prices[each].size for each in bundles.sets[at])
            for at in bundles.set_of
        ]

    assert sizes("table") == [24_000, None, 24_000, 36 * 10**6]
    assert sizes("column") == [16_000, None, 8_000, 20 * 10**6]
    assert sizes("region") == [16_000, None, 8_000, 20 * 250]
    assert workload.boxes[3] == pytest.approx([10.1, 10.2, 0.1, 0.2], abs=1e-3)


@needs_sdss
def test_a_log_with_nothing_to_load_gains_by_its_repeats():
    trace = read_log(SDSS / "logs" / "dr16_sqllog_2020.csv")
    schema = read_schema(SDSS / "schema" / "dr16")
    for run in simulate(trace, schema, ["bundle-by"], ["region"], ["2GB"]):
        assert run.workload.queries >= 0.99 * (len(trace.records) + len(trace.skipped))
        assert run.saving >= 3.5
        assert run.totals()["fetch_bytes"] <= 0.01 * run.total_bytes


@needs_sdss
def test_regions_pay_on_the_browsing_log_and_keeping_pays_more():
    """On a part of it. `benchmarks.policies` runs the whole."""
    trace = read_log(SDSS / "logs" / "dr7_browsing.csv.gz")
    simulator = Simulator(Log(trace.records[20_000:22_000], []), read_schema(SDSS / "schema/dr7"))
    loading, keeping = (
        simulator.run("bundle-by", "region", 2 * 10**9, keep_answers=keeps)
        for keeps in (False, True)
    )
    assert loading.workload.queries == 2000
    assert 1.5 < loading.saving < 4.5 < keeping.saving
