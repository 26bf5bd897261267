"""What an aggregate asks of a cube, and what a fragment holds: both are views.

A region is a set of each dimension's members, as the bits of an integer. So containment and
overlap are exact, whatever the bounds, NULLs, collations and hierarchies.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from operator import and_, ge
from typing import NamedTuple

from federation.sql.tree import Call, Expr, Literal

#: For each dimension, the members that are selected.
Box = tuple[int, ...]
#: A node of the lattice: each dimension's depth, where 0 sums it away.
Node = tuple[int, ...]


class Condition(NamedTuple):
    """A conjunct of the WHERE clause, over the level columns of one dimension."""

    dimension: int
    #: Of the finest level that it names.
    depth: int
    expr: Expr
    members: int = 0


class Mark(NamedTuple):
    """A state of an append-only table: its greatest version, and its rows."""

    version: Literal | None
    rows: int


@dataclass(frozen=True, eq=False)
class View:
    level: Node
    conditions: tuple[Condition, ...]
    box: Box
    #: The aggregates that can be rolled up, by the names of their columns.
    parts: Mapping[str, Call]
    #: Those of its joins that drop or repeat facts, and so change the answer.
    joins: frozenset[str] = frozenset()
    #: Stands for the statement, if the result is of use only to the very same one.
    statement: str = ""

    @cached_property
    def key(self) -> tuple[object, ...]:
        return self.level, self.box, frozenset(self.parts), self.joins, self.statement

    def has_parts_of(self, other: View) -> bool:
        if self.statement or other.statement:
            return self.statement == other.statement
        return self.joins == other.joins and self.parts.keys() >= other.parts.keys()

    def rolls_up_to(self, other: View) -> bool:
        return all(map(ge, self.level, other.level)) and self.has_parts_of(other)

    def filter_for(self, other: View, box: Box) -> tuple[Condition, ...] | None:
        """What picks the other's rows from this view's in `box`; None if they are summed away."""
        kept, within = [], list(box)
        for condition in sorted(other.conditions, key=lambda each: each.depth):
            if within[condition.dimension] & ~condition.members:
                if condition.depth > self.level[condition.dimension]:
                    return None
                within[condition.dimension] &= condition.members
                kept.append(condition)
        return tuple(kept)

    def answers(self, other: View) -> bool:
        """Whether it does so alone."""
        if not (self.rolls_up_to(other) and tuple(map(and_, self.box, other.box)) == other.box):
            return False
        return self.filter_for(other, self.box) is not None


@dataclass(eq=False)
class Fragment:
    name: str
    view: View
    rows: int
    size: int
    #: What its site takes to compute it.
    seconds: float
    mark: Mark | None = None
    #: How many queries it has served, its own included, and when the last few were.
    uses: int = 1
    used: list[int] = field(default_factory=list)
    #: What it would have saved since it went stale.
    forgone: float = 0.0


@dataclass(frozen=True)
class Space:
    """The shape of a cube. Facts are taken to be spread evenly over the members."""

    facts: int
    members: tuple[int, ...]
    #: For each dimension and depth from 0: its groups, and the bytes of a group's levels.
    groups: tuple[tuple[int, ...], ...]
    widths: tuple[tuple[float, ...], ...]

    @cached_property
    def whole(self) -> Box:
        return tuple((1 << count) - 1 for count in self.members)

    @cached_property
    def finest(self) -> Node:
        return tuple(len(groups) - 1 for groups in self.groups)

    def shares(self, box: Box) -> list[float]:
        return [bits.bit_count() / max(1, n) for bits, n in zip(box, self.members, strict=True)]

    def share(self, box: Box) -> float:
        return math.prod(self.shares(box))

    def rows(self, level: Node, box: Box, facts: float | None = None) -> float:
        """The groups that are expected to hold a fact."""
        shares = self.shares(box)
        each = zip(self.groups, level, shares, strict=True)
        cells = math.prod(max(1.0, groups[depth] * share) for groups, depth, share in each)
        inside = (self.facts if facts is None else facts) * math.prod(shares)
        return -cells * math.expm1(-inside / cells)

    def size(self, view: View) -> float:
        levels = sum(widths[depth] for widths, depth in zip(self.widths, view.level, strict=True))
        return self.rows(view.level, view.box) * (levels + _PART_BYTES * len(view.parts))


_PART_BYTES = 16


def overlap(one: Box, other: Box) -> Box | None:
    common = tuple(map(and_, one, other))
    return common if all(common) else None


def without(box: Box, cut: Box) -> list[Box]:
    """What is left of a box, as disjoint boxes."""
    common = overlap(box, cut)
    if common is None:
        return [box]
    return [
        (*common[:number], outside, *box[number + 1 :])
        for number, bits in enumerate(box)
        if (outside := bits & ~cut[number])
    ]
