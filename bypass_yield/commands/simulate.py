"""`bypass-yield simulate`."""

from __future__ import annotations

import gc
from pathlib import Path
from typing import Any

import click

from bypass_yield.commands import _studies
from bypass_yield.commands._source import PATH, SETTINGS
from federation.errors import InputError
from federation.settings import CacheSettings


@click.command("simulate", short_help="Tell what a cache would have saved on a query log.")
@click.argument("log", type=PATH)
@click.option("--schema", "folder", type=PATH, help="A schema folder.")
@click.option("-c", "--config", type=PATH, help="In place of --schema: ask these settings' sites.")
@_studies.sweep_options
def command(log: Path, folder: Path | None, config: Path | None, **options: Any) -> None:
    """Tell what a cache would have saved on a query log, without running its statements.

    With -c, the sites are asked for their tables and statistics, from which the yields that the
    log lacks are estimated. The defaults are those of the settings, or else the service's:
    bundle-by, region, 2GB. Repeat --policy, --granularity and --cache-size, or give lists with
    commas, for a run of each combination.

    \b
    Example:
      bypass-yield simulate postgresql.log -c federation.toml
      bypass-yield simulate log.csv --schema dr7 --policy all --cache-size 1GB,20GB --html out.html
    """
    from analysis.study import Study, score
    from federation.settings_file import load_settings
    from traces.logs.estimates import with_estimates
    from traces.replay import RecordedFacts, is_recorded
    from traces.schema_folder import read_schema
    from traces.schema_folder.from_sites import schema_of_sites
    from traces.simulation import federation_bytes, simulate

    # A simulation makes millions of small objects and few cycles; at its usual pace the
    # collector would take much of the time.
    gc.set_threshold(200_000)
    sweep, default = _studies.SweepOptions(**options), CacheSettings()
    if (folder and config) or not (folder or config or SETTINGS.exists()):
        raise InputError("give either -c federation.toml or --schema FOLDER")
    if folder:
        sweep.check([log, *folder.glob("*.csv")])
        schema, records, partial = read_schema(folder), _studies.read_trace(log, sweep.limit), False
    else:
        settings = load_settings(config or SETTINGS)
        sweep.check([log, config or SETTINGS, settings.cache.path])
        records, default = _studies.read_trace(log, sweep.limit), settings.cache
        # Only a size in percent needs the sizes of tables that the log never reads.
        partial = not any(size.percent for size in sweep.sizes or [default.size])
        schema = schema_of_sites(settings, records if partial else None)
        records = with_estimates(records, schema)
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
            default.seed if sweep.seed is None else sweep.seed,
            lambda *counts: progress("Simulating", *counts),
            facts=facts,
            keep_answers=default.keep_answers if sweep.keep_answers is None else sweep.keep_answers,
        )
    workload = runs[0].workload
    if not workload.queries:
        first = next((f"line {s.line}: {s.reason}" for s in workload.skipped), "it holds none")
        notes = "" if workload.skipped else "".join(f"; {note}" for note in records.notes)
        raise InputError(f"no statement of {log} could be simulated; {first}{notes}")
    results = score(runs, policies, seconds=sweep.seconds)
    sweep.summarise(Study(f"Simulation of {log.name}", results, (), None if partial else whole))
