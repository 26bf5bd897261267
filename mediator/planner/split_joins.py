"""Cut a FROM clause into the largest pieces that one site can answer, with their filters.

In `a1 JOIN b ON … JOIN a2 ON a1.id = a2.id WHERE a1.x > 0`, where the `a`s share a site, one piece
is `a1, a2 WHERE a1.id = a2.id AND a1.x > 0` and the other is `b`. Tables of a site that no
condition connects stay apart, for their product would be far larger than both.

An outer join takes a WHERE only into its preserved side, and an ON only into its padded side.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import reduce
from itertools import combinations

from federation.errors import QueryError
from federation.sql import tree
from federation.sql.tree import Derived, Expr, FromItem, Input, Join, Op, Ref, Scan
from federation.sql.walk import conjunction, conjuncts, find, free_sources, leaves
from federation.types import Kind
from mediator.planner.prune_columns import PLACEHOLDER
from mediator.planner.push_filters import push_filter
from mediator.planner.sites import LOCAL, is_volatile, sites_of

_STRICT = {"+", "-", "*", "/", "%", "&", "|", "neg", "=", "<>", "<", "<=", ">", ">="}


@dataclass(slots=True)
class JoinPiece:
    """Part of a FROM clause. Its `site` is None if no one site can answer it."""

    site: str | None
    sources: list[FromItem]
    filters: list[Expr] = field(default_factory=list)

    @property
    def aliases(self) -> set[str]:
        return {alias for source in self.sources for alias in aliases_of(source)}


@dataclass(slots=True)
class JoinSplitter:
    """Cuts a FROM clause into pieces, and pushes filters into them."""

    #: Takes a single-site piece, and gives what stands for it in the FROM clause.
    cut: Callable[[JoinPiece], FromItem]
    alias: Callable[[], str]

    def split(self, source: FromItem, filters: Iterable[Expr]) -> tuple[FromItem, list[Expr]]:
        """The FROM clause over pieces, and the conditions that are still to be applied to it."""
        tests = [part for test in filters for part in _factored(test)]
        pieces = [JoinPiece(_home(unit), [unit]) for unit in _flatten(source, tests)]
        for piece in list(pieces):
            _attach_function(piece, pieces)
        # Joins first, so that a test that spans a site's tables finds them in one piece.
        for test in tests + _implied_joins(tests, pieces):
            _merge(_touched(test, pieces), pieces)
        rest = []
        for test in tests:
            if not _push(test, pieces):
                rest.append(test)
                for piece in pieces:
                    piece.filters += _implied_filters(test, piece)
        for test in _implied_joins(tests, pieces):
            _push(test, pieces)
        parts = [self._part(piece, rest) for piece in pieces]
        return joined(parts), rest

    def _part(self, piece: JoinPiece, rest: list[Expr]) -> FromItem:
        if piece.site is not None:
            return self.cut(piece)
        unit = piece.sources[0]
        if isinstance(unit, Join):
            return self._outer(unit, piece.filters, rest)
        for test in piece.filters:
            pushed = push_filter(unit, test) if isinstance(unit, Derived) else None
            if pushed is None:
                rest.append(test)
            unit = pushed or unit
        return unit

    def _outer(self, join: Join, filters: list[Expr], rest: list[Expr]) -> FromItem:
        on = conjuncts(join.on)
        if join.kind == "full":
            rest += filters
            return replace(join, left=self._sealed(join.left), right=self._sealed(join.right))
        kept, padded = (join.left, join.right)[:: 1 if join.kind == "left" else -1]
        above = [test for test in filters if not _within(test, aliases_of(kept))]
        kept, left_over = self.split(kept, [test for test in filters if test not in above])
        rest += above + left_over
        below = [test for test in on if _within(test, aliases_of(padded))]
        on = [test for test in on if test not in below]
        return Join("left", kept, self._sealed(padded, below), conjunction(on))

    def _sealed(self, source: FromItem, filters: Iterable[Expr] = ()) -> FromItem:
        """A side that may be padded: none of its conditions can wait until after the join."""
        source, rest = self.split(source, filters)
        if not rest:
            return source
        if isinstance(source, Join) and source.kind == "inner":
            return replace(source, on=conjunction([source.on, *rest]))
        one_row = Derived(tree.Select((PLACEHOLDER,)), self.alias())
        return Join("inner", source, one_row, conjunction(rest))


def joined(sources: Iterable[FromItem]) -> FromItem:
    return reduce(lambda left, right: Join("inner", left, right), sources)


def aliases_of(source: FromItem) -> set[str]:
    return {leaf.alias for leaf in leaves(source)}


def _flatten(source: FromItem, tests: list[Expr]) -> list[FromItem]:
    """What is inner-joined here, with the joins' conditions added to `tests`."""
    if not isinstance(source, Join):
        return [source]
    rejected = {alias for test in tests for alias in _rejects_nulls(test)}
    pads_right = source.kind in ("left", "full") and not rejected & aliases_of(source.right)
    pads_left = source.kind in ("right", "full") and not rejected & aliases_of(source.left)
    if pads_left or pads_right:
        kind: tree.JoinKind = "right" if not pads_right else "full" if pads_left else "left"
        return [replace(source, kind=kind)]
    tests += (part for test in conjuncts(source.on) for part in _factored(test))
    return _flatten(source.left, tests) + _flatten(source.right, tests)


