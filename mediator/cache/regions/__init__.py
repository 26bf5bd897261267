"""Sky regions: a hierarchy of cells, and which of them a sub-query's rows must lie in."""

from mediator.cache.regions.cells import OUTSIDE, bounds
from mediator.cache.regions.filters import rows_of

__all__ = ["OUTSIDE", "bounds", "rows_of"]
