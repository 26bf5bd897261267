"""Linear interpolation between a column's quantiles, of which there are at least two."""

from __future__ import annotations

import math
from bisect import bisect_left, bisect_right
from collections.abc import Sequence


def share_between(
    quantiles: Sequence[float], low: float, high: float, *, inclusive: bool = True
) -> float:
    """The share of the values from `low` to `high`, with `high` itself if `inclusive`."""
    end = bisect_right(quantiles, high) if inclusive else bisect_left(quantiles, high)
    return _rank(quantiles, high, end) - _rank(quantiles, low, bisect_left(quantiles, low))


def value_at(quantiles: Sequence[float], share: float) -> float:
    """The value that has this share of the values below it."""
    position = min(max(share, 0.0), 1.0) * (len(quantiles) - 1)
    index = min(int(position), len(quantiles) - 2)
    low, high = quantiles[index : index + 2]
    return low + (high - low) * (position - index)


def _rank(quantiles: Sequence[float], value: float, index: int) -> float:
    if index in (0, len(quantiles)):
        return index / len(quantiles)
    low, high = quantiles[index - 1], quantiles[index]
    within = (value - low) / (high - low) if 0 < high - low < math.inf else 0.5
    return (index - 1 + within) / (len(quantiles) - 1)
