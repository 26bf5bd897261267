"""The command line."""

from __future__ import annotations

import argparse
import sys
import tempfile
from pathlib import Path

from benchmarks.cubes.bench import Bench
from benchmarks.cubes.races import deltas, rollups, workloads
from benchmarks.cubes.simulation import policies
from tests.mediator.sources.cubes import star
from tests.servers import start_postgres


def main() -> int:
    parser = argparse.ArgumentParser(description="Cubes over a star in PostgreSQL.")
    parser.add_argument("part", choices=["workloads", "policies", "rollups", "deltas"])
    parser.add_argument("--scale", type=float, default=0.002)
    parser.add_argument("--queries", type=int, default=3000)
    parser.add_argument("--share", type=float, default=0.01, help="of the cube, for `policies`")
    options = parser.parse_args()
    with (
        start_postgres(jit="off") as server,
        tempfile.TemporaryDirectory() as folder,
        Bench(star.make_star(server, Path(folder), options.scale)) as bench,
    ):
        if options.part == "policies":
            policies(bench, options.queries, options.share)
        elif options.part == "rollups":
            rollups(bench)
        else:
            {"workloads": workloads, "deltas": deltas}[options.part](bench, options.queries)
        return int(bench.mismatches > 0)


if __name__ == "__main__":
    sys.exit(main())
