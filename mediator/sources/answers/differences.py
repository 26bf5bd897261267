"""The statement that asks a site for just the rows of a query that are not held.

Keys and positions that are all held are taken out of the query's lists. A few held boxes or
circles, chosen greedily by the bytes that they save, are then excluded:

    SELECT … WHERE original AND (ra < 10.5 OR ra > 11.25 OR r > 19.7) AND (…)

Under ORDER BY … LIMIT the exclusions stand outside the original, so the site finds its first rows
and sends those that are lacking. Each held row is then either excluded, and taken from here, or
left to the site. An exclusion that the site might read otherwise for any held row is not used.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence, Set
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from federation.sql.tree import Call, Derived, Expr, Item, Literal, Op, Query, Ref, Select, number
from federation.sql.walk import conjunction, conjuncts
from mediator.sources.answers.boxes import Boxes, Mask
from mediator.sources.answers.held_rows import HeldRows, distances
from mediator.sources.answers.overlaps import Overlap
from mediator.sources.answers.regions import Circle, Region
from mediator.sources.answers.row_queries import RowQuery
from mediator.sources.answers.scales import NULL, Place, UncertainError

_MOST_EXCLUSIONS, _MOST_TRIED = 8, 24
#: About what one bound, and one circle, add to a statement.
_BOUND_BYTES, _CIRCLE_BYTES = 24, 500
_OUTER = "d"


class _Candidate(NamedTuple):
    """All the query's rows in this box and circle are held."""

    box: Boxes
    circle: Circle | None = None
    #: Its share of the query's region, where a LIMIT makes that matter.
    share: float = 1.0


class _Exclusion(NamedTuple):
    #: A row is outside it if one of these holds: a column, an operator and a constant.
    bounds: list[tuple[str, str, Literal]]
    circle: Circle | None
    rows: Mask


@dataclass(frozen=True, slots=True)
class Difference:
    #: No row is in two of them. They have the columns that were asked for.
    statements: list[Query]
    #: The held rows that they leave out, and that may be in the result.
    local: Mask
    #: The rows that this is expected to save.
    spared: int
    #: What the held rows leave of the region, if that is known.
    lacking: Region | None


def write_difference(
    held: HeldRows,
    shares: dict[int, float],
    rest: Boxes | None,
    columns: Sequence[str],
    batches: Sequence[Query],
) -> Difference:
    """`shares` has the places of the answers that were read. `rest` is what they leave uncovered.

    `batches` are the statements that would be shipped in the query's place, if any.
    """
    overlap = held.overlap
    query, region = overlap.query, overlap.region
    gone, local, doubtful = _unlisted(held, rest)
    likely = held.sure.copy()
    ranks = query.cut_by.ranks(held.points[0]) if query.cut_by else None
    if ranks is not None and query.limit is not None and likely.sum() > query.limit:
        likely &= ranks <= np.partition(ranks[likely], query.limit)[query.limit]
    exclusions, spared = [], local & likely
    for candidate, counted in _best(held, _candidates(held, shares, rest), likely & ~local):
        if (exclusion := _exclusion(held, candidate)) is not None:
            exclusions.append(exclusion)
            local, spared = local | exclusion.rows, spared | counted
    if (doubtful & ~local).any() or (local & ~held.sure).any():
        raise UncertainError("a kept row lies too near one of its bounds")
    if not (gone or exclusions):
        raise UncertainError("too little of it is held")
    statements = [
        statement
        for select in batches or [query.select]
        if (statement := _statement(overlap, select, gone, exclusions, columns))
    ]
    if query.limit is not None and not query.select.order_by:
        if (room := query.limit - int(local.sum())) <= 0:
            raise UncertainError("its LIMIT leaves open which rows it takes")
        statements = [replace(each, limit=number(room)) for each in statements]
    lacking = Region(region.dimensions, rest, rest) if rest is not None and len(rest) else None
    return Difference([*statements], local & likely, int(spared.sum()), lacking)


def with_columns(query: RowQuery, select: Query, columns: Sequence[str]) -> Select:
    assert isinstance(select, Select)
    items = (Item(f"c{n}", query.exprs[key]) for n, key in enumerate(columns))
    return replace(select, items=tuple(items))


