"""Predicting the size of an archive's reply, by encoding and compressing a sample of its rows."""

from __future__ import annotations

import zlib
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar
from urllib.parse import quote_plus

import numpy as np
import pyarrow as pa

from federation.catalogue import Column
from federation.sites.protocol import RANGE_ROWS
from federation.sites.widths import plain

_SAMPLE_ROWS = 400


class ArchiveTransfer(ABC):
    #: By whether replies are compressed: the bytes of an exchange with no columns, of a column's
    #: description, of a value beyond its own bytes, and of each of those.
    costs: ClassVar[dict[bool, tuple[int, int, float, float]]]
    #: The site sets these from what the archive does.
    compressed: bool
    range_rows = RANGE_ROWS

    def exchange_bytes(self, sql: str, columns: int) -> int:
        exchange, column, _, _ = self.costs[self.compressed]
        return exchange + len(quote_plus(sql)) + column * columns

    def batch_bytes(self, batch: pa.RecordBatch) -> int:
        sample = batch.slice(0, _SAMPLE_ROWS)
        if not sample.num_rows:
            return 0
        data = self.encoded([plain(array) for array in sample.columns])
        size = len(zlib.compress(data, wbits=-15)) if self.compressed else len(data)
        return int(size * batch.num_rows / sample.num_rows)

    def row_bytes(self, widths: Sequence[float]) -> float:
        _, _, value, byte = self.costs[self.compressed]
        return value * len(widths) + byte * sum(widths)

    def load_bytes(self, column: Column, width: float, rows: float) -> float:
        # The columns of a load share their requests, and most loads have a few.
        requests = self.costs[self.compressed][0] * max(1, rows / self.range_rows)
        return self.row_bytes([width]) * rows + requests

    @abstractmethod
    def encoded(self, columns: Sequence[pa.Array]) -> bytes:
        """These rows, much as the archive would write them."""


def big_endian(array: pa.Array) -> pa.Array:
    """Each number's bytes, and zeros for a NULL."""
    values = array.fill_null(0).to_numpy()
    data = np.ascontiguousarray(values, values.dtype.newbyteorder(">")).tobytes()
    fixed = pa.Array.from_buffers(
        pa.binary(values.itemsize), len(array), [None, pa.py_buffer(data)]
    )
    return fixed.cast(pa.binary())
