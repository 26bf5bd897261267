"""Statistics from neighbours, so that a group probes a site once for each column.

They are only ever estimates: no answer, and no statement for a site, depends on them.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

from federation.catalogue import Column, Table
from federation.io_context import IOContext
from federation.statistics import ColumnStatistics, TableStatistics
from mediator.sites.statistics import StatisticsCache
from mediator.sources.peers.messages import ColumnFigures, Figures, Signed, StatisticsRequest
from mediator.sources.peers.transport import PeerTransport

#: More than the codec takes.
_ABSURD = 1e15


class PeerStatistics:
    def __init__(self, transport: PeerTransport, site_stats: StatisticsCache) -> None:
        self._transport = transport
        self._own_cache = transport.own_cache
        self._site_stats = site_stats

    def ask(self, table: Table, columns: Sequence[Column], io: IOContext) -> TableStatistics | None:
        """What the neighbours know of a table and of these columns, if any knows its rows."""
        transport, site = self._transport, self._own_cache.registry.sites[table.site].settings
        with transport.transaction():
            word = self._own_cache.names.word(table.id)
        # Figures carry no date, and rows that the settings declare come before them.
        declared = any(each.rows is not None for each in site.tables.values())
        if word is None or declared or self._own_cache.oldest(table.site):
            return None
        names = tuple(column.name for column in columns)
        with transport.aside(table.site, io.cancellation) as context:
            told = transport.converse(
                transport.node.consult(StatisticsRequest(word, names), site.cost_per_byte), context
            )
        if not told:
            return None
        known = {n: _read(each.columns[n]) for each in told for n in names if n in each.columns}
        return TableStatistics(told[0].rows, known, told[0].sky_area_deg2 or None)

    def tell(self, survey: StatisticsRequest) -> Figures | None:
        with self._transport.transaction():
            id = self._own_cache.names.table(survey.table)
        table = id and self._own_cache.registry.catalogue.tables.get(id)
        if not table or (known := self._site_stats.statistics(table)).rows is None:
            return None
        own = ((name, known.columns.get(name, ColumnStatistics())) for name in survey.columns)
        columns = {name: _written(each) for name, each in own if _is_telling(each)}
        return Figures(min(known.rows, int(_ABSURD)), columns, known.sky_area_deg2)


def _is_telling(column: ColumnStatistics) -> bool:
    counts = column.distinct or 0, column.null_fraction, column.width or 0
    sound = all(map(math.isfinite, column.quantiles)) and all(0 <= n < _ABSURD for n in counts)
    return sound and column != ColumnStatistics()


def _written(column: ColumnStatistics) -> ColumnFigures:
    quantiles = tuple(Signed(float(each)) for each in column.quantiles)
    return ColumnFigures(quantiles, column.distinct, column.null_fraction, column.width)


def _read(column: ColumnFigures) -> ColumnStatistics:
    nulls = min(1.0, column.null_fraction)
    return ColumnStatistics(tuple(sorted(column.quantiles)), column.distinct, nulls, column.width)
