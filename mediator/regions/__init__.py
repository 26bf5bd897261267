"""Sky regions: a hierarchy of cells, and which of them a sub-query's rows must lie in."""

from mediator.regions.cells import OUTSIDE, bounds
from mediator.regions.filters import rows_of

__all__ = ["OUTSIDE", "bounds", "rows_of"]
