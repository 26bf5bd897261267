"""Bringing together the rows that a join may pair: by zones of a key, or of declination.

Each row of the join's driver is in one bucket. A row of another table is in every bucket that has
a zone within reach of it, and is there once. So each pair is found in exactly one bucket.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from mediator.engine import zones
from mediator.sources.cluster.messages import ZoneMatch

Numbers = NDArray[Any]


@dataclass(frozen=True, slots=True)
class Zones:
    """Closed ranges of a column's values. Both their low and their high ends ascend."""

    lows: Numbers
    highs: Numbers
    #: The bucket of each.
    buckets: Numbers
    #: In degrees of declination; 0 for a key.
    reach: float = 0


@dataclass(frozen=True, slots=True)
class RouteOrder:
    column: str
    zones: Zones
    #: Of a driver that moves, whose zones cover all values.
    once: bool


def zones_between(sample: Numbers, count: int, reach: float) -> Zones:
    """Up to `count` zones, which cover all values and take equal parts of the sample."""
    limits = np.iinfo(sample.dtype) if sample.dtype.kind == "i" else np.finfo(sample.dtype)
    places = np.arange(1, count if len(sample) else 0) * len(sample) // count
    cuts = np.unique(np.sort(sample)[places])
    lows, highs = np.append(limits.min, cuts), np.append(cuts, limits.max)
    return Zones(lows, highs, np.arange(len(lows)), reach)


def routing_values(column: pa.Array) -> Numbers:
    """Keys, or declinations in -90 to 90. A row that has none matches nothing, so any will do."""
    if pa.types.is_integer(column.type):
        keys: Numbers = column.fill_null(0).to_numpy().astype(np.int64, copy=False)
        return keys
    values = _degrees(column)
    if not (usual := np.abs(values) <= 90).all():
        finite = np.where(np.isfinite(values), values, 0)
        values = np.where(usual, values, zones.normalised(np.zeros(len(values)), finite)[2])
    return values


def routed(batch: pa.RecordBatch, order: RouteOrder) -> Iterator[tuple[int, pa.RecordBatch]]:
    """The rows of each bucket that gets any."""
    values, cut = routing_values(batch.column(order.column)), order.zones
    if order.once:
        rows, buckets = None, cut.buckets[np.searchsorted(cut.lows, values, "right") - 1]
    else:
        rows, buckets = _within_reach(values, cut)
    # NumPy sorts short integers by radix.
    places = np.argsort(buckets.astype(np.min_scalar_type(cut.buckets.max())), kind="stable")
    batch, start = batch.take(places if rows is None else rows[places]), 0
    counts = np.bincount(buckets)
    for bucket in np.flatnonzero(counts).tolist():
        yield bucket, batch.slice(start, counts[bucket])
        start += counts[bucket]


def _within_reach(values: Numbers, cut: Zones) -> tuple[Numbers, Numbers]:
    """Each row beside each bucket that it belongs in."""
    first = np.searchsorted(cut.highs, values - cut.reach, "left")
    spans = np.searchsorted(cut.lows, values + cut.reach, "right") - first
    rows = np.repeat(np.arange(len(values)), spans)
    steps = np.arange(len(rows)) - (np.cumsum(spans) - spans)[rows]
    buckets, width = cut.buckets[first[rows] + steps], cut.buckets.max() + 1
    if steps.any() and len(np.unique(cut.buckets)) < len(cut.buckets):
        rows, buckets = np.divmod(np.unique(rows * width + buckets), width)
    return rows, buckets


def matched(match: ZoneMatch, tables: Mapping[str, pa.Table]) -> dict[str, pa.Table]:
    """The two tables, with a column that is equal in just the rows that lie near each other."""
    driver, other = tables[match.driver], tables[match.other]
    skies = [
        (_degrees(tables[alias][ra]), _degrees(tables[alias][dec]))
        for alias in (match.driver, match.other)
        for ra, dec in [match.positions[alias]]
    ]
    # The first catalogue's positions are searched for in the second, so it should be the shorter.
    step = 1 if len(driver) <= len(other) else -1
    first, second = skies[::step]
    blocks = [pair[::step] for pair in zones.pairs(first, second, match.radius)]
    ours, theirs = (
        np.concatenate([np.zeros(0, np.int64), *(b[n] for b in blocks)]) for n in (0, 1)
    )
    if match.outer:
        numbers, partners = np.arange(len(driver), dtype=np.int64), ours
    else:
        driver = driver.take(ours)
        numbers = partners = np.arange(len(ours), dtype=np.int64)
    return {
        match.driver: driver.append_column(match.column, pa.array(numbers)),
        match.other: other.take(theirs).append_column(match.column, pa.array(partners)),
    }


def _degrees(column: pa.Array | pa.ChunkedArray) -> Numbers:
    """NULL becomes NaN."""
    values: Numbers = column.cast(pa.float64()).to_numpy(zero_copy_only=False)
    return values
