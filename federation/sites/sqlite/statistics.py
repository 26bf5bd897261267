"""Statistics of a SQLite table, from a seeded sample of its rows."""

from __future__ import annotations

import random
import sqlite3
from collections.abc import Sequence
from itertools import compress
from typing import Any

from federation.catalogue import Column, Table
from federation.sites import loads
from federation.sites.samples import PARTS, SAMPLE_ROWS, summarise
from federation.sites.sqlite.transfer import NUMBER_BYTES
from federation.sql.writer import Writer
from federation.statistics import ColumnStatistics, TableStatistics


def measure(
    connection: sqlite3.Connection, writer: Writer, table: Table, columns: Sequence[Column]
) -> TableStatistics:
    source = loads.rows_of(writer, table)
    (rows,) = connection.execute(f"SELECT count(*) {source}").fetchone()
    if not columns:
        return TableStatistics(rows)
    select = f"SELECT {writer.exprs(map(loads.value_of, columns))} {source}"
    # Text is only measured here, so it need not be valid UTF-8.
    connection.text_factory = bytes
    try:
        sample = _sample(connection, select, source, table, rows)
    finally:
        connection.text_factory = str
    summaries = {
        column.name: _summarise(column, [row[n] for row in sample], rows)
        for n, column in enumerate(columns)
    }
    return TableStatistics(rows, summaries)


def summary_bytes(statistics: TableStatistics) -> int:
    """A probe is booked as the numbers in its answer, as a server would send them."""
    figures = sum(3 + len(column.quantiles) for column in statistics.columns.values())
    return NUMBER_BYTES * (1 + figures)


def _sample(
    connection: sqlite3.Connection, select: str, source: str, table: Table, rows: int
) -> list[Any]:
    if rows <= SAMPLE_ROWS:
        return connection.execute(select).fetchall()
    # The first and last rows hold the extremes of whatever the table is sorted by.
    places = {0, rows - 1, *random.Random(0).sample(range(rows), SAMPLE_ROWS)}
    if not table.locator:
        return list(compress(connection.execute(select), map(places.__contains__, range(rows))))
    address = f"t.{table.locator}"
    ends = f"SELECT (SELECT min({address}) {source}), (SELECT max({address}) {source})"
    first, last = connection.execute(ends).fetchone()
    if last - first + 1 == rows:
        chosen = [first + place for place in places]
    else:
        chosen, reached = [first], 0
        skip = f"SELECT {address} {source} WHERE {address} >= ? ORDER BY 1 LIMIT 1 OFFSET ?"
        for place in sorted(places)[1:]:
            chosen += connection.execute(skip, (chosen[-1], place - reached)).fetchone() or ()
            reached = place
    wanted = ",".join(map(str, chosen))
    return connection.execute(f"{select} WHERE {address} IN ({wanted})").fetchall()


def _summarise(column: Column, sample: Sequence[Any], rows: int) -> ColumnStatistics:
    values = [value for value in sample if value is not None]
    numbers = sorted(value for value in values if not isinstance(value, bytes))
    quantiles = []
    if numbers and column.type.numeric:
        quantiles = [float(numbers[(len(numbers) - 1) * n // PARTS]) for n in range(PARTS + 1)]
    length = sum(len(value) if isinstance(value, bytes) else NUMBER_BYTES for value in values)
    width = length / max(1, len(values))
    return summarise(column, rows, len(sample), len(values), len(set(values)), width, quantiles)
