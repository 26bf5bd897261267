"""Random queries whose answers SQL defines: a LIMIT has a total order, and so has a ranking.

Sums of floats may differ in their last digits, so they are only selected, never computed on.
"""

import itertools
import random
from typing import NamedTuple

from tests.same_answer.awkward import ROWS
from tests.same_answer.expressions import Expressions


class Case(NamedTuple):
    sql: str
    #: Whether the query fixes the order of its rows.
    ordered: bool = False
    #: The columns that are floating-point aggregates.
    inexact: frozenset = frozenset()
    #: Whether every expression is evaluated on every row, so that an error cannot be skipped.
    evaluates_all: bool = False


class Queries(Expressions):
    """With `across`, each query reads two tables or more."""

    def __init__(self, kind, seed, *, across=False):
        super().__init__(kind, random.Random(f"{kind} {seed}"))
        self.across = across
        self._aliases = None

    def case(self):
        self._aliases = (f"t{n}" for n in itertools.count())
        shapes = [(self._rows, 9), (self._groups, 6), (self._distinct, 1), (self._sets, 2)]
        return self.weighted([*shapes, (self._windows, 2), (self._derived, 2)])()

    def _table(self, table=None):
        alias = next(self._aliases)
        return f"{table or self.pick(['obj', 'obj', 'spec'])} {alias}", alias

    def _from(self, joins=None):
        """A FROM clause with its WHERE, the scope, and the columns that tell its rows apart."""
        if joins is None:
            joins = self.pick([0, 1, 1, 1, 2] if self.across else [0, 0, 0, 0, 0, 1, 1, 2])
        tables = self.chance.sample(list(ROWS), 3) if joins else [None]
        sql, alias = self._table(tables[0])
        aliases = [alias]
        for table in tables[1 : joins + 1]:
            source, alias = self._table(table)
            kinds = [
                "JOIN",
                "JOIN",
                "LEFT JOIN",
                "LEFT JOIN",
                "RIGHT JOIN",
                *["FULL JOIN"] * (not self.mysql),
            ]
            on = self._link(self.pick(aliases), alias)
            aliases.append(alias)
            if self.sometimes(0.3):
                on += f" AND {self.condition(self.scope_of(self.pick(aliases)), 1)}"
            sql += f" {self.pick(kinds)} {source} ON {on}"
        scope = self.scope_of(*aliases)
        filters = [self.condition(scope, self.pick([1, 1, 2, 2, 3]))] * self.sometimes(0.65)
        if self.sometimes(0.15) or (self.across and not joins):
            filters.append(self._nested(self.pick(aliases)))
        where = f" WHERE {self.pick([' AND ', ' AND ', ' OR ']).join(filters)}" if filters else ""
        return f"FROM {sql}{where}", scope, [f"{alias}.id" for alias in aliases]

    def _link(self, left, right):
        if self.sometimes(0.65):
            return (
                f"{left}.{self.pick(['id', 'link'])} = {right}.{self.pick(['id', 'link', 'link'])}"
            )
        sort = self.pick(["int", "text", "text", "float", "decimal", "time"])
        other = self.number_sort() if sort in ("int", "decimal") else sort
        a, b = (
            self.of(self.scope_of(left), sort, self.pick([0, 0, 1])),
            self.column(self.scope_of(right), other),
        )
        return f"{a} = {b}"

    def _nested(self, outer):
        source, alias = self._table("field" if self.sometimes(0.6) else "spec")
        inner, scope = self.scope_of(alias), self.scope_of(outer)
        sort, negated = (
            self.pick(["int", "int", "int", "text", "float", "decimal"]),
            self.pick(["", "NOT "]),
        )
        filters = [self.condition(inner, 1)] * self.sometimes(0.6)
        form = self.chance.randrange(6)
        if form < 2 or self.sometimes(0.2):
            filters.append(self._link(outer, alias))
        rest = f"FROM {source}" + (f" WHERE {' AND '.join(filters)}" if filters else "")
        a, b = (
            self.of(scope, sort, self.pick([0, 0, 1])),
            self.of(inner, sort, self.pick([0, 0, 1])),
        )
        if form < 2:
            return f"{negated}EXISTS (SELECT 1 {rest})"
        if form == 2:
            op = self.pick(["<", ">=", "="])
            return f"{a} {op} (SELECT {self.pick(['min', 'max'])}({b}) {rest})"
        if form == 3 and not self.sqlite:
            return f"{a} {self.pick(['> ALL', '<= ANY', '<> ALL', '= ANY'])} (SELECT {b} {rest})"
        return f"{a} {negated}IN (SELECT {b} {rest})"

    def _direction(self):
        places = [] if self.mysql else [" NULLS FIRST", " DESC NULLS LAST"]
        return self.pick(["", "", " DESC", " DESC", *places])

    def _order(self, keys):
        order = " ORDER BY " + ", ".join(key + self._direction() for key in keys)
        if self.sometimes(0.5):
            order += f" LIMIT {self.pick([1, 3, 10, 0])}" + self.pick(["", "", " OFFSET 2"])
        return order

    def _items(self, scope, count):
        return [
            self.of(scope, self.any_sort(), self.pick([0, 1, 1, 2, 2, 3])) for _ in range(count)
        ]

    def _rows(self):
        rest, scope, ids = self._from()
        items = self._items(scope, self.pick([1, 2, 3]))
        if self.sometimes(0.06):
            source, alias = self._table("field")
            items.append(f"(SELECT count(*) FROM {source} WHERE {self._link(ids[0][:-3], alias)})")
        sql = f"SELECT {_named(items)} {rest}"
        if self.sometimes(0.6):
            lazy = ("WHERE", "JOIN", " AND ", " OR ", " IN ", "BETWEEN", "NULL", "CASE", "coalesce")
            return Case(sql, evaluates_all=not any(word in sql for word in lazy))
        first = "c0" if self.sometimes(0.4) else self.of(scope, self.any_sort(), 1)
        return Case(sql + self._order([first, *ids]), ordered=True)

    def _aggregate(self, scope, *, window=False):
        """An aggregate, and whether it is a floating-point one."""
        form, depth = self.chance.randrange(12), self.pick([0, 0, 1, 2])
        distinct = "DISTINCT " * (not window and self.sometimes(0.15))
        if form < 2:
            return "count(*)", False
        if form < 4:
            value = self.of(scope, self.any_sort(), depth)
            return f"count({'DISTINCT ' * (form == 3 and not window)}{value})", False
        if form < 7:
            sort = self.pick(["int", "float", "float", "decimal", "text", "time"])
            return f"{self.pick(['min', 'max'])}({self.of(scope, sort, depth)})", False
        sort = self.number_sort()
        value = self.of(scope, sort, depth)
        if form == 11 and not (self.sqlite or window):
            if self.postgres and self.sometimes(0.3):
                other = self.column(scope, "float")
                return f"{self.pick(['corr', 'regr_slope', 'covar_samp'])}({value}, {other})", True
            return f"{self.pick(['stddev', 'variance', 'stddev_samp', 'var_pop'])}({value})", True
        name = self.pick(["sum", "sum", "avg", "avg", *["total"] * self.sqlite])
        # The answers' own types tell a float from a decimal, which must match to the digit.
        return f"{name}({distinct}{value})", True

    def _groups(self):
        rest, scope, _ = self._from()
        keys = [
            self.of(scope, self.any_sort(), self.pick([0, 0, 1, 2]))
            for _ in range(self.pick([0, 1, 1, 2]))
        ]
        totals = [self._aggregate(scope) for _ in range(self.pick([1, 2, 3]))]
        if not self.mysql and self.sometimes(0.1):
            totals[0] = (f"{totals[0][0]} FILTER (WHERE {self.condition(scope, 1)})", totals[0][1])
        if self.sometimes(0.15):
            share = f"sum(CASE WHEN {self.condition(scope, 1)} THEN 1 ELSE 0 END)"
            counts = [sql for sql, _ in scope["int"] if sql.endswith(("small", ".n"))]
            mean = f"round(avg({self.pick(counts)}), 2)"
            totals.append(
                (self.pick([f"100.0 * {share} / count(*)", f"{share} / count(*)", mean]), False)
            )
        sql = f"SELECT {_named(keys + [sql for sql, _ in totals])} {rest}"
        inexact = frozenset(len(keys) + n for n, (_, loose) in enumerate(totals) if loose)
        places = [str(n + 1) for n in range(len(keys))]
        if keys:
            sql += f" GROUP BY {', '.join(places if self.sometimes(0.5) else keys)}"
        if self.sometimes(0.2):
            tested = self.pick(
                [
                    "count(*)",
                    f"max({self.column(scope, 'float')})",
                    f"min({self.column(scope, 'int')})",
                ]
            )
            sql += (
                f" HAVING {tested} {self.pick(['>', '<=', '<>'])} {self.pick(['1', '2', '17.3'])}"
            )
        if keys and self.sometimes(0.5):
            return Case(
                sql + self._order(["count(*)"] * self.sometimes(0.3) + places), True, inexact
            )
        return Case(sql, inexact=inexact)

    def _distinct(self):
        rest, scope, _ = self._from()
        items = self._items(scope, self.pick([1, 1, 2]))
        return self._maybe_ordered(f"SELECT DISTINCT {_named(items)} {rest}", len(items))

    def _maybe_ordered(self, sql, width):
        if self.sometimes(0.6):
            return Case(sql)
        return Case(sql + self._order([str(n + 1) for n in range(width)]), ordered=True)

    def _sets(self):
        sorts, sides = [self.any_sort() for _ in range(self.pick([1, 1, 2]))], []
        for _ in range(2):
            rest, scope, _ = self._from(joins=0)
            sides.append(
                f"SELECT {_named([self.of(scope, s, self.pick([0, 0, 1])) for s in sorts])} {rest}"
            )
            sorts = [
                self.number_sort() if s in ("int", "decimal") and self.sometimes(0.3) else s
                for s in sorts
            ]
        words = ["UNION", "UNION", "UNION ALL", "INTERSECT", "EXCEPT"]
        word = self.pick(words + ["INTERSECT ALL", "EXCEPT ALL"] * (not self.sqlite))
        sql = f" {word} ".join(sides)
        # Rows that are equal without being the same have no order among themselves.
        return Case(sql) if "ALL" in word else self._maybe_ordered(sql, len(sorts))

    def _windows(self):
        rest, scope, ids = self._from()
        key = self.of(scope, self.any_sort(), self.pick([0, 0, 1])) + self._direction()
        partition = f"PARTITION BY {self.of(scope, self.any_sort(), 0)} " * self.sometimes(0.6)
        total, value = f"ORDER BY {', '.join([key, *ids])}", self.of(scope, self.any_sort(), 1)
        form, loose = self.chance.randrange(4), False
        if form == 0:
            call, order = (
                self.pick(["rank()", "dense_rank()", "percent_rank()", "cume_dist()"]),
                f"ORDER BY {key}",
            )
        elif form == 1:
            calls = ["row_number()", "ntile(3)", f"lag({value})", f"lead({value}, 2)"]
            call, order = (
                self.pick([*calls, f"first_value({value})", f"nth_value({value}, 2)"]),
                total,
            )
        else:
            call, loose = self._aggregate(scope, window=True)
            frames = [
                "2 PRECEDING AND CURRENT ROW",
                "1 PRECEDING AND 1 FOLLOWING",
                "UNBOUNDED PRECEDING AND 1 PRECEDING",
            ]
            order = self.pick(
                ["", f"ORDER BY {key}", total, f"{total} ROWS BETWEEN {self.pick(frames)}"]
            )
        sql = f"SELECT {_named([f'{call} OVER ({partition}{order})', *ids])} {rest}"
        return Case(sql, inexact=frozenset([0] * loose))

    def _derived(self):
        rest, scope, ids = self._from()
        sorts = [self.any_sort(), self.number_sort(), "int"]
        items = [self.of(scope, sort, self.pick([0, 1, 2])) for sort in sorts[:2]]
        if self.sometimes(0.4):
            inner = f"SELECT {_named([*items, 'count(*)'])} {rest} GROUP BY 1, 2"
        else:
            cut = self._order(["c1", *ids]) * self.sometimes(0.4)
            inner = f"SELECT {_named([*items, ids[0]])} {rest}{cut}"
        outer = {}
        for n, sort in enumerate(sorts):
            outer.setdefault(sort, []).append((f"d.c{n}", 1))
        head, source = (
            (f"WITH d AS ({inner}) ", "d") if self.sometimes(0.3) else ("", f"({inner}) d")
        )
        if self.sometimes(0.3):
            table, alias = self._table("field")
            source = f"{table} LEFT JOIN {source} ON d.c2 = {alias}.link"
        where = f" WHERE {self.condition(outer, 1)}" * self.sometimes(0.5)
        items = [self.of(outer, sort, self.pick([0, 1])) for sort in sorts]
        return Case(f"{head}SELECT {_named(items)} FROM {source}{where}")


def _named(items):
    return ", ".join(f"{item} AS c{n}" for n, item in enumerate(items))
