"""SQLite's rows, in which any value may have any type, as Arrow batches of one schema.

A column's type is known only after its last value, so a result waits in a spool until then.
"""

from __future__ import annotations

import pickle
from collections.abc import Iterator, Sequence
from types import NoneType
from typing import IO, Any

import pyarrow as pa

ARROW = {int: pa.int64(), float: pa.float64(), str: pa.string(), bytes: pa.binary()}
_MEMBERS = ["integer", "real", "text", "blob"]
MIXED = pa.sparse_union([pa.field(*pair) for pair in zip(_MEMBERS, ARROW.values(), strict=True)])
_CODES = {NoneType: 0, **{kind: code for code, kind in enumerate(ARROW)}}


class Spool:
    def __init__(self, file: IO[bytes], columns: int) -> None:
        self._file = file
        self._spilled = 0
        self._last = [pa.nulls(0)] * columns
        self._kinds: list[set[type]] = [set() for _ in range(columns)]

    def add(self, rows: Sequence[Sequence[Any]]) -> None:
        if len(self._last[0]):
            pickle.dump(self._last, self._file, protocol=5)
            self._spilled += 1
        self._last = []
        for values, seen in zip(zip(*rows, strict=True), self._kinds, strict=True):
            kinds = set(map(type, values)) - {NoneType}
            seen |= kinds
            self._last.append(as_mixed(values) if len(kinds) > 1 else _uniform(values, kinds))

    def pieces(self) -> Iterator[list[pa.Array]]:
        """At least one; each has the types of its own values."""
        self._file.seek(0)
        for _ in range(self._spilled):
            yield pickle.load(self._file)
        yield self._last

    def type_of(self, index: int) -> pa.DataType | None:
        """The type that holds every value of a column, or None if it has none but NULL."""
        kinds = self._kinds[index]
        if len(kinds) <= 1:
            return next((ARROW[kind] for kind in kinds), None)
        if kinds == {int, float} and all(_fits_float(piece[index]) for piece in self.pieces()):
            return pa.float64()
        return MIXED


def conform(array: pa.Array, arrow: pa.DataType) -> pa.Array:
    if array.type == arrow:
        return array
    if arrow == MIXED:
        return as_mixed(array.to_pylist())
    if array.type == MIXED:
        return pa.array([x if x is None else float(x) for x in array.to_pylist()], arrow)
    return array.cast(arrow, safe=False)


def _uniform(values: Sequence[Any], kinds: set[type]) -> pa.Array:
    return pa.array(values, next((ARROW[kind] for kind in kinds), pa.null()))


def as_mixed(values: Sequence[Any]) -> pa.Array:
    codes = pa.array([_CODES[type(value)] for value in values], pa.int8())
    members = [
        pa.array([value if type(value) is kind else None for value in values], arrow)
        for kind, arrow in ARROW.items()
    ]
    return pa.UnionArray.from_sparse(codes, members, _MEMBERS)


def _fits_float(array: pa.Array) -> bool:
    if array.type == pa.float64():
        return True
    return all(value is None or float(value) == value for value in array.to_pylist())
