"""What the federation holds: its sites' tables, columns and functions, and how names find them."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, TypeVar

from federation.errors import QueryError, did_you_mean
from federation.types import DEFAULT_WIDTH, ColumnType

T = TypeVar("T")


@dataclass(frozen=True, slots=True)
class Column:
    """A column of a table, or of a function's result."""

    name: str
    type: ColumnType
    nullable: bool = True
    unit: str = ""
    ucd: str = ""
    description: str = ""
    #: For a derived column, the `tree.Expr` over `tree.LOADED` that the site computes on load.
    derived: Hashable | None = None
    #: Whether `SELECT *` leaves it out.
    hidden: bool = False

    @property
    def width(self) -> int:
        """Bytes a value, where no statistics say better."""
        return self.type.fixed_width or min(self.type.length or DEFAULT_WIDTH, DEFAULT_WIDTH)


class TableId(NamedTuple):
    """A table's name in the federation; outside its site's default schema, `schema.table`."""

    site: str
    name: str

    def __str__(self) -> str:
        return f"{self.site}.{self.name}"


class Selection(NamedTuple):
    """What a plain view is: the rows of a table at its site that pass some tests."""

    table: str
    #: An integer column of the table, a comparison or `in`, and the integers.
    tests: tuple[tuple[str, str, tuple[int, ...]], ...]
    #: The view's columns that are not the table's of the same name.
    own: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Table:
    """A table or a view at a site."""

    site: str
    name: str
    columns: tuple[Column, ...] = field(repr=False)
    #: Empty for the site's default schema.
    schema: str = ""
    #: Columns that are unique together and never NULL.
    key: tuple[str, ...] = ()
    #: Whether a constraint backs the key. One that only the settings name is checked on load.
    key_enforced: bool = False
    #: The site's hidden row address (SQLite's `rowid`), which orders loads in place of a key.
    locator: str = ""
    #: Right ascension and declination, in degrees.
    sky: tuple[str, str] | None = None
    #: Whether the settings name `sky`, and so vouch that right ascension lies in 0 to 360.
    sky_declared: bool = False
    description: str = ""
    #: Its rows may come from any of the site's tables, so a change to one of them is one to it.
    view: bool = False
    #: That of the table's database, which text from no column has. Empty where it is not known.
    collation: str = ""
    selection: Selection | None = None
    #: Of a view that has its table's key: a digest of its text, and of the views' below it.
    definition: str = ""
    #: The names of its partitions and of the tables that inherit from it, whose rows it shows.
    descendants: tuple[str, ...] = ()

    @cached_property
    def id(self) -> TableId:
        return TableId(self.site, f"{self.schema}.{self.name}" if self.schema else self.name)

    @property
    def ordered(self) -> bool:
        """Whether rows load in a repeatable order, so that columns can be loaded apart."""
        return bool(self.key or self.locator)

    @cached_property
    def _by_name(self) -> dict[str, Column]:
        return {column.name: column for column in self.columns}

    def column(self, name: str) -> Column:
        """The column of exactly this name."""
        return self._by_name[name]

    def find_column(self, name: str) -> Column:
        """The column that a user means by this name."""
        found = matching(name, self.columns, lambda column: column.name)
        if not found:
            hint = did_you_mean(name, self._by_name)
            raise QueryError(f"unknown column {name} in {self.id}{hint}", code="unknown_column")
        return found[0]


@dataclass(frozen=True, slots=True)
class Cone:
    """The meaning of a site function `f(ra, dec, radius)`: a table's rows within that circle."""

    table: str
    degrees_per_unit: float


@dataclass(frozen=True, slots=True)
class SiteFunction:
    """One of a site's own deterministic functions, which its settings allow."""

    site: str
    #: As the site spells it.
    name: str
    schema: str = ""
    #: None where the site does not tell, and for a function that returns a table.
    returns: ColumnType | None = None
    #: Of a function that returns a table; empty where the site does not tell.
    columns: tuple[Column, ...] = ()
    cone: Cone | None = None


def matching(name: str, items: Iterable[T], name_of: Callable[[T], str]) -> list[T]:
    """The items of this name in any letter case; the exact spelling wins where there is one."""
    folded = name.lower()
    found = [item for item in items if name_of(item).lower() == folded]
    return [item for item in found if name_of(item) == name] or found


