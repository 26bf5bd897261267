"""From a sample of a table's rows to statistics of the whole."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import Any

from federation.catalogue import Column
from federation.statistics import ColumnStatistics, TableStatistics

SAMPLE_ROWS = 5000

#: Quantiles cut a column into this many parts.
PARTS = 8

#: A server is asked to count a relation, or to read it through for a sample, up to these sizes.
COUNT_ROWS = 2_000_000
SCAN_ROWS = 10_000_000


def numbers_first(columns: Sequence[Column]) -> tuple[list[Column], int]:
    """The columns in the order in which a probe takes them, and how many are numeric."""
    numeric = [column for column in columns if column.type.numeric]
    return numeric + [column for column in columns if not column.type.numeric], len(numeric)


def bounded_count_sql(source: str) -> str:
    """The count is exact if it is at most `COUNT_ROWS`."""
    return f"SELECT count(*) c FROM (SELECT 1 {source} LIMIT {COUNT_ROWS + 1}) s"


def from_answers(
    columns: Sequence[Column], rows: int, answers: Iterable[Sequence[Any]]
) -> TableStatistics:
    """From a probe's row for each column, which starts with the column's place, from 1."""
    found = {column.name: ColumnStatistics() for column in columns}
    for place, sampled, present, distinct, width, quantiles in answers:
        column = columns[place - 1]
        cuts = map(float, quantiles.split(",")) if quantiles else ()
        found[column.name] = summarise(column, rows, sampled, present, distinct, width, cuts)
    return TableStatistics(rows, found)


def summarise(
    column: Column,
    rows: int,
    sampled: int,
    present: int,
    distinct: int,
    width: float | None,
    quantiles: Iterable[float],
) -> ColumnStatistics:
    """Of `sampled` rows, `present` had a value, and `distinct` of those values differed."""
    if not present:
        return ColumnStatistics(distinct=0, null_fraction=1.0 if sampled else 0.0)
    share = present / sampled
    return ColumnStatistics(
        quantiles=tuple(value for value in quantiles if math.isfinite(value)),
        distinct=_distinct(distinct, present, rows * share),
        null_fraction=1 - share,
        width=None if column.type.fixed_width else width,
    )


def _distinct(seen: int, drawn: int, values: float) -> float:
    """The number of equally common values at which a sample would show `seen` of them."""
    if drawn >= values:
        return seen
    missed = 1 - drawn / values
    low, high = float(seen), values
    for _ in range(50):
        middle = (low + high) / 2
        if middle * (1 - missed ** (values / middle)) < seen:
            low = middle
        else:
            high = middle
    return round(high)
