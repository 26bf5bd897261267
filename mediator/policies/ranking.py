"""Eviction orders. A hit costs O(1): the sorting waits until a victim is wanted."""

from __future__ import annotations

import heapq
import math
from collections.abc import Callable, Iterator
from typing import TypeVar

from sortedcontainers import SortedList

V = TypeVar("V")

#: A priority, then the time at which it was given, so that ties go to the least recently used.
Rank = tuple[float, int]


class Ranking:
    """Keys by a rank that changes only when it is set."""

    def __init__(self) -> None:
        #: Set ranks here.
        self.changed: dict[str, Rank] = {}
        self._filed: dict[str, Rank] = {}
        self._sorted = SortedList()

    def rank(self, key: str) -> Rank | None:
        return self.changed.get(key) or self._filed.get(key)

    def ranks(self) -> dict[str, Rank]:
        return self._filed | self.changed

    def remove(self, key: str) -> None:
        self.changed.pop(key, None)
        if (rank := self._filed.pop(key, None)) is not None:
            self._sorted.remove((*rank, key))

    def ascending(self) -> Iterator[str]:
        for key, rank in self.changed.items():
            if (old := self._filed.get(key)) is not None:
                self._sorted.remove((*old, key))
            self._filed[key] = rank
            self._sorted.add((*rank, key))
        self.changed.clear()
        return (entry[2] for entry in self._sorted)


class Tournament:
    """Keys by `slope × (time − start)`, the highest first, though the order changes with time.

    A kinetic tournament: each node of a binary tree knows its winner and when that, or a winner
    below it, will be overtaken. Only such nodes are replayed, in O(log² n) amortised.
    """

    def __init__(self) -> None:
        self._leaf: dict[str, int] = {}
        self._free = [1]
        self._winner: list[tuple[float, int, str] | None] = [None, None]
        self._until = [math.inf, math.inf]

    def set(self, key: str, slope: float, start: int) -> None:
        if key not in self._leaf:
            if not self._free:
                self._grow()
            self._leaf[key] = self._free.pop()
        self._enter(self._leaf[key], (slope, start, key))

    def remove(self, key: str) -> None:
        if (leaf := self._leaf.pop(key, None)) is not None:
            self._enter(leaf, None)
            self._free.append(leaf)

    def descending(self, time: int) -> Iterator[str]:
        self._replay(1, time)
        heap: list[tuple[float, str, int]] = []

        def offer(node: int) -> None:
            if (line := self._winner[node]) is not None:
                heapq.heappush(heap, (line[0] * (line[1] - time), line[2], node))

        offer(1)
        while heap:
            _, key, top = heapq.heappop(heap)
            yield key
            node = self._leaf[key]
            while node != top:
                offer(node ^ 1)
                node >>= 1

    def _enter(self, node: int, line: tuple[float, int, str] | None) -> None:
        self._winner[node] = line
        while (node := node >> 1) and self._until[node] != -math.inf:
            self._until[node] = -math.inf

    def _grow(self) -> None:
        width = len(self._winner)
        lines = self._winner[width // 2 :]
        self._winner = [None] * (2 * width)
        self._winner[width : width + len(lines)] = lines
        self._until = [-math.inf] * width + [math.inf] * width
        self._leaf = {key: leaf + width // 2 for key, leaf in self._leaf.items()}
        self._free = list(range(2 * width - 1, width + len(lines) - 1, -1))

    def _replay(self, node: int, time: int) -> None:
        if self._until[node] > time:
            return
        left, right = 2 * node, 2 * node + 1
        self._replay(left, time)
        self._replay(right, time)
        first, second = self._winner[left], self._winner[right]
        until = min(self._until[left], self._until[right])
        if first and second:
            lead = first[0] * (time - first[1]) - second[0] * (time - second[1])
            if lead < 0 or (lead == 0 and second[2] < first[2]):
                first, second, lead = second, first, -lead
            if second[0] > first[0]:
                until = min(until, time + lead / (second[0] - first[0]))
        self._winner[node], self._until[node] = first or second, until


def prune(records: dict[str, V], limit: int, worth: Callable[[V], float]) -> None:
    """Past `limit` records, keep the better half. Amortised, that is O(log n) a record."""
    if len(records) > limit:
        for key in sorted(records, key=lambda key: worth(records[key]))[: -(limit // 2)]:
            del records[key]
