"""A live federation's schema folder, with the statistics that a replay decides on."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path

from federation.settings import Settings
from traces.schema_folder import write_schema


def describe(
    settings: Settings, folder: Path, progress: Callable[[int, int], None] | None = None
) -> int:
    """Returns the number of tables."""
    from traces.schema_folder.from_sites import schema_of_sites

    schema = schema_of_sites(settings, progress=progress)
    write_schema(folder, schema.catalogue, schema.statistics, schema.cost_per_byte)
    return len(schema.statistics)
