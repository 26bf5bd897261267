"""Whether to ship a query with the columns that it tests or sorts by, and does not select.

Without them its rows serve only queries with the very same tests. With them the result is larger,
so it is a bet. It is made only once such queries are seen to overlap, and only while the bytes that
such bets have cost stay within a small share of the traffic and half of what keeping has saved.
"""

from __future__ import annotations

import threading
from collections import deque
from collections.abc import Hashable

from cachetools import LRUCache

from federation.sql.tree import Ref
from mediator.sources.answers.boxes import Boxes
from mediator.sources.answers.row_queries import RowQuery

_SHIPPED_SHARE, _SAVED_SHARE = 0.03, 0.5
_FORMS, _RECENT = 1024, 32
#: Bytes that a value takes on the wire beside its data, and a computed value in all.
_FRAME, _COMPUTED = 4, 12


class Widening:
    """It does no I/O, and any thread may call it."""

    def __init__(self) -> None:
        self._credit = 0.0
        self._recent = LRUCache[Hashable, deque[Boxes]](_FORMS)
        self._lock = threading.Lock()

    def affords(self, query: RowQuery) -> bool:
        """Whether there is credit, and the columns would at most double a row."""

        def width(key: str) -> int:
            if not isinstance(expr := query.exprs[key], Ref):
                return _COMPUTED
            return _FRAME + query.tables[expr.source].column(expr.name).width

        extra = sum(map(width, query.unselected))
        return self._credit >= 0 and extra <= 2 * _FRAME + sum(map(width, query.items))

    def note(self, query: RowQuery) -> None:
        """Its rows were shipped in a form in which they serve no other region."""
        form, boxes = _form(query)
        with self._lock:
            self._recent.setdefault(form, deque(maxlen=_RECENT)).append(boxes)

    def pays(self, query: RowQuery) -> bool:
        """Whether it meets a query that was noted, and is affordable."""
        if not self._recent or not query.plain or query.offset:
            return False
        form, boxes = _form(query)
        with self._lock:
            earlier = list(self._recent.get(form, ()))
        return bool(earlier and self.affords(query) and boxes.meeting(Boxes.joined(earlier)).any())

    def book(self, shipped: int, saved: int, extra: int) -> None:
        with self._lock:
            self._credit += _SHIPPED_SHARE * shipped + _SAVED_SHARE * saved - extra


def _form(query: RowQuery) -> tuple[Hashable, Boxes]:
    scope, region = query.extent([*query.items, *query.unselected])
    return (query.site, query.source, scope, query.items, region.dimensions), region.outer.outline(
        64
    )
