"""`bypass-yield query`."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import click

from bypass_yield.commands._source import Target, dialect_option, read_statement, source_options
from federation.counts import format_count
from federation.errors import InputError
from federation.io_context import Cancellation
from federation.sizes import format_bytes

if TYPE_CHECKING:
    from mediator.formats.stream import ResultStream

_PAGE_BYTES = 64 * 1024
_BINARY = ("arrow", "parquet")


@click.command("query")
@click.argument("sql")
@source_options
@click.option(
    "--format",
    type=click.Choice(["table", "csv", "json", *_BINARY], case_sensitive=False),
    default="table",
    show_default=True,
)
@click.option("--json", "as_json", is_flag=True, help="The same as --format json.")
@click.option("--spreadsheet", is_flag=True, help="CSV that is safe to open in a spreadsheet.")
@dialect_option
@click.option("-q", "--quiet", is_flag=True, help="Do not print the cost.")
def command(
    source: Target,
    sql: str,
    format: str,
    as_json: bool,
    spreadsheet: bool,
    dialect: str | None,
    quiet: bool,
) -> None:
    """Run a query. With - for SQL, it is read from standard input.

    Rows go to standard output as they come, and the cost to standard error.

    \b
    Example:
      bypass-yield query -c federation.toml "SELECT TOP 5 objID, ra, dec FROM Star"
      bypass-yield query --url http://localhost:8080 --format csv - < stars.sql > stars.csv
    """
    from mediator.formats import find_format

    format = "json" if as_json else "csv" if spreadsheet and format == "table" else format
    encode = _encode_table if format == "table" else find_format(format, spreadsheet).encode
    if format in _BINARY and sys.stdout.isatty():
        raise InputError(f"{format} is not text; send it to a file with > result.{format}")
    statement, rows = read_statement(sql), 0

    def counted(reply: ResultStream) -> Iterator[Any]:
        nonlocal rows
        for batch in reply.batches:
            rows += len(batch)
            yield batch

    with (
        source.open() as backend,
        backend.query(statement, dialect, Cancellation(backend.timeout)) as reply,
    ):
        for part in encode(replace(reply, batches=counted(reply))):
            sys.stdout.buffer.write(part)
            sys.stdout.buffer.flush()
        if not quiet:
            click.echo(_cost_line(rows, reply.summary()), err=True)


def _encode_table(reply: ResultStream) -> Iterator[bytes]:
    from bypass_yield.commands._table import table_text
    from federation.types import type_of_field
    from mediator.formats.values import as_text

    pages = (
        zip(
            *(as_text(column).fill_null("NULL").to_pylist() for column in batch.columns),
            strict=True,
        )
        for batch in reply.slices(_PAGE_BYTES)
    )
    numeric = [type_of_field(field).numeric for field in reply.schema]
    return (text.encode() for text in table_text(reply.schema.names, numeric, pages))


def _cost_line(rows: int, summary: dict[str, Any]) -> str:
    decisions = dict.fromkeys(
        f"{each['site']}: {each['decision']}" for each in summary["subqueries"]
    )
    cost = {name: format_bytes(count) for name, count in summary["cost"].items()}
    return (
        f"{format_count(rows, 'row')} ({', '.join(decisions) or 'no site asked'}); "
        f"{cost['bypass_bytes']} bypassed, {cost['fetch_bytes']} fetched, "
        f"{cost['cache_bytes']} from the cache"
    )
