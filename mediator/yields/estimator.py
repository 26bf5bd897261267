"""A sub-query's yield before it runs.

Statistics say how the yield moves with the constants. Earlier sub-queries of the same template
say how far off statistics are for it, and the very same sub-query says it exactly.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Hashable
from dataclasses import dataclass

from cachetools import FIFOCache

from federation.catalogue import Table
from federation.sites.protocol import TransferModel
from federation.sql import tree
from federation.sql.tree import Query
from federation.sql.walk import walk
from federation.statistics import TableStatistics
from mediator.yields.selectivity import Sizing

_KEPT = 10_000
#: The weight that the past keeps at each new sub-query of a template.
_MEMORY = 0.8


@dataclass(frozen=True, slots=True)
class Estimate:
    bytes: float
    rows: float
    #: `repeat`, `template` or `statistics`.
    basis: str
    #: What `Estimator.observe` needs: the keys, and the rows that statistics alone gave.
    template: int
    statement: int
    predicted_rows: float


@dataclass(frozen=True, slots=True)
class _TemplateHistory:
    """Sums over a template's sub-queries, the older ones weighing less."""

    count: float = 0.0
    predicted_rows: float = 0.0
    rows: float = 0.0
    row_bytes: float = 0.0


class Estimator:
    """Estimates yields, and learns from the measured ones. Any thread may use it."""

    def __init__(self, statistics: Callable[[Table], TableStatistics]) -> None:
        self._statistics = statistics
        self._templates = FIFOCache[int, _TemplateHistory](_KEPT)
        self._statements = FIFOCache[int, tuple[int, int]](_KEPT)
        self._lock = threading.Lock()

    def estimate(self, query: Query, transfer: TransferModel, exchange: int = 0) -> Estimate:
        """`exchange` is what the statement costs whatever its rows."""
        template, statement = _keys(query)
        predicted, widths = Sizing(self._statistics).size(query)
        with self._lock:
            history, repeat = self._templates.get(template), self._statements.get(statement)
        rows, width, basis = predicted, transfer.row_bytes(widths), "statistics"
        if history is not None:
            # A row for each sub-query on both sides, so that tiny counts give no wild ratio.
            ratio = (history.rows + history.count) / (history.predicted_rows + history.count)
            rows, basis = max(0.0, (predicted + 1) * ratio - 1), "template"
            width = history.row_bytes / history.rows if history.rows >= 1 else width
            limit = getattr(query, "limit", None)
            rows = rows if limit is None else min(rows, float(limit.text))
        size = rows * width
        if repeat is not None:
            (rows, size), basis = repeat, "repeat"
        return Estimate(exchange + size, rows, basis, template, statement, predicted)

    def observe(self, estimate: Estimate, rows: int, row_bytes: int) -> None:
        with self._lock:
            old = self._templates.get(estimate.template, _TemplateHistory())
            self._templates[estimate.template] = _TemplateHistory(
                _MEMORY * old.count + 1,
                _MEMORY * old.predicted_rows + estimate.predicted_rows,
                _MEMORY * old.rows + rows,
                _MEMORY * old.row_bytes + row_bytes,
            )
            self._statements[estimate.statement] = rows, row_bytes

    def forget(self) -> None:
        with self._lock:
            self._templates.clear()
            self._statements.clear()


def _keys(query: Query) -> tuple[int, int]:
    """Hashes of the query without its constants, and with them. A clash costs one estimate."""
    shape: list[Hashable] = []
    constants = []
    for node in walk(query):
        match node:
            case tree.Literal():
                constants.append(node.text)
            case tree.Ref():
                shape.append(node.name)
            case tree.Op():
                shape.append(node.op)
            case tree.Call():
                shape.append(node.name)
            case tree.Scan():
                shape.append(node.table.id)
            case tree.Select():
                shape.append((node.distinct, len(node.group_by), node.limit is None))
            case tree.Join() | tree.Nested():
                shape.append(node.kind)
            case tree.SiteCall() | tree.FunctionScan():
                shape.append(node.function.name)
    template = hash(tuple(shape))
    return template, hash((template, *constants))
