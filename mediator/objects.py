"""The things that the cache holds: columns of some rows of a table, and computed results."""

from __future__ import annotations

from typing import Any, NamedTuple

from federation.catalogue import TableId

#: In place of a column's name: the object is the whole table.
ALL_COLUMNS = "*"
#: In place of a table's name, in a recipe: the result may depend on any table of the site.
ANY_TABLE = ""


class Cell(NamedTuple):
    """A patch of sky in the hierarchy that `mediator.cache.regions` lays out."""

    level: int
    x: int
    y: int


class Anchor(NamedTuple):
    """Rows placed on the sky by another table: those whose `column` equals its unique `key`."""

    table: str
    key: str
    column: str


class Extent(NamedTuple):
    """Some rows of a table: all, those in a cell, or those that join an anchor's rows in a cell."""

    table: TableId
    cell: Cell | None = None
    anchor: Anchor | None = None

    def __str__(self) -> str:
        if self.cell is None:
            return str(self.table)
        via = f" via {self.anchor.table}" if self.anchor else ""
        return f"{self.table}[{'/'.join(map(str, self.cell))}{via}]"


class ObjectId(NamedTuple):
    extent: Extent
    column: str

    def __str__(self) -> str:
        return str(self.extent) if self.column == ALL_COLUMNS else f"{self.extent}.{self.column}"


class Recipe(NamedTuple):
    """How a result that is kept was computed. It is stale once any of its tables is."""

    tables: tuple[TableId, ...]
    #: For people.
    title: str
    #: Its owner's own description of it, as JSON.
    terms: dict[str, Any]
    #: The name of the source that stored it.
    owner: str
    #: Whether it lives in the room that other objects leave, and gives way to them.
    spare: bool = False


def result_id(site: str, name: str) -> ObjectId:
    """A result is kept as the whole of a table that no catalogue has."""
    return ObjectId(Extent(TableId(site, name)), ALL_COLUMNS)
