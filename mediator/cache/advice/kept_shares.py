"""How much keeping saves of the results that read some columns.

Bytes that were shipped and kept will not cross again, so they say little of what a load would
save. Where keeping works, rent alone would buy columns just when nearly all their rows are held.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable

from cachetools import FIFOCache

from mediator.yields.shares import Scanned

#: The weight that earlier sub-queries keep at each new one.
_MEMORY = 0.999
#: Rent counts for the share that keeping has failed to save, to this power.
_STEEPNESS = 3
_KEPT = 2_000


class KeptShares:
    def __init__(self) -> None:
        self._sums = FIFOCache[Hashable, tuple[float, float]](_KEPT)

    def add(self, scans: Iterable[Scanned], kept: int, shipped: int) -> None:
        """Of one result, in plain bytes."""
        key = _columns(scans)
        before = self._sums.get(key, (0.0, 0.0))
        self._sums[key] = _MEMORY * before[0] + kept, _MEMORY * before[1] + shipped

    def weight(self, scans: Iterable[Scanned]) -> float:
        """What a shipped byte is worth as rent: 1 where keeping saves nothing."""
        kept, shipped = self._sums.get(_columns(scans), (0.0, 0.0)) if self._sums else (0.0, 0.0)
        return (shipped / (kept + shipped)) ** _STEEPNESS if kept else 1.0


def _columns(scans: Iterable[Scanned]) -> Hashable:
    return tuple([(table.id, *[column.name for column in columns]) for table, columns in scans])
