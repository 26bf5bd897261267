"""The objects that a mediator keeps though a peer has them too."""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

from mediator.policies.contents import Contents
from mediator.policies.demand import HALF_LIFE

#: Each search also asks who has the originals of so many copies.
_REVIEWED = 2


@dataclass(slots=True)
class _Copy:
    #: Of each byte, were it the last: the cost of fetching it from the site.
    benefit: float
    time: int
    #: What its hits have saved, which the policy has not been told; it fades with time.
    demand: float = 0.0


class Copies:
    def __init__(self, contents: Contents) -> None:
        self._contents = contents
        self._copies: OrderedDict[str, _Copy] = OrderedDict()

    def __contains__(self, key: object) -> bool:
        return key in self._copies

    def __iter__(self) -> Iterator[str]:
        return iter(self._copies)

    def add(self, key: str, benefit: float) -> None:
        self._copies[key] = _Copy(benefit, self._contents.time)

    def hit(self, key: str, cost: float) -> None:
        self._faded(self._copies[key]).demand += cost

    def remove(self, key: str) -> tuple[float, float]:
        """Its benefit and demand as an original."""
        copy = self._faded(self._copies.pop(key))
        return copy.benefit, copy.demand

    def discard(self, key: str) -> None:
        self._copies.pop(key, None)

    def due(self) -> list[str]:
        """Those whose originals have gone unseen for longest."""
        keys = list(islice(self._copies, _REVIEWED))
        for key in keys:
            self._copies.move_to_end(key)
        return keys

    def _faded(self, copy: _Copy) -> _Copy:
        copy.demand *= 2 ** ((copy.time - self._contents.time) / HALF_LIFE)
        copy.time = self._contents.time
        return copy
