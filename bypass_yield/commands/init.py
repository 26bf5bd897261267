"""`bypass-yield init`."""

from __future__ import annotations

from pathlib import Path

import click

#: Where `serve` listens unless it is told otherwise.
_HOST = "localhost:8080"


@click.command("init", short_help="Write a settings file for these sites.")
@click.argument("sites", nargs=-1, required=True, metavar="[NAME=]URL...")
@click.option(
    "-o",
    "--output",
    type=click.Path(path_type=Path, dir_okay=False, allow_dash=True),
    default="federation.toml",
    show_default=True,
    help="The file to write, or - for standard output.",
)
@click.option(
    "--schema",
    "schemas",
    multiple=True,
    metavar="[SITE=]SCHEMA",
    help="Offer only this schema; repeat for several.",
)
@click.option(
    "--token",
    "tokens",
    multiple=True,
    metavar="[SITE=]VARIABLE",
    help="The environment variable that holds an archive's bearer token.",
)
@click.option("--force", is_flag=True, help="Replace the file if it exists.")
def command(
    sites: tuple[str, ...],
    output: Path,
    schemas: tuple[str, ...],
    force: bool,
    tokens: tuple[str, ...] = (),
) -> None:
    """Write a settings file for these sites, with their keys and sky columns.

    A URL starts with tap+https://, skyserver+https://, postgresql://, mysql:// or sqlite:///, or is
    the path of a SQLite file. A password is not written: the file names a variable for it.

    \b
    Example:
      bypass-yield init vo=tap+https://archive.example.org/tap mine.db --schema vo=gaia
    """
    from federation.errors import InputError
    from federation.setup.addresses import read_addresses
    from federation.setup.clients import client_lines, known_archive
    from federation.setup.survey import survey
    from federation.setup.template import settings_text

    shown = str(output) == "-"
    exists = InputError(f"{output} exists; choose another file with -o, or add --force")
    if not shown and not force and output.exists():
        raise exists
    if not output.parent.is_dir():
        raise InputError(f"there is no folder {output.parent}; create it first")
    surveys = []
    for address in read_addresses(sites, schemas, output, tokens):
        click.echo(f"{address.settings.name}: reading its catalogue", err=True)
        surveys.append(found := survey(address))
        click.echo(f"{address.settings.name}: {found.summary}", err=True)
        if not found.findings:
            mend = "check its URL, --schema, and what the account may read"
            click.echo(f"warning: {address.settings.name} offers no table; {mend}", err=True)
    text = settings_text(surveys)
    if shown:
        click.echo(text, nl=False)
    else:
        try:
            with output.open("w" if force else "x", encoding="utf-8") as file:
                file.write(text)
        except FileExistsError:
            raise exists from None
        except OSError as error:
            raise InputError(f"cannot write {output}: {error.strerror}") from None
        click.echo(f"wrote {output}; start with: bypass-yield serve -c {output}", err=True)
    for each in surveys:
        site, known = each.address.settings, known_archive(each.address.settings)
        if known.ttl:
            kept = f"so answers are kept for {known.ttl} (ttl)"
            click.echo(f"{site.name}: {known.title} changes ({known.changes}), {kept}", err=True)
        elif each.address.kind.votable_types:
            mend = "if its rows change, as SIMBAD's do, set a ttl"
            click.echo(f"{site.name}: answers are kept for ever; {mend}", err=True)
        click.echo(f"{site.name}: with the service at {_HOST}, its users write", err=True)
        for line in client_lines(site, _HOST):
            click.echo(f"  {line}", err=True)
        if variable := each.address.variable:
            click.echo(f"set {variable} to the password of {each.address.settings.name}", err=True)