def _rejects_nulls(test: Expr) -> set[str]:
    """The aliases whose padded rows fail this test."""
    match test:
        case Op("between" | "in" | "like", (value, *_)) | Op("not", (Op("is null", (value,)),)):
            return _null_with(value)
    return _null_with(test)


def _null_with(value: Expr) -> set[str]:
    match value:
        case Ref(source):
            return {source}
        case Op(op, args) if op in _STRICT:
            return {alias for arg in args for alias in _null_with(arg)}
        case tree.Call("sky_distance", args):
            return {alias for arg in args for alias in _null_with(arg)}
    return set()


def _factored(test: Expr) -> list[Expr]:
    """`(p AND a) OR (p AND b)` as `p` and `a OR b`, where `p` is often the join itself."""
    if not (isinstance(test, Op) and test.op == "or") or is_volatile(test):
        return [test]
    choices = [conjuncts(choice) for choice in test.args]
    common = [part for part in choices[0] if all(part in choice for choice in choices[1:])]
    if not common:
        return [test]
    own = [conjunction(part for part in choice if part not in common) for choice in choices]
    return common if None in own else [*common, Op("or", tuple(filter(None, own)))]


def _home(unit: FromItem) -> str | None:
    sites = sites_of(unit)
    if isinstance(unit, Input):
        return LOCAL if unit.columns else None
    if len(sites) != 1 or LOCAL in sites:
        return None
    stands_alone = isinstance(unit, tree.FunctionScan) or not free_sources(unit)
    return next(iter(sites)) if stands_alone else None


def _attach_function(piece: JoinPiece, pieces: list[JoinPiece]) -> None:
    """A site function that takes columns runs in one sub-query with their tables."""
    call = piece.sources[0]
    if not isinstance(call, tree.FunctionScan):
        return
    needs = free_sources(call)
    owners = [other for other in pieces if other.aliases & needs]
    found = {alias for other in owners for alias in other.aliases}
    if piece.site is None or not needs <= found or any(o.site != piece.site for o in owners):
        name, site = call.function.name, call.function.site
        raise QueryError(f"{name} runs at {site}, so it can take only {site}'s own columns")
    _merge([*owners, piece], pieces)


def _within(test: Expr, aliases: set[str]) -> bool:
    needs = free_sources(test)
    return bool(needs) and needs <= aliases and not is_volatile(test)


def _touched(test: Expr, pieces: list[JoinPiece]) -> list[JoinPiece]:
    """The pieces that could take this test together; none if they could not."""
    needs = free_sources(test)
    touched = [piece for piece in pieces if piece.aliases & needs]
    if not _within(test, {alias for piece in touched for alias in piece.aliases}):
        return []
    site = touched[0].site
    if site is None:
        return touched if len(touched) == 1 else []
    if site == LOCAL:
        return touched if len(touched) == 1 and not sites_of(test) else []
    alone = sites_of(test) <= {site} and all(piece.site == site for piece in touched)
    return touched if alone else []


def _merge(group: list[JoinPiece], pieces: list[JoinPiece]) -> None:
    for piece in group[1:]:
        group[0].sources += piece.sources
        pieces[:] = [other for other in pieces if other is not piece]


def _push(test: Expr, pieces: list[JoinPiece]) -> bool:
    touched = _touched(test, pieces)
    if len(touched) == 1:
        touched[0].filters.append(test)
    return len(touched) == 1


def _implied_filters(test: Expr, piece: JoinPiece) -> list[Expr]:
    """What `(a.x = 1 AND b.y = 2) OR (a.x = 3 AND b.y = 4)` says of `a` alone."""
    if piece.site is None or not (isinstance(test, Op) and test.op == "or"):
        return []
    own = [
        conjunction(p for p in conjuncts(choice) if _touched(p, [piece]) and _cannot_fail(p))
        for choice in test.args
    ]
    return [] if None in own else [Op("or", tuple(filter(None, own)))]


def _cannot_fail(test: Expr) -> bool:
    """It will meet rows that the rest of its OR would have kept it from."""
    risky = any(op.op in ("/", "%") for op in find(test, Op))
    return not risky and not any(find(test, tree.Call)) and not any(find(test, tree.Nested))


def _implied_joins(tests: list[Expr], pieces: list[JoinPiece]) -> list[Expr]:
    """`a.id = b.id AND b.id = c.id` joins `a` to `c`, which is of use if one's key is in it."""
    scans = {s.alias: s.table for p in pieces for s in p.sources if isinstance(s, Scan)}

    def is_whole(ref: Expr) -> bool:
        if not (isinstance(ref, Ref) and ref.source in scans):
            return False
        return scans[ref.source].column(ref.name).type.kind is Kind.INTEGER

    classes: list[list[Ref]] = []
    for test in tests:
        if isinstance(test, Op) and test.op == "=" and all(map(is_whole, test.args)):
            pair = [arg for arg in test.args if isinstance(arg, Ref)]
            linked = [each for each in classes if pair[0] in each or pair[1] in each]
            classes = [each for each in classes if each not in linked]
            classes.append(list(dict.fromkeys([ref for each in linked for ref in each] + pair)))
    return [
        Op("=", (a, b))
        for each in classes
        for a, b in combinations(each, 2)
        if a.source != b.source
        and any(scans[ref.source].key == (ref.name,) for ref in (a, b))
        and Op("=", (a, b)) not in tests
        and Op("=", (b, a)) not in tests
    ]
