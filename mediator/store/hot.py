"""What is kept in memory, least recently used first out.

A chunk's array is kept under its id, and what `sieve` makes of it under the negative of that.
"""

from __future__ import annotations

import threading
from collections import OrderedDict
from collections.abc import Iterable
from typing import Any

#: What Python and Arrow spend on an array beside its buffers.
_OVERHEAD = 500


class HotChunks:
    def __init__(self, capacity: int) -> None:
        self.capacity = capacity
        self._arrays: OrderedDict[int, tuple[Any, int]] = OrderedDict()
        self._used = 0
        self._lock = threading.Lock()

    def __contains__(self, chunk: int) -> bool:
        return chunk in self._arrays

    def has_room(self, size: int) -> bool:
        return self._used + size + _OVERHEAD <= self.capacity

    def get(self, chunk: int) -> Any:
        with self._lock:
            found = self._arrays.get(chunk)
            if found is None:
                return None
            self._arrays.move_to_end(chunk)
            return found[0]

    def put(self, chunk: int, array: Any, size: int) -> None:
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
                self._discard(-chunk)

    def _discard(self, chunk: int) -> None:
        self._used -= self._arrays.pop(chunk, (None, 0))[1]
