"""`bypass-yield generate`."""

from __future__ import annotations

import sys
from pathlib import Path

import click

from bypass_yield.commands._source import PATH, SETTINGS, optional_config_option
from federation.counts import format_count
from federation.errors import InputError

_SEED = click.option("--seed", type=click.IntRange(0), default=0, show_default=True)


@click.group("generate")
def command() -> None:
    """Generate a sky to query, or a trace of queries.

    \b
    Example:
      bypass-yield generate sky sky
      bypass-yield generate trace -c sky/federation.toml -o trace.csv
    """


@command.command(short_help="Generate three sites and their settings file.")
@click.argument("out_dir", type=PATH)
@click.option("--rows", default=100_000, show_default=True, help="Rows of PhotoObjAll.")
@_SEED
@click.option(
    "--site",
    "sites",
    multiple=True,
    metavar="NAME=URL",
    help="Put sdss, twomass or first in this database, not in a SQLite file.",
)
@click.option("--replace", is_flag=True, help="Replace a sky that is there.")
def sky(out_dir: Path, rows: int, seed: int, sites: tuple[str, ...], replace: bool) -> None:
    """Generate three sites, like SDSS, 2MASS and FIRST, and print their settings file's path.

    \b
    Example:
      bypass-yield generate sky sky --rows 20000
      bypass-yield generate sky big --rows 5000000 --site sdss=postgresql://me@localhost/dr7
    """
    from rich.console import Console
    from rich.progress import Progress

    from traces.sky import generate_sky

    urls = {}
    for site in sites:
        name, _, url = site.partition("=")
        if not url or not name.isidentifier() or name.lower() in urls:
            raise InputError("--site takes NAME=URL, once for a site, as in sdss=postgresql://…")
        urls[name.lower()] = url
    console = Console(stderr=True)
    with Progress(console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task("Generating the sky", total=rows)
        settings = generate_sky(
            out_dir, rows, seed, urls, replace=replace, progress=lambda n: bar.advance(task, n)
        )
    click.echo(settings)


@command.command(short_help="Generate queries for a federation or a cube.")
@optional_config_option
@click.option("--schema", type=PATH, help="A schema folder, in place of -c.")
@click.option(
    "-o",
    "--output",
    type=PATH,
    help="A .csv, .tsv, .jsonl or .sql file, with .gz if wanted.  [default: CSV to stdout]",
)
@click.option("--queries", type=click.IntRange(1), default=25_000, show_default=True)
@_SEED
@click.option(
    "--workload",
    default="sdss",
    show_default=True,
    metavar="NAME",
    help="sdss, steady, bursty, drifting, scan-heavy, adversarial or browsing; "
    "over a cube, cube-random, cube-hot, cube-drill or cube-users.",
)
@click.option("--cube", metavar="NAME", help="The cube to ask about, if the settings have several.")
def trace(
    config: Path | None,
    schema: Path | None,
    output: Path | None,
    queries: int,
    seed: int,
    workload: str,
    cube: str | None,
) -> None:
    """Generate an SDSS-style trace for any federation, or an OLAP trace for a cube.

    \b
    Example:
      bypass-yield generate trace -c federation.toml --queries 5000 -o trace.csv
    """
    from federation.settings_file import load_settings
    from traces.logs.writer import trace_writer, write_csv, write_trace
    from traces.workloads import CUBE_WORKLOADS, generate_trace

    if config and schema:
        raise InputError("-c and --schema exclude each other; pass one")
    if output:
        # A name of no known format should fail before the sites are asked anything.
        trace_writer(output)
    if workload in CUBE_WORKLOADS:
        from traces.workloads.cubes import generate_cube_trace, survey_cube

        if schema:
            raise InputError(f"{workload} needs a cube's members; pass -c in place of --schema")
        star = survey_cube(load_settings(config or SETTINGS), cube)
        records = generate_cube_trace(star, queries, seed, workload)
    elif cube:
        raise InputError(f"--cube goes with --workload {', '.join(CUBE_WORKLOADS)}")
    elif schema:
        from traces.schema_folder import read_schema

        folder = read_schema(schema)
        records = generate_trace(folder.catalogue, folder.statistics, queries, seed, workload)
    else:
        from traces.workloads.survey import survey

        live = survey(load_settings(config or SETTINGS))
        records = generate_trace(
            live.catalogue, live.statistics, queries, seed, workload, live.samples
        )
    if output:
        write_trace(output, records)
        written = format_count(len(records), "generated query", "generated queries")
        click.echo(f"wrote {written} to {output}", err=True)
    else:
        write_csv(sys.stdout, records)
