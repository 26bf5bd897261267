"""Results that are kept as objects: each is a small table of its own, with a recipe."""

from __future__ import annotations

import logging
import sqlite3
from collections.abc import Sequence
from dataclasses import dataclass

import pyarrow as pa

from federation.sites.protocol import RANGE_ROWS
from mediator.cache.cache import Cache
from mediator.decisions import NotServedError
from mediator.objects import ObjectId, Recipe
from mediator.store.chunks import DamagedChunkError, Packed, pack
from mediator.store.manifest import Status, Stored
from mediator.store.store import DroppedError, NoRoomError

log = logging.getLogger(__name__)


class Packing:
    """A result's chunks, whose size is known before there is room for them."""

    def __init__(self, table: pa.Table) -> None:
        self.chunks: list[dict[str, Packed]] = [
            {name: pack(table[name].slice(start, RANGE_ROWS)) for name in table.column_names}
            for start in range(0, max(1, table.num_rows), RANGE_ROWS)
        ]
        self.size = sum(len(packed.data) for chunk in self.chunks for packed in chunk.values())


@dataclass(slots=True)
class Results:
    """Writes and reads the results that sources store in the cache."""

    cache: Cache

    def keep(self, id: ObjectId, recipe: Recipe, packing: Packing, epoch: int) -> Stored | None:
        """None if there is no room, or anything was invalidated since the cache's `epoch`."""
        store = self.cache.store
        stored = self.cache.begin_result(id, recipe, packing.size, epoch)
        if stored is None:
            return None
        try:
            store.make_room(packing.size)
            for chunk in packing.chunks:
                store.append(stored, chunk)
            store.finish([stored])
        except (NoRoomError, DroppedError):
            pass
        except sqlite3.Error as error:
            self.cache.file_failed(error)
        finally:
            store.release([stored])
        if stored.status is Status.COMPLETE:
            return stored
        self.cache.drop_results([stored])
        return None

    def read(self, stored: Stored, names: Sequence[str] | None = None) -> pa.Table:
        store = self.cache.store
        used = store.use([stored.id]) or {}
        try:
            if used.get(stored.id) is not stored:
                raise NotServedError("what it reads is no longer cached")
            return pa.table(
                {
                    name: pa.chunked_array([store.read(chunk) for chunk in stored.columns[name]])
                    for name in (sorted(stored.columns) if names is None else names)
                }
            )
        except DamagedChunkError as error:
            log.error("a chunk of %s is damaged (%s); it is dropped", stored.id, error)
            self.cache.drop_results([stored])
            raise NotServedError(f"a chunk of {stored.id} is damaged: {error}") from error
        finally:
            store.release(used.values())
