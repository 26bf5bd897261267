"""What a name in a query can refer to."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import lru_cache

from sqlglot import exp

from federation.catalogue import Column, Table, matching
from federation.errors import QueryError, did_you_mean
from federation.sql.tree import Expr, Ref
from federation.types import ColumnType
from mediator.planner.labels import Label, declared
from mediator.planner.tokens import MARK

#: A word processor's quotes, which the parser takes for letters.
_CURLY_QUOTES = ("\u2018", "\u201c")


@dataclass(frozen=True, slots=True)
class Name:
    text: str
    quoted: bool = False

    @classmethod
    def of(cls, node: exp.Expr) -> Name:
        return cls(node.name.removeprefix(MARK), bool(node.args.get("quoted")))


@dataclass(frozen=True, slots=True)
class Binding:
    """A column in scope, or an output of a SELECT."""

    label: Label
    expr: Expr
    type: ColumnType | None = None


@dataclass(slots=True)
class RangeEntry:
    """One entry of a FROM clause."""

    #: Its alias, or else the parts of its table's name, in lower case.
    path: tuple[str, ...]
    alias: str
    #: Empty where it is not one site's.
    site: str = ""
    table: Table | None = None
    listed: Sequence[Binding] = ()
    #: The site does not tell this function's columns, so any name is taken on trust.
    open: bool = False

    def fields(self) -> list[Binding]:
        if self.table is None:
            return list(self.listed)
        return [
            column_field(self.alias, column) for column in self.table.columns if not column.hidden
        ]

    def named(self, name: Name) -> list[Binding]:
        if self.table is None:
            return named(self.listed, name)
        columns = _columns_by_name(self.table).get(name.text.lower(), [])
        return named([column_field(self.alias, column) for column in columns], name)


@dataclass(slots=True)
class Joined:
    """Two parts of a FROM clause. Each of `shared` (USING) stands for a column of both."""

    left: Frame
    right: Frame
    shared: Sequence[Binding] = ()
    #: SQLite leaves a shared column in its place; the standard puts it first.
    in_place: bool = False

    def fields(self) -> list[Binding]:
        shared = {each.label.name.lower(): each for each in self.shared}
        left, right = self.left.fields(), self.right.fields()
        right = [each for each in right if each.label.name.lower() not in shared]
        if self.in_place:
            return [shared.get(each.label.name.lower(), each) for each in left] + right
        left = [each for each in left if each.label.name.lower() not in shared]
        return [*self.shared, *left, *right]

    def named(self, name: Name) -> list[Binding]:
        return named(self.shared, name) or self.left.named(name) + self.right.named(name)


Frame = RangeEntry | Joined


def relations(frame: Frame | None) -> list[RangeEntry]:
    if isinstance(frame, Joined):
        return relations(frame.left) + relations(frame.right)
    return [] if frame is None else [frame]


@dataclass(slots=True)
class Scope:
    """Resolves the names of columns and tables in one SELECT, and then in those around it."""

    frame: Frame | None = None
    parent: Scope | None = None
    #: The SELECT's own outputs, which a name means when no column has it.
    outputs: Sequence[Binding] = ()
    windows: dict[str, exp.Window] = field(default_factory=dict)

    def resolve(self, path: Sequence[str], name: Name) -> Binding:
        written = ".".join([*path, name.text])
        for scope in self._outward():
            found = scope._own(path, name)
            if len(found) > 1:
                owners = [r.path[-1] for r in relations(scope.frame) if r.named(name)]
                choices = " or ".join(f"{owner}.{name.text}" for owner in owners)
                mend = f"write {choices}" if len(set(owners)) > 1 else "use aliases"
                raise QueryError(f"column {written} is ambiguous; {mend}", code="ambiguous_name")
            if found:
                return found[0]
        searched = [self.relation(path)] if path else list(self._relations())
        for relation in searched:
            if relation.open:
                return Binding(declared(name.text), Ref(relation.alias, name.text))
        known = (each.label.name for relation in searched for each in relation.fields())
        hint = did_you_mean(name.text, known)
        if not path and (name.quoted or name.text.startswith(_CURLY_QUOTES)):
            hint = f" (text goes in straight single quotes){hint}"
        raise QueryError(f"unknown column {written}{hint}", code="unknown_column")

    def hides_outer(self, name: Name) -> bool:
        """Whether the name is one of this SELECT's aliases, and a column of a query around it."""
        if self.parent is None or (self.frame and self.frame.named(name)):
            return False
        outer = (scope.frame for scope in self.parent._outward() if scope.frame)
        return bool(self._own((), name)) and any(frame.named(name) for frame in outer)

    def relation(self, path: Sequence[str]) -> RangeEntry:
        for scope in self._outward():
            found = scope._called(path)
            if len(found) > 1:
                message = f"table {'.'.join(path)} is ambiguous; give each table an alias"
                raise QueryError(message, code="ambiguous_name")
            if found:
                return found[0]
        hint = did_you_mean(path[-1], (relation.path[-1] for relation in self._relations()))
        raise QueryError(f"{'.'.join(path)} is not in the FROM clause{hint}", code="unknown_table")

    def sites(self, aliases: set[str]) -> list[str]:
        """The sites of these aliases, and then of all else in scope."""
        ranked = sorted(self._relations(), key=lambda relation: relation.alias not in aliases)
        return [relation.site for relation in ranked]

    def _own(self, path: Sequence[str], name: Name) -> list[Binding]:
        if path:
            return [each for relation in self._called(path) for each in relation.named(name)]
        found = self.frame.named(name) if self.frame else []
        return found or named([each for each in self.outputs if each.label.alias], name)[:1]

    def _called(self, path: Sequence[str]) -> list[RangeEntry]:
        *qualifiers, last = (part.lower() for part in path)
        return [
            relation
            for relation in relations(self.frame)
            if relation.path[-1] == last and set(qualifiers) <= set(relation.path)
        ]

    def _outward(self) -> Iterator[Scope]:
        scope: Scope | None = self
        while scope is not None:
            yield scope
            scope = scope.parent

    def _relations(self) -> Iterator[RangeEntry]:
        return (relation for scope in self._outward() for relation in relations(scope.frame))


def named(fields: Iterable[Binding], name: Name) -> list[Binding]:
    """Among names that differ only in case, an unquoted one means the lower-case one."""
    found = [each for each in fields if each.label.name.lower() == name.text.lower()]
    lower = [each for each in found if each.label.name == name.text.lower()]
    if lower and not name.quoted:
        return lower
    return matching(name.text, found, lambda each: each.label.name)


def column_field(alias: str, column: Column) -> Binding:
    return Binding(declared(column.name), Ref(alias, column.name), column.type)


@lru_cache(maxsize=4096)
def _columns_by_name(table: Table) -> dict[str, list[Column]]:
    found: dict[str, list[Column]] = {}
    for column in table.columns:
        found.setdefault(column.name.lower(), []).append(column)
    return found
