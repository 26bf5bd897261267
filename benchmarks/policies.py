"""Every policy on real SkyServer logs and on generated workloads, at three cache sizes.

    python -m benchmarks.policies [--sdss FOLDER] [--queries N] [--seed N] [--granularity G]
                                  [--no-keep-answers]

Prints each saving (the cost with no cache over the cost with it), then how bundle-by compares.
"""

from __future__ import annotations

import tempfile
from collections.abc import Iterator
from pathlib import Path
from statistics import geometric_mean

import click

from analysis.optimum import Optimum
from federation.settings import GRANULARITIES, POLICIES
from federation.settings_file import load_settings
from traces.logs import Log, read_log
from traces.schema_folder import Schema, read_schema
from traces.simulation import Simulator, federation_bytes
from traces.sky import generate_sky
from traces.workloads import WORKLOADS, generate_trace
from traces.workloads.survey import survey

REAL_LOGS = {
    "dr7_browsing.csv.gz": "dr7",
    "dr16_sqllog_2020.csv": "dr16",
    "sqllog_2019_multiline.csv": "dr16",
}
PAPERS = ("rate-profile", "online-by", "space-eff-by")
PERCENTS = (10, 30, 100)
SKY_ROWS = 50_000

Cells = dict[tuple[str, int], dict[str, float]]


def generated_schema() -> Schema:
    with tempfile.TemporaryDirectory() as folder:
        found = survey(load_settings(generate_sky(folder, SKY_ROWS)))
    return Schema(found.catalogue, found.statistics, {}, ())


def workloads(sdss: Path | None, queries: int, seed: int) -> Iterator[tuple[str, Log, Schema]]:
    for name, release in REAL_LOGS.items() if sdss else ():
        assert sdss is not None
        log = read_log(sdss / "logs" / name)
        yield name.split(".")[0], log, read_schema(sdss / "schema" / release)
    schema = generated_schema()
    for name in WORKLOADS:
        records = generate_trace(schema.catalogue, schema.statistics, queries, seed, name)
        yield name, Log(records, []), schema


def compare(title: str, cells: Cells) -> None:
    def over(*others: str) -> dict[tuple[str, int], float]:
        return {
            cell: max(savings[other] for other in others) / savings["bundle-by"]
            for cell, savings in cells.items()
        }

    print(f"\nbundle-by's cost, {title} ({len(cells)} cells), as a geometric mean")
    for other in ("none", *PAPERS, "static"):
        print(f"  over {other}'s: {geometric_mean(over(other).values()):.3f}")
    best = {k: v for k, v in over("none", "gds", *PAPERS).items() if k[0] != "adversarial"}
    name, percent = max(best, key=best.__getitem__)
    print(f"  at worst {best[name, percent]:.3f} times the best of the others: {name}, {percent}%")


@click.command(help=__doc__)
@click.option("--sdss", type=click.Path(exists=True, path_type=Path), help="Has logs/ and schema/.")
@click.option("--queries", default=25_000, help="In each generated workload.")
@click.option("--seed", default=0)
@click.option("--granularity", type=click.Choice(GRANULARITIES), default="region")
@click.option("--solver-seconds", default=10.0, help="For each `static`.")
@click.option("--no-keep-answers", "loads_only", is_flag=True, help="For bundle-by too.")
def main(
    sdss: Path | None,
    queries: int,
    seed: int,
    granularity: str,
    solver_seconds: float,
    loads_only: bool,
) -> None:
    cells: Cells = {}
    keeps = False if loads_only else None
    print(
        f"{'workload':22}{'cache':>6}", *(f"{name:>12}" for name in (*POLICIES, "static")), " gap"
    )
    for name, log, schema in workloads(sdss, queries, seed):
        simulator = Simulator(log, schema)
        optimum = Optimum(simulator.workload, seconds=solver_seconds)
        for percent in PERCENTS:
            capacity = federation_bytes(schema) * percent // 100
            static = optimum.static(granularity, capacity)
            savings = cells[name, percent] = {
                policy: simulator.run(policy, granularity, capacity, seed, None, keeps).saving
                for policy in POLICIES
            } | {"static": static.run.saving}
            row = (f"{saving:12.2f}" for saving in savings.values())
            print(f"{name:22}{percent:5}%", *row, f"{static.gap:4.0%}", flush=True)
    compare("generated workloads", {k: v for k, v in cells.items() if k[0] in WORKLOADS})
    if sdss:
        compare("all workloads", cells)


if __name__ == "__main__":
    main()
