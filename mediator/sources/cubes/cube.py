"""A cube's settings, bound against the catalogue."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial
from typing import Any

from federation.catalogue import Catalogue, TableId
from federation.errors import QueryError, SettingsError
from federation.kinds import KINDS
from federation.semantics import semantics_of
from federation.semantics.sqlite.storage import MIXED
from federation.settings import CubeSettings
from federation.sql.functions import VOLATILE
from federation.sql.tree import (
    Call,
    Cast,
    Expr,
    FromItem,
    Item,
    Join,
    JoinKind,
    Nested,
    Op,
    Ref,
    Scan,
    Select,
    SiteCall,
)
from federation.sql.walk import conjuncts, find, free_sources, is_aggregate, leaves, walk
from federation.sql.writer import Writer
from federation.types import ColumnType, Kind
from mediator.planner.statements import Statements
from mediator.sites.snapshots import digest

#: The alias of a fragment's rows, and of a dimension's members.
ROWS = "f"

Equality = frozenset[Expr]

_JOIN_WORD = re.compile(
    r"\s*((inner|left|right|full|outer|cross|natural)\s+)*join\s", re.IGNORECASE
)
#: The declared types in which SQLite makes a real of every number.
_REAL = re.compile("REAL|FLOA|DOUB", re.IGNORECASE)


@dataclass(frozen=True)
class Level:
    #: As the settings write it.
    name: str
    expr: Expr
    type: ColumnType
    dimension: int
    #: 1 for a dimension's coarsest level.
    depth: int

    @cached_property
    def column(self) -> str:
        return f"d{self.dimension}_{self.depth}"

    @cached_property
    def ref(self) -> Ref:
        return Ref(ROWS, self.column)


@dataclass(frozen=True, slots=True)
class Arm:
    """A table of the star, and how it is joined to those before it."""

    scan: Scan
    on: Expr
    equalities: frozenset[Equality]


@dataclass(frozen=True)
class Cube:
    settings: CubeSettings
    kind: str
    fact: Scan
    arms: tuple[Arm, ...]
    dimensions: tuple[tuple[Level, ...], ...]
    #: The columns that may be aggregated.
    measures: frozenset[Ref]
    version: Ref | None
    #: Changes with anything that gives a fragment's columns their meaning.
    signature: str

    @cached_property
    def levels(self) -> dict[Expr, Level]:
        return {level.expr: level for levels in self.dimensions for level in levels}

    @cached_property
    def tables(self) -> tuple[TableId, ...]:
        scans = [self.fact, *(arm.scan for arm in self.arms)]
        return tuple(dict.fromkeys(scan.table.id for scan in scans))

    @cached_property
    def star(self) -> FromItem:
        return self.source(arm.scan.alias for arm in self.arms)

    def stored(self, level: tuple[int, ...]) -> list[Level]:
        """A fragment keeps every coarser level too, so no roll-up has to trust a hierarchy."""
        pairs = zip(self.dimensions, level, strict=True)
        return [each for levels, depth in pairs for each in levels[:depth]]

    def reach(self, aliases: Iterable[str]) -> set[str]:
        """These tables, and those on the way to them."""
        needed = set(aliases)
        for arm in reversed(self.arms):
            if arm.scan.alias in needed:
                needed |= free_sources(arm.on)
        return needed

    def source(self, aliases: Iterable[str], kind: JoinKind = "inner") -> FromItem:
        needed = self.reach(aliases)
        source: FromItem = self.fact
        for arm in self.arms:
            if arm.scan.alias in needed:
                source = Join(kind, source, arm.scan, arm.on)
        return source

    @cached_property
    def type_of(self) -> Callable[[Expr], ColumnType | None]:
        return lru_cache(maxsize=256)(partial(_type_of, source=self.star, kind=self.kind))


def bind_cube(settings: CubeSettings, catalogue: Catalogue) -> Cube:
    """Raises `QueryError` for a name that the catalogue lacks."""

    def refuse(problem: str) -> SettingsError:
        return SettingsError(f"cubes.{settings.name}: {problem}")

    names = [level for levels in settings.dimensions.values() for level in levels]
    columns = [*settings.measures, *filter(None, [settings.version])]
    if wordy := next(filter(_JOIN_WORD.match, settings.joins), None):
        raise refuse(f'joins are inner, and written as "TABLE ON a = b"; not as "{wordy}"')
    tables = " JOIN ".join([settings.table, *settings.joins])
    statement = Statements(catalogue).bind(f"SELECT {', '.join(names + columns)} FROM {tables}")
    query = statement.query
    if not isinstance(query, Select) or query != Select(query.items, query.source):
        raise refuse('write table = "site.table" and joins = ["TABLE ON a = b"], and no more')
    if len(query.items) != len(names) + len(columns):
        raise refuse("each level and measure must be one column or expression")
    scans = [leaf for leaf in leaves(query.source) if isinstance(leaf, Scan)]
    if len(statement.sites) != 1 or len(scans) != 1 + len(settings.joins):
        raise refuse("its table and those that it joins must be tables of one site")
    arms = []
    for join in reversed(list(find(query, Join))):
        equalities = [equality(test) for test in conjuncts(join.on)]
        if join.on is None or None in equalities or not isinstance(join.right, Scan):
            raise refuse('a join must equate columns, as in "part ON l_partkey = p_partkey"')
        linked = (free_sources(test) for test in conjuncts(join.on))
        if not any(len(aliases) == 2 and join.right.alias in aliases for aliases in linked):
            # Reading the members would run it, and pair every fact with every row.
            name = join.right.table.id.name
            raise refuse(f"the join of {name} must equate a column of it with an earlier table's")
        arms.append(Arm(join.right, join.on, frozenset(filter(None, equalities))))
    assert query.source is not None
    exprs, dimensions = iter(item.expr for item in query.items), []
    for number, written in enumerate(settings.dimensions.values()):
        levels = []
        for depth, (name, expr) in enumerate(zip(written, exprs, strict=False), 1):
            type = _type_of(expr, query.source, statement.kind)
            if type is None or not _is_level(expr, type, statement.kind):
                raise refuse(f"the cache cannot group by {name} as the site does; leave it out")
            levels.append(Level(name, expr, type, number, depth))
        dimensions.append(tuple(levels))
    rest = list(exprs)
    refs = [expr for expr in rest if isinstance(expr, Ref)]
    if refs != rest:
        raise refuse("measures and version name columns; a query may compute with them")
    version = refs.pop() if settings.version else None
    if version is not None and version.source != scans[0].alias:
        raise refuse(f"version must be a column of {settings.table}")
    grouped = [level.expr for levels in dimensions for level in levels]
    if len(set(grouped)) < len(grouped):
        raise refuse("a level is named twice; keep it in one dimension")
    measures = frozenset([*refs, *(ref for expr in grouped for ref in find(expr, Ref))])
    meaning: list[Any] = [[Writer().expr(each.expr) for each in levels] for levels in dimensions]
    meaning += [Writer().source(query.source), version and version.name]
    star = (scans[0], tuple(arms), tuple(dimensions))
    return Cube(settings, statement.kind, *star, measures, version, digest(meaning))


def settings_error(settings: CubeSettings, error: QueryError) -> SettingsError:
    return SettingsError(f"cubes.{settings.name}: {error.message}")


def equality(test: Expr) -> Equality | None:
    if isinstance(test, Op) and test.op == "=" and all(type(arg) is Ref for arg in test.args):
        return frozenset(test.args)
    return None


def is_plain(expr: Expr) -> bool:
    """Whether it is a function of one row that the cache can write down and compute."""
    return not any(
        isinstance(node, Nested | SiteCall)
        or is_aggregate(node)
        or (isinstance(node, Call) and (node.name in VOLATILE or node.window is not None))
        for node in walk(expr)
    )


def hides_digits(expr: Expr, kind: str) -> bool:
    """MariaDB computes on more digits of a quotient than it sends."""
    rounds = isinstance(expr, Call) and expr.name in ("floor", "ceil", "round", "trunc")
    divides = any(node.op == "/" for node in find(expr, Op))
    return KINDS[kind].decimal_quotients and divides and not (rounds or isinstance(expr, Cast))


def _is_level(expr: Expr, type: ColumnType, kind: str) -> bool:
    known = type.kind is not Kind.OTHER and not hides_digits(expr, kind)
    return known and is_plain(expr) and bool(free_sources(expr))


def _type_of(expr: Expr, source: FromItem, kind: str) -> ColumnType | None:
    type = _declared_type(expr, source, kind)
    if KINDS[kind].dynamic_typing and type is not None and type.kind is Kind.FLOAT:
        # Any other column keeps 5.00 as the integer 5, and a fragment cannot tell which it was.
        columns = filter(None, (_declared_type(ref, source, kind) for ref in find(expr, Ref)))
        if any(each.kind is Kind.FLOAT and not _REAL.search(each.declared) for each in columns):
            return MIXED
    return type


def _declared_type(expr: Expr, source: FromItem, kind: str) -> ColumnType | None:
    if isinstance(expr, Ref):
        (scan,) = (scan for scan in find(source, Scan) if scan.alias == expr.source)
        return scan.table.column(expr.name).type
    (type,) = semantics_of(kind).type_of(Select((Item("value", expr),), source))
    if type is not None and type.kind is Kind.TEXT and KINDS[kind].database_collation:
        # Text that comes from no column is ordered as the database orders it.
        return replace(type, collation=type.collation or next(find(source, Scan)).table.collation)
    return type
