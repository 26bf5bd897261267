"""Which scans of a query can read cells in place of whole tables, with the answer unchanged.

A scan is placed by the tests that each of its rows must pass to reach the result: its own SELECT's
WHERE, the ON of an inner join above it, and the ON of an outer join that pads it. A footprint
rejects NULL positions in at least one coordinate, so a padded row cannot slip through instead.

A scan follows a placed one if such a test equates one of its columns with that one's unique key,
directly or as passed up by a derived table.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

from federation.catalogue import Table
from federation.sql.tree import Derived, Expr, FromItem, Join, Leaf, Op, Query, Ref, Scan, Select
from federation.sql.walk import conjuncts, find
from federation.types import Kind
from mediator.cache.regions.footprints import Footprint, footprint
from mediator.objects import Anchor


class PlacedScan(NamedTuple):
    alias: str
    #: None for a scan of the sky table itself.
    anchor: Anchor | None


@dataclass(slots=True)
class Placement:
    """A sky table's scan, then the scans that follow it. All of them read the same cells."""

    table: Table
    footprint: Footprint
    members: list[PlacedScan] = field(default_factory=list)


def placements(query: Query) -> list[Placement]:
    found: list[Placement] = []
    keys: dict[Ref, Placement] = {}
    # Children first, so that a derived table's keys are known to the SELECT around it.
    for select in reversed(list(find(query, Select))):
        unplaced = []
        for leaf, tests in _tested(select.source, conjuncts(select.where)):
            if isinstance(leaf, Derived) and isinstance(leaf.query, Select):
                for item in leaf.query.items:
                    if isinstance(item.expr, Ref) and item.expr in keys:
                        keys[Ref(leaf.alias, item.name)] = keys[item.expr]
            elif isinstance(leaf, Scan):
                if boxes := footprint(tests, leaf.alias, leaf.table):
                    found.append(Placement(leaf.table, boxes, [PlacedScan(leaf.alias, None)]))
                    if len(leaf.table.key) == 1:
                        keys[Ref(leaf.alias, leaf.table.key[0])] = found[-1]
                else:
                    unplaced.append((leaf, tests))
        while followed := [pair for pair in unplaced if _follow(*pair, keys)]:
            unplaced = [pair for pair in unplaced if all(pair is not other for other in followed)]
    return found


def _tested(source: FromItem | None, tests: list[Expr]) -> list[tuple[Leaf, list[Expr]]]:
    if not isinstance(source, Join):
        return [] if source is None else [(source, tests)]
    both = tests + conjuncts(source.on)
    left = both if source.kind in ("inner", "cross", "right") else tests
    right = both if source.kind in ("inner", "cross", "left") else tests
    return _tested(source.left, left) + _tested(source.right, right)


def _follow(scan: Scan, tests: list[Expr], keys: dict[Ref, Placement]) -> bool:
    for test in tests:
        if not isinstance(test, Op) or test.op != "=":
            continue
        for own, other in (test.args, test.args[::-1]):
            if not (isinstance(own, Ref) and isinstance(other, Ref) and own.source == scan.alias):
                continue
            if (placement := keys.get(other)) and _joins_key(scan.table, own.name, placement.table):
                sky = placement.table
                itself = scan.table.id == sky.id and own.name == sky.key[0]
                anchor = None if itself else Anchor(sky.id.name, sky.key[0], own.name)
                placement.members.append(PlacedScan(scan.alias, anchor))
                keys[own] = placement
                return True
    return False


def _joins_key(table: Table, name: str, sky: Table) -> bool:
    """Only integers: under a collation or rounding, one row could match keys in two cells."""
    column = table.column(name)
    kinds = (column.type.kind, sky.column(sky.key[0]).type.kind)
    return table.site == sky.site and not column.derived and kinds == (Kind.INTEGER, Kind.INTEGER)
