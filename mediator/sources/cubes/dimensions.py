"""A cube's members as the data has them: the combinations of each dimension's levels that occur.

Nothing about the data is taken on trust. The members show whether a level determines those above
it, and counts show whether a join keeps every fact exactly once.
"""

from __future__ import annotations

import logging
import threading
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from cachetools import LRUCache, cachedmethod

from federation.io_context import Cancellation, IOContext
from federation.kinds import KINDS
from federation.sql.tree import Call, Cast, Expr, Item, Ref, Select, number
from federation.sql.walk import find, free_sources
from federation.types import ColumnType, Kind
from mediator.decisions import NotServedError
from mediator.sources.cubes.cube import ROWS, Cube, Level
from mediator.sources.cubes.tables import Tables, stack
from mediator.sources.cubes.views import Condition, Space, View

log = logging.getLogger(__name__)

#: A level with more members than this is left out of its dimension.
MOST_MEMBERS = 100_000

_COUNT = ColumnType(Kind.INTEGER)
_MEMBER = "member"
_KEPT_CONDITIONS = 4096


class Dimension:
    def __init__(self, levels: Sequence[Level], members: pa.Table, tables: Tables) -> None:
        """`members` has a column for each level that is usable, and may repeat rows."""
        self.levels = [level for level in levels if level.column in members.column_names]
        names = [level.column for level in self.levels]
        if names:
            members = members.group_by(names, use_threads=False).aggregate([])
            members = members.sort_by([(name, "ascending") for name in names])
        numbers = pa.array(np.arange(members.num_rows if names else 1, dtype=np.int64))
        self.members = pa.table({**{name: members[name] for name in names}, _MEMBER: numbers})
        self.groups = (1, *(self._distinct(names[: n + 1]) for n in range(len(names))))
        #: The depths whose level alone tells the levels above it.
        self.determining = {
            depth
            for depth, name in enumerate(names, 1)
            if self._distinct([name]) == self.groups[depth]
        }
        self._types = {**{level.column: level.type for level in self.levels}, _MEMBER: _COUNT}
        self._tables = tables
        self._selected, self._lock = LRUCache[Expr, int](_KEPT_CONDITIONS), threading.Lock()

    @cached_property
    def depth(self) -> int:
        """Down to where groups have one spelling, so that a roll-up shows what the site would."""
        kind = KINDS[self._tables.site.kind]
        for level in self.levels:
            if level.type.kind is Kind.TEXT and not (kind.exact_text_groups or kind.has_hex):
                return level.depth - 1
            try:
                groups = Select((Item("value", level.ref),), group_by=(level.ref,))
                self._tables.compute(groups, self.members, self._types, Cancellation())
            except NotServedError:
                return level.depth - 1
        return len(self.levels)

    @cachedmethod(lambda self: self._selected, lambda _, test, stop: test, lambda self: self._lock)
    def select(self, test: Expr, stop: Cancellation) -> int:
        """The members that pass, by the site's own rules."""
        query = Select((Item(_MEMBER, Ref(ROWS, _MEMBER)),), where=test)
        flags = np.zeros(self.members.num_rows, dtype=bool)
        flags[self._tables.compute(query, self.members, self._types, stop)[0].to_numpy()] = True
        return int.from_bytes(np.packbits(flags, bitorder="little").tobytes(), "little")

    def above(self, level: Level, values: pa.ChunkedArray) -> dict[str, pa.ChunkedArray]:
        """The coarser levels of a determining level's values, which so need not be shipped."""
        known = _comparable(self.members[level.column]).combine_chunks()
        places = pc.index_in(_comparable(values), known)
        if places.null_count:
            raise NotServedError(f"the site has values of {level.name} that it had not before")
        names = [each.column for each in self.levels[: level.depth - 1]]
        return {name: self.members[name].take(places) for name in names}

    def passing(self, members: int, column: str, values: pa.ChunkedArray) -> pa.ChunkedArray:
        """Which of a level's values are among these members, which that level alone selects."""
        count = self.members.num_rows
        packed = pa.py_buffer(members.to_bytes(count // 8 + 1, "little"))
        chosen = self.members[column].filter(
            pa.Array.from_buffers(pa.bool_(), count, [None, packed])
        )
        return pc.is_in(_comparable(values), _comparable(chosen).combine_chunks())

    def _distinct(self, names: list[str]) -> int:
        keys = pa.table({name: _comparable(self.members[name]) for name in names})
        return int(keys.group_by(names, use_threads=False).aggregate([]).num_rows)


@dataclass(frozen=True)
class DimensionDictionary:
    dimensions: tuple[Dimension, ...]
    facts: int
    #: The aliases of the joins that drop or repeat facts.
    lossy: frozenset[str]

    @cached_property
    def space(self) -> Space:
        widths = []
        for each in self.dimensions:
            sizes = [each.members[level.column].nbytes for level in each.levels]
            widths.append(tuple(np.cumsum([0, *sizes]) / max(1, each.members.num_rows)))
        members = tuple(each.members.num_rows for each in self.dimensions)
        return Space(self.facts, members, tuple(d.groups for d in self.dimensions), tuple(widths))

    @property
    def shape(self) -> tuple[object, ...]:
        """What must stay as it is for fragments to outlive an append."""
        return self.lossy, *(dimension.depth for dimension in self.dimensions)

    def place(self, view: View, stop: Cancellation) -> View:
        """The view, with the region that its conditions select."""
        box, conditions = list(self.space.whole), list[Condition]()
        for condition in view.conditions:
            dimension = self.dimensions[condition.dimension]
            if condition.depth > len(dimension.levels):
                raise NotServedError("it selects on a level with too many members")
            conditions.append(condition._replace(members=dimension.select(condition.expr, stop)))
            box[condition.dimension] &= conditions[-1].members
        return replace(view, conditions=tuple(conditions), box=tuple(box))


def read_dictionary(
    cube: Cube,
    tables: Tables,
    rows: Expr | None,
    io: IOContext,
    earlier: DimensionDictionary | None = None,
) -> DimensionDictionary:
    """Of the facts that pass `rows`, added to an `earlier` one. It may have lost a level."""
    facts, lossy = _count(cube, tables, rows, io)
    dimensions = []
    for place, levels in enumerate(cube.dimensions):
        old = earlier and earlier.dimensions[place]
        members = _members(cube, old.levels if old else levels, tables, rows, io)
        if old:
            types = {each.column: each.type for each in old.levels[: members.num_columns]}
            members = stack([old.members, members], types)
        new = Dimension(levels, members, tables)
        dimensions.append(old if old and old.members.equals(new.members) else new)
    if earlier:
        facts, lossy = facts + earlier.facts, lossy | earlier.lossy
    return DimensionDictionary(tuple(dimensions), facts, lossy)


def _count(
    cube: Cube, tables: Tables, rows: Expr | None, io: IOContext
) -> tuple[int, frozenset[str]]:
    def counts(keys: dict[str, Ref]) -> dict[str, int]:
        items = [Item("all", Call("count"))]
        items += [Item(alias, Call("count", (key,))) for alias, key in keys.items()]
        query = Select(tuple(items), cube.source(keys, "left"), rows)
        table = tables.fetch(query, {item.name: _COUNT for item in items}, io)
        return {name: table[name][0].as_py() for name in table.column_names}

    facts = counts({})["all"]
    keys = {
        arm.scan.alias: ref
        for arm in cube.arms
        for ref in find(arm.on, Ref)
        if ref.source == arm.scan.alias
    }
    joined = counts(keys) if keys else {}
    return facts, frozenset(a for a in keys if not joined["all"] == joined[a] == facts)


def _members(
    cube: Cube, levels: Sequence[Level], tables: Tables, rows: Expr | None, io: IOContext
) -> pa.Table:
    for depth in range(len(levels), 0, -1):
        own = levels[:depth]
        keys = [level.expr for level in own]
        keys += filter(None, (_spelling(level, cube.kind) for level in own))
        source = cube.source((alias for key in keys for alias in free_sources(key)), "left")
        items = tuple(Item(level.column, level.expr) for level in own)
        query = Select(items, source, rows, tuple(keys), limit=number(MOST_MEMBERS + 1))
        try:
            members = tables.fetch(query, {level.column: level.type for level in own}, io)
            if members.num_rows > MOST_MEMBERS:
                raise NotServedError(f"it has over {MOST_MEMBERS:,} members")
        except NotServedError as error:
            log.warning("cube %s does not roll up %s: %s", cube.settings.name, own[-1].name, error)
        else:
            return members
    return pa.table({})


def _spelling(level: Level, kind: str) -> Expr | None:
    """What tells apart values that the site puts in one group: `g` and `G`, or 1 and 1.0."""
    if KINDS[kind].has_hex and level.type.kind is Kind.TEXT:
        return Call("hex", (level.expr,))
    if KINDS[kind].varying_scale and level.type.kind is Kind.DECIMAL and level.type.scale is None:
        return Cast(level.expr, "text")
    return None


def _comparable(values: pa.ChunkedArray) -> pa.ChunkedArray:
    """Arrow's hashing parts -0 from 0, which are one group at every site."""
    is_float = pa.types.is_floating(values.type)
    return pc.add(values, pa.scalar(0, values.type)) if is_float else values
