"""The adviser's seam for other caches, whose objects a sub-query may read beside this one's."""

from __future__ import annotations

from collections.abc import Callable, Set
from typing import Protocol

from mediator.cache.advice.bundles import Bundle
from mediator.policies.protocol import Policy


class Elsewhere(Protocol):
    @property
    def policy(self) -> Policy:
        """Takes the place of the adviser's own."""

    def cells(self, whole: Bundle, cover: Callable[[], Bundle | None]) -> Bundle | None:
        """The cells to offer beside the whole columns; `cover` finds some from the inventory."""

    def readable(self, offer: Bundle) -> Set[str]:
        """The keys that can be read, here or there; those of other offers may be left out."""