class Catalogue:
    """Every site's tables and functions.

    `kinds` gives each site's kind, by its name in `kinds.KINDS`.
    `open_site` is for logs whose site cannot be asked: any unknown function is taken to be that
    site's, and a qualifier that names no site (`BestDR7..Star`) is ignored.
    """

    def __init__(
        self,
        tables: Iterable[Table],
        kinds: Mapping[str, str],
        functions: Iterable[SiteFunction] = (),
        open_site: str | None = None,
        *,
        itself: str | None = None,
    ) -> None:
        self.tables = {table.id: table for table in tables}
        self.kinds = dict(kinds)
        self.functions = tuple(functions)
        self.open_site = open_site
        #: The one site, in a catalogue that `of_site` made.
        self.itself = itself
        self._of_site: dict[str, Catalogue] = {}
        self._named: dict[str, list[Table]] = {}
        for table in self.tables.values():
            self._named.setdefault(table.name.lower(), []).append(table)

    def find_site(self, name: str) -> str:
        """The site that a user means by this name."""
        for found in matching(name, self.kinds, str):
            return found
        message = f"unknown site {name[:80]}; the sites are {', '.join(self.kinds)}"
        raise QueryError(message, code="unknown_site")

    def of_site(self, name: str | None) -> Catalogue:
        """One site alone, in which names mean what they mean there. None is the whole."""
        if name is None:
            return self
        name = self.find_site(name)
        if name not in self._of_site:
            tables = (table for table in self.tables.values() if table.site == name)
            functions = (function for function in self.functions if function.site == name)
            alone = Catalogue(tables, {name: self.kinds[name]}, functions, itself=name)
            self._of_site.setdefault(name, alone)
        return self._of_site[name]

    def find_table(self, name: str | Sequence[str]) -> Table:
        """The table that `table`, `site.table`, `schema.table` or `site.schema.table` means."""
        parts = name.split(".") if isinstance(name, str) else list(name)
        # To a client that knows only schemas, `site.schema` is one quoted name.
        qualifiers = [each for part in parts[:-1] for each in part.lower().split(".") if each]
        candidates = self._qualified(self._named.get(parts[-1].lower(), []), qualifiers)
        if len({table.site for table in candidates}) == 1:
            in_default = [table for table in candidates if not table.schema]
            candidates = matching(parts[-1], in_default or candidates, lambda table: table.name)
        if len(candidates) == 1:
            return candidates[0]
        written = ".".join(parts)
        if candidates:
            choices = " or ".join(str(table.id) for table in candidates)
            raise QueryError(
                f"table {written} is ambiguous; write {choices}", code="ambiguous_name"
            )
        raise self._unknown(written, qualifiers)

    def holder_of(self, name: str) -> Table | None:
        """The table of which `name`, or `site.name`, is a partition that is not offered itself."""
        for table in self.tables.values():
            for part in table.descendants:
                named = name.lower() in (part.lower(), f"{table.site}.{part}".lower())
                if named and TableId(table.site, part) not in self.tables:
                    return table
        return None

    def base_of(self, view: Table, columns: Iterable[Column]) -> Table | None:
        """The table from which these columns of a plain view can be read instead."""
        # A statement may have been planned before the view was redefined.
        current, selection = self.tables.get(view.id), view.selection
        if current is None or selection is None or current.selection != selection:
            return None
        base = self.tables[TableId(view.site, selection.table)]
        shared = {column.name for column in current.columns}.difference(selection.own)
        names, position = {column.name for column in columns}, set(base.sky or ())
        # One coordinate can select the table's cells, and the view is asked for the rest by both.
        if position & names.union(test[0] for test in selection.tests):
            names |= position
        return base if names <= shared and view.sky in (None, base.sky) else None

    def find_functions(self, name: str) -> list[SiteFunction]:
        """The function of this name, at each site that allows one."""
        found = [function for function in self.functions if function.name.lower() == name.lower()]
        if not found and self.open_site is not None:
            return [SiteFunction(self.open_site, name.lower())]
        return found

    def _qualified(self, tables: list[Table], qualifiers: list[str]) -> list[Table]:
        # To a site itself, a name is a schema's before it is the site's own.
        own = self.itself and any(table.schema.lower() == ".".join(qualifiers) for table in tables)
        if qualifiers and not own and qualifiers[0] in map(str.lower, self.kinds):
            at_site = [table for table in tables if table.site.lower() == qualifiers[0]]
            if at_site:
                tables, qualifiers = at_site, qualifiers[1:]
        if not qualifiers:
            return tables
        schema = ".".join(qualifiers)
        named = [table for table in tables if table.schema.lower() == schema]
        if named or not (schema in _DEFAULT_SCHEMAS or self.open_site):
            return named
        return [table for table in tables if not table.schema]

    def _unknown(self, written: str, qualifiers: list[str]) -> QueryError:
        known = {*self.kinds, *_DEFAULT_SCHEMAS, *(table.schema for table in self.tables.values())}
        foreign = qualifiers and qualifiers[0] not in map(str.lower, known)
        if foreign and not (self.open_site or self.itself):
            sites = ", ".join(self.kinds)
            message = f"unknown site {qualifiers[0]} in {written}; the sites are {sites}"
            return QueryError(message, code="unknown_site")
        names = (str(id) if qualifiers and not self.itself else id.name for id in self.tables)
        hint = did_you_mean(written, names)
        return QueryError(f"unknown table {written}{hint}", code="unknown_table")


_DEFAULT_SCHEMAS = ("public", "dbo", "main")
