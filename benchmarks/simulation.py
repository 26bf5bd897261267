"""What a simulation takes: one policy, a sweep of 5 policies by 10 sizes, and ten times the log.

    python -m benchmarks.simulation LOG SCHEMA [--granularity G]

Times are those of the whole `simulate` command, with `static` and the lower bound. The memory is
that of its largest process.
"""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from subprocess import DEVNULL

import click

from federation.settings import GRANULARITIES, POLICIES
from traces.logs import read_log, write_trace

SWEEP = [f"{percent}%" for percent in range(10, 101, 10)]


def measure(
    log: Path, schema: Path, policies: Sequence[str], granularity: str, sizes: Sequence[str]
) -> tuple[float, float]:
    """Seconds, and the peak memory in MB."""
    options = {"schema": schema, "policy": ",".join(policies), "granularity": granularity}
    flags = [f"--{name}={value}" for name, value in options.items()]
    command = ["simulate", str(log), *flags, f"--cache-size={','.join(sizes)}", "--json"]
    start = time.monotonic()
    process = subprocess.Popen(
        [sys.executable, "-m", "bypass_yield", *command], stdout=DEVNULL, stderr=DEVNULL
    )
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise click.ClickException(f"bypass-yield {' '.join(command)} failed")
    return time.monotonic() - start, usage.ru_maxrss * 1024 / 1e6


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
            seconds, memory = measure(*arguments)
            first = first or seconds
            print(f"{name:24}{seconds:7.1f} s {seconds / first:5.1f}× {memory:6.0f} MB", flush=True)


if __name__ == "__main__":
    main()
