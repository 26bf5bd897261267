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
@click.option(
    "--type",
    "types",
    multiple=True,
    metavar="COLUMN=TYPE",
    help="text, integer, float, boolean, date or timestamp; hms or dms for a sexagesimal angle.",
)
@click.option("--pick", metavar="TABLE", help="A name or a number, if the file has several tables.")
@click.option("--names", metavar="A,B,C", help="The columns' names, if the file has no header.")
@click.option("--encoding", help="The file's encoding, if it is not Unicode: cp1250, latin-1, …")
@click.option("--separator", metavar="CHAR", help="The separator (or 'tab'), if it is misjudged.")
@click.option("--decimal", type=click.Choice(["point", "comma"]), help="The decimal mark.")
@click.option("--json", "as_json", is_flag=True, help="Print the rows, columns and notes as JSON.")
def command(
    site: str,
    table: str,
    file: Path,
    separator: str | None,
    types: tuple[str, ...],
    names: str | None,
    as_json: bool,
    **options: Any,
) -> None:
    """Import a file as a table.

    FILE is FITS, VOTable, ECSV, Parquet, IPAC, MRT, a SExtractor catalogue, a VizieR or SkyServer
    download, or text with commas, tabs or spaces between its cells. It may be gzipped.
    SITE is a SQLite file, or a postgresql:// or mysql:// URL.

    \b
    Example:
      bypass-yield import sdss.db PhotoObj photo.csv --key objID
      bypass-yield import mine.db targets targets.fits.gz --pick 2 --type field=text
    """
    from federation.errors import InputError
    from federation.files import import_file
    from federation.files.table import told

    separator = "\t" if separator in ("tab", "\\t") else separator
    if separator is not None and (len(separator) != 1 or separator in '"\r\n'):
        raise InputError("--separator takes one character that is no quote, or the word tab")
    if wrong := [each for each in types if "=" not in each]:
        raise InputError(f"--type takes a column and a type, as in --type {wrong[0]}=float")
    options["types"] = dict(each.rpartition("=")[::2] for each in types)
    options["names"] = [name.strip() for name in names.split(",")] if names else ()
    imported = import_file(site, table, file, separator=separator, **options)
    for note in imported.notes:
        click.echo(f"note: {note}", err=True)
    if as_json:
        columns = [
            {"name": field.name, "type": str(field.type)}
            | {key: text for key in ("unit", "ucd", "description") if (text := told(field, key))}
            for field in imported.schema
        ]
        report = {"table": table, "rows": imported.rows, "columns": columns}
        click.echo(json.dumps({**report, "notes": imported.notes}))
    else:
        width = format_count(len(imported.schema), "column")
        click.echo(f"{table}: imported {format_count(imported.rows, 'row')} of {width}")
