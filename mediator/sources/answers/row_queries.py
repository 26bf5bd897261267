"""A sub-query as kept rows see it: a FROM clause, conditions on its rows, and a result.

Columns and conditions are known by their keys (`fingerprints`). The conditions that a kept answer
could not turn into its region are its *scope*, and serve only queries that have them too.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence, Set
from dataclasses import replace
from functools import cached_property

import numpy as np

from federation.kinds import KINDS
from federation.semantics import semantics_of
from federation.sql import tree
from federation.sql.tree import Expr, Join, Nested, Order, Query, Ref, Scan, Select, SiteCall
from federation.sql.walk import (
    children,
    conjuncts,
    find,
    has_window,
    is_grouped,
    leaves,
    output_expressions,
    walk,
)
from mediator.sources.answers.boxes import Boxes
from mediator.sources.answers.conditions import Condition, Term, both, read_condition
from mediator.sources.answers.fingerprints import key_of, text_of
from mediator.sources.answers.regions import Region, SortKey
from mediator.sources.answers.scales import HIGH, NULL, Scale, Span, UncertainError, scale_of

_UNBOUNDED = Span(NULL, HIGH, NULL, HIGH)


def read_row_query(query: Query, kind: str) -> RowQuery | None:
    """None unless it selects from tables, and SQL leaves none of its values open. No I/O."""
    if not isinstance(query, Select) or query.source is None:
        return None
    if not all(isinstance(leaf, Scan) for leaf in leaves(query.source)):
        return None
    counts = [count.text for count in (query.limit, query.offset) if count is not None]
    if not all(count.isdigit() for count in counts) or query.limit == tree.number(0):
        return None
    for nested in find(query, Nested):
        if nested.kind == "scalar" or any(map(_leaves_rows_open, walk(nested.query))):
            return None
    return RowQuery(query, kind)


class RowQuery:
    def __init__(self, select: Select, kind: str) -> None:
        assert select.source is not None
        self.select, self.kind = select, KINDS[kind]
        scans = [leaf for leaf in leaves(select.source) if isinstance(leaf, Scan)]
        self.tables = {scan.alias: scan.table for scan in scans}
        self.site = scans[0].table.site
        #: By key: the outputs, and the columns and the site's functions that it computes with.
        self.exprs: dict[str, Expr] = {}
        self.items = tuple(self._enter(item.expr) for item in select.items)
        #: Whether each row of its result is one row of its FROM clause.
        self.plain = not (select.distinct or is_grouped(select) or has_window(select))
        self.limit = None if select.limit is None else int(select.limit.text)
        self.offset = 0 if select.offset is None else int(select.offset.text)

        joins = list(find(select.source, Join, nested=False))
        inner = all(join.kind in ("inner", "cross") for join in joins)
        self.source = key_of(tuple(scans) if inner else select.source)
        self._terms: list[Term] = [Term({}, ())]
        self.conditions: list[Condition] = []
        for test in conjuncts(select.where):
            self._add(test, removable=True)
        for test in (test for join in joins if inner for test in conjuncts(join.on)):
            self._add(test, removable=False)
        self.keys = frozenset(condition.key for condition in self.conditions)
        self.doubts = frozenset(each for c in self.conditions for each in c.doubts)

        keys = [self._sort_key(order) for order in select.order_by] if self.plain else [None]
        #: The ORDER BY, if all of it is on columns that have a scale.
        self.order = None if None in keys else [key for key in keys if key]
        #: Its first key, if it has a scale and a LIMIT cuts the order.
        self.cut_by = keys[0] if keys and self.limit is not None else None

    def scale(self, column: str) -> Scale:
        scale = self._scaled(self.exprs[column])[1]
        assert scale is not None
        return scale

    def inputs(self, exprs: Iterable[Expr]) -> list[str] | None:
        """The columns that these can be computed from; None if they need the site."""
        found: list[str] = []
        stack: list[tree.Node] = list(exprs)
        while stack:
            node = stack.pop()
            if isinstance(node, Nested):
                return None
            if isinstance(node, Ref) or (isinstance(node, SiteCall) and any(find(node, Ref))):
                found.append(self._enter(node))
            else:
                stack += children(node)
        return found

    @cached_property
    def sort_inputs(self) -> list[str] | None:
        return self.inputs(order.expr for order in self.select.order_by)

    @cached_property
    def result_inputs(self) -> list[str] | None:
        return self.inputs([*output_expressions(self.select), *self.select.group_by])

    @cached_property
    def unselected(self) -> tuple[str, ...]:
        """The columns that its rows would need, beside its outputs, to be filtered and sorted."""
        tested = [column for each in self.conditions for column in sorted(each.columns)]
        wanted = dict.fromkeys([*tested, *(self.sort_inputs or ())])
        return tuple(column for column in wanted if column not in self.items)

    def region(
        self, tests: Sequence[Condition], dimensions: tuple[str, ...]
    ) -> tuple[Region, list[Term]]:
        """That of some of its understood conditions, and the term of each outer box."""
        terms = self._terms
        if len(tests) < sum(each.terms is not None for each in self.conditions):
            terms = [Term({}, ())]
            for test in tests:
                if (common := both(terms, test.terms or [])) is None:
                    raise UncertainError("its conditions make too many boxes")
                terms = common
        spans = [[term.spans.get(name, _UNBOUNDED) for term in terms] for name in dimensions]
        ends = np.array(spans, np.int64).reshape(len(dimensions), len(terms), 4).transpose(2, 0, 1)
        inner = outer = Boxes(ends[2].copy(), ends[3].copy())
        if doubts := frozenset(each for test in tests for each in test.doubts):
            inner = Boxes(ends[0], ends[1])[(ends[0] <= ends[1]).all(axis=0)]
        circle = next((test.circle for test in tests if test.circle), None)
        return Region(dimensions, inner, outer, circle, doubts), terms

    def extent(self, columns: Collection[str]) -> tuple[frozenset[str], Region]:
        """The scope and the region of its rows, if they are kept with these columns."""
        held = set(columns)
        tests = [c for c in self.conditions if c.terms is not None and c.columns <= held]
        dimensions = tuple(sorted({column for test in tests for column in test.columns}))
        return self.keys - {test.key for test in tests}, self.region(tests, dimensions)[0]

    def before(self, region: Region, last: int) -> Region:
        """The part of a region that a binding LIMIT has given whole, by the last row's code."""
        key = self.cut_by
        assert key is not None
        dimensions = tuple(sorted({*region.dimensions, key.column}))
        intervals = key.before(last)
        if self.kind.votable_types:
            # Such a service has its own place for NULL, and writes NULL and NaN alike.
            tested = (region.outer.placed(region.dimensions, [key.column]).low > NULL).all()
            top = HIGH if tested else self.scale(key.column).top
            intervals = [
                (max(a, NULL + 1), min(b, top)) for a, b in intervals if NULL < last < HIGH
            ]
        ends = np.array([each for each in intervals if each[0] <= each[1]], np.int64).reshape(-1, 2)
        cut = Boxes(ends[None, :, 0], ends[None, :, 1]).placed([key.column], dimensions)
        inner, outer = (
            b.placed(region.dimensions, dimensions) for b in (region.inner, region.outer)
        )
        return replace(region, dimensions=dimensions, inner=inner, outer=outer).clipped(cut)

    def beyond(self, scope: Set[str]) -> tuple[list[Condition], list[Condition]]:
        """Its conditions outside a scope: those that are understood, and the others."""
        rest = [condition for condition in self.conditions if condition.key not in scope]
        return [c for c in rest if c.terms is not None], [c for c in rest if c.terms is None]

    def _add(self, test: Expr, *, removable: bool) -> None:
        condition = read_condition(test, self._scaled, self.kind)
        if condition.terms is not None and not removable:
            condition.terms = [Term(term.spans, ()) for term in condition.terms]
        terms = None if condition.terms is None else both(self._terms, condition.terms)
        if terms is None or (condition.circle and any(each.circle for each in self.conditions)):
            condition = Condition(test, condition.key)
        else:
            self._terms = terms
        self.conditions.append(condition)

    def _enter(self, expr: Expr) -> str:
        key = text_of(expr) if isinstance(expr, Ref) else key_of(expr)
        self.exprs[key] = expr
        return key

    def _scaled(self, expr: Expr) -> tuple[str, Scale | None]:
        if not isinstance(expr, Ref):
            return "", None
        table = self.tables[expr.source]
        type = table.column(expr.name).type
        return self._enter(expr), scale_of(type, self.kind.name, in_view=table.view)

    def _sort_key(self, order: Order) -> SortKey | None:
        column, scale = self._scaled(order.expr)
        if scale is None or not scale.ordered:
            return None
        first = order.nulls_first
        if self.kind.votable_types:
            # Not known. Taking them to come first, no answer is given unless they are held.
            first = True
        elif first is None:
            first = semantics_of(self.kind.name).dialect.nulls_low != order.descending
        return SortKey(column, order.descending, first)


def _leaves_rows_open(node: tree.Node) -> bool:
    if isinstance(node, Select | tree.SetOp):
        return node.limit is not None or node.offset is not None
    return isinstance(node, tree.Window)
