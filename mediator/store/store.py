"""The chunk store.

- Its chunks, whatever their object's status, never add up to more than its capacity.
- An object is seen whole or not at all.
- The chunks of an object are not deleted while anything uses it.
- The objects of an extent that a query can see share one layout, so their rows line up.
- Spare results give way to any other object that needs their room. They may be very many, so
  nothing goes through them all unless it asks for them.
"""

from __future__ import annotations

import json
import sqlite3
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from itertools import count
from typing import Protocol

import pyarrow as pa

from federation.sites.protocol import KeyRange
from mediator.objects import Extent, ObjectId, Recipe
from mediator.store.chunks import REMOTE, DamagedChunkError, Packed, unpack
from mediator.store.file import CacheFile
from mediator.store.hot import HotChunks
from mediator.store.manifest import Chunk, Layout, Status, Stored, ranges_text, read_manifest


class NoRoomError(Exception):
    """The chunks would take the store past its capacity."""


class DroppedError(Exception):
    """The object was dropped while it was being loaded."""


class SlippedRowsError(Exception):
    """A column has other rows than those loaded before it, so the table has changed."""


class SpareOwner(Protocol):
    """The source that stores the spare results."""

    def reclaim(self, size: int) -> None:
        """Drop some that take this many bytes."""

    def dropped(self, stored: Stored) -> None:
        """It is called under the store's lock."""


