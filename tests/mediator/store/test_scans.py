"""A scan that outgrows the hot set, and so is read ahead."""

import gc
import threading
import weakref
from contextlib import closing

import pyarrow as pa
import pytest

from federation.catalogue import Column, Table
from federation.sites.protocol import KeyRange
from federation.types import ColumnType, Kind
from mediator.objects import Extent, ObjectId
from mediator.store.chunks import pack
from mediator.store.file import CacheFile
from mediator.store.scans import DamagedObjectError, scan_of
from mediator.store.store import Store

TABLE = Table("photo", "Star", (Column("n", ColumnType(Kind.INTEGER)),))
ID = ObjectId(Extent(TABLE.id), "n")


@pytest.fixture
def scan(tmp_path):
    with closing(CacheFile(tmp_path / "cache.db")) as file:
        store = Store(file, capacity=10**6, memory=3000)
        stored = store.begin(ID, store.new_layout(ID.extent, [KeyRange()], "release"))
        for start in range(0, 2000, 100):
            store.append(stored, {"n": pack(pa.array(range(start, start + 100)))})
        store.finish([stored])
        yield scan_of(store, TABLE, ["n"], {ID.extent: [stored]}, {})


def test_it_gives_every_row_in_order_each_time(scan):
    next(scan.batches())
    for _ in range(2):
        assert pa.Table.from_batches(scan.batches())["n"].to_pylist() == list(range(2000))


@pytest.mark.parametrize(
    "harm",
    [
        "UPDATE buffers SET data = zeroblob(800)",
        "UPDATE buffers SET data = NULL",
        "DELETE FROM buffers",
    ],
)
def test_damage_stops_it_and_names_the_object(scan, harm):
    with scan.store.file.writing() as transaction:
        transaction.db.execute(f"{harm} WHERE chunk = (SELECT id FROM chunks WHERE position = 15)")
    with pytest.raises(DamagedObjectError):
        list(scan.batches())
    assert scan.failure.id == ID


@pytest.mark.parametrize(("memory", "ahead"), [(3000, True), (1500, False)])
def test_it_reads_ahead_only_what_there_is_memory_for(scan, memory, ahead):
    scan.store.hot.capacity = memory
    before, batches = set(threading.enumerate()), scan.batches()
    assert next(batches)["n"].to_pylist() == list(range(100))
    readers = [t for t in set(threading.enumerate()) - before if t.name.startswith("read-ahead")]
    assert bool(readers) == ahead
    batches.close()
    for thread in readers:
        thread.join(10)
        assert not thread.is_alive()


def test_reading_chunks_leaves_nothing_behind(scan):
    def dead_references():
        return sum(type(each) is weakref.ref and each() is None for each in gc.get_objects())

    scan.store.hot.capacity, before = 0, dead_references()
    for _ in range(150):
        list(scan.batches())
    assert dead_references() - before < 1500
