"""The transfer model of a SQLite file: the bytes of the values alone, as the papers count."""

from __future__ import annotations

import re
from collections.abc import Sequence

import pyarrow as pa
import pyarrow.compute as pc

from federation.catalogue import Column
from federation.sites.widths import is_bytes, plain, total_length

NUMBER_BYTES = 8

#: An IN list longer than this is data sent to the site, not a part of the question.
FREE_KEYS = 12

_KEY = r"'(?:[^']|'')*+'|x'\w*'|\(?-?[\d.]++(?:[eE][-+]?\d+)?(?:\)(?=[,)]))??|NULL"
_KEY_LIST = re.compile(rf" IN \(((?:(?:{_KEY}), ){{{FREE_KEYS},}}+(?:{_KEY}))\)")


class SqliteTransfer:
    def exchange_bytes(self, sql: str, columns: int) -> int:
        keys = (key for keys in _KEY_LIST.findall(sql) for key in re.findall(_KEY, keys))
        return sum(len(key.encode()) - 2 if key[0] == "'" else NUMBER_BYTES for key in keys)

    def batch_bytes(self, batch: pa.RecordBatch) -> int:
        return sum(map(_array_bytes, batch.columns))

    def row_bytes(self, widths: Sequence[float]) -> float:
        return sum(widths)

    def load_bytes(self, column: Column, width: float, rows: float) -> float:
        return width * rows


def _array_bytes(array: pa.Array) -> int:
    """A NULL takes a number's place among numbers, and has no length among text."""
    array = plain(array)
    if pa.types.is_union(array.type):
        parts = [array.field(n) for n in range(array.type.num_fields)]
        return sum(_array_bytes(pc.drop_null(part)) for part in parts)
    return total_length(array) if is_bytes(array.type) else NUMBER_BYTES * len(array)
