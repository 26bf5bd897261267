"""The kinds of query. A template keeps its tables and columns, and draws new literals each time.

Every answer is the same on any run: a LIMIT follows a total order, and no aggregate sums floats.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from random import Random

from mediator.yields.quantiles import value_at
from traces.workloads.subjects import JoinPath, Measure, Subject, identifier

#: A statement and its expected rows.
Generated = tuple[str, float]

_MATCH_RADIUS = 0.0008


@dataclass(frozen=True, slots=True)
class QueryTemplate:
    write: Callable[[QueryTemplate, Draw], Generated]
    subject: Subject
    columns: tuple[str, ...]
    #: The columns that it filters or aggregates on.
    measures: tuple[Measure, ...]
    #: The median share of the table that it selects.
    selectivity: float
    link: JoinPath | None = None
    joined: tuple[str, ...] = ()
    #: Ids that exist.
    sample: Sequence[object] = ()


@dataclass(frozen=True, slots=True)
class Draw:
    """What varies between the queries of a template."""

    random: Random
    selectivity: float
    #: Where on the sky the client is looking, as quantiles of ra and dec.
    focus: tuple[float, float]


def range_query(template: QueryTemplate, draw: Draw) -> Generated:
    where, share = _ranges(template.measures, draw)
    return f"{_select(template)} WHERE {where}", share * template.subject.rows


def box_query(template: QueryTemplate, draw: Draw) -> Generated:
    where, share = _box(template.subject, draw)
    return f"{_select(template)} WHERE {where}", share * template.subject.rows


def brightest_query(template: QueryTemplate, draw: Draw) -> Generated:
    """A sky viewer's: the first rows of a box."""
    statement, rows = box_query(template, draw)
    order = dict.fromkeys(
        (template.measures[0].name, *(template.subject.table.key or template.columns))
    )
    return f"{statement} ORDER BY {_listed(tuple(order))} LIMIT 1000", min(rows, 1000)


def cone_query(template: QueryTemplate, draw: Draw) -> Generated:
    ra, dec = _sky(template.subject)
    (west, east), (south, north) = _sides(template.subject, draw)
    middle = (south + north) / 2
    # The circle inside the box that a box query would have drawn.
    stretch = max(math.cos(math.radians(middle)), 0.01)
    radius = max(min((east - west) * stretch, north - south) / 2, 1e-5)
    centre = (west + east) / 2
    share = ra.share(centre - radius / stretch, centre + radius / stretch)
    share *= dec.share(middle - radius, middle + radius) * math.pi / 4
    point = f"POINT('ICRS', {identifier(ra.name)}, {identifier(dec.name)})"
    circle = f"CIRCLE('ICRS', {centre:.6f}, {middle:.6f}, {radius:.6f})"
    statement = f"{_select(template)} WHERE CONTAINS({point}, {circle}) = 1"
    return statement, share * template.subject.rows


def identity_query(template: QueryTemplate, draw: Draw) -> Generated:
    subject = template.subject
    assert subject.identifier is not None
    known = subject.statistics.columns.get(subject.identifier.name)
    value: object = draw.random.randint(1, subject.rows)
    if template.sample:
        value = draw.random.choice(template.sample)
    elif known is not None and len(known.quantiles) > 1:
        value = int(value_at(known.quantiles, draw.random.random()))
    literal = str(value)
    if not subject.identifier.type.numeric:
        literal = "'" + literal.replace("'", "''") + "'"
    return f"{_select(template)} WHERE {identifier(subject.identifier.name)} = {literal}", 1


