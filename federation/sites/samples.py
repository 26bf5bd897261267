"""From a sample of a table's rows to statistics of the whole."""

from __future__ import annotations

import math
from collections.abc import Iterable

from federation.catalogue import Column
from federation.statistics import ColumnStatistics

SAMPLE_ROWS = 5000

#: Quantiles cut a column into this many parts.
PARTS = 8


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
