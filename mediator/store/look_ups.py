"""Answering a plain look-up from its rows, since starting the engine takes longer than the rest.

Sites differ in how they compare a column with a number, but only by rounding. So where each row
either passes or fails by more than any rounding, the answer is the same at all of them. One row
that comes closer than that, or is NaN, leaves the query to the engine.
"""

from __future__ import annotations

from itertools import islice

import numpy as np
import pyarrow as pa

from federation.sql.tree import Expr, Query, Ref, Scan, Select
from federation.sql.walk import conjuncts
from federation.types import empty_batch
from mediator.store.pruning import Range, comparison
from mediator.store.scans import CachedScan
from mediator.store.sorted_index import Values

_MOST_ROWS = 20_000
_MOST_BATCHES = 64


def look_up(query: Query, scan: CachedScan) -> pa.RecordBatch | None:
    """The result of `SELECT columns FROM table WHERE column op number AND …`, if it is clear."""
    if not (isinstance(query, Select) and query == Select(query.items, query.source, query.where)):
        return None
    names = [item.expr.name for item in query.items if isinstance(item.expr, Ref)]
    tests = [found for found in map(_test, conjuncts(query.where)) if found is not None]
    plain = isinstance(query.source, Scan) and len(names) == len(query.items)
    if not plain or not tests or len(tests) < len(conjuncts(query.where)):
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


def _test(test: Expr) -> tuple[str, str, list[Range]] | None:
    found = comparison(test)
    return None if found is None or found[1] == "in" else (found[0].name, *found[1:])


def _passing(rows: pa.RecordBatch, tests: list[tuple[str, str, list[Range]]]) -> Values | None:
    passes, fails = np.ones(rows.num_rows, bool), np.zeros(rows.num_rows, bool)
    for name, op, constants in tests:
        column = rows.column(name)
        floating = pa.types.is_floating(column.type)
        if not (floating or pa.types.is_integer(column.type)):
            return None
        if column.null_count:
            null = column.is_null().to_numpy(zero_copy_only=False)
            passes, fails, column = passes & ~null, fails | null, column.fill_null(0)
        values = column.to_numpy()
        if floating:
            values, constants = values.astype(np.float64), [each.widened() for each in constants]
        # Each constant is somewhere in its range, which for an integer is that integer alone.
        low, high = constants[0], constants[-1]
        if op not in ("<", "<="):
            passes &= values > low.high if op == ">" else values >= low.high
            fails |= values <= low.low if op == ">" else values < low.low
        if op not in (">", ">="):
            passes &= values < high.low if op == "<" else values <= high.low
            fails |= values >= high.high if op == "<" else values > high.high
    return passes if (passes | fails).all() else None
