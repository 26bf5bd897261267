"""What is kept in memory, least recently used first out.

A chunk's array is kept under its id, and what is made of it (a sorted index, or a kept answer's
rows) under the negative of that.
"""

from __future__ import annotations

import threading
from collections.abc import Iterable
from typing import Any

from cachetools import LRUCache

#: What Python and Arrow spend on an array beside its buffers.
_OVERHEAD = 500


class HotChunks:
    def __init__(self, capacity: int) -> None:
        self.capacity = capacity
        self._arrays = LRUCache[int, tuple[Any, int]](capacity, lambda entry: entry[1])
        self._lock = threading.Lock()

    def __contains__(self, chunk: int) -> bool:
        return chunk in self._arrays

    def has_room(self, size: int) -> bool:
        return self._arrays.currsize + size + _OVERHEAD <= self.capacity

    def get(self, chunk: int) -> Any:
        with self._lock:
            return self._arrays.get(chunk, (None, 0))[0]

    def put(self, chunk: int, array: Any, size: int) -> None:
        with self._lock:
            self._arrays.pop(chunk, None)
            if size + _OVERHEAD <= self.capacity:
                self._arrays[chunk] = array, size + _OVERHEAD

    def discard(self, chunks: Iterable[int]) -> None:
        with self._lock:
            for chunk in chunks:
                self._arrays.pop(chunk, None)
                self._arrays.pop(-chunk, None)
