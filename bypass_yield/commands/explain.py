"""`bypass-yield explain`."""

from __future__ import annotations

import json
from collections.abc import Iterator
from functools import partial
from typing import Any

import click

from bypass_yield.commands._source import (
    Target,
    dialect_option,
    json_option,
    read_statement,
    source_options,
)
from federation.counts import format_count, format_names
from federation.sizes import format_bytes

_some = partial(format_names, most=6)


@click.command("explain")
@click.argument("sql")
@source_options
@dialect_option
@json_option
def command(source: Target, sql: str, dialect: str | None, as_json: bool) -> None:
    """Show a query's plan and decisions, without running it.

    With - for SQL, it is read from standard input.

    \b
    Example:
      bypass-yield explain -c federation.toml "SELECT count(*) FROM Star WHERE r < 18"
    """
    from bypass_yield.commands._table import printable

    statement = read_statement(sql)
    with source.open() as backend:
        plan = backend.explain(statement, dialect)
    click.echo(json.dumps(plan) if as_json else "\n".join(map(printable, _lines(plan))))


def _lines(plan: dict[str, Any]) -> Iterator[str]:
    for each in plan["subqueries"]:
        yield f"{each['name']} at {each['site']}: {each['decision']}"
        size, loads = format_bytes(each["estimated_bytes"]), each["loads"]
        rows = format_count(each["estimated_rows"], "row")
        facts = {
            "reason": each["reason"],
            "yield": f"about {size} in {rows} (from {each['basis']})",
            "narrowed": _some(
                [f"by the {n['by']}s of {n['subquery']}" for n in each["narrowed_by"]]
            ),
            "reads": _some(each["reads"]),
            "loads": loads and f"{format_bytes(sum(loads.values()))}: {_some(list(loads))}",
            "evicts": _some(each["evictions"]),
            "sql": each["sql"],
        }
        yield from (f"  {name:<9} {fact}" for name, fact in facts.items() if fact)
    if plan["combine"]:
        matches = format_count(plan["cross_matches"], "cross-match", "cross-matches")
        yield f"combined here, with {matches}" if plan["cross_matches"] else "combined here"
        yield f"  {'sql':<9} {plan['combine']}"
    yield f"columns: {', '.join(plan['columns'])}"
