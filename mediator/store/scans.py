"""Reading cached objects as a table, less the chunks that a query's conditions rule out."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import pyarrow as pa

from federation.catalogue import Table
from mediator.objects import Extent, ObjectId
from mediator.store.chunks import DamagedChunkError
from mediator.store.manifest import Chunk, Stored
from mediator.store.pruning import Range
from mediator.store.store import Store


class DamagedObjectError(Exception):
    def __init__(self, id: ObjectId, cause: DamagedChunkError) -> None:
        super().__init__(f"a chunk of {id} is damaged: {cause}")
        self.id = id


@dataclass(slots=True)
class CachedScan:
    """Some columns of some extents of one table. The engine may read it any number of times."""

    store: Store
    schema: pa.Schema
    #: For each batch, the chunk of each column with the object that it belongs to.
    pieces: list[list[tuple[ObjectId, Chunk]]]
    #: The engine passes on only the text of an error that a scan raises.
    failure: DamagedObjectError | None = None

    @property
    def size(self) -> int:
        return sum(chunk.size for piece in self.pieces for _, chunk in piece)

    def batches(self) -> Iterator[pa.RecordBatch]:
        # A scan larger than the hot set would only flush it.
        keep = self.size <= self.store.hot.capacity // 2
        for piece in self.pieces:
            arrays = [self._read(id, chunk, keep) for id, chunk in piece]
            yield pa.RecordBatch.from_arrays(arrays, schema=self.schema)

    def _read(self, id: ObjectId, chunk: Chunk, keep: bool) -> pa.Array:
        try:
            return self.store.read(chunk, keep=keep)
        except DamagedChunkError as error:
            self.failure = DamagedObjectError(id, error)
            raise self.failure from error.__cause__


def scan_of(
    store: Store,
    table: Table,
    names: Sequence[str],
    objects: Mapping[Extent, Sequence[Stored]],
    ranges: Mapping[str, Range],
) -> CachedScan:
    """With no `names`, as for `count(*)`, any column stands for the rows."""
    pieces = []
    fields = [table.column(name).type.field(name) for name in names]
    for group in objects.values():
        owners = {name: stored for stored in group for name in stored.columns}
        if not fields:
            known = {column.name for column in table.columns}
            name = min(known & owners.keys(), key=lambda each: (table.column(each).width, each))
            fields = [table.column(name).type.field(name)]
        columns = [
            (owners[field.name].id, owners[field.name].columns[field.name]) for field in fields
        ]
        tests = [(owners[name].columns[name], ranges[name]) for name in ranges if name in owners]
        for position, first in enumerate(columns[0][1]):
            if first.rows and all(
                wanted.meets(chunks[position].bounds) for chunks, wanted in tests
            ):
                pieces.append([(id, chunks[position]) for id, chunks in columns])
    fields = fields or [table.columns[0].type.field(table.columns[0].name)]
    return CachedScan(store, pa.schema(fields), pieces)
