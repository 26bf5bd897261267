"""Computing a view: the site's part, the pieces of fragments, and the two rolled up together."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import takewhile
from operator import le, not_

import numpy as np
import pyarrow as pa

from federation.io_context import Cancellation, IOContext
from federation.semantics.sqlite.storage import MIXED
from federation.sql.tree import TRUE, Call, Expr, Item, Node, Op, Ref, Select, number
from federation.sql.walk import conjunction, find, free_sources, rewrite
from federation.types import ColumnType, Kind
from mediator.decisions import NotServedError
from mediator.engine.spool import Spool
from mediator.planner.partial_aggregates import in_parts
from mediator.sources.cubes import views
from mediator.sources.cubes.cube import ROWS, Cube
from mediator.sources.cubes.dimensions import DimensionDictionary
from mediator.sources.cubes.rewriting import FragmentUse
from mediator.sources.cubes.tables import Tables, stack, tighten
from mediator.sources.cubes.tallies import tally
from mediator.sources.cubes.versions import fails
from mediator.sources.cubes.views import Condition, View

_ORIGIN = "origin"

#: Rows of levels and parts, and which of them count.
Share = tuple[pa.Table, Expr | None]


@dataclass(frozen=True, slots=True)
class Rollups:
    cube: Cube
    dictionary: DimensionDictionary
    tables: Tables

    def types(self, view: View) -> dict[str, ColumnType]:
        """The columns of a view's fragment."""
        types = {level.column: level.type for level in self.cube.stored(view.level)}
        for name, call in view.parts.items():
            if (type := self.cube.type_of(call)) is None:
                raise NotServedError(f"the type of its {call.name} is not known")
            types[name] = type
        return types

    def finest(self, joins: frozenset[str]) -> views.Node:
        """The finest level that is rolled up, and needs no lossy join but these."""
        barred, depths = self.dictionary.lossy - joins, []
        for dimension in self.dictionary.dimensions:
            usable = dimension.levels[: dimension.depth]
            reached = (barred and barred & self.cube.reach(free_sources(e.expr)) for e in usable)
            depths.append(sum(1 for _ in takewhile(not_, reached)))
        return tuple(depths)

    def is_sound(self, view: View) -> bool:
        """Whether its fragment would have the site's own groups, of the facts that it names."""
        aliases = {alias for call in view.parts.values() for alias in free_sources(call)}
        unnamed = (self.dictionary.lossy - view.joins) & self.cube.reach(aliases)
        return not unnamed and all(map(le, view.level, self.finest(view.joins)))

    def fetch(self, view: View, less: Iterable[View], rows: Expr | None, io: IOContext) -> pa.Table:
        """From the site: a view's groups of the facts that pass `rows`, outside all of `less`."""
        cube, dimensions = self.cube, self.dictionary.dimensions
        shipped, determining = [], []
        for dimension, depth in zip(dimensions, view.level, strict=True):
            alone = depth > 1 and depth in dimension.determining
            shipped += dimension.levels[depth - 1 if alone else 0 : depth]
            determining += shipped[-1:] if alone else []
        outside = [fails(all_of(other.conditions) or TRUE) for other in less]
        exprs: dict[Node, Expr] = {level.ref: level.expr for level in cube.levels.values()}
        selection = conjunction([all_of(view.conditions), *outside])
        where = conjunction([selection and rewrite(selection, exprs.get), rows])
        items = [Item(level.column, level.expr) for level in shipped]
        items += [Item(name, call) for name, call in view.parts.items()]
        query = Select(tuple(items), None, where, tuple(level.expr for level in shipped))
        query = replace(query, source=cube.source(free_sources(query) | view.joins))
        types = self.types(view)
        table = self.tables.fetch(query, {item.name: types[item.name] for item in items}, io)
        columns = {level.column: table[level.column] for level in shipped}
        for level in determining:
            columns |= dimensions[level.dimension].above(level, table[level.column])
        return pa.table(columns | {name: tighten(table[name], types[name]) for name in view.parts})

    def merge(self, view: View, shares: Sequence[Share], stop: Cancellation) -> pa.Table:
        """The view's fragment, from finer or overlapping rows."""
        levels, over = self.cube.stored(view.level), Select((), self.cube.star)
        items = [Item(level.column, level.ref) for level in levels]
        for name, call in view.parts.items():
            if (merged := self._merged(call, name, over)) is None:
                raise NotServedError(f"its {call.name} cannot be put together from parts")
            items.append(Item(name, merged))
        select = Select(tuple(items), group_by=tuple(level.ref for level in levels))
        table = self.tables.compute(*self._over(select, view, shares), stop)
        types = self.types(view)
        columns = {level.column: table[level.column] for level in levels}
        return pa.table(columns | {name: tighten(table[name], types[name]) for name in view.parts})

    def finish(
        self, select: Select, view: View, shares: Sequence[Share], stop: Cancellation
    ) -> Spool:
        return self.tables.answer(*self._over(select, view, shares), stop)

    def tally(
        self, select: Select, view: View, table: pa.Table, wanted: Sequence[Condition]
    ) -> Spool | None:
        """As `finish`, for one table, if it can be done without the engine."""
        columns = self.types(view)
        types = self.tables.translate(select, columns).types
        mixed = MIXED in columns.values()
        batch = None if mixed else tally(select, types, table, wanted, self.dictionary)
        return None if batch is None else Spool([batch], self.tables.reader.spill)

    def _merged(self, call: Call, name: str, over: Select) -> Expr | None:
        return in_parts(call, over, self.cube.kind, lambda _: Ref(ROWS, name))

    def _over(
        self, select: Select, view: View, shares: Sequence[Share]
    ) -> tuple[Select, pa.Table, dict[str, ColumnType]]:
        tests = [test for _, test in shares]
        named = {ref.name for node in (select, *filter(None, tests)) for ref in find(node, Ref)}
        known = {level.column: level.type for level in self.cube.levels.values()} | self.types(view)
        types = {name: type for name, type in known.items() if name in named}
        types = types or {name: known[name] for name in view.parts}
        table = stack([rows for rows, _ in shares], types)
        if len(shares) < 2 or not any(tests):
            return replace(select, where=next(iter(tests), None)), table, types
        counts = [rows.num_rows for rows, _ in shares]
        table = table.append_column(_ORIGIN, pa.array(np.arange(len(counts)).repeat(counts)))
        choices = (
            conjunction([Op("=", (Ref(ROWS, _ORIGIN), number(place))), test])
            for place, test in enumerate(tests)
        )
        where = Op("or", tuple(filter(None, choices)))
        return replace(select, where=where), table, types | {_ORIGIN: ColumnType(Kind.INTEGER)}


def filter_of(piece: FragmentUse) -> Expr | None:
    return conjunction(
        [all_of(piece.wanted), *(fails(all_of(each) or TRUE) for each in piece.taken)]
    )


def all_of(conditions: Iterable[Condition]) -> Expr | None:
    return conjunction(condition.expr for condition in conditions)