def _unlisted(held: HeldRows, rest: Boxes | None) -> tuple[Set[int], Mask, Mask]:
    """The parts of the query's lists that only held rows pass, the rows that the site does not
    send without them, and those that it may or may not."""
    region, terms = held.overlap.region, held.overlap.terms
    none = np.zeros(len(held), bool)
    if rest is None or len(terms) < 2:
        return frozenset(), none, none
    wanted = np.flatnonzero(region.outer.meeting(rest)).tolist()
    gone = {part for term in terms for part in term.parts}
    gone.difference_update(part for n in wanted for part in terms[n].parts)
    if not gone:
        return gone, none, none
    listed = np.array([gone.isdisjoint(term.parts) for term in terms])
    sent = region.outer[listed].contain(held.points)
    both = sent & region.outer[~listed].contain(held.points)
    return gone, ~sent, both if region.doubts else none


def _candidates(
    held: HeldRows, shares: dict[int, float], rest: Boxes | None
) -> Iterator[_Candidate]:
    overlap = held.overlap
    region, hull = overlap.region, overlap.region.outer.hull()
    if rest is not None and len(rest):
        # Where many small answers lie side by side, one bound can exclude them all.
        lacking = rest.hull()
        for name in region.dimensions:
            band = lacking.placed(region.dimensions, [name]).placed([name], region.dimensions)
            slabs = hull.minus(band)
            yield from (_Candidate(slabs[k : k + 1]) for k in range(len(slabs)))
    for place, share in list(shares.items())[:_MOST_TRIED]:
        boxes, circle = overlap.boxes_of(place).clipped(hull), overlap.circles[place]
        if 1 < len(boxes) <= 16 and len(region.outer) <= 16:
            # It may differ from the query only in what its boxes have in common.
            about = boxes.hull()
            boxes = about if region.outer.clipped(about).within(boxes).all() else boxes
        if len(boxes) <= 4:
            yield from (_Candidate(boxes[k : k + 1], circle, share) for k in range(len(boxes)))


def _best(
    held: HeldRows, candidates: Iterator[_Candidate], wanted: Mask
) -> Iterator[tuple[_Candidate, Mask]]:
    """Those that save more bytes than they take, each with the rows that it counts on."""
    overlap, row_bytes = held.overlap, held.row_bytes()
    query, hull = overlap.query, overlap.region.outer.hull()
    ranks = query.cut_by.ranks(held.points[0]) if query.cut_by else None
    found, masks, costs = [], [], []
    for each in candidates:
        rows = each.box.contain(held.points) & held.sure
        if each.circle is not None:
            rows &= distances(overlap, each.circle, held.points) <= each.circle.radius
        # A small box has about its share of the first rows, however deep it goes.
        most = int(1.3 * each.share * (query.limit or 0)) + 3
        if ranks is not None and rows.sum() > most:
            rows &= ranks <= np.partition(ranks[rows], most)[most]
        bounds = (each.box.low > hull.low).sum() + (each.box.high < hull.high).sum()
        found.append(each)
        masks.append(rows)
        costs.append(_BOUND_BYTES * bounds + _CIRCLE_BYTES * bool(each.circle))
    matrix = np.array(masks, bool).reshape(len(masks), len(held))
    for _ in range(min(len(found), _MOST_EXCLUSIONS)):
        gains = (matrix & wanted).sum(axis=1) * row_bytes - costs
        if gains[best := int(gains.argmax())] <= 0:
            return
        yield found[best], matrix[best] & wanted
        wanted = wanted & ~matrix[best]


