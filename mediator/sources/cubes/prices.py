"""What an answer costs, in bytes. Time counts at the cube's `bytes_per_second`."""

from __future__ import annotations

from dataclasses import dataclass

from mediator.sources.cubes.views import Fragment, Mark, Space, View

#: The share of a scan's time that a site is assumed to spend however few facts are selected.
_FIXED = 0.25
_LOCAL_SECONDS_A_ROW = 5e-8
#: The weight that the past keeps at each new measurement.
_MEMORY = 0.9
#: Fewer values than this tell too little about their width.
_TELLING_VALUES = 100


@dataclass(slots=True)
class CubeCostModel:
    space: Space
    per_second: float
    per_byte: float
    #: What the site takes to aggregate all the facts, and sends for one value. Both are learnt.
    scan_seconds: float
    value_bytes: float = 16.0

    def seconds(self, share: float) -> float:
        """The site's time for this share of the facts."""
        return self.scan_seconds * (_FIXED + (1 - _FIXED) * share)

    def bytes(self, view: View, rows: float | None = None) -> float:
        if rows is None:
            rows = self.space.rows(view.level, view.box)
        return rows * _values(view) * self.value_bytes

    def cost(self, seconds: float, bytes: float) -> float:
        return seconds * self.per_second + bytes * self.per_byte

    def at_site(self, view: View) -> float:
        return self.cost(self.seconds(self.space.share(view.box)), self.bytes(view))

    def fixed(self) -> float:
        """What any request to the site costs."""
        return self.cost(self.seconds(0), 0)

    def again(self, fragment: Fragment) -> float:
        """Fetching a fragment anew."""
        return self.cost(fragment.seconds, self.bytes(fragment.view, fragment.rows))

    def delta(self, fragment: Fragment, now: Mark) -> float:
        """Fetching what a stale fragment lacks, and merging that into it."""
        assert fragment.mark is not None
        view, added = fragment.view, now.rows - fragment.mark.rows
        seconds = self.seconds(self.space.share(view.box) * added / max(1, now.rows))
        rows = self.space.rows(view.level, view.box, added)
        return self.cost(seconds, self.bytes(view, rows)) + 2 * self.local(fragment)

    def local(self, fragment: Fragment) -> float:
        """Reading a fragment."""
        return self.cost(fragment.rows * _LOCAL_SECONDS_A_ROW, 0)

    def learn(self, view: View, share: float, seconds: float, rows: int, bytes: int) -> None:
        scan = seconds / (_FIXED + (1 - _FIXED) * share)
        self.scan_seconds = _MEMORY * self.scan_seconds + (1 - _MEMORY) * scan
        if (values := rows * _values(view)) >= _TELLING_VALUES:
            self.value_bytes = _MEMORY * self.value_bytes + (1 - _MEMORY) * bytes / values


def _values(view: View) -> int:
    return max(1, sum(map(bool, view.level)) + len(view.parts))
