"""The OLAP papers' workloads over a cube.

`cube-random`, `cube-drill` and `cube-users` follow "Usability-based caching of query results in
OLAP systems". `cube-hot` follows the grid paper, which gives no numbers: 80% to 20% is assumed.
"""

from __future__ import annotations

import datetime
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from itertools import count, groupby, islice, product
from random import Random
from typing import Any

from federation.errors import InputError, did_you_mean
from federation.settings import Settings
from federation.sql.walk import free_sources
from mediator.core import scratch_mediator
from mediator.sources.cubes.cube import Cube, bind_cube
from mediator.sources.cubes.dimensions import MOST_MEMBERS
from traces.logs.record import Record

_USERS = 10
_HOT_QUERIES, _HOT_SHARE = 0.8, 0.2

Node = tuple[int, ...]
Member = tuple[Any, ...]


@dataclass(frozen=True, slots=True)
class Star:
    cube: Cube
    #: Each dimension's members, in the hierarchy's order.
    members: Sequence[Sequence[Member]]


@dataclass(frozen=True, slots=True)
class MemberRange:
    """Members from `start` up to `stop`, which are whole groups at `depth`."""

    depth: int
    start: int
    stop: int


@dataclass(frozen=True, slots=True)
class GeneratedQuery:
    level: Node
    ranges: tuple[MemberRange, ...]


def survey_cube(settings: Settings, name: str | None = None) -> Star:
    """Ask the site for a cube's members. With no name, there must be just one cube."""
    if not settings.cubes:
        raise InputError("this workload needs a cube; add [cubes.NAME] to the settings")
    if name is None and len(settings.cubes) > 1:
        raise InputError(f"choose a cube with --cube: {', '.join(settings.cubes)}")
    if name is not None and name not in settings.cubes:
        raise InputError(f"unknown cube {name}{did_you_mean(name, settings.cubes)}")
    own = settings.cubes[name or next(iter(settings.cubes))]
    uncached = replace(settings, cache=replace(settings.cache, policy="none"), cubes={})
    with scratch_mediator(uncached) as mediator:
        cube, members = bind_cube(own, mediator.catalogue), []
        for levels in cube.dimensions:
            names = ", ".join(level.name for level in levels)
            aliases = {alias for level in levels for alias in free_sources(level.expr)}
            sql = f"SELECT {names} FROM {_tables(cube, aliases)} GROUP BY {names}"
            table = mediator.query(f"{sql} LIMIT {MOST_MEMBERS}").read_all()
            columns = [
                [Decimal(v) if level.type.numeric and type(v) is str else v for v in c.to_pylist()]
                for level, c in zip(levels, table.columns, strict=True)
            ]
            rows = zip(*columns, strict=True)
            members.append(sorted(rows, key=lambda row: [(v is None, v) for v in row]))
    if not all(members):
        raise InputError(f"{own.table} has no rows to ask about")
    return Star(cube, members)


def generate_cube_trace(
    star: Star, queries: int, seed: int = 0, workload: str = "cube-drill"
) -> list[Record]:
    """The same arguments give the same trace."""
    stream = islice(cube_queries(star, seed, workload), queries)
    return [
        Record(line, _statement(star, query), client=f"client{client + 1}")
        for line, (client, query) in enumerate(stream, 1)
    ]


def cube_queries(star: Star, seed: int, workload: str) -> Iterator[tuple[int, GeneratedQuery]]:
    """Without end, each with its client's number."""
    analyst = _Analyst(star, Random(seed))
    streams: dict[str, Callable[[], Iterator[tuple[int, GeneratedQuery]]]] = {
        "cube-random": lambda: ((0, analyst.anywhere()) for _ in count()),
        "cube-hot": lambda: ((0, query) for query in analyst.hot()),
        "cube-drill": lambda: analyst.sessions(1),
        "cube-users": lambda: analyst.sessions(_USERS),
    }
    return streams[workload]()