class Store:
    """Keeps cached objects as column chunks in the cache file.

    Any thread may use it. Take the file's write lock before this one's, never after.
    """

    def __init__(self, file: CacheFile, capacity: int, memory: int) -> None:
        self.file = file
        self.capacity = capacity
        self.hot = HotChunks(memory)
        #: Reads a chunk that a worker of a cluster holds, given its form.
        self.read_remote: Callable[[str], pa.Array] = _no_cluster
        self._lock = threading.RLock()
        self._extents: dict[Extent, dict[str, Stored]] = {}
        self._spares: dict[Extent, dict[str, Stored]] = {}
        self.spare_owner: SpareOwner | None = None
        #: Of the complete ones, by site.
        self.spare_bytes: Counter[str] = Counter()
        #: Dropped objects whose chunks are still in the file, and whether the file knows.
        self._dropped: dict[Stored, bool] = {}
        self._partial: set[Stored] = set()
        self.occupied_bytes = 0
        try:
            with file.reading() as db:
                manifest = read_manifest(db)
        except (sqlite3.DatabaseError, ValueError, KeyError, TypeError) as error:
            file.start_afresh(error)
            manifest = []
        for stored in manifest:
            self._enter(stored)
        ids = [id for stored in manifest for id in (stored.row, stored.layout.id)]
        ids += (chunk.id for s in manifest for chunks in s.columns.values() for chunk in chunks)
        # Ids are never used again while the process lives, so a hot chunk is never another's.
        self._ids = count(max(ids, default=0) + 1)

    def complete(self, id: ObjectId) -> Stored | None:
        stored = self._group(id.extent).get(id.column)
        return stored if stored is not None and stored.status is Status.COMPLETE else None

    def objects(
        self, extent: Extent | None = None, *, partial: bool = False, spare: bool = False
    ) -> list[Stored]:
        """The complete objects, of one extent or of all; with `partial`, the unfinished too.

        Those of all extents are the spare results if `spare` is given, and else all the others.
        """
        with self._lock:
            extents = self._spares if spare else self._extents
            groups = extents.values() if extent is None else [self._group(extent)]
            found = [stored for group in groups for stored in group.values()]
        return [stored for stored in found if partial or stored.status is Status.COMPLETE]

    def use(self, ids: Iterable[ObjectId]) -> dict[ObjectId, Stored] | None:
        """These objects, kept until they are released; None unless all are complete."""
        with self._lock:
            wanted = {id: self.complete(id) for id in ids}
            found = {id: stored for id, stored in wanted.items() if stored is not None}
            if len(found) < len(wanted):
                return None
            for stored in found.values():
                stored.users += 1
            return found

    def release(self, objects: Iterable[Stored]) -> None:
        with self._lock:
            for stored in objects:
                stored.users -= 1

    def layout(self, extent: Extent) -> Layout | None:
        return next((stored.layout for stored in self.objects(extent, partial=True)), None)

    def new_layout(
        self, extent: Extent, ranges: Sequence[KeyRange], release: str, recipe: Recipe | None = None
    ) -> Layout:
        return Layout(next(self._ids), extent, tuple(ranges), release, time.time(), recipe)

    def begin(self, id: ObjectId, layout: Layout) -> Stored:
        """An object to `append` to and then release: a new one, or what a load has left."""
        with self._lock:
            stored = self._group(id.extent).get(id.column)
            if stored is None:
                stored = Stored(next(self._ids), id, layout)
                self._enter(stored)
            stored.users += 1
            return stored

    def append(self, stored: Stored, columns: Mapping[str, Packed]) -> None:
        """Add the next chunk of each of an object's columns."""
        position, rows = len(stored.counts), next(iter(columns.values())).rows
        size = sum(packed.size for packed in columns.values())
        with self.file.writing() as transaction:
            self._check(stored, position, rows)
            self._occupy(size)
            transaction.undo.append(partial(self._occupy, -size))
            db, layout = transaction.db, stored.layout
            if position == 0:
                cut = (layout.id, json.dumps(layout.extent), ranges_text(layout.ranges))
                values = (*cut, layout.release, layout.made, json.dumps(layout.recipe))
                db.execute("INSERT OR IGNORE INTO layouts VALUES (?, ?, ?, ?, ?, ?)", values)
                entry = (stored.row, layout.id, stored.id.column, Status.PARTIAL, False)
                db.execute("INSERT INTO objects VALUES (?, ?, ?, ?, ?, NULL)", entry)
            for name, packed in columns.items():
                chunk = Chunk(next(self._ids), rows, packed.size, packed.bounds, packed.checksum)
                place = (chunk.id, stored.row, name, position, rows, chunk.size)
                facts = (json.dumps(chunk.bounds), chunk.checksum)
                db.execute("INSERT INTO chunks VALUES (?, ?, ?, ?, ?, ?, ?, ?)", place + facts)
                db.execute(
                    "INSERT INTO buffers VALUES (?, ?, ?)", (chunk.id, packed.form, packed.data)
                )
                transaction.after.append(partial(stored.add, name, chunk))

    def finish(self, objects: Sequence[Stored]) -> None:
        """Make objects visible, once all their chunks have been committed."""
        with self.file.writing() as transaction:
            for stored in objects:
                if stored.status is Status.DROPPED:
                    raise DroppedError
                others = self.objects(stored.id.extent)
                if others and others[0].counts != stored.counts:
                    raise SlippedRowsError
                if stored.spare and len(stored.counts) > 1:
                    # A result that is written as it streams has its terms only at the end.
                    values = (json.dumps(stored.recipe), stored.layout.id)
                    transaction.db.execute("UPDATE layouts SET recipe = ? WHERE id = ?", values)
                self._mark(transaction.db, stored, Status.COMPLETE)
                transaction.after.append(partial(self._completed, stored))

    def hold(self, objects: Iterable[Stored]) -> None:
        with self.file.writing() as transaction:
            for stored in objects:
                transaction.db.execute("UPDATE objects SET held = 1 WHERE id = ?", (stored.row,))
                transaction.after.append(partial(setattr, stored, "held", True))

    def drop(self, ids: Iterable[ObjectId]) -> None:
        """Hide objects at once. The file learns of it at the next `sweep`."""
        with self._lock:
            for id in ids:
                group = self._group(id.extent)
                stored = group.pop(id.column, None)
                if stored is not None:
                    self._count_spare(stored, -1)
                    stored.status = Status.DROPPED
                    if stored.spare and self.spare_owner is not None:
                        self.spare_owner.dropped(stored)
                    self._dropped[stored] = False
                    self._partial.discard(stored)
                if not group:
                    self._extents.pop(id.extent, None)
                    self._spares.pop(id.extent, None)

    def sweep(self) -> None:
        """Delete what was dropped and is no longer used, and mark the rest as dropped."""
        with self._lock:
            if all(marked and stored.users for stored, marked in self._dropped.items()):
                return
        with self.file.writing() as transaction:
            with self._lock:
                dropped = [(stored, stored.users) for stored in self._dropped]
            for stored, users in dropped:
                if users:
                    self._mark(transaction.db, stored, Status.DROPPED)
                    transaction.after.append(partial(self._dropped.update, {stored: True}))
                else:
                    _delete(transaction.db, stored)
                    transaction.after.append(partial(self._deleted, stored))

    def make_room(self, size: int) -> bool:
        """Whether `size` more bytes fit, after dropping spare results and unfinished loads."""
        self.sweep()
        if self.occupied_bytes + size > self.capacity and self.spare_owner is not None:
            self.spare_owner.reclaim(self.occupied_bytes + size - self.capacity)
            self.sweep()
        if self.occupied_bytes + size > self.capacity:
            with self._lock:
                self.drop([stored.id for stored in self._partial if not stored.users])
            self.sweep()
        return self.occupied_bytes + size <= self.capacity

    def read(self, chunk: Chunk, *, keep: bool = True) -> pa.Array:
        """Without `keep`, the chunk pushes no other out of the hot set."""
        array = self.hot.get(chunk.id)
        if array is None:
            try:
                with self.file.reading() as db:
                    form, data = _buffer(db, chunk)
            except sqlite3.Error as error:
                raise DamagedChunkError(str(error)) from error
            if isinstance(form, str) and form.startswith(REMOTE):
                array = self.read_remote(form)
            else:
                array = unpack(chunk.rows, form, data, chunk.checksum)
            if keep or self.hot.has_room(chunk.size):
                self.hot.put(chunk.id, array, chunk.size)
        return array

    def is_remote(self, chunk: Chunk) -> bool:
        """Whether a worker of a cluster holds its data. One that cannot be read is not remote."""
        query = "SELECT 1 FROM buffers WHERE chunk = ? AND substr(form, 1, 1) = ?"
        with suppress(sqlite3.Error), self.file.reading() as db:
            return bool(db.execute(query, (chunk.id, REMOTE)).fetchall())
        return False

    def start_afresh(self, cause: object) -> None:
        """Go on with an empty file. All objects must have been dropped."""
        with self.file.write_lock, self._lock:
            self.file.start_afresh(cause)
            for stored in list(self._dropped):
                self._deleted(stored)

    def _group(self, extent: Extent) -> dict[str, Stored]:
        return self._extents.get(extent) or self._spares.get(extent, {})

    def _count_spare(self, stored: Stored, sign: int) -> None:
        if stored.spare and stored.status is Status.COMPLETE:
            self.spare_bytes[stored.id.extent.table.site] += sign * stored.size

    def _enter(self, stored: Stored) -> None:
        self.occupied_bytes += stored.size
        if stored.status is Status.DROPPED:
            self._dropped[stored] = True
            return
        extents = self._spares if stored.spare else self._extents
        extents.setdefault(stored.id.extent, {})[stored.id.column] = stored
        self._count_spare(stored, 1)
        if stored.status is Status.PARTIAL:
            self._partial.add(stored)

    def _check(self, stored: Stored, position: int, rows: int) -> None:
        if stored.status is Status.DROPPED:
            raise DroppedError
        ranges = stored.layout.ranges
        counted = [ranges[position].rows] if len(ranges) > 1 else []
        for other in self.objects(stored.id.extent, partial=True):
            chunks = next(iter(other.columns.values()), [])
            counted += [chunk.rows for chunk in chunks[position : position + 1]]
        if any(known not in (None, rows) for known in counted):
            raise SlippedRowsError

    def _occupy(self, size: int) -> None:
        with self._lock:
            if size >= 0 and self.occupied_bytes + size > self.capacity:
                raise NoRoomError
            self.occupied_bytes += size

    def _mark(self, db: sqlite3.Connection, stored: Stored, status: Status) -> None:
        values = (status, stored.seal, stored.row)
        db.execute("UPDATE objects SET status = ?, seal = ? WHERE id = ?", values)

    def _completed(self, stored: Stored) -> None:
        with self._lock:
            if stored.status is Status.PARTIAL:
                stored.status = Status.COMPLETE
                self._count_spare(stored, 1)
                self._partial.discard(stored)

    def _deleted(self, stored: Stored) -> None:
        with self._lock:
            del self._dropped[stored]
            self.occupied_bytes -= stored.size
        self.hot.discard(chunk.id for chunks in stored.columns.values() for chunk in chunks)


def _no_cluster(form: str) -> pa.Array:
    raise DamagedChunkError("a worker holds it, and the settings have no [cluster]")


def _buffer(db: sqlite3.Connection, chunk: Chunk) -> tuple[str, bytes]:
    query = "SELECT form FROM buffers WHERE chunk = ?"
    (form,) = db.execute(query, (chunk.id,)).fetchone() or ("",)
    # A SELECT would copy the data twice, and hold the interpreter's lock for one of them.
    with db.blobopen("buffers", "data", chunk.id, readonly=True) as blob:
        return form, blob.read()


def _delete(db: sqlite3.Connection, stored: Stored) -> None:
    own = (stored.row,)
    db.execute("DELETE FROM buffers WHERE chunk IN (SELECT id FROM chunks WHERE object = ?)", own)
    db.execute("DELETE FROM chunks WHERE object = ?", own)
    db.execute("DELETE FROM objects WHERE id = ?", own)
    unused = "NOT EXISTS (SELECT 1 FROM objects WHERE layout = :id)"
    db.execute(f"DELETE FROM layouts WHERE id = :id AND {unused}", {"id": stored.layout.id})
