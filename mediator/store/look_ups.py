"""Answering a plain look-up from its rows, since starting the engine takes longer than the rest.

Sites differ in how they compare a column with a number, but only by rounding. So where each row
either passes or fails by more than any rounding, the answer is the same at all of them. One row
that comes closer than that, or is NaN, leaves the query to the engine.
"""

from __future__ import annotations

from itertools import islice

import numpy as np
import pyarrow as pa

from federation.sql.tree import Query, Ref, Scan, Select
from federation.types import empty_batch
from mediator.intervals import ColumnPredicate, read_conjuncts
from mediator.store.pruning import Range, rounded
from mediator.store.scans import CachedScan
from mediator.store.sorted_index import Values

_MOST_ROWS = 20_000
_MOST_BATCHES = 64


def look_up(query: Query, scan: CachedScan) -> pa.RecordBatch | None:
    """The result of `SELECT columns FROM table WHERE column op number AND …`, if it is clear."""
    if not (isinstance(query, Select) and query == Select(query.items, query.source, query.where)):
        return None
    names = [item.expr.name for item in query.items if isinstance(item.expr, Ref)]
    tests, others = read_conjuncts(query.where, rounded)
    plain = isinstance(query.source, Scan) and len(names) == len(query.items)
    if not plain or not tests or others or any(test.op == "in" for test in tests):
        return None
    batches, rows = [], 0
    for batch in islice(scan.batches(), _MOST_BATCHES + 1):
        batches.append(batch)
        rows += batch.num_rows
        if rows > _MOST_ROWS or len(batches) > _MOST_BATCHES:
            return None
    if not batches:
        return empty_batch(scan.schema).select(names)
    found = batches[0] if len(batches) == 1 else pa.concat_batches(batches)
    passing = _passing(found, tests)
    if passing is None:
        return None
    return found.select(names) if passing.all() else found.select(names).filter(passing)


def _passing(rows: pa.RecordBatch, tests: list[ColumnPredicate[Range]]) -> Values | None:
    passes, fails = np.ones(rows.num_rows, bool), np.zeros(rows.num_rows, bool)
    for ref, _, [(low, high)] in tests:
        column = rows.column(ref.name)
        floating = pa.types.is_floating(column.type)
        if not (floating or pa.types.is_integer(column.type)):
            return None
        if column.null_count:
            null = column.is_null().to_numpy(zero_copy_only=False)
            passes, fails, column = passes & ~null, fails | null, column.fill_null(0)
        values = column.to_numpy().astype(np.float64) if floating else column.to_numpy()
        # Each constant is somewhere in its range, which for an integer is that integer alone.
        if low:
            edge = low.value.widened() if floating else low.value
            passes &= values >= edge.high if low.closed else values > edge.high
            fails |= values < edge.low if low.closed else values <= edge.low
        if high:
            edge = high.value.widened() if floating else high.value
            passes &= values <= edge.low if high.closed else values < edge.low
            fails |= values > edge.high if high.closed else values >= edge.high
    return passes if (passes | fails).all() else None
