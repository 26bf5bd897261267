"""`bypass-yield demo`."""

from __future__ import annotations

import shlex
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import click

from bypass_yield.commands._source import PATH
from bypass_yield.commands._studies import ALL_POLICIES, StudyOutput, progress_bar
from federation.errors import InputError
from federation.settings import POLICIES

if TYPE_CHECKING:
    from analysis.study import Study
    from federation.settings import Settings
    from traces.logs import Log

#: Marks a folder whose files a demo may replace.
_MARK = ".bypass-yield-demo"
#: Its queries are wide, so loads pay off within a trace short enough to wait for.
_WORKLOAD = "scan-heavy"
_REPLAYED_SHARE, _SIMULATED_SHARES = 30, (10, 30, 50, 100)

_NEXT = """\
Open {html} in a browser. Then try:
  bypass-yield query -c {settings} "SELECT TOP 5 objID, ra, dec FROM Star"
  bypass-yield simulate {trace} --schema {schema} --policy all --granularity region
  bypass-yield serve -c {settings}"""


@click.command("demo", short_help="Try every policy on a small generated federation.")
@click.argument("folder", type=PATH, default="bypass-yield-demo")
@click.option(
    "--rows", type=click.IntRange(500), default=4000, show_default=True, help="Objects in the sky."
)
@click.option(
    "--queries",
    type=click.IntRange(1),
    default=600,
    show_default=True,
    help="The length of the trace.",
)
def command(folder: Path, rows: int, queries: int) -> None:
    """Generate a small federation and a trace, replay it under each policy, and write a report.

    Everything goes into FOLDER, which is ./bypass-yield-demo unless you name another.

    \b
    Example:
      bypass-yield demo
    """
    from rich.console import Console

    from analysis.formats.terminal import show
    from analysis.sections import costs, problems, sections_of
    from analysis.sections.recommendation import recommendation
    from analysis.study import Study, score
    from traces.logs import write_trace
    from traces.replay import replay

    if folder.exists() and not (folder / _MARK).exists() and any(folder.iterdir()):
        raise InputError(f"{folder} holds files that are not a demo's; name a new or empty folder")
    folder.mkdir(parents=True, exist_ok=True)
    (folder / _MARK).touch()
    click.echo(f"Generating a sky of {rows:,} objects at three sites, and its queries", err=True)
    settings, log = _generate(folder, rows, queries)
    click.echo("Replaying them under each policy, and checking every answer", err=True)
    with progress_bar() as progress:
        size = f"{_REPLAYED_SHARE}%"
        done = replay(log, settings, POLICIES, ["column"], [size], verify=True, progress=progress)
    write_trace(folder / "trace.jsonl", done.played[0].records)
    remark = f"the sky and its {_WORKLOAD} trace are generated; none of it was observed"
    results = score(done.runs, ALL_POLICIES, done.mismatches)
    replayed = Study("The demo federation", results, [remark], done.federation_bytes)
    click.echo(err=True)
    show(sections_of(replayed, [problems.mismatches, costs.breakdown]), Console())
    study = _with_sweep(replayed, folder)
    show([recommendation(replayed)], Console())
    StudyOutput(html=folder / "report.html", save=folder / "runs.npz").write_files(study)
    if any(done.mismatches.values()):
        raise click.ClickException("some answers differ from those with no cache")
    names = {"html": "report.html", "settings": "federation.toml", "trace": "trace.jsonl"}
    paths = {key: shlex.quote(str(folder / name)) for key, name in names.items()}
    click.echo(_NEXT.format(**paths, schema=shlex.quote(str(folder / "schema"))))


def _generate(folder: Path, rows: int, queries: int) -> tuple[Settings, Log]:
    from federation.settings_file import load_settings
    from traces.logs import Log
    from traces.schema_folder import write_schema
    from traces.sky import generate_sky
    from traces.workloads import generate_trace
    from traces.workloads.survey import survey

    settings = load_settings(generate_sky(folder, rows, replace=True))
    live = survey(settings)
    write_schema(folder / "schema", live.catalogue, live.statistics, {})
    trace = generate_trace(live.catalogue, live.statistics, queries, 0, _WORKLOAD, live.samples)
    return settings, Log(trace, [])


def _with_sweep(replayed: Study, folder: Path) -> Study:
    """Several sizes, and whole tables, simulated from what the replay measured."""
    from analysis.study import score
    from traces.logs import read_log
    from traces.replay import RecordedFacts
    from traces.schema_folder import read_schema
    from traces.simulation import simulate

    schema, log = read_schema(folder / "schema"), read_log(folder / "trace.jsonl")
    sizes = [(replayed.federation_bytes or 0) * share // 100 for share in _SIMULATED_SHARES]
    runs = simulate(log, schema, POLICIES, ["table", "column"], sizes, facts=RecordedFacts(schema))
    remark = (
        f"columns at {_REPLAYED_SHARE}% were replayed and verified; "
        "the other runs are simulated from the yields that the replay measured"
    )
    results = [*replayed.results, *score(runs, ALL_POLICIES, seconds=0.5)]
    return replace(replayed, results=results, remarks=[*replayed.remarks, remark])
