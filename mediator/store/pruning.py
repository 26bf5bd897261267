"""The ranges of values outside which a scan's rows cannot matter.

Only numbers are compared: the order of text is the site's collation's, not that of our bounds.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

from federation.sql.tree import Cast, Expr, FromItem, Join, Literal, Query, Select
from federation.sql.walk import find, leaves
from federation.sql.writer import hex_value
from mediator.intervals import ColumnPredicate, read_conjuncts
from mediator.store.chunks import Number

#: A site may round either side of a comparison to a 4-byte float.
_SLACK = 2.0**-22


@dataclass(frozen=True, slots=True)
class Range:
    low: Number = -math.inf
    high: Number = math.inf

    def widened(self) -> Range:
        """Wide enough to compare with floats that a site may have rounded."""
        return Range(_widened(self.low, -1), _widened(self.high, 1))

    def meets(self, bounds: tuple[Number, Number] | None) -> bool:
        if bounds is None:
            return True
        low, high = bounds
        if low > high:
            return False
        if isinstance(low, float):
            low, high = _widened(low, -1), _widened(high, 1)
        return low <= self.high and self.low <= high


def ranges_of(query: Query) -> dict[str, dict[str, Range]]:
    """By alias and column."""
    found: dict[str, dict[str, Range]] = {}
    for select in find(query, Select):
        for test, source in ((select.where, select.source), *_inner_joins(select.source)):
            aliases = {leaf.alias for leaf in leaves(source)}
            for predicate in read_conjuncts(test, rounded)[0]:
                ref, new = predicate.column, _hull(predicate)
                if ref.source in aliases:
                    ranges = found.setdefault(ref.source, {})
                    old = ranges.get(ref.name, new)
                    ranges[ref.name] = Range(max(old.low, new.low), min(old.high, new.high))
    return found


def _inner_joins(source: FromItem | None) -> Iterator[tuple[Expr | None, FromItem]]:
    if isinstance(source, Join):
        if source.kind == "inner":
            yield source.on, source
        yield from _inner_joins(source.left)
        yield from _inner_joins(source.right)


def _hull(predicate: ColumnPredicate[Range]) -> Range:
    values = [end.value for ends in predicate.intervals for end in ends if end]
    low, high = min(each.low for each in values), max(each.high for each in values)
    op = predicate.op
    return Range(-math.inf if "<" in op else low, math.inf if ">" in op else high)


def rounded(expr: Expr) -> Range | None:
    """A number, as the range of all that a site may round it to."""
    match expr:
        case Literal("integer", text) if len(text) < 30 and abs(int(text)) < 2**63:
            return Range(int(text), int(text))
        case Literal("integer" | "decimal" | "float", text):
            return Range(_widened(float(text), -1), _widened(float(text), 1))
        case Cast(Literal("bits", text) as bits, "bigint") if 0 < len(text) < 16 or (
            len(text) == 16 and text[0] < "8"
        ):
            return Range(hex_value(bits), hex_value(bits))
    return None


def _widened(value: float, direction: int) -> float:
    return value if math.isinf(value) else value + direction * (abs(value) * _SLACK + 1e-37)
