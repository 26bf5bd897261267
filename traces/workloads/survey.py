"""Asks a live federation for what a trace is generated from."""

from __future__ import annotations

from dataclasses import dataclass, replace

from federation.catalogue import Catalogue, Column, Table, TableId
from federation.settings import Settings
from federation.statistics import TableStatistics
from mediator.core import Mediator, scratch_mediator
from mediator.yields.quantiles import value_at
from traces.workloads.subjects import identifier, identifying_column, table_sql

_RUNS, _IDS_A_RUN = 8, 100


@dataclass(frozen=True, slots=True)
class FederationProfile:
    catalogue: Catalogue
    statistics: dict[TableId, TableStatistics]
    samples: dict[TableId, list[object]]


def survey(settings: Settings) -> FederationProfile:
    """The service's cache is left alone."""
    uncached = replace(settings, cache=replace(settings.cache, policy="none"), cubes={})
    with scratch_mediator(uncached) as mediator:
        tables = mediator.catalogue.tables
        statistics = {id: mediator.statistics(table) for id, table in tables.items()}
        samples = {
            id: _sample(mediator, table, column, statistics[id])
            for id, table in tables.items()
            if (column := identifying_column(table, statistics[id]))
        }
        return FederationProfile(mediator.catalogue, statistics, samples)


def _sample(
    mediator: Mediator, table: Table, column: Column, statistics: TableStatistics
) -> list[object]:
    """Short runs of ids from across their range, which an index finds without a scan."""
    name, known = identifier(column.name), statistics.columns.get(column.name)
    conditions, limit = [f"{name} IS NOT NULL"], _RUNS * _IDS_A_RUN
    if known is not None and len(known.quantiles) > 1:
        quantiles, limit = known.quantiles, _IDS_A_RUN
        conditions += [f"{name} >= {int(value_at(quantiles, n / _RUNS))}" for n in range(1, _RUNS)]
    ids: list[object] = []
    for condition in conditions:
        sql = f"SELECT {name} FROM {table_sql(table)} WHERE {condition} ORDER BY {name}"
        ids += mediator.query(f"{sql} LIMIT {limit}").read_all().column(0).to_pylist()
    return list(dict.fromkeys(ids))
