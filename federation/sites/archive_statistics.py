"""Statistics of an archive's table, from plain aggregates that ask little of it.

A table of up to `COUNT_ROWS` rows is read through for its ranges. Of a larger one only the first
rows are seen, which tell the widths but not the ranges.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from federation.catalogue import Column, Table
from federation.errors import QueryError
from federation.sites.http import ReadTimeoutError
from federation.sites.loads import rows_in
from federation.sites.paging import COUNT, items_of
from federation.sites.samples import COUNT_ROWS
from federation.sql.tree import LOADED, Call, Expr, Query, Ref, Scan, Select, number
from federation.statistics import ColumnStatistics, TableStatistics
from federation.types import Kind

Ask = Callable[[Query], pa.Table]

#: The timeout of one probe, in seconds.
PROBE_TIMEOUT = 20.0
_COLUMNS_A_PROBE = 30
_WIDTH_ROWS = 40


def measure(
    ask: Ask,
    table: Table,
    columns: Sequence[Column],
    count: Callable[[], int | None],
    *,
    counts_distinct: bool,
) -> TableStatistics:
    """`count` gives the table's rows. Not every archive has COUNT(DISTINCT)."""
    scan, rows = Scan(table, LOADED), None
    found: dict[str, dict[str, Any]] = {column.name: {} for column in columns}
    # Whatever has been learnt when the archive refuses or takes too long is better than nothing.
    with suppress(QueryError, ReadTimeoutError):
        rows = count()
    with suppress(QueryError, ReadTimeoutError):
        varying = [c for c in columns if c.type.fixed_width is None]
        for some in _groups(varying):
            refs = [Ref(LOADED, column.name) for column in some]
            sample = ask(Select(items_of(refs), scan, limit=number(_WIDTH_ROWS)))
            for column, values in zip(some, sample.columns, strict=True):
                if values.type in (pa.string(), pa.binary()):
                    found[column.name]["width"] = pc.mean(pc.binary_length(values)).as_py()
                    # Few values in the first rows are most likely all that there are.
                    few = pc.count_distinct(values).as_py()
                    found[column.name]["distinct"] = few if 0 < 2 * few <= len(values) else rows
        if rows is not None and rows <= COUNT_ROWS:
            wanted = {column: _aggregates(column, counts_distinct) for column in columns}
            for some in _groups([column for column in columns if wanted[column]]):
                calls = [call for column in some for call in wanted[column].values()]
                counted, *rest = rows_in(ask(Select(items_of([COUNT, *calls]), scan)))[0]
                rows, answers = counted, iter(rest)
                for column in some:
                    told = {name: next(answers) for name in wanted[column]}
                    found[column.name].update(_summary(told, counted, column))
    return TableStatistics(rows, {name: ColumnStatistics(**each) for name, each in found.items()})


def _groups(columns: Sequence[Column]) -> list[Sequence[Column]]:
    return [columns[n : n + _COLUMNS_A_PROBE] for n in range(0, len(columns), _COLUMNS_A_PROBE)]


def _aggregates(column: Column, distinct: bool) -> dict[str, Expr]:
    ref, type = (Ref(LOADED, column.name),), column.type
    calls: dict[str, Expr] = {}
    if type.numeric and type.declared != "bit":
        calls = {name: Call(name, ref) for name in ("min", "max", "count")}
    if distinct and type.kind in (Kind.INTEGER, Kind.TEXT):
        calls["distinct"] = Call("count", ref, distinct=True)
    return calls


def _summary(told: dict[str, Any], rows: int, column: Column) -> dict[str, Any]:
    ends = [float(told[end]) for end in ("min", "max") if told.get(end) is not None]
    present = told.get("count", rows)
    most = (
        min(present, ends[1] - ends[0] + 1)
        if ends and column.type.kind is Kind.INTEGER
        else present
    )
    return {
        "quantiles": tuple(ends) if all(map(math.isfinite, ends)) else (),
        "distinct": told.get("distinct", most),
        "null_fraction": 1 - present / rows if rows else 0.0,
    }
