"""What the cache file holds, as it is kept in memory."""

from __future__ import annotations

import json
import sqlite3
import zlib
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any

from federation.catalogue import TableId
from federation.sites.protocol import KeyRange
from mediator.objects import Anchor, Cell, Extent, ObjectId, Recipe
from mediator.store.chunks import Number


class Status(StrEnum):
    #: Being loaded, or left by a load that can be resumed. No query sees it.
    PARTIAL = "partial"
    COMPLETE = "complete"
    #: Gone for new queries; its chunks are deleted once nothing reads them.
    DROPPED = "dropped"


@dataclass(frozen=True, slots=True)
class Chunk:
    id: int
    rows: int
    size: int
    bounds: tuple[Number, Number] | None
    checksum: int


@dataclass(frozen=True, slots=True, eq=False)
class Layout:
    """How an extent's rows are cut. The chunks of all its columns line up."""

    id: int
    extent: Extent
    ranges: tuple[KeyRange, ...]
    #: A hash of the site's URL, its version and the table's schema, as they were at the load.
    release: str
    #: When its first load began, in seconds since 1970.
    made: float
    #: Of a result; None for a table's own rows.
    recipe: Recipe | None = None


@dataclass(slots=True, eq=False)
class Stored:
    """An object in the file."""

    row: int
    id: ObjectId
    layout: Layout
    status: Status = Status.PARTIAL
    held: bool = False
    columns: dict[str, list[Chunk]] = field(default_factory=dict)
    size: int = 0
    #: Queries and loads that are using it.
    users: int = 0

    @property
    def recipe(self) -> Recipe:
        """Only of a stored result."""
        assert self.layout.recipe is not None
        return self.layout.recipe

    @property
    def spare(self) -> bool:
        return self.layout.recipe is not None and self.layout.recipe.spare

    @property
    def counts(self) -> list[int]:
        """The rows in each of its chunks so far."""
        return [chunk.rows for chunk in next(iter(self.columns.values()), [])]

    @property
    def seal(self) -> int:
        """A checksum of its manifest, since a wrong bound or name would give a wrong answer too."""
        chunks = {
            name: [(c.id, c.rows, c.size, c.bounds, c.checksum) for c in each]
            for name, each in self.columns.items()
        }
        sealed = [self.id, self.layout.release, chunks, *[self.layout.recipe] * self.spare]
        return zlib.crc32(json.dumps(sealed, sort_keys=True).encode())

    def add(self, column: str, chunk: Chunk) -> None:
        self.columns.setdefault(column, []).append(chunk)
        self.size += chunk.size


def read_manifest(db: sqlite3.Connection) -> list[Stored]:
    layouts = {
        id: Layout(
            id, extent_from(json.loads(extent)), _ranges(ranges), release, made, _recipe(how)
        )
        for id, extent, ranges, release, made, how in db.execute("SELECT * FROM layouts")
    }
    objects, seals = {}, {}
    for row, layout, name, status, held, seal in db.execute("SELECT * FROM objects"):
        seals[row] = seal
        id = ObjectId(layouts[layout].extent, name)
        objects[row] = Stored(row, id, layouts[layout], Status(status), bool(held))
    chunks = 'SELECT object, "column", id, rows, size, bounds, checksum FROM chunks'
    for row, column, id, rows, size, bounds, checksum in db.execute(f"{chunks} ORDER BY position"):
        low_high = json.loads(bounds)
        objects[row].add(column, Chunk(id, rows, size, low_high and tuple(low_high), checksum))
    for row, stored in objects.items():
        if stored.status is Status.COMPLETE and stored.seal != seals[row]:
            raise ValueError(f"the manifest of {stored.id} does not match its checksum")
    return list(objects.values())


def extent_from(written: list[Any]) -> Extent:
    """An extent from the nested lists that JSON makes of it."""
    table, cell, anchor = written
    return Extent(TableId(*table), cell and Cell(*cell), anchor and Anchor(*anchor))


def ranges_text(ranges: tuple[KeyRange, ...]) -> str:
    return json.dumps([[keys.low, keys.high, keys.rows] for keys in ranges])


def _recipe(text: str) -> Recipe | None:
    if (written := json.loads(text)) is None:
        return None
    # A file that is only read is not migrated, and in the first format only cubes stored results.
    tables, title, terms = written[:3]
    owner = written[3] if len(written) > 3 else "cubes"
    return Recipe(tuple(TableId(*table) for table in tables), title, terms, owner, *written[4:])


def _ranges(text: str) -> tuple[KeyRange, ...]:
    return tuple(
        KeyRange(low and tuple(low), high and tuple(high), rows)
        for low, high, rows in json.loads(text)
    )
