"""The chunks that are kept in memory, least recently used first out."""

from __future__ import annotations

import threading
from collections import OrderedDict
from collections.abc import Iterable

import pyarrow as pa

#: What Python and Arrow spend on an array beside its buffers.
_OVERHEAD = 500


class HotChunks:
    def __init__(self, capacity: int) -> None:
        self.capacity = capacity
        self._arrays: OrderedDict[int, tuple[pa.Array, int]] = OrderedDict()
        self._used = 0
        self._lock = threading.Lock()

    def get(self, chunk: int) -> pa.Array | None:
        with self._lock:
            found = self._arrays.get(chunk)
            if found is None:
                return None
            self._arrays.move_to_end(chunk)
            return found[0]

    def put(self, chunk: int, array: pa.Array, size: int) -> None:
        with self._lock:
            self._discard(chunk)
            self._arrays[chunk] = array, size + _OVERHEAD
            self._used += size + _OVERHEAD
            while self._used > self.capacity:
                self._discard(next(iter(self._arrays)))

    def discard(self, chunks: Iterable[int]) -> None:
        with self._lock:
            for chunk in chunks:
                self._discard(chunk)

    def _discard(self, chunk: int) -> None:
        self._used -= self._arrays.pop(chunk, (None, 0))[1]
