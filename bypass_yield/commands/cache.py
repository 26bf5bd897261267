"""`bypass-yield cache`."""

from __future__ import annotations

import json
import sqlite3
import tempfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import click

from bypass_yield.commands._source import Target, json_option, source_options
from federation.counts import format_count
from federation.errors import BusyError, InputError
from federation.sizes import format_bytes


@click.group("cache")
def command() -> None:
    """See and change what the cache holds.

    While a service runs, it has the cache to itself: use --url. A change then needs the admin
    token, if one is set, as --token or in BYPASS_YIELD_ADMIN_TOKEN.

    \b
    Example:
      bypass-yield cache load -c federation.toml sdss.Star ra dec r
      bypass-yield cache list --url http://localhost:8080
    """


@command.command("list")
@source_options
@json_option
def list_(source: Target, as_json: bool) -> None:
    """List the cached columns. A column's cells are added up; --json has each.

    \b
    Example:
      bypass-yield cache list -c federation.toml
    """
    from bypass_yield.commands._table import table_text

    with source.open() as backend:
        contents = backend.contents()
    if as_json:
        click.echo(json.dumps(contents))
        return
    groups: dict[tuple[str, str, str], list[dict[str, Any]]] = {}
    for each in contents["objects"]:
        part = "fragment" if each.get("fragment") else "cell" if each["cell"] else ""
        groups.setdefault((each["table"], each["column"], part), []).append(each)
    rows = [
        (
            table,
            column,
            format_count(len(objects), part) if part else "whole",
            f"{sum(each['rows'] for each in objects):,}",
            format_bytes(sum(each["bytes"] for each in objects)),
            "hand" if objects[0]["held"] else "policy",
        )
        for (table, column, part), objects in sorted(groups.items())
    ]
    for each in contents.get("kept", ()):
        answers = format_count(each["answers"], "answer")
        rows.append((each["table"], "", answers, "", format_bytes(each["bytes"]), "keeping"))
    names = ("table", "column", "extent", "rows", "size", "loaded by")
    numeric = [name in ("rows", "size") for name in names]
    click.echo("".join(table_text(names, numeric, [rows])), nl=False)
    used, capacity = (format_bytes(contents[key]) for key in ("used_bytes", "capacity_bytes"))
    click.echo(f"{used} of {capacity} used, {len(contents['loading']):,} loading", err=True)


@command.command(short_help="Cache a table, or some columns of it, by hand.")
@click.argument("table")
@click.argument("columns", nargs=-1)
@source_options
@json_option
def load(source: Target, table: str, columns: tuple[str, ...], as_json: bool) -> None:
    """Cache a table, or some columns of it, until they are evicted by hand.

    \b
    Example:
      bypass-yield cache load -c federation.toml sdss.Star ra dec r
    """
    with source.open(admin=True) as backend:
        loaded = backend.load(table, _names(columns))
    for name, why in loaded["skipped"].items():
        _say(f"note: {name} is left out: {why}", err=True)
    width = format_count(len(loaded["columns"]), "column")
    shape = f"{width} of {format_count(loaded['rows'], 'row')}"
    sizes = f"{format_bytes(loaded['bytes'])}; fetched {format_bytes(loaded['fetch_bytes'])}"
    _say(json.dumps(loaded) if as_json else f"{loaded['table']}: cached {shape} in {sizes}")


@command.command()
@click.argument("table")
@click.argument("columns", nargs=-1)
@source_options
@json_option
def evict(source: Target, table: str, columns: tuple[str, ...], as_json: bool) -> None:
    """Drop a table, or some columns of it, from the cache.

    \b
    Example:
      bypass-yield cache evict -c federation.toml sdss.Star r
    """
    with source.open(admin=True) as backend:
        _report_evictions(backend.evict(table, _names(columns)), as_json)