class _Analyst:
    def __init__(self, star: Star, random: Random) -> None:
        self._random = random
        depths = [len(levels) for levels in star.cube.dimensions]
        self._nodes = list(product(*(range(depth + 1) for depth in depths)))
        #: By dimension and depth.
        self._edges = [
            [edges_of(members, depth) for depth in range(finest + 1)]
            for members, finest in zip(star.members, depths, strict=True)
        ]

    def anywhere(self) -> GeneratedQuery:
        return self._at(self._random.choice(self._nodes), [(0.0, 1.0)] * len(self._edges))

    def hot(self) -> Iterator[GeneratedQuery]:
        random = self._random
        views = random.sample(self._nodes, max(1, round(_HOT_SHARE * len(self._nodes))))
        starts = [random.uniform(0, 1 - _HOT_SHARE) for _ in self._edges]
        while True:
            if random.random() < _HOT_QUERIES:
                yield self._at(random.choice(views), [(at, at + _HOT_SHARE) for at in starts])
            else:
                yield self.anywhere()

    def sessions(self, users: int) -> Iterator[tuple[int, GeneratedQuery]]:
        sessions = [self._session() for _ in range(users)]
        while True:
            user = self._random.randrange(users)
            while (query := next(sessions[user], None)) is None:
                sessions[user] = self._session()
            yield user, query

    def _session(self) -> Iterator[GeneratedQuery]:
        query = self.anywhere()
        for _ in range(max(1, round(self._random.gauss(10, 2)))):
            yield query
            kinds = list(product((self._drilled, self._rolled), (False, True)))
            self._random.shuffle(kinds)
            steps = (step(query, selective) for step, selective in kinds)
            query = next(filter(None, steps), query)

    def _at(self, level: Node, spans: Sequence[tuple[float, float]]) -> GeneratedQuery:
        """A query that selects no finer than it groups, within these shares of the members."""
        ranges = []
        for edges, depth, (low, high) in zip(self._edges, level, spans, strict=True):
            selected, members = self._random.randint(0, depth), edges[0][-1]
            ranges.append(self._within(edges[selected], selected, low * members, high * members))
        return GeneratedQuery(level, tuple(ranges))

    def _within(self, edges: list[int], depth: int, start: float, stop: float) -> MemberRange:
        """Half of all ranges are one group."""
        groups = [n for n in range(len(edges) - 1) if edges[n] < stop and edges[n + 1] > start]
        first, last = sorted(self._random.choices(groups, k=2))
        if self._random.random() < 0.5:
            first = last = self._random.choice(groups)
        return MemberRange(depth, edges[first], edges[last + 1])

    def _drilled(self, query: GeneratedQuery, selective: bool) -> GeneratedQuery | None:
        finer = [n for n in self._nodes if all(map(int.__ge__, n, query.level))]
        level, ranges = self._step(query.level, finer), list(query.ranges)
        grouped = [number for number, depth in enumerate(query.level) if depth]
        if level is None or (selective and not grouped):
            return None
        if selective:
            number = self._random.choice(grouped)
            depth, old = query.level[number], ranges[number]
            ranges[number] = self._within(self._edges[number][depth], depth, old.start, old.stop)
        return GeneratedQuery(level, tuple(ranges))

    def _rolled(self, query: GeneratedQuery, selective: bool) -> GeneratedQuery | None:
        ranges = list(query.ranges)
        coarser = [
            node
            for node in self._nodes
            if all(r.depth <= n <= at for r, n, at in zip(ranges, node, query.level, strict=True))
        ]
        if selective:
            selected = [number for number, each in enumerate(ranges) if each.depth]
            if not selected:
                return None
            number = self._random.choice(selected)
            old = ranges[number]
            edges = self._edges[number][old.depth]
            start = self._random.choice([edge for edge in edges if edge <= old.start])
            stop = self._random.choice([edge for edge in edges if edge >= old.stop])
            ranges[number] = MemberRange(old.depth, start, stop)
            coarser = [node for node in coarser if node[number] == old.depth]
        level = self._step(query.level, coarser)
        return None if level is None else GeneratedQuery(level, tuple(ranges))

    def _step(self, level: Node, nodes: list[Node]) -> Node | None:
        """A node d levels away has a chance of 1/d, shared with the others as far."""
        by_distance: dict[int, list[Node]] = {}
        for node in nodes:
            if distance := abs(sum(node) - sum(level)):
                by_distance.setdefault(distance, []).append(node)
        if not by_distance:
            return None
        (distance,) = self._random.choices(list(by_distance), [1 / d for d in by_distance])
        return self._random.choice(by_distance[distance])


