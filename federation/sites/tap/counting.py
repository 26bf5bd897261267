"""Counting a TAP table's rows with no sub-select in FROM, and without reading a large table."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import pairwise

from federation.catalogue import Table
from federation.errors import QueryError
from federation.sites import loads, paging
from federation.sites.archive_site import Page
from federation.sites.loads import rows_in
from federation.sites.paging import COUNT, items_of
from federation.sites.samples import COUNT_ROWS
from federation.sites.tap.circles import cone
from federation.sql.tree import LOADED, Call, Nested, Op, Query, Ref, Scan, Select, number

Ask = Callable[[Query], Page]

#: The cones in which a large table's rows are counted, and their radius in degrees.
_CONES, _RADIUS = 24, 0.25
#: A range of keys is cut into parts that would be this full if its keys were spread evenly.
_FILL = 0.9


def table_rows(ask: Ask, table: Table, most_listed: int) -> int | None:
    """Exact for a small table, and an estimate or None for a large one.

    A table with no indexed key is counted by asking for a constant from `most_listed` rows.
    """
    scan, least = Scan(table, LOADED), 0
    if len(table.key) == 1 and table.column(table.key[0]).indexed:
        keys = items_of([Ref("h", table.key[0])])
        head = Select(keys, Scan(table, "h"), limit=number(COUNT_ROWS + 1))
        among = Nested("in", head, Ref(LOADED, table.key[0]))
        with suppress(QueryError):
            [(least,)] = rows_in(ask(Select(items_of([COUNT]), scan, among)).table)
            if least <= COUNT_ROWS:
                return int(least)
    if not least:
        page = ask(Select(items_of([number(1)]), scan, limit=number(most_listed)))
        if (least := page.table.num_rows) < most_listed and not page.suspect:
            return int(least)
    if not (table.sky and table.column(table.sky[0]).indexed):
        return None
    position = Ref(LOADED, table.sky[0]), Ref(LOADED, table.sky[1])
    cones = Op("or", tuple(cone(position, *centre, _RADIUS) for centre in _centres()))
    [(inside,)] = rows_in(ask(Select(items_of([COUNT]), scan, cones)).table)
    share = _CONES * math.sin(math.radians(_RADIUS) / 2) ** 2
    return max(int(least), round(inside / share)) if inside else None


def _centres() -> Iterator[tuple[float, float]]:
    """Spread evenly over the sphere, along a spiral that turns by the golden angle."""
    for n in range(_CONES):
        dec = math.degrees(math.asin((2 * n + 1) / _CONES - 1))
        yield round(n * 137.50776 % 360, 3), round(dec, 3)


def integer_cuts(ask: Ask, table: Table, step: int) -> list[tuple[int, loads.Bound]]:
    """The place and key of each range's first row, found by counting between keys.

    No range has more than `step` rows. The first range is left out.
    """
    key, scan = Ref(LOADED, table.key[0]), Scan(table, LOADED)
    summary = Select(items_of([COUNT, Call("min", (key,)), Call("max", (key,))]), scan)

    def parts(select: Select) -> Iterator[tuple[int, int]]:
        """The rows and the least key of each."""
        [(rows, least, greatest)] = rows_in(ask(select).table)
        if rows > step and least == greatest:
            raise loads.repeated_key(table)
        if rows > step:
            count, span = math.ceil(rows / step / _FILL), greatest + 1 - least
            edges = sorted({least + span * n // count for n in range(count + 1)})
            for low, end in pairwise(edges):
                yield from parts(
                    paging.within(summary, Op("between", (key, number(low), number(end - 1))))
                )
        elif rows:
            yield rows, least

    cuts: list[tuple[int, loads.Bound]] = []
    place = start = 0
    for rows, least in parts(summary):
        if place + rows - start > step:
            cuts.append((start := place, (least,)))
        place += rows
    return cuts
