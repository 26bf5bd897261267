"""What a simulation takes: one policy, a sweep of 5 policies by 10 sizes, and ten times the log.

    python -m benchmarks.simulation LOG SCHEMA [--granularity G]

Times are CPU seconds, reading the log and the schema included. Each case has its own process.
"""

from __future__ import annotations

import multiprocessing
import resource
import tempfile
import time
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import click

from federation.settings import GRANULARITIES, POLICIES
from traces.logs import read_log, write_trace
from traces.schema_folder import read_schema
from traces.simulation import simulate

SWEEP = [f"{percent}%" for percent in range(10, 101, 10)]


def measure(
    log: Path, schema: Path, policies: Sequence[str], granularity: str, sizes: Sequence[str]
) -> tuple[float, float]:
    """Seconds, and the peak memory in MB."""
    start = time.process_time()
    simulate(read_log(log), read_schema(schema), policies, [granularity], sizes)
    return time.process_time() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000


@click.command(help=__doc__)
@click.argument("log", type=click.Path(exists=True, path_type=Path))
@click.argument("schema", type=click.Path(exists=True, path_type=Path))
@click.option("--granularity", type=click.Choice(GRANULARITIES), default="region")
def main(log: Path, schema: Path, granularity: str) -> None:
    with tempfile.TemporaryDirectory() as folder:
        longer = Path(folder, "longer.csv")
        write_trace(longer, [replace(each, time=None) for each in read_log(log).records] * 10)
        cases = {
            "one policy": (log, schema, ["bundle-by"], granularity, ["20GB"]),
            "5 policies by 10 sizes": (log, schema, POLICIES[1:], granularity, SWEEP),
            "ten times the log": (longer, schema, ["bundle-by"], granularity, ["20GB"]),
        }
        first = 0.0
        for name, arguments in cases.items():
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                seconds, memory = pool.apply(measure, arguments)
            first = first or seconds
            print(f"{name:24}{seconds:7.1f} s {seconds / first:5.1f}× {memory:6.0f} MB", flush=True)


if __name__ == "__main__":
    main()