def edges_of(members: Sequence[Member], depth: int) -> list[int]:
    """Where each group at this depth starts, and where the last one ends."""
    starts = [
        n for n, each in enumerate(members) if not n or each[:depth] != members[n - 1][:depth]
    ]
    return [*starts, len(members)]


def _statement(star: Star, query: GeneratedQuery) -> str:
    cube, keys, tests, aliases = star.cube, [], [], set[str]()
    for levels, members, depth, span in zip(
        cube.dimensions, star.members, query.level, query.ranges, strict=True
    ):
        keys += [level.name for level in levels[:depth][-1:]]
        aliases.update(alias for level in levels[:depth] for alias in free_sources(level.expr))
        if span.stop - span.start < len(members):
            tests.append(_selection([level.name for level in levels], members, span))
    settings = cube.settings
    total = f"sum({settings.measures[0]})" if settings.measures else "count(*)"
    sql = f"SELECT {', '.join([*keys, total])} FROM {_tables(cube, aliases)}"
    sql += f" WHERE {' AND '.join(tests)}" * bool(tests)
    return sql + f" GROUP BY {', '.join(keys)}" * bool(keys)


def _selection(names: Sequence[str], members: Sequence[Member], span: MemberRange) -> str:
    """A test of the range's own level if that tells its members apart, else level by level."""
    inside = members[span.start : span.stop]
    outside = [*members[: span.start], *members[span.stop :]]
    at = span.depth - 1
    own, others = {each[at] for each in inside}, {each[at] for each in outside}
    if own.isdisjoint(others) and (len(own) <= 3 or _is_interval(own, others)):
        return _among(names[at], own, others)
    return _by_levels(names, 0, inside, outside)


def _by_levels(
    names: Sequence[str], at: int, inside: Sequence[Member], outside: Sequence[Member]
) -> str:
    others = {each[at] for each in outside}
    whole, choices = {each[at] for each in inside} - others, []
    for value, own in groupby(inside, key=lambda each: each[at]):
        if value in others:
            siblings = [each for each in outside if each[at] == value]
            below = _by_levels(names, at + 1, list(own), siblings)
            choices.append(f"{_among(names[at], {value}, set())} AND {below}")
    choices += [_among(names[at], whole, others)] if whole else []
    return choices[0] if len(choices) == 1 else f"({' OR '.join(choices)})"


def _is_interval(values: set[Any], others: set[Any]) -> bool:
    """Text is never taken for one, since its order is the site's."""
    if not all(isinstance(value, int | float | Decimal | datetime.date) for value in values):
        return False
    low, high = min(values), max(values)
    return not any(other is not None and low <= other <= high for other in others)


def _among(name: str, values: set[Any], others: set[Any]) -> str:
    if None in values:
        rest = values - {None}
        return f"({name} IS NULL OR {_among(name, rest, others)})" if rest else f"{name} IS NULL"
    if len(values) == 1:
        return f"{name} = {_literal(*values)}"
    if _is_interval(values, others):
        return f"{name} BETWEEN {_literal(min(values))} AND {_literal(max(values))}"
    return f"{name} IN ({', '.join(map(_literal, sorted(values)))})"


def _literal(value: Any) -> str:
    if isinstance(value, int | float | Decimal):
        return str(value)
    return "'" + str(value).replace("'", "''") + "'"


def _tables(cube: Cube, aliases: set[str]) -> str:
    needed = cube.reach(aliases)
    joins = zip(cube.arms, cube.settings.joins, strict=True)
    return " JOIN ".join(
        [cube.settings.table, *(j for arm, j in joins if arm.scan.alias in needed)]
    )
