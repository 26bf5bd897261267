"""A sub-query's rows and their widths, from statistics, taking columns to be independent."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

from federation.catalogue import Table
from federation.sql import tree
from federation.sql.tree import Expr, FromItem, Op, Query, Ref, Select
from federation.sql.walk import conjuncts, is_grouped
from federation.statistics import ColumnStatistics, TableStatistics
from federation.types import DEFAULT_WIDTH
from mediator.intervals import read_predicate
from mediator.planner.bound_cones import constant, nearness
from mediator.yields.quantiles import share_between

#: Defaults for what the statistics do not tell.
_ROWS = 100_000.0
_FUNCTION_ROWS = 100.0
_DISTINCT = 200.0
_SHARE = 1 / 3

_UNKNOWN = ColumnStatistics()


@dataclass(frozen=True, slots=True)
class _ColumnEstimate:
    width: float = 8.0
    distinct: float = _DISTINCT
    statistics: ColumnStatistics = _UNKNOWN


class Sizing:
    """Estimates the rows and the row width of one query."""

    def __init__(self, statistics: Callable[[Table], TableStatistics]) -> None:
        self._statistics = statistics
        self._tables: dict[str, Table] = {}
        self._outputs: dict[Ref, _ColumnEstimate] = {}

    def size(self, query: Query) -> tuple[float, list[float]]:
        """Its rows, and the width of each output."""
        rows, columns = self._query(query)
        return rows, [column.width for column in columns]

    def distinct(self, expr: Expr) -> float:
        """The values that an expression of the query has before any filter."""
        return self._column(expr).distinct

    def _query(self, query: Query) -> tuple[float, list[_ColumnEstimate]]:
        if isinstance(query, tree.Recursive):
            return self._query(query.body)
        if isinstance(query, Select):
            rows, columns = self._select(query)
        else:
            (left, columns), (right, _) = self._query(query.left), self._query(query.right)
            rows = {"union": left + right, "intersect": min(left, right), "except": left}[query.op]
        return (rows if query.limit is None else min(rows, float(query.limit.text))), columns

    def _select(self, select: Select) -> tuple[float, list[_ColumnEstimate]]:
        rows = 1.0 if select.source is None else self._source(select.source)
        rows *= self._share(select.where)
        columns = [self._column(item.expr) for item in select.items]
        if is_grouped(select):
            groups = math.prod(self._column(key).distinct for key in select.group_by)
            rows = min(groups, rows) if select.group_by else 1.0
            rows *= 1.0 if select.having is None else _SHARE
        if select.distinct:
            rows = min(math.prod(column.distinct for column in columns), rows)
        return rows, columns

    def _source(self, source: FromItem) -> float:
        match source:
            case tree.Scan(table, alias):
                self._tables[alias] = table
                return self._rows(table)
            case tree.Derived(query, alias):
                rows, columns = self._query(query)
                refs = (Ref(alias, name) for name in tree.output_names(query))
                self._outputs.update(zip(refs, columns, strict=True))
                return rows
            case tree.Join(kind, left, right, on):
                a, b = self._source(left), self._source(right)
                kept = {"left": a, "right": b, "full": max(a, b)}.get(kind, 0.0)
                return max(min(a * b, 1e30) * self._share(on), kept)
        return _FUNCTION_ROWS

    def _rows(self, table: Table) -> float:
        rows = self._statistics(table).rows
        return _ROWS if rows is None else float(rows)

    def _column(self, expr: Expr) -> _ColumnEstimate:
        if not isinstance(expr, Ref):
            return _ColumnEstimate(DEFAULT_WIDTH if isinstance(expr, tree.SiteCall) else 8.0)
        table = self._tables.get(expr.source)
        if table is None:
            return self._outputs.get(expr, _ColumnEstimate())
        known = self._statistics(table)
        found = known.columns.get(expr.name, _UNKNOWN)
        distinct = self._rows(table) if table.key == (expr.name,) else found.distinct or _DISTINCT
        return _ColumnEstimate(known.width(table.column(expr.name)), max(1.0, distinct), found)

    def _share(self, test: Expr | None) -> float:
        """Of the rows, those that pass. Bounds on one column are taken together."""
        share = 1.0
        intervals: dict[Ref, tuple[float, float]] = {}
        for part in conjuncts(test):
            found = read_predicate(part, constant)
            if found is None or found.op in ("=", "in"):
                share *= self._single(part)
            else:
                ref, _, [(start, end)] = found
                low, high = start.value if start else -math.inf, end.value if end else math.inf
                old = intervals.get(ref, (low, high))
                intervals[ref] = max(low, old[0]), min(high, old[1])
        for ref, (low, high) in intervals.items():
            share *= self._between(self._column(ref), low, high)
        return share

    def _single(self, test: Expr) -> float:
        match test:
            case Op("or", choices):
                return 1 - math.prod(1 - self._share(choice) for choice in choices)
            case Op("not", (inner,)):
                return 1 - self._share(inner)
            case Op("=" | "<>" as op, sides):
                refs = [side for side in sides if isinstance(side, Ref)]
                equal = 1 / max(map(self.distinct, refs)) if refs else _SHARE
                return equal if op == "=" else 1 - equal
            case Op("in", (value, *values)):
                return min(1.0, len(values) / self.distinct(value))
            case Op("is null", (value,)):
                return self._column(value).statistics.null_fraction
            case Op("like" | "ilike"):
                return 0.1
        # The box beside a cone has been counted, and a circle fills this much of it.
        return math.pi / 4 if nearness(test) else _SHARE

    def _between(self, column: _ColumnEstimate, low: float, high: float) -> float:
        quantiles = column.statistics.quantiles
        if len(quantiles) < 2:
            return _SHARE if math.isinf(high - low) else _SHARE**2
        share = share_between(quantiles, low, high)
        return max(0.0, share) * (1 - column.statistics.null_fraction)
