"""`bypass-yield simulate`."""

from __future__ import annotations

import gc
from pathlib import Path
from typing import Any

import click

from bypass_yield.commands import _studies
from bypass_yield.commands._source import PATH
from federation.errors import InputError
from federation.settings import CacheSettings


@click.command("simulate", short_help="Tell what a cache would have saved on a query log.")
@click.argument("log", type=PATH)
@click.option("--schema", "folder", type=PATH, required=True, help="A schema folder.")
@_studies.sweep_options
def command(log: Path, folder: Path, **options: Any) -> None:
    """Tell what a cache would have saved on a query log, with no database.

    The defaults are the service's: bundle-by, region, 2GB. Repeat --policy, --granularity and
    --cache-size, or give lists with commas, for a run of each combination.

    \b
    Example:
      bypass-yield simulate log.csv --schema dr7 --policy all --cache-size 1GB,20GB --html out.html
    """
    from analysis.study import Study, score
    from traces.replay import RecordedFacts, is_recorded
    from traces.schema_folder import read_schema
    from traces.simulation import federation_bytes, simulate

    # A simulation makes millions of small objects and few cycles; at its usual pace the
    # collector would take much of the time.
    gc.set_threshold(200_000)
    sweep, default = _studies.SweepOptions(**options), CacheSettings()
    sweep.check([log, *folder.glob("*.csv")])
    schema, records = read_schema(folder), _studies.read_trace(log, sweep.limit)
    policies = sweep.policies or [default.policy]
    facts = RecordedFacts(schema) if is_recorded(records, schema) else None
    whole = facts.federation_bytes() if facts else federation_bytes(schema)
    capacities = [size.resolve(lambda: whole) for size in sweep.sizes or [default.size]]
    with _studies.progress_bar() as progress:
        runs = simulate(
            records,
            schema,
            _studies.to_run(policies),
            sweep.granularities or [default.granularity],
            list(dict.fromkeys(capacities)),
            sweep.seed or 0,
            lambda *counts: progress("Simulating", *counts),
            facts=facts,
        )
    workload = runs[0].workload
    if not workload.queries:
        first = next((f"line {s.line}: {s.reason}" for s in workload.skipped), "it holds none")
        raise InputError(f"no statement of {log} could be simulated; {first}")
    results = score(runs, policies, seconds=sweep.seconds)
    sweep.summarise(Study(f"Simulation of {log.name}", results, (), whole))
