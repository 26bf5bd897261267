"""`bypass-yield schema`."""

from __future__ import annotations

from pathlib import Path

import click

from bypass_yield.commands._source import PATH, config_option
from bypass_yield.commands._studies import progress_bar
from federation.counts import format_count
from federation.errors import InputError


@click.command("schema")
@click.argument("folder", type=PATH)
@config_option
@click.option("--replace", is_flag=True, help="Replace a schema that is in the folder.")
def command(folder: Path, config: Path, replace: bool) -> None:
    """Describe a live federation in a schema folder, for `simulate`.

    Each site is asked for its tables' sizes and statistics. The service's cache is left alone.

    \b
    Example:
      bypass-yield schema my-schema -c federation.toml
    """
    from federation.settings_file import load_settings
    from traces.replay.schemas import describe

    if not replace and any(folder.glob("*.csv")):
        raise InputError(f"{folder} holds CSV files already; choose another or pass --replace")
    with progress_bar() as progress:
        tables = describe(load_settings(config), folder, lambda *n: progress("Measuring", *n))
    click.echo(f"described {format_count(tables, 'table or view', 'tables and views')} in {folder}")
