"""Reading cached objects as a table, less the chunks that a query's conditions rule out."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import pyarrow as pa

from federation.catalogue import Table
from mediator.objects import Extent, ObjectId
from mediator.store.chunks import DamagedChunkError
from mediator.store.manifest import Chunk, Stored
from mediator.store.pruning import Range
from mediator.store.sorted_index import Values, candidate_rows
from mediator.store.store import Store

_HOT_SHARE = 0.75
_AHEAD = 2


class DamagedObjectError(Exception):
    def __init__(self, id: ObjectId, cause: DamagedChunkError) -> None:
        super().__init__(f"a chunk of {id} is damaged: {cause}")
        self.id = id


class _RowGroup(NamedTuple):
    """The same rows of each column."""

    #: Each column's chunk, with the object that it belongs to.
    chunks: list[tuple[ObjectId, Chunk]]
    tests: list[tuple[Chunk, Range]]


@dataclass(slots=True)
class CachedScan:
    """Some columns of some extents of one table. The engine may read it any number of times."""

    store: Store
    schema: pa.Schema
    parts: list[_RowGroup]
    #: The engine passes on only the text of an error that a scan raises.
    failure: DamagedObjectError | None = None

    @property
    def size(self) -> int:
        """Of what must be read from the file or be made for it."""
        hot = self.store.hot
        return sum(c.size for part in self.parts for _, c in part.chunks if c.id not in hot)

    def batches(self) -> Iterator[pa.RecordBatch]:
        # A scan larger than the hot set would only flush it, so it takes just the spare room.
        sizes = [sum(chunk.size for _, chunk in part.chunks) for part in self.parts]
        keep = sum(sizes) <= self.store.hot.capacity * _HOT_SHARE
        # A row group of hundreds of columns is too large to have several in memory.
        if not keep and _AHEAD * max(sizes) <= self.store.hot.capacity:
            yield from _ahead(partial(self._batch, keep=False), self.parts)
            return
        for part in self.parts:
            read = partial(self._read, part, keep)
            rows = candidate_rows(part.tests, read, self.store.hot) if keep and part.tests else None
            if rows is None:
                yield self._batch(part, keep)
            elif len(rows):
                yield _take_rows(self._batch(part, keep), rows)

    def _batch(self, part: _RowGroup, keep: bool) -> pa.RecordBatch:
        arrays = [self._read(part, keep, chunk) for _, chunk in part.chunks]
        return pa.RecordBatch.from_arrays(arrays, schema=self.schema)

    def _read(self, part: _RowGroup, keep: bool, chunk: Chunk) -> pa.Array:
        try:
            return self.store.read(chunk, keep=keep)
        except DamagedChunkError as error:
            owner = next(id for id, each in part.chunks if each is chunk)
            self.failure = DamagedObjectError(owner, error)
            raise self.failure from error.__cause__


def _ahead(
    read: Callable[[_RowGroup], pa.RecordBatch], parts: Iterable[_RowGroup]
) -> Iterator[pa.RecordBatch]:
    """The row groups in order, with the next ones read while the engine works on this one."""
    pool = ThreadPoolExecutor(_AHEAD, "read-ahead")
    begun: deque[Future[pa.RecordBatch]] = deque()
    try:
        for part in parts:
            begun.append(pool.submit(read, part))
            if len(begun) > _AHEAD:
                yield begun.popleft().result()
        while begun:
            yield begun.popleft().result()
    finally:
        # An abandoned scan may be collected in any thread, the pool's own included.
        pool.shutdown(wait=False, cancel_futures=True)


def _take_rows(batch: pa.RecordBatch, rows: Values) -> pa.RecordBatch:
    is_run = rows[-1] - rows[0] + 1 == len(rows)
    return batch.slice(rows[0], len(rows)) if is_run else batch.take(rows)


def scan_of(
    store: Store,
    table: Table,
    names: Sequence[str],
    objects: Mapping[Extent, Sequence[Stored]],
    ranges: Mapping[str, Range],
) -> CachedScan:
    """With no `names`, as for `count(*)`, any column stands for the rows."""
    parts = []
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
        tested = [(owners[name].columns[name], ranges[name]) for name in names if name in ranges]
        for position, first in enumerate(columns[0][1]):
            tests = [(chunks[position], wanted) for chunks, wanted in tested]
            if first.rows and all(wanted.meets(chunk.bounds) for chunk, wanted in tests):
                parts.append(_RowGroup([(id, chunks[position]) for id, chunks in columns], tests))
    fields = fields or [table.columns[0].type.field(table.columns[0].name)]
    return CachedScan(store, pa.schema(fields), parts)
