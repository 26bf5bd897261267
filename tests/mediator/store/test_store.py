import sqlite3
from contextlib import closing

import pyarrow as pa
import pytest

from federation.catalogue import TableId
from federation.errors import CacheError
from federation.sites.protocol import KeyRange
from mediator.objects import Extent, ObjectId
from mediator.store.chunks import pack
from mediator.store.file import CacheFile
from mediator.store.schema import FORMAT_VERSION
from mediator.store.store import NoRoomError, SlippedRowsError, Store

STAR = Extent(TableId("photo", "Star"))


@pytest.fixture
def store(tmp_path):
    with closing(CacheFile(tmp_path / "cache.db")) as file:
        yield Store(file, capacity=2000, memory=0)


def put(store, column, rows, *, finish=True):
    layout = store.layout(STAR) or store.new_layout(STAR, [KeyRange()], "release")
    stored = store.begin(ObjectId(STAR, column), layout)
    try:
        store.append(stored, {column: pack(pa.array(range(rows)))})
        if finish:
            store.finish([stored])
    finally:
        store.release([stored])
    return stored


def test_it_never_passes_its_capacity(store):
    put(store, "a", 100)
    put(store, "b", 100)
    with pytest.raises(NoRoomError):
        put(store, "c", 100)
    assert store.occupied_bytes == 1600


def test_an_object_in_use_outlives_its_eviction(store):
    stored = put(store, "a", 200)
    used = store.use([stored.id])
    store.drop([stored.id])
    assert not store.make_room(1000)
    assert store.use([stored.id]) is None
    assert store.read(stored.columns["a"][0]).to_pylist() == list(range(200))
    assert Store(store.file, 2000, 0).objects() == []
    store.release(used.values())
    assert store.make_room(2000)


def test_a_half_loaded_object_is_unseen_and_gives_way(store):
    put(store, "a", 200, finish=False)
    reopened = Store(store.file, 2000, 0)
    assert (reopened.objects(), reopened.occupied_bytes) == ([], 1600)
    assert reopened.make_room(1000)


def test_columns_cannot_slip_against_each_other(store):
    put(store, "a", 100)
    with pytest.raises(SlippedRowsError):
        put(store, "b", 99)


def test_a_failed_transaction_leaves_nothing(store):
    with pytest.raises(KeyError), store.file.writing():
        put(store, "a", 100)
        raise KeyError
    assert (store.objects(), store.occupied_bytes) == ([], 0)
    assert Store(store.file, 2000, 0).occupied_bytes == 0


def test_a_second_owner_is_refused(store):
    with pytest.raises(CacheError, match="in use by another process"):
        CacheFile(store.file.path)


@pytest.mark.parametrize(
    ("ours", "script", "cause"),
    [
        (True, f"PRAGMA user_version = {FORMAT_VERSION + 1}", "upgrade bypass-yield"),
        (False, "CREATE TABLE precious(x)", "another program's database"),
    ],
)
def test_a_file_that_we_cannot_read_is_left_untouched(tmp_path, ours, script, cause):
    path = tmp_path / "cache.db"
    if ours:
        CacheFile(path).close()
    with closing(sqlite3.connect(path)) as db:
        db.executescript(script)
    before = path.read_bytes()
    with pytest.raises(CacheError, match=cause):
        CacheFile(path)
    assert path.read_bytes() == before


def test_a_chunk_that_is_not_to_be_kept_takes_only_spare_room(tmp_path):
    with closing(CacheFile(tmp_path / "cache.db")) as file:
        store = Store(file, capacity=10_000, memory=3000)
        a, b, c = (put(store, name, 100).columns[name][0] for name in "abc")
        store.read(a)
        assert [len(store.read(chunk, keep=False)) for chunk in (b, c)] == [100, 100]
        assert [chunk.id in store.hot for chunk in (a, b, c)] == [True, True, False]
