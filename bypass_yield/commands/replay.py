"""`bypass-yield replay`."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from bypass_yield.commands import _studies
from bypass_yield.commands._source import PATH, config_option
from federation.counts import format_count
from federation.errors import InputError


@click.command("replay", short_help="Run a trace against the sites, and measure its cost.")
@click.argument("trace", type=PATH)
@config_option
@click.option("--verify", is_flag=True, help="Compare every answer with an uncached run.")
@click.option("--record", type=PATH, help="Write the trace with what was measured, for `simulate`.")
@_studies.sweep_options
def command(trace: Path, config: Path, verify: bool, record: Path | None, **options: Any) -> None:
    """Run a trace against the real sites, with an empty scratch cache, and print what it cost.

    --policy, --granularity and --cache-size default to the settings. Repeat them, or give lists
    with commas, for a run of each combination.

    \b
    Example:
      bypass-yield replay trace.csv -c federation.toml --policy all --cache-size 30% --verify
    """
    from analysis.study import Study, score
    from federation.settings_file import load_settings
    from traces.logs.writer import trace_writer, write_trace
    from traces.replay import replay

    sweep, settings = _studies.SweepOptions(**options), load_settings(config)
    sweep.check([trace, config, settings.cache.path], record)
    if sweep.seed is not None:
        settings = replace(settings, cache=replace(settings.cache, seed=sweep.seed))
    if sweep.keep_answers is not None:
        settings = replace(settings, cache=replace(settings.cache, keep_answers=sweep.keep_answers))
    policies = sweep.policies or [settings.cache.policy]
    if record:
        trace_writer(record)
        if ".sql" in record.name.lower()[-7:]:
            raise InputError("a .sql file keeps no measurements; end --record in .jsonl or .csv")
        if max(len(_studies.to_run(policies)), len(sweep.granularities), len(sweep.sizes)) > 1:
            raise InputError("--record takes one run; give one policy, granularity and size")
    log = _studies.read_trace(trace, sweep.limit)
    with _studies.progress_bar() as progress:
        done = replay(
            log,
            settings,
            _studies.to_run(policies),
            sweep.granularities,
            sweep.sizes,
            verify=verify,
            progress=lambda policy, *counts: progress(f"Replaying under {policy}", *counts),
        )
    results = score(done.runs, policies, done.mismatches, sweep.seconds)
    notes = list(done.notes)
    if "static" in policies:
        notes.append("static is worked out from the measured yields; its queries are not run")
    if record:
        write_trace(record, done.played[0].records)
        click.echo(f"recorded the trace in {record}", err=True)
    sweep.summarise(Study(f"Replay of {trace.name}", results, notes, done.federation_bytes))
    if wrong := sum(map(len, done.mismatches.values())):
        differ = format_count(wrong, "answer differs", "answers differ")
        raise click.ClickException(f"{differ} from those with no cache")
