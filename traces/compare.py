"""Are two answers to one statement the same?

Names and values must be equal, and NaN equals NaN. Only a floating-point aggregate may differ,
by 1e-9 of its size. Order counts where the query fixes it. Where ties or a LIMIT leave a choice,
the trusted side is asked to rank all the rows without the LIMIT, and each row of the other answer
must be one that could stand in its place.

    problem = difference(ours, theirs, bind_sql(sql, catalogue).query, asking(uncached_mediator))

A choice made deeper down (a LIMIT in a sub-select, `row_number` among ties) is not allowed for:
such an answer may be called different when it is right, but never the same when it is wrong.
"""

from __future__ import annotations

import math
from bisect import bisect_right
from collections import Counter, defaultdict
from collections.abc import Callable, Generator, Iterable, Sequence
from contextlib import closing
from dataclasses import replace
from operator import itemgetter
from typing import TYPE_CHECKING, Any, NamedTuple

import pyarrow as pa

from federation.catalogue import Table
from federation.counts import format_count
from federation.errors import QueryError
from federation.io_context import Cancellation, IOContext
from federation.sql import tree
from federation.sql.functions import AGGREGATES
from federation.sql.tree import Item, Query, Ref, Select, SetOp, output_names
from federation.sql.walk import find, walk
from federation.sql.writer import Writer
from mediator.planner.sites import sites_of

if TYPE_CHECKING:
    from mediator.core import Mediator

#: Runs a query on the trusted side.
Ask = Callable[[Query], Generator[pa.RecordBatch, None, None]]
Row = tuple[Any, ...]

TOLERANCE = 1e-9

_EXACT = {"bit_and", "bit_or", "bool_and", "bool_or", "count", "max", "min"}
_ROUNDING = AGGREGATES - _EXACT
_SHOWN = 200


class _Typed(NamedTuple):
    """Python takes 1, 1.0 and True for equal, and NaN for unequal to itself."""

    kind: str
    value: Any


_NAN = _Typed("nan", "NaN")


def difference(
    ours: pa.Table, theirs: pa.Table, query: Query | None = None, ask: Ask | None = None
) -> str | None:
    """How `ours` differs from the trusted answer, in a line; None if it does not.

    With no `query`, rows are compared exactly and in any order. With no `ask`, the rows must be
    those of `theirs`, and may change places only where their sort keys show a tie.
    """
    if ours.column_names != theirs.column_names:
        return f"the columns are {ours.column_names}, not {theirs.column_names}"
    if ours.num_rows != theirs.num_rows:
        return f"it has {format_count(ours.num_rows, 'row')}, not {theirs.num_rows:,}"
    if ours.equals(theirs):
        return None
    top = query if isinstance(query, Select | SetOp) else Select(())
    loose = _inexact(query) if query else frozenset()
    mine, trusted = _rows(ours), _rows(theirs)
    problem = None
    if (stray := _stray(mine, Counter(trusted), loose)) is not None:
        problem = f"the row {_shown(stray)} should not be there"
        if (missing := _stray(trusted, Counter(mine), loose)) is not None:
            problem += f", and {_shown(missing)} is missing"
        if top.limit is None and top.offset is None:
            return problem
    elif top.order_by:
        places = [_place(key.expr, top) for key in top.order_by]
        keys = range(ours.num_columns) if None in places else [p for p in places if p is not None]
        for number, (row, other) in enumerate(zip(mine, trusted, strict=True), 1):
            if not all(_close(row[at], other[at], at in loose) for at in keys):
                problem = f"row {number:,} is {_shown(row)}, not {_shown(other)}"
                break
    if problem is None or ask is None:
        return problem
    try:
        return _misplaced(mine, top, loose, ask)
    except QueryError as error:
        return f"{problem} (ties could not be looked for: {error.message})"


def asking(mediator: Mediator) -> Ask:
    """Ask a mediator that caches nothing, or the site itself where the query has just one."""

    def ask(query: Query) -> Generator[pa.RecordBatch, None, None]:
        sites = sites_of(query)
        if len(sites) == 1 and (site := mediator.registry.sites.get(min(sites))):
            yield from site.run(query, IOContext(Cancellation(mediator.settings.service.timeout)))
        else:
            with mediator.query(_Federated().query(query)) as answer:
                yield from answer

    return ask


class _Federated(Writer):
    def table(self, table: Table) -> str:
        return f"{self.name(table.site)}.{super().table(table)}"


def _rows(table: pa.Table | pa.RecordBatch) -> list[Row]:
    return list(zip(*(map(_typed, column.to_pylist()) for column in table.columns), strict=True))


def _typed(value: Any) -> Any:
    if type(value) is float:
        return _NAN if value != value else _Typed("float", value)
    return _Typed("boolean", value) if type(value) is bool else value


def _shown(row: Row) -> str:
    text = ", ".join(repr(value.value if type(value) is _Typed else value) for value in row)
    return f"({text[:_SHOWN]}{'…' if len(text) > _SHOWN else ''})"


def _is_float(value: Any) -> bool:
    return type(value) is _Typed and value.kind == "float"


def _close(one: Any, other: Any, loose: bool) -> bool:
    if loose and _is_float(one) and _is_float(other):
        return math.isclose(one.value, other.value, rel_tol=TOLERANCE)
    return bool(one == other)


