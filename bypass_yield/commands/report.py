"""`bypass-yield report`."""

from __future__ import annotations

import json
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from bypass_yield.commands import _studies
from bypass_yield.commands._source import PATH, SETTINGS
from federation.errors import InputError

if TYPE_CHECKING:
    from analysis.study import Study
    from federation.settings import Settings

_SQLITE = b"SQLite format 3"


@click.command("report")
@click.argument("files", nargs=-1, type=PATH)
@click.option("-c", "--config", type=PATH, help="Report on the ledger of this service.")
@click.option("--json", "as_json", is_flag=True, help="Print every table as JSON.")
@_studies.file_options
@click.option("--table", default="breakdown", help="Another table for --csv, such as columns.")
def command(files: tuple[Path, ...], config: Path | None, **outputs: Any) -> None:
    """Report what saved runs cost, or a service, which may be running.

    FILES are runs kept with --save, or a cache file.

    \b
    Example:
      bypass-yield report runs.npz --html report.html
      bypass-yield report -c federation.toml --csv - --table columns
    """
    from rich.console import Console

    from analysis.formats.data import as_json
    from analysis.formats.terminal import show
    from analysis.sections import sections_of
    from analysis.study import combine
    from federation.settings_file import load_settings

    output = _studies.StudyOutput(**outputs)
    if output.table != "breakdown" and not output.csv:
        raise InputError("--table chooses what --csv writes; add --csv FILE, or --csv -")
    if not files and config is None:
        config = SETTINGS
        if not config.exists():
            raise InputError("name saved runs or a cache file, or a service's settings with -c")
    settings = load_settings(config) if config else None
    paths = list(files) or [settings.cache.path] if settings else list(files)
    output.check([*paths, *filter(None, [config])])
    study = combine(_study(path, settings) for path in paths)
    if output.as_json:
        click.echo(json.dumps(as_json(study.title, sections_of(study)), indent=2))
    elif not (output.html or output.csv):
        show(sections_of(study), Console())
    output.write_files(study)


def _study(path: Path, settings: Settings | None) -> Study:
    from analysis.study import Study, load_study, score
    from traces.ledger_runs import read_ledger

    if not (settings and path == settings.cache.path):
        with path.open("rb") as file:
            if file.read(len(_SQLITE)) != _SQLITE:
                return load_study(path)
    return Study(f"Ledger of {path.name}", score([read_ledger(path, settings)]))
