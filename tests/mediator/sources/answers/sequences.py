"""Sequences of overlapping queries, each compared with what the site itself answers.

The tables are small and awkward: few distinct values, so that bounds and limits fall on ties; NULL
and, where the site has it, NaN and infinity; 4-byte floats that no decimal equals; no key in `t`,
and many equal rows. Evictions, changes with a notice, and restarts come in between.
"""

import random
from collections import Counter
from contextlib import closing
from dataclasses import replace

from federation.errors import QueryError
from federation.io_context import IOContext
from mediator.core import Mediator
from mediator.planner import Planner
from tests.federations import rows_of, settings_for
from tests.servers import connect

ROWS = 600
COLUMNS = ("ra", "de", "mag", "n", "tag", "price", "day", "ref")
_TYPES = {
    "postgresql": "float8 float8 real int text numeric(6,2) date bigint text",
    "mysql": "double double float int varchar(9) decimal(6,2) date bigint varchar(99)",
    "sqlite": "REAL REAL REAL INTEGER TEXT REAL TEXT INTEGER TEXT",
}
_TAGS = ("a", "A", "b", "a ", "ab", "")
_LONG = 1237648702949752000
_SORTED = ("mag", "mag", "n", "ra", "price", "day", "tag", "ref")


def table_rows(kind, rng, count=ROWS):
    def maybe(value, *odd):
        roll = rng.random()
        odd = odd if kind in ("postgresql", "tap") else ()
        return "NULL" if roll < 0.06 else f"'{rng.choice(odd)}'" if odd and roll < 0.1 else value

    def row():
        return (
            maybe(rng.randrange(200) / 10, "NaN"),
            maybe(rng.randrange(-50, 50) / 10, "NaN", "Infinity", "-Infinity", "-0"),
            maybe(rng.randrange(150, 200) / 10, "NaN"),
            # SQLite lets an integer column hold anything.
            maybe(
                rng.randrange(-5, 30) + (0.5 if kind == "sqlite" and rng.random() < 0.004 else 0)
            ),
            maybe(f"'{rng.choice(_TAGS)}'"),
            maybe(rng.randrange(-20, 60) / 4),
            maybe(f"'2020-01-{rng.randrange(1, 29):02}'"),
            maybe(_LONG + rng.randrange(60)),
            f"'{rng.choice('xyz') * 60}'",
        )

    rows = [row() for _ in range(count)]
    return ", ".join(f"({', '.join(map(str, each))})" for each in rows + rows[: count // 5])


def tables(kind, seed=0):
    types = _TYPES["postgresql" if kind == "tap" else kind].split()
    columns = ", ".join(map(" ".join, zip((*COLUMNS, "pad"), types, strict=True)))
    others = ", ".join(f"({_LONG + n}, {n % 7 / 10 or 'NULL'})" for n in range(0, 60, 2))
    return [
        f"CREATE TABLE t ({columns})",
        f"INSERT INTO t VALUES {table_rows(kind, random.Random(seed))}",
        f"CREATE TABLE u (id bigint PRIMARY KEY, z {types[0]})",
        f"INSERT INTO u VALUES {others}",
    ]


class Explorer:
    """Keeps to one kind of question for a while, as a user does, and varies its constants."""

    def __init__(self, rng, *, archive=False):
        self._rng, self._archive = rng, archive
        self._left, self._past = 0, []

    def next(self):
        rng = self._rng
        if self._past and rng.random() < 0.04:
            return rng.choice(self._past)
        if self._left <= 0:
            self._new_subject()
        self._left -= 1
        tests = [self._test(name) for name in self._tested if rng.random() < 0.93]
        tests += [self._text] * bool(self._text) + ["t.n + t.n <> 8"] * (rng.random() < 0.04)
        query = self._query(" AND ".join(rng.sample(tests, len(tests))))
        self._past = [*self._past[-50:], query]
        return query

    def _new_subject(self):
        rng = self._rng
        self._left = rng.randrange(15, 60)
        names = [name for name in COLUMNS if name not in ("day", "price") or not self._archive]
        self._tested = rng.choice(
            [["ra", "de"], ["ra", "de", "mag"], ["cone"], ["cone", "mag"], ["ref"], ["boxes"]]
            + [rng.sample(names, rng.randint(1, 2)) for _ in range(5)]
        )
        self._key = rng.choice([name for name in _SORTED if name in names] + [None] * 5)
        self._descending = rng.random() < 0.4
        self._text = rng.choice(["", "", "", "t.n * 2 > 3", "t.mag IS NOT NULL"])
        self._join = rng.choice(
            ["", "", "", "", " JOIN u ON u.id = t.ref", " LEFT OUTER JOIN u ON u.id = t.ref"]
        )
        wanted = {*self._tested, self._key, "ra", "de"} if rng.random() < 0.8 else {"n", "ref"}
        wanted |= set(rng.sample(names, 2))
        self._columns = [f"t.{name}" for name in names if name in wanted] + ["t.pad"]
        self._columns += ["u.z"] * bool(self._join)

    def _query(self, where):
        """Its SQL up to the LIMIT, its sort keys, its LIMIT and its OFFSET."""
        rng, columns = self._rng, self._columns
        source = f"FROM t{self._join}" + f" WHERE {where}" * bool(where)
        roll = rng.random()
        if roll < 0.06:
            totals = rng.choice(["count(*)", "count(*), min(t.ra), count(t.de)", "count(t.n)"])
            return f"SELECT {totals} {source}", (), None, 0
        if roll < 0.08:
            return f"SELECT t.n, count(*) {source} GROUP BY t.n", (), None, 0
        if roll < 0.1:
            return f"SELECT DISTINCT t.n {source}", (), None, 0
        if roll < 0.3:
            columns = rng.sample(columns, rng.randint(1, len(columns)))
        if roll > 0.97:
            columns = [*columns, "t.ra + t.ra"]
        if self._key is None or rng.random() < 0.1:
            limit = rng.choice([5, 100, 10_000]) if rng.random() < 0.15 else None
            return f"SELECT {', '.join(columns)} {source}", (), limit, 0
        keys = [f"t.{self._key}" + " DESC" * (self._descending != (rng.random() < 0.05))]
        keys += [rng.choice(["t.n", "t.ra DESC"])] * (rng.random() < 0.15)
        limit = rng.choice([1, 7, 30, 30, 30, 80, 80, None])
        offset = rng.choice([3, 20]) if limit and not self._archive and rng.random() < 0.05 else 0
        return (
            f"SELECT {', '.join(columns)} {source} ORDER BY {', '.join(keys)}",
            keys,
            limit,
            offset,
        )

    def _constant(self, name):
        rng = self._rng
        match name:
            case "ra" | "de" | "mag":
                low, high = {"ra": (-5, 205), "de": (-55, 55), "mag": (148, 202)}[name]
                value = rng.randrange(low, high, rng.choice([1, 5, 5])) / 10
                return rng.choice([value, value, value, f"{value}e0", round(value), value + 1e-9])
            case "n":
                return rng.randrange(-6, 31) + rng.choice([0, 0, 0, 0, 0.5])
            case "price":
                return rng.randrange(-22, 62) / rng.choice([4, 4, 4, 8])
            case "day":
                return f"'2020-01-{rng.randrange(1, 30):02}'"
            case "ref":
                return _LONG + rng.randrange(60)
        return f"'{rng.choice(_TAGS)}'"

    def _test(self, name):
        rng = self._rng
        if name == "cone":
            ra, dec, radius = (
                rng.choice([8, 9, 10.3]),
                rng.choice([0, 0.5]),
                rng.randrange(1, 12) / 2,
            )
            return f"1 = CONTAINS(POINT('ICRS', t.ra, t.de), CIRCLE('ICRS', {ra}, {dec}, {radius}))"
        if name == "boxes":
            boxes = (f"({self._test('ra')} AND {self._test('de')})" for _ in range(3))
            return f"({' OR '.join(boxes)})"
        roll, column = rng.random(), f"t.{name}"
        if name == "tag" or roll < (0.7 if name == "ref" else 0.08):
            count = rng.randint(1, 3) if name == "tag" else rng.choice([1, 4, 25])
            return f"{column} IN ({', '.join(str(self._constant(name)) for _ in range(count))})"
        ends = [self._constant(name) for _ in range(rng.choice([2, 3, 4]))]
        ends.sort(key=lambda end: end if name in ("day", "ref") else float(end))
        above = rng.choice(
            [f"{column} > {ends[0]}", f"{column} >= {ends[0]}", f"{ends[0]} < {column}"]
        )
        below = rng.choice([f"{column} < {ends[-1]}", f"{column} <= {ends[-1]}"])
        outside = f"({column} < {ends[0]} OR {column} >= {ends[-1]})"
        both, between = f"{above} AND {below}", f"{column} BETWEEN {ends[0]} AND {ends[-1]}"
        return rng.choice([both, both, both, between, between, above, below, outside])


def _plain(value):
    """NaN equals itself here, and the two zeros stay apart from nothing."""
    return "NaN" if value != value else value


class Judge:
    """Asks the site each statement as the planner reads it, past every cache."""

    def __init__(self, mediator):
        self._planner = Planner(mediator.catalogue)
        self._site = mediator.registry.sites["site"]
        self._folds = self._site.kind == "mysql"

    def ask(self, sql, dialect):
        (subquery,) = self._planner.plan(sql, dialect).subqueries
        batches = self._site.run(subquery.query, IOContext())
        return [tuple(map(_plain, row)) for batch in batches for row in rows_of(batch)]

    def problem(self, ours, query, dialect):
        """The site's whole order is fetched, since any of the rows that tie at a cut is right."""
        sql, keys, limit, offset = query
        ours = [tuple(map(_plain, row)) for row in ours]
        extra = "".join(f", {key.removesuffix(' DESC')}" for key in keys)
        rows = self.ask(sql.replace(" FROM t", f"{extra} FROM t", 1), dialect)
        width = len(rows[0]) - len(keys) if rows else 0
        wanted = rows[offset:][:limit]
        if len(ours) != len(wanted):
            return f"{len(ours)} rows against {len(wanted)}"
        ties = {}
        for row in rows:
            ties.setdefault(self._rank(row[width:]), Counter())[row[:width]] += 1
        for place, (own, theirs) in enumerate(zip(ours, wanted, strict=True)):
            left = ties[self._rank(theirs[width:])]
            left[own] -= 1
            if left[own] < 0:
                return f"row {place} is {own}, against {theirs}"
        return None

    def _rank(self, key):
        return tuple(v.lower().rstrip() if self._folds and type(v) is str else v for v in key)


def statement(query, dialect):
    sql, _, limit, offset = query
    if limit is not None and dialect is not None:
        return sql.replace("SELECT", f"SELECT TOP {limit}", 1) + f" OFFSET {offset}" * bool(offset)
    return sql + f" LIMIT {limit}" * (limit is not None) + f" OFFSET {offset}" * bool(offset)


def run_sequence(folder, url, kind, seed, count, *, database=None, site=None, native=None):
    """The ways in which `count` queries were answered. It fails at the first wrong answer.

    `database` is where the site's rows can be changed, and `native` an archive's own dialect.
    """
    rng, ways = random.Random(seed), Counter()
    explorer = Explorer(rng, archive=native is not None)
    while count > 0:
        size = rng.choice(["60kB", "400kB", "50MB", "50MB"])
        settings = settings_for(folder, {"site": url}, size=size, site=site, keep_answers=True)
        settings = replace(settings, cache=replace(settings.cache, audit=0.05))
        with Mediator(settings, sequential=True) as mediator:
            judge, stretch = Judge(mediator), min(count, rng.randrange(100, 900))
            for _ in range(stretch):
                _disturb(mediator, rng, kind, database)
                ways[_check(mediator, judge, explorer.next(), native, seed)] += 1
            assert mediator.cache.store.occupied_bytes <= mediator.capacity
            assert mediator.stats()["audits"]["found"] == []
        count -= stretch
    return ways


def _disturb(mediator, rng, kind, database):
    roll = rng.random()
    if roll < 0.01:
        mediator.sources["answers"].store.reclaim(rng.randrange(30_000))
    elif roll < 0.013 and database:
        with closing(connect(database)) as connection:
            cursor = connection.cursor()
            cursor.execute(f"DELETE FROM t WHERE ref = {_LONG + rng.randrange(60)}")
            cursor.execute(f"INSERT INTO t VALUES {table_rows(kind, rng, 10)}")
        mediator.invalidate(rng.choice(["site", "site.t"]))


def _check(mediator, judge, query, native, seed):
    dialect = "adql" if "CONTAINS" in query[0] else native
    sql = statement(query, dialect)
    try:
        answer = mediator.query(sql, dialect)
        rows = rows_of(answer.read_all())
    except QueryError:
        try:
            judge.ask(sql, dialect)
        except QueryError:
            return "rejected"
        raise
    (outcome,) = answer.subqueries
    try:
        problem = judge.problem(rows, query, dialect)
    except QueryError:
        # The site's plan decides whether it computes on a row that it then drops.
        return "rejected"
    assert not problem, f"seed {seed}: {problem}\n{sql}\n{outcome.reason}\n{outcome.sql}"
    if outcome.decision == "cache":
        return "repeated" if outcome.reason == "its answer was kept" else "covered"
    return outcome.decision.value
