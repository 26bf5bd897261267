"""A live federation's schema folder, with the statistics that a replay decides on."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path

from federation.settings import Settings
from traces.replay.sweep import scratch
from traces.schema_folder import write_schema


def describe(
    settings: Settings, folder: Path, progress: Callable[[int, int], None] | None = None
) -> int:
    """Returns the number of tables."""
    with scratch(settings) as mediator:
        for error in mediator.registry.down.values():
            raise error
        tables, statistics = mediator.catalogue.tables, {}
        for id, table in tables.items():
            statistics[id] = mediator.statistics(table)
            if progress:
                progress(len(statistics), len(tables))
        links = {name: site.cost_per_byte for name, site in settings.sites.items()}
        write_schema(folder, mediator.catalogue, statistics, links)
    return len(tables)
