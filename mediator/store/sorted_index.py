"""Finding the few rows of a chunk that a narrow range leaves, without scanning it.

A chunk's bounds help only for a column that follows the key, and a position need not.
So a chunk that gets many narrow range queries is sorted in memory.
The rows found are a superset: the engine still applies the query's own conditions.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from mediator.store.chunks import Number
from mediator.store.hot import HotChunks
from mediator.store.manifest import Chunk
from mediator.store.pruning import Range

Values = NDArray[Any]

#: The share of a chunk's span under which a range is narrow.
_NARROW = 0.03
_FEW_ROWS = 2000
#: Sorting costs as much as some twenty scans, so it waits until this many have been made.
_SCANS_BEFORE_SORTING = 4


@dataclass(slots=True)
class _ChunkIndex:
    """A hot chunk as numbers. A NULL's slot holds some number, which can only add a row."""

    values: Values
    scans: int = 0
    sorted: Values | None = None
    order: Values | None = None


def candidate_rows(
    tests: Sequence[tuple[Chunk, Range]], read: Callable[[Chunk], pa.Array], hot: HotChunks
) -> Values | None:
    """The rows that may pass these tests on one row group, in order; None if they may be many."""
    usable = [(_share(chunk, wanted), chunk, wanted) for chunk, wanted in tests]
    usable = sorted((each for each in usable if each[0] < 1), key=lambda each: each[0])
    if not usable or usable[0][0] > _NARROW or usable[0][1].rows < _FEW_ROWS:
        return None
    rows = None
    for _, chunk, wanted in usable:
        column = _index_of(chunk, read, hot)
        low, high = _limits(chunk, wanted, column.values.dtype.type)
        if rows is None:
            rows = _within(column, low, high, chunk, hot)
        else:
            values = column.values[rows]
            rows = rows[(values >= low) & (values <= high)]
        if not len(rows):
            break
    assert rows is not None
    return np.sort(rows)


def _share(chunk: Chunk, wanted: Range) -> float:
    """1 where the column cannot be indexed: it is not numbers, or holds NaN or infinity."""
    if chunk.bounds is None:
        return 1.0
    low, high = chunk.bounds
    if not 0 < high - low < math.inf:
        return 1.0
    return (min(high, wanted.high) - max(low, wanted.low)) / (high - low)


def _limits(chunk: Chunk, wanted: Range, kind: Callable[[Number], Any]) -> tuple[Any, Any]:
    """The range in the column's own type, no narrower than it was."""
    assert chunk.bounds is not None
    least, greatest = chunk.bounds
    if isinstance(least, float):
        wanted = wanted.widened()
        low, high = (min(max(least, end), greatest) for end in (wanted.low, wanted.high))
    else:
        low, high = math.floor(max(least, wanted.low)), math.ceil(min(greatest, wanted.high))
    return kind(low), kind(high)


def _index_of(chunk: Chunk, read: Callable[[Chunk], pa.Array], hot: HotChunks) -> _ChunkIndex:
    column: _ChunkIndex | None = hot.get(-chunk.id)
    if column is None:
        array = read(chunk)
        dtype = pa.array([], array.type).to_numpy().dtype
        column = _ChunkIndex(np.frombuffer(array.buffers()[1], dtype, len(array)))
        hot.put(-chunk.id, column, chunk.size)
    return column


def _within(column: _ChunkIndex, low: Any, high: Any, chunk: Chunk, hot: HotChunks) -> Values:
    column.scans += 1
    if column.order is None or column.sorted is None:
        if column.scans <= _SCANS_BEFORE_SORTING:
            return np.flatnonzero((column.values >= low) & (column.values <= high))
        order = np.argsort(column.values).astype(np.int32)
        column.sorted, column.order = column.values[order], order
        hot.put(-chunk.id, column, 2 * chunk.size + order.nbytes)
    start, stop = column.sorted.searchsorted(low), column.sorted.searchsorted(high, "right")
    return column.order[start:stop]