def _split(row: Row, loose: frozenset[int]) -> tuple[Row, tuple[float, ...]]:
    """What must be equal, and what must be close."""
    if not loose:
        return row, ()
    soft = [at for at in sorted(loose) if _is_float(row[at])]
    exact = tuple(... if at in soft else value for at, value in enumerate(row))
    return exact, tuple(row[at].value for at in soft)


def _stray(rows: Iterable[Row], stock: Counter[Row], loose: frozenset[int]) -> Row | None:
    """A row that is not in stock, if there is one. Each of the stock's rows serves once."""
    wanted = Counter(rows)
    unmatched = wanted - stock
    if not (unmatched and loose):
        return next(iter(unmatched), None)
    spare: dict[Row, list[tuple[float, ...]]] = defaultdict(list)
    left = (_split(row, loose) for row in (stock - wanted).elements())
    for exact, soft in sorted(left, key=itemgetter(1)):
        spare[exact].append(soft)
    for row in sorted(unmatched.elements(), key=lambda row: _split(row, loose)[1]):
        exact, soft = _split(row, loose)
        for at, other in enumerate(spare[exact]):
            if all(math.isclose(a, b, rel_tol=TOLERANCE) for a, b in zip(soft, other, strict=True)):
                del spare[exact][at]
                break
        else:
            return row
    return None


def _inexact(query: Query) -> frozenset[int]:
    """The outputs that depend on the order in which floats were added up."""
    sources = {derived.alias: derived.query for derived in find(query, tree.Derived)}

    def outputs(query: Query) -> frozenset[int]:
        if isinstance(query, tree.Recursive):
            return outputs(query.body)
        if isinstance(query, SetOp):
            return outputs(query.left) | outputs(query.right)
        return frozenset(at for at, item in enumerate(query.items) if rounds(item.expr))

    def rounds(expr: tree.Expr) -> bool:
        for node in walk(expr, nested=False):
            match node:
                case tree.Call(name) if name in _ROUNDING:
                    return True
                case tree.Nested("scalar", inner) if outputs(inner):
                    return True
                case Ref(alias, name) if (source := sources.get(alias)) is not None:
                    names = output_names(source)
                    if any(names[at] == name for at in outputs(source)):
                        return True
        return False

    return outputs(query)


def _place(key: tree.Expr, query: Select | SetOp) -> int | None:
    """The output that a sort key is, if it is one."""
    if isinstance(key, tree.Output):
        return key.index
    items = query.items if isinstance(query, Select) else ()
    return next((at for at, item in enumerate(items) if item.expr == key), None)


def _ranked(query: Select | SetOp, last: int) -> Query:
    """Its rows with no LIMIT, each with its rank, as far as the rank `last`.

    The site does the ranking, since its collation and its NULLs decide what a tie is.
    """
    names, keys = output_names(query), []
    whole = replace(query, order_by=(), limit=None, offset=None)
    for key in query.order_by:
        expr = key.expr
        bare = expr.arg if isinstance(expr, tree.Collate) and isinstance(whole, SetOp) else expr
        if (place := _place(bare, whole)) is None:
            assert isinstance(whole, Select)
            place = len(whole.items)
            whole = replace(whole, items=(*whole.items, Item(f"sort_key_{place}", expr)))
        column: tree.Expr = Ref("unlimited", output_names(whole)[place])
        if isinstance(expr, tree.Collate):
            column = replace(expr, arg=column)
        keys.append(replace(key, expr=column))

    def over(inner: Query, alias: str, rank: tree.Expr) -> Select:
        items = (*(Item(name, Ref(alias, name)) for name in names), Item("sort_rank", rank))
        return Select(items, tree.Derived(inner, alias))

    if not keys:
        return over(whole, "unlimited", tree.number(1))
    ranked = over(whole, "unlimited", tree.Call("rank", window=tree.Window((), tuple(keys))))
    rank = Ref("ranked", "sort_rank")
    return replace(over(ranked, "ranked", rank), where=tree.Op("<=", (rank, tree.number(last))))


def _misplaced(
    rows: Sequence[Row], query: Select | SetOp, loose: frozenset[int], ask: Ask
) -> str | None:
    skipped = int(query.offset.text) if query.offset else 0
    sought = {_split(row, loose)[0] for row in rows}
    ties: dict[int, Counter[Row]] = defaultdict(Counter)
    with closing(ask(_ranked(query, skipped + len(rows)))) as batches:
        for batch in batches:
            for ranked in _rows(batch):
                tie = ties[int(ranked[-1])]
                if _split(ranked[:-1], loose)[0] in sought:
                    tie[ranked[:-1]] += 1
            if not query.order_by and _stray(rows, ties[1], loose) is None:
                return None
    ranks = sorted({1, *ties})
    placed: dict[int, list[Row]] = defaultdict(list)
    for position, row in enumerate(rows, skipped + 1):
        placed[ranks[bisect_right(ranks, position) - 1]].append(row)
    for rank, own in placed.items():
        if (stray := _stray(own, ties[rank], loose)) is not None:
            where = f" at rank {rank:,}" if query.order_by else ""
            return f"the row {_shown(stray)} should not be there{where}, even without the LIMIT"
    return None