def _exclusion(held: HeldRows, candidate: _Candidate) -> _Exclusion | None:
    """With short constants, a little inside the candidate. None if it cannot be written safely."""
    overlap = held.overlap
    region, hull, box = overlap.region, overlap.region.outer.hull(), candidate.box
    if region.doubts and len(region.inner) and not held.sure.all():
        box = box.clipped(region.inner.hull())
    if not len(box) or not (within := box.contain(held.points)).any():
        return None
    bounds, inside, near = [], np.ones(len(held), bool), np.ones(len(held), bool)
    for n, name in enumerate(region.dimensions):
        low, high = int(box.low[n, 0]), int(box.high[n, 0])
        if low <= hull.low[n, 0] and high >= hull.high[n, 0]:
            continue
        scale, codes = overlap.query.scale(name), held.points[n]
        seen = np.array([codes[within].min(), codes[within].max()])
        ends = scale.reals(np.array([hull.low[n, 0], hull.high[n, 0], *seen])).tolist()
        spread = min(ends[1] - ends[0], 10 * (ends[3] - ends[2]) or np.inf)
        places: list[tuple[Place, bool] | None] = []
        for upward, end in ((True, low), (False, high)):
            if low <= hull.low[n, 0] if upward else high >= hull.high[n, 0]:
                places.append(None)
                continue
            # An end that no constant can name gives way to the last value before it.
            literal = scale.literal(end, spread, upward=upward)
            if literal is None or scale.place(literal) is None:
                literal = scale.literal(int(seen[1 - upward]), spread, upward=upward)
            if literal is None or (place := scale.place(literal)) is None:
                return None
            bounds.append((name, "<" if upward else ">", literal))
            places.append((place, True))
        span = scale.span(*places)
        if (places[0] and span.outer_low < low) or (places[1] and span.outer_high > high):
            return None
        inside &= (codes >= span.low) & (codes <= span.high)
        near &= (codes >= span.outer_low) & (codes <= span.outer_high)
    if (circle := candidate.circle) is not None:
        circle = circle._replace(radius=float(f"{circle.radius - 3 * circle.margin:.9f}"))
        beyond = distances(overlap, circle, held.points) - circle.radius
        inside, near = inside & (beyond <= -circle.margin), near & (beyond <= circle.margin)
    if (near & ~(inside & held.sure)).any() or not (bounds or circle):
        return None
    return None if circle and circle.radius <= 0 else _Exclusion(bounds, circle, inside)


def _statement(
    overlap: Overlap,
    select: Query,
    gone: Set[int],
    exclusions: Sequence[_Exclusion],
    columns: Sequence[str],
) -> Select | None:
    """None if no row is left to it."""
    query = overlap.query
    select = with_columns(query, select, columns)
    if gone:
        spared = {id(each.expr) for each in query.conditions if each.terms is None}
        tests = [t if id(t) in spared else _without(t, gone) for t in conjuncts(select.where)]
        if None in tests:
            return None
        select = replace(select, where=conjunction(tests))
    if query.limit is None or not select.order_by:
        tests = [_outside(overlap, each, query.exprs.__getitem__) for each in exclusions]
        return replace(select, where=conjunction([select.where, *tests]), order_by=())
    inner = [*columns, *(name for name in overlap.region.dimensions if name not in columns)]
    refs = {name: Ref(_OUTER, f"c{n}") for n, name in enumerate(inner)}
    tests = [_outside(overlap, each, refs.__getitem__) for each in exclusions]
    items = tuple(Item(f"c{n}", Ref(_OUTER, f"c{n}")) for n in range(len(columns)))
    return Select(items, Derived(with_columns(query, select, inner), _OUTER), conjunction(tests))


def _without(test: Expr, gone: Set[int]) -> Expr | None:
    """The test if these parts were false; None if it is then false itself."""
    if id(test) in gone:
        return None
    match test:
        case Op("in", (column, *values)):
            values = [value for value in values if id(value) not in gone]
            return Op("in", (column, *values)) if values else None
        case Op("and" | "or" as op, args):
            left = [each for arg in args if (each := _without(arg, gone)) is not None]
            if not left or (op == "and" and len(left) < len(args)):
                return None
            return Op(op, tuple(left)) if len(left) > 1 else left[0]
    return test


def _outside(overlap: Overlap, exclusion: _Exclusion, column: Callable[[str], Expr]) -> Expr:
    """True for the rows that it does not hold. Not all sites have IS NOT TRUE."""
    tests: list[Expr] = [Op(op, (column(name), value)) for name, op, value in exclusion.bounds]
    names = [name for name, _, _ in exclusion.bounds]
    if (circle := exclusion.circle) is not None:
        names += circle[:2]
        ends = (*map(column, circle[:2]), number(circle.ra), number(circle.dec))
        tests.append(Op("not", (Op("<=", (Call("sky_distance", ends), number(circle.radius))),)))
    lows = dict(zip(overlap.region.dimensions, overlap.region.outer.hull().low[:, 0], strict=True))
    tests += (Op("is null", (column(name),)) for name in dict.fromkeys(names) if lows[name] == NULL)
    return Op("or", tuple(tests)) if len(tests) > 1 else tests[0]
