"""`bypass-yield import`."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

import click

from federation.counts import format_count


@click.command("import")
@click.argument("site")
@click.argument("table")
@click.argument("file", type=click.Path(path_type=Path))
@click.option("--key", multiple=True, metavar="COLUMN", help="Primary key; repeat for several.")
@click.option("--replace", is_flag=True, help="Replace the table if it exists.")
@click.option("--append", is_flag=True, help="Add to the table if it exists.")
@click.option("--text", multiple=True, metavar="COLUMN", help="Keep this column as text.")
@click.option("--encoding", help="The file's encoding, if it is not Unicode: cp1250, latin-1, …")
@click.option("--separator", metavar="CHAR", help="The separator (or 'tab'), if it is misjudged.")
@click.option("--decimal", type=click.Choice(["point", "comma"]), help="The decimal mark.")
@click.option("--json", "as_json", is_flag=True, help="Print the rows, columns and notes as JSON.")
def command(
    site: str, table: str, file: Path, separator: str | None, as_json: bool, **options: Any
) -> None:
    """Import a CSV, TSV or SkyServer download as a table.

    SITE is a SQLite file, or a postgresql:// or mysql:// URL.

    \b
    Example:
      bypass-yield import sdss.db PhotoObj photo.csv --key objID
    """
    from federation.errors import InputError
    from federation.files import import_file

    separator = "\t" if separator in ("tab", "\\t") else separator
    if separator is not None and (len(separator) != 1 or separator in '"\r\n'):
        raise InputError("--separator takes one character that is no quote, or the word tab")
    imported = import_file(site, table, file, separator=separator, **options)
    for note in imported.notes:
        click.echo(f"note: {note}", err=True)
    if as_json:
        columns = [{"name": field.name, "type": str(field.type)} for field in imported.schema]
        report = {"table": table, "rows": imported.rows, "columns": columns}
        click.echo(json.dumps({**report, "notes": imported.notes}))
    else:
        width = format_count(len(imported.schema), "column")
        click.echo(f"{table}: imported {format_count(imported.rows, 'row')} of {width}")
