"""What a site reports about a table's contents. All of it may be approximate."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

from federation.catalogue import Column


@dataclass(frozen=True, slots=True)
class ColumnStatistics:
    #: Of a numeric column: values that cut it into equal parts, from its least to its greatest.
    quantiles: tuple[float, ...] = ()
    distinct: float | None = None
    null_fraction: float = 0.0
    #: The mean length in bytes, for values of variable length.
    width: float | None = None


@dataclass(frozen=True, slots=True)
class TableStatistics:
    """A table's row count, and the statistics of some of its columns."""

    #: None where it is unknown. Such a table is never cached whole.
    rows: int | None
    columns: Mapping[str, ColumnStatistics] = field(default_factory=dict)
    sky_area_deg2: float | None = None

    def width(self, column: Column) -> float:
        """The mean bytes of one value."""
        known = self.columns.get(column.name)
        if column.type.fixed_width is None and known is not None and known.width is not None:
            return known.width
        return column.width