def join_query(template: QueryTemplate, draw: Draw) -> Generated:
    link = template.link
    assert link is not None
    if link.column is None:
        here, there = (
            f"{alias}.{identifier(ra.name)}, {alias}.{identifier(dec.name)}"
            for alias, (ra, dec) in (("a", _sky(link.left)), ("b", _sky(link.right)))
        )
        on = f"DISTANCE(POINT('ICRS', {here}), POINT('ICRS', {there})) < {_MATCH_RADIUS}"
        where, share = _box(link.left, draw, "a.")
        sides = zip(_sky(link.right), _sides(link.left, draw), strict=True)
        where += "".join(f" AND {_between(axis, *side, 'b.')}" for axis, side in sides)
    else:
        assert link.right.identifier is not None
        on = f"a.{identifier(link.column)} = b.{identifier(link.right.identifier.name)}"
        where, share = _ranges(template.measures, draw, "a.")
    taken = {name.lower() for name in template.columns}
    joined = "".join(
        f", b.{identifier(name)}" + f" AS {identifier(f'b_{name}')}" * (name.lower() in taken)
        for name in template.joined
    )
    statement = (
        f"SELECT {_listed(template.columns, 'a.')}{joined}"
        f" FROM {link.left.sql} a JOIN {link.right.sql} b ON {on} WHERE {where}"
    )
    return statement, share * link.left.rows * link.matched


def summary_query(template: QueryTemplate, draw: Draw) -> Generated:
    """Counts and extremes, over a category if the table has one among the template's columns."""
    where, share = _ranges(template.measures[:1], draw)
    subject, name = template.subject, identifier(template.measures[-1].name)
    totals = f"COUNT(*) AS n, MIN({name}) AS lowest, MAX({name}) AS highest"
    rest = f"{totals} FROM {subject.sql} WHERE {where}"
    for column in template.columns:
        if column in subject.categories:
            groups = min(subject.categories[column], share * subject.rows)
            return f"SELECT {identifier(column)}, {rest} GROUP BY {identifier(column)}", groups
    return f"SELECT {rest}", 1


def histogram_query(template: QueryTemplate, draw: Draw) -> Generated:
    where, share = _ranges(template.measures[:1], draw)
    subject, binned = template.subject, template.measures[-1]
    # A power of two divides without rounding, so no value changes its bin between engines.
    width = 2.0 ** round(math.log2(max(binned.at(0.95) - binned.at(0.05), 0.1) / 20))
    bin = f"FLOOR({identifier(binned.name)} / {width!r})"
    statement = (
        f"SELECT {bin} AS bin, COUNT(*) AS n FROM {subject.sql} WHERE {where} GROUP BY {bin}"
    )
    bins = 1 + 20 * share if binned is template.measures[0] else 25
    return statement, min(bins, share * subject.rows)


def _listed(columns: Sequence[str], alias: str = "") -> str:
    return ", ".join(alias + identifier(name) for name in columns)


def _select(template: QueryTemplate) -> str:
    return f"SELECT {_listed(template.columns) or '*'} FROM {template.subject.sql}"


def _sky(subject: Subject) -> tuple[Measure, Measure]:
    assert subject.sky is not None
    return subject.sky


def _window(measure: Measure, share: float, place: float) -> tuple[float, float]:
    start = place * (1 - share)
    low, high = measure.at(start), measure.at(start + share)
    # As many digits as keep the window's width to about a hundredth.
    digits = 2 - math.floor(math.log10(high - low)) if high > low else 6
    return round(low, digits), round(high, digits)


def _between(measure: Measure, low: float, high: float, alias: str) -> str:
    return f"{alias}{identifier(measure.name)} BETWEEN {low!r} AND {high!r}"


def _cuts(cuts: Sequence[tuple[Measure, tuple[float, float]]], alias: str) -> tuple[str, float]:
    where = " AND ".join(_between(measure, *window, alias) for measure, window in cuts)
    return where, math.prod(measure.share(*window) for measure, window in cuts)


def _ranges(measures: Sequence[Measure], draw: Draw, alias: str = "") -> tuple[str, float]:
    """A narrow cut on the first column, and a loose one on each other, as for quality."""
    shares = [min(1.0, draw.selectivity / 0.8 ** (len(measures) - 1))] + [0.8] * len(measures[1:])
    windows = (_window(m, s, draw.random.random()) for m, s in zip(measures, shares, strict=True))
    return _cuts(list(zip(measures, windows, strict=True)), alias)


def _sides(subject: Subject, draw: Draw) -> list[tuple[float, float]]:
    side = math.sqrt(draw.selectivity)
    return [_window(axis, side, at) for axis, at in zip(_sky(subject), draw.focus, strict=True)]


def _box(subject: Subject, draw: Draw, alias: str = "") -> tuple[str, float]:
    return _cuts(list(zip(_sky(subject), _sides(subject, draw), strict=True)), alias)
