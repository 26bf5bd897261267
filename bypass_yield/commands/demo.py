"""`bypass-yield demo`."""

from __future__ import annotations

import shlex
from pathlib import Path
from typing import TYPE_CHECKING

import click

from bypass_yield.commands._source import PATH
from bypass_yield.commands._studies import StudyOutput, progress_bar
from federation.errors import InputError
from federation.settings import POLICIES

if TYPE_CHECKING:
    from federation.settings import Settings
    from traces.logs import Log

#: Marks a folder whose files a demo may replace.
_MARK = ".bypass-yield-demo"
_GENERATED = "the sky and its queries are generated; none of it was observed"

_NEXT = """\
Open {html} in a browser. Then try:
  bypass-yield query -c {settings} "SELECT TOP 5 objID, ra, dec FROM Star"
  bypass-yield replay {trace} -c {settings} --cache-size 10%
  bypass-yield serve -c {settings}"""


@click.command("demo", short_help="Try the cache on a small generated federation.")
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
    """Generate a small federation and its users' queries, replay them, and write a report.

    The default settings run beside no cache and the paper's policies, with every answer checked.
    Everything goes into FOLDER, which is ./bypass-yield-demo unless you name another.

    \b
    Example:
      bypass-yield demo
    """
    from rich.console import Console

    from analysis.formats.terminal import show
    from analysis.sections import BRIEF, problems, sections_of
    from analysis.study import Study, score
    from traces.logs import write_trace
    from traces.replay import replay

    if folder.exists() and not (folder / _MARK).exists() and any(folder.iterdir()):
        raise InputError(f"{folder} holds files that are not a demo's; name a new or empty folder")
    folder.mkdir(parents=True, exist_ok=True)
    (folder / _MARK).touch()
    click.echo(f"Generating a sky of {rows:,} objects at three sites, and its queries", err=True)
    settings, log = _generate(folder, rows, queries)
    click.echo("Replaying them with the defaults, no cache and the paper's policies", err=True)
    default = settings.cache.policy
    others = [policy for policy in POLICIES if policy not in ("none", default)]
    with progress_bar() as progress:
        ours = replay(log, settings, ["none", default], verify=True, progress=progress)
        # Columns are the paper's own best granularity.
        papers = replay(log, settings, others, ["column"], verify=True, progress=progress)
    write_trace(folder / "trace.jsonl", ours.played[0].records)
    mismatches = {**ours.mismatches, **papers.mismatches}
    results = score([*ours.runs, *papers.runs], None, mismatches)
    study = Study("The demo federation", results, [_GENERATED])
    click.echo(err=True)
    show(sections_of(study, [problems.mismatches, *BRIEF]), Console())
    click.echo(f"{default} at region granularity is the default. Note that {_GENERATED}.")
    StudyOutput(html=folder / "report.html", save=folder / "runs.npz").write_files(study)
    if any(mismatches.values()):
        raise click.ClickException("some answers differ from those with no cache")
    names = {"html": "report.html", "settings": "federation.toml", "trace": "trace.jsonl"}
    paths = {key: shlex.quote(str(folder / name)) for key, name in names.items()}
    click.echo(_NEXT.format(**paths))


def _generate(folder: Path, rows: int, queries: int) -> tuple[Settings, Log]:
    from federation.settings_file import load_settings
    from traces.logs import Log
    from traces.schema_folder import write_schema
    from traces.sky import generate_sky
    from traces.workloads import BROWSING, generate_trace
    from traces.workloads.survey import survey

    settings = load_settings(generate_sky(folder, rows, replace=True))
    live = survey(settings)
    write_schema(folder / "schema", live.catalogue, live.statistics, {})
    trace = generate_trace(live.catalogue, live.statistics, queries, 0, BROWSING, live.samples)
    return settings, Log(trace, [])