@command.command(short_help="Give notice that a site or a table has changed.")
@click.argument("name", metavar="SITE_OR_TABLE")
@click.option("--peers", is_flag=True, help="Tell the peers too. It fails if one cannot be told.")
@source_options
@json_option
def invalidate(source: Target, name: str, peers: bool, as_json: bool) -> None:
    """Give notice that a site or a table has changed, in its rows or its columns.

    \b
    Example:
      bypass-yield cache invalidate --url http://localhost:8080 sdss.Star
    """
    with source.open(admin=True) as backend:
        report = backend.invalidate(name, peers=peers)
    _report_evictions(report, as_json)
    told: dict[str, str] = report.get("peers", {})
    for peer, outcome in () if as_json else told.items():
        _say(f"{peer}: {outcome}")
    if missed := [peer for peer, outcome in told.items() if outcome.startswith("failed")]:
        raise BusyError(f"{', '.join(missed)} could not be told; invalidate there, or try again")


@command.command(short_help="Copy the cache file, even while the service runs.")
@click.argument("file", type=click.Path(path_type=Path))
@source_options
@json_option
def backup(source: Target, file: Path, as_json: bool) -> None:
    """Make a consistent copy of the cache file, with its ledger, even while the service runs.

    To restore it, stop the service, delete the cache file with its -wal and -shm, and put the
    copy in its place.

    \b
    Example:
      bypass-yield cache backup -c federation.toml cache-monday.db
    """
    with _new_file(file) as draft:
        if isinstance(source.location, Path):
            from federation.settings_file import load_settings
            from mediator.store.backup import back_up

            back_up(load_settings(source.location).cache.path, draft)
        else:
            with source.open(admin=True) as backend:
                backend.backup(draft)
    size = file.stat().st_size
    shown = {"file": str(file), "bytes": size}
    _say(json.dumps(shown) if as_json else f"{file}: {format_bytes(size)}")


@command.command()
@click.argument("file", type=click.Path(path_type=Path))
@click.option("--table", help="Export this table only.")
@source_options
@json_option
def export(source: Target, file: Path, table: str | None, as_json: bool) -> None:
    """Write what is cached to a new SQLite file, as plain tables.

    \b
    Example:
      bypass-yield cache export -c federation.toml browse.db
    """
    with _new_file(file) as draft, source.open(admin=True) as backend:
        backend.export(draft, table)
        tables = _row_counts(draft)
    shape = f"{format_count(len(tables), 'table')}, {format_count(sum(tables.values()), 'row')}"
    _say(json.dumps({"file": str(file), "tables": tables}) if as_json else f"{file}: {shape}")


@contextmanager
def _new_file(file: Path) -> Iterator[Path]:
    """A place to write it, from which it is moved once it is whole."""
    if file.exists():
        raise InputError(f"{file} exists; name a new file")
    if not file.parent.is_dir():
        raise InputError(f"there is no folder {file.parent}; make it first")
    with tempfile.TemporaryDirectory(dir=file.parent) as folder:
        yield (draft := Path(folder) / "draft.db")
        draft.rename(file)


def _row_counts(path: Path) -> dict[str, int]:
    tables = """SELECT name, printf('SELECT count(*) FROM "%w"', name) FROM sqlite_master
        WHERE type = 'table' AND name NOT GLOB 'sqlite_*'"""
    with closing(sqlite3.connect(path)) as db:
        return {name: db.execute(sql).fetchone()[0] for name, sql in db.execute(tables).fetchall()}


def _report_evictions(report: dict[str, Any], as_json: bool) -> None:
    objects = format_count(len(report["evicted"]), "object")
    _say(json.dumps(report) if as_json else f"evicted {objects}")


def _names(columns: tuple[str, ...]) -> list[str] | None:
    """Separated by spaces or by commas."""
    names = [name.strip() for written in columns for name in written.split(",") if name.strip()]
    return names if columns else None


def _say(text: str, *, err: bool = False) -> None:
    from bypass_yield.commands._table import printable

    click.echo(printable(text), err=err)
