import itertools
from random import Random

import pytest

from analysis.optimum import Optimum, cost_of
from analysis.study import score
from federation.settings import GRANULARITIES, POLICIES
from tests.analysis.workloads import log_of, schema_of
from traces.simulation import simulate

COLUMNS = {"a": "bigint", "b": "real", "c": "smallint", "d": "float"}
WIDTHS = {"a": 8, "b": 4, "c": 2, "d": 8}
ROWS, LINKS = {"near.s": 1000, "far.t": 700}, {"near": 1, "far": 3}


@pytest.fixture(scope="module")
def schema(tmp_path_factory):
    tables = {name: (rows, COLUMNS) for name, rows in ROWS.items()}
    tables["near.sky"] = (200_000, {"ra": "float", "dec": "float", "mag": "real"})
    return schema_of(tmp_path_factory.mktemp("schema"), tables, LINKS)


def random_reads(random, count):
    return [
        (
            random.choice(list(ROWS)),
            random.sample("abcd", random.randint(1, 3)),
            random.randrange(9000),
        )
        for _ in range(count)
    ]


def statements(reads):
    return [(f"SELECT {', '.join(columns)} FROM {table}", size) for table, columns, size in reads]


def brute_force(reads, capacity):
    sizes = {(table, name): rows * WIDTHS[name] for table, rows in ROWS.items() for name in WIDTHS}
    costs = []
    for count in range(len(sizes) + 1):
        for kept in itertools.combinations(sizes, count):
            if sum(map(sizes.get, kept)) <= capacity:
                bills = [(table, sizes[table, name]) for table, name in kept]
                bills += [(t, size) for t, cs, size in reads if any((t, c) not in kept for c in cs)]
                costs.append(sum(size * LINKS[table.split(".")[0]] for table, size in bills))
    return min(costs)


@pytest.mark.parametrize("seed", range(15))
def test_static_and_the_bound_equal_brute_force(schema, seed):
    reads = random_reads(Random(seed), 18)
    (run,) = simulate(log_of(statements(reads)), schema, ["none"], ["column"], [0])
    optimum = Optimum(run.workload, seconds=60)
    for capacity in (0, 5000, 12_000, 25_000):
        static = optimum.static("column", capacity)
        assert (cost_of(static.run), static.gap) == (brute_force(reads, capacity), 0)
        assert sum(static.run.contents.values()) <= capacity
    assert optimum.lower_bound("column") == brute_force(reads, 10**9)


@pytest.mark.parametrize("seed", range(6))
def test_no_policy_beats_the_bound(schema, seed):
    random = Random(seed)
    yields = statements(random_reads(random, 60))
    for _ in range(40):
        ra, side = random.uniform(10, 14), random.uniform(0.1, 8)
        box = f"ra BETWEEN {ra} AND {ra + side} AND dec BETWEEN 0 AND {side}"
        yields.append((f"SELECT mag FROM sky WHERE {box}", random.randrange(90_000)))
    random.shuffle(yields)
    runs = simulate(
        log_of(yields),
        schema,
        POLICIES,
        GRANULARITIES,
        [9000, 30_000, 10**7],
        seed,
        keep_answers=False,
    )
    assert any(load.id.extent.cell for run in runs for load in run.loads)
    for result in score(runs, [*POLICIES, "static"]):
        assert 0 < result.bound <= result.cost, result.as_dict()


def test_the_bound_knows_that_any_column_serves_a_count(schema):
    yields = [("SELECT a FROM s", 9000)] * 5 + [("SELECT count(*) FROM s", 500)] * 3
    (result,) = score(simulate(log_of(yields), schema, ["gds"], ["column"], [10**6]))
    assert result.cost == result.bound == 8000


@pytest.mark.parametrize("seed", range(25))
def test_online_by_on_one_object_is_within_twice_the_optimum(schema, seed):
    random = Random(seed)
    most = random.choice([100, 2000, 20_000])
    yields = [("SELECT a FROM s", random.randint(1, most)) for _ in range(random.randint(1, 200))]
    (result,) = score(simulate(log_of(yields), schema, ["online-by"], ["column"], [8000]))
    assert result.bound == min(8000, sum(size for _, size in yields))
    assert result.cost <= 2 * result.bound


def test_the_worked_example(schema):
    runs = simulate(log_of([("SELECT a FROM s", 3000)] * 10), schema, ["none"], ["column"], [8000])
    (static,) = score(runs, ["static"])
    assert (static.run.bypass.sum(), static.run.fetch.sum(), static.bound) == (0, 8000, 8000)
