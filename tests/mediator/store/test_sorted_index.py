import numpy as np
import pyarrow as pa
import pytest

from mediator.store.chunks import pack, unpack
from mediator.store.hot import HotChunks
from mediator.store.manifest import Chunk
from mediator.store.pruning import Range
from mediator.store.sorted_index import candidate_rows


@pytest.mark.parametrize("type", ["int16", "int64", "uint64", "float32", "float64"])
def test_no_row_in_the_ranges_is_lost_before_or_after_sorting(type):
    rng, hot, arrays, chunks = np.random.default_rng(0), HotChunks(10**7), {}, []
    offset = {"int64": 2**62, "uint64": 2**63}.get(type, 0)
    for id in (1, 2):
        values = (rng.random(5000) * 1000).astype(type) + np.dtype(type).type(offset)
        packed = pack(pa.array(values, mask=rng.random(5000) < 0.1))
        arrays[id] = unpack(packed.rows, packed.form, packed.data, packed.checksum)
        chunks.append(Chunk(id, packed.rows, len(packed.data), packed.bounds, packed.checksum))
    rows = list(zip(*(array.to_pylist() for array in arrays.values()), strict=True))
    for low in [row[0] for row in rows[:30] if row[0] is not None]:
        ranges = [Range(low, low + 5), Range(high=offset + 500)]
        tests = list(zip(chunks, ranges, strict=True))
        found = candidate_rows(tests, lambda chunk: arrays[chunk.id], hot).tolist()
        wanted = [
            n
            for n, (x, y) in enumerate(rows)
            if None not in (x, y) and low <= x <= low + 5 and y <= offset + 500
        ]
        assert set(wanted) <= set(found)
        assert found == sorted(found) and len(found) < 100
