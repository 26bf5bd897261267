"""Filter pushdown to peers: borrow only the rows that may pass a sub-query's ranges.

The holder of the narrowest range's column goes first, and sends its rows that may pass with their
positions. Each next holder is given those positions, and narrows them by the columns that it has.
What is left is a superset: the engine still applies the sub-query's own conditions.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from federation.catalogue import Column, Table, TableId
from federation.sql.tree import Query
from federation.statistics import ColumnStatistics, TableStatistics
from federation.types import Kind
from mediator.sources.peers.messages import Bounds, Signed
from mediator.store.manifest import Chunk, Stored
from mediator.store.pruning import Range, ranges_of
from mediator.store.store import Store
from mediator.yields.quantiles import share_between
from mediator.yields.shares import columns_of

Positions = NDArray[np.int64]

#: Comes before the columns of filtered rows. No column has an empty name.
POSITION = pa.field("", pa.int64())
#: The most positions that a message carries.
MOST_PICKED = 400_000

#: A filter is pushed down if it is expected to pass at most this share and this number of rows.
_SHARE, _ROWS = 0.3, MOST_PICKED // 4
#: The positions add about this much to the rows that they pick.
_OVERHEAD = 1.5


@dataclass(frozen=True, slots=True)
class PushedFilter:
    """The ranges of one scan, the narrowest first."""

    table: TableId
    bounds: Mapping[str, Bounds]
    #: Of the columns' bytes, what is expected to move.
    share: float


class FilteredRows(NamedTuple):
    #: The `POSITION` of each row, and some columns.
    rows: pa.Table
    #: The rows before filtering.
    total: int


#: Returns its columns' rows that are within the bounds, among the given positions or among all.
Holder = Callable[[dict[str, Bounds], Positions | None], FilteredRows]


def filters_of(
    query: Query, statistics: Callable[[Table], TableStatistics]
) -> dict[str, PushedFilter]:
    """By alias. A table that is scanned twice is not filtered."""
    scans, filters = columns_of(query), {}
    tables = [table.id for table, _ in scans.values()]
    for alias, ranges in ranges_of(query).items():
        if alias not in scans or tables.count((table := scans[alias][0]).id) > 1:
            continue
        known, left, bounds = statistics(table), {}, {}
        for column in scans[alias][1]:
            if column.name in ranges and _is_number(column):
                wanted = ranges[column.name]
                bounds[column.name] = _bounds(wanted, column)
                spread = known.columns.get(column.name, ColumnStatistics())
                left[column.name] = _selectivity(wanted, spread)
        share = min(left.values(), default=1.0)
        if share <= _SHARE and share * (known.rows or 0) <= _ROWS:
            ordered = {name: bounds[name] for name in sorted(left, key=left.__getitem__)}
            filters[alias] = PushedFilter(table.id, ordered, _OVERHEAD * share)
    return filters


def filter_rows(
    store: Store,
    owners: Mapping[str, Stored],
    within: Mapping[str, Bounds],
    picked: Positions | None,
) -> Iterator[pa.RecordBatch]:
    """Of columns of one extent. A column that is not of numbers rules out no row."""
    end = 0
    for piece, count in enumerate(next(iter(owners.values())).counts):
        first, end = end, end + count
        chunks = {name: stored.columns[name][piece] for name, stored in owners.items()}
        tests = [(chunks[name], _range(each)) for name, each in within.items() if name in chunks]
        if any(_misses(chunk, wanted) for chunk, wanted in tests):
            continue
        if picked is None:
            rows = np.arange(count)
        else:
            rows = picked[picked.searchsorted(first) : picked.searchsorted(end)] - first
        for chunk, wanted in tests:
            if len(rows):
                rows = rows[_may_pass(store.read(chunk).take(rows), wanted)]
        if len(rows):
            arrays = [store.read(chunk).take(rows) for chunk in chunks.values()]
            yield pa.record_batch([pa.array(rows + first), *arrays], [POSITION.name, *chunks])


def gather(
    pushed: PushedFilter, holders: Sequence[tuple[Sequence[Column], Holder]]
) -> dict[str, pa.ChunkedArray] | None:
    """The same rows of all the holders' columns; None if those do not line up, or are too many."""
    order = list(pushed.bounds)

    def turn(holder: tuple[Sequence[Column], Holder]) -> int:
        return min((order.index(c.name) for c in holder[0] if c.name in order), default=len(order))

    picked: Positions | None = None
    parts: list[tuple[Positions, FilteredRows]] = []
    for columns, holder in sorted(holders, key=turn):
        if picked is not None and len(picked) > MOST_PICKED:
            return None
        within = {c.name: pushed.bounds[c.name] for c in columns if c.name in pushed.bounds}
        part = holder(within, picked)
        left = part.rows.column(0).fill_null(-1).to_numpy()
        among = picked is None or np.isin(left, picked).all()
        if not among or (np.diff(left, prepend=-1, append=part.total) <= 0).any():
            return None
        if (picked is not None and not within and len(left) != len(picked)) or (
            parts and part.total != parts[0][1].total
        ):
            return None
        parts.append((picked := left, part))
    assert picked is not None
    tables = [part.rows.take(own.searchsorted(picked)) for own, part in parts]
    return {name: table[name] for table in tables for name in table.column_names[1:]}


def gaps_of(positions: Positions) -> tuple[int, ...]:
    return tuple(np.diff(positions, prepend=0).tolist())


def positions_of(gaps: Sequence[int]) -> Positions:
    return np.unique(np.cumsum(np.array(gaps, np.int64)))


def _is_number(column: Column) -> bool:
    return column.type.kind in (Kind.INTEGER, Kind.FLOAT)


def _bounds(wanted: Range, column: Column) -> Bounds:
    """Rounding to a float keeps order, so a whole number in the range stays in it."""
    wanted = wanted.widened() if column.type.kind is Kind.FLOAT else wanted
    ends = (float(wanted.low), float(wanted.high))
    return Bounds(*(Signed(end) if math.isfinite(end) else None for end in ends))


def _range(bounds: Bounds) -> Range:
    low, high = bounds.low, bounds.high
    return Range(-math.inf if low is None else low, math.inf if high is None else high)


def _misses(chunk: Chunk, wanted: Range) -> bool:
    if chunk.bounds is None:
        return False
    low, high = map(float, chunk.bounds)
    return high < wanted.low or wanted.high < low


def _may_pass(array: pa.Array, wanted: Range) -> NDArray[np.bool_]:
    if not (pa.types.is_integer(array.type) or pa.types.is_floating(array.type)):
        return np.ones(len(array), bool)
    values = array.fill_null(0).to_numpy().astype(np.float64)
    # Sites differ on where NaN belongs, so it is kept.
    outside = (values < wanted.low) | (values > wanted.high)
    passing: NDArray[np.bool_] = ~outside & array.is_valid().to_numpy(zero_copy_only=False)
    return passing


def _selectivity(wanted: Range, known: ColumnStatistics) -> float:
    """The share of the rows that a range is expected to leave."""
    one = 1 / max(1.0, known.distinct or 1.0)
    if len(known.quantiles) < 2:
        return one if wanted.low == wanted.high else 1.0
    share = share_between(known.quantiles, float(wanted.low), float(wanted.high))
    return max(share, one if known.distinct else 0.0)
