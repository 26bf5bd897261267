"""Record batches as DataRow and CopyData messages, built a column at a time.

A row is a list of parts, each with a value for every row: a numpy array where the values are of
one width, and an Arrow array where they are not. Arrow then gathers them in one buffer.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import tzinfo
from itertools import groupby
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from mediator.server.postgres.types import ResultColumn
from mediator.server.postgres.values.binary import binary_numbers, binary_values
from mediator.server.postgres.values.text import text_values


@dataclass(frozen=True, slots=True)
class RowEncoder:
    """Writes rows with each value after its length, as a DataRow and a binary COPY both do."""

    columns: Sequence[ResultColumn]
    binary: Sequence[bool]
    zone: tzinfo
    kind: bytes = b"D"

    def __call__(self, batch: pa.RecordBatch) -> bytes:
        rows = batch.num_rows
        parts: list[Any] = [np.broadcast_to(np.array(len(self.columns), ">i2"), rows)]
        sizes = np.full(rows, 2 + 4 * len(self.columns))
        for array, (_, type), binary in zip(batch.columns, self.columns, self.binary, strict=True):
            numbers = binary_numbers(array, type.oid) if binary else None
            if numbers is not None and not array.null_count:
                parts += np.broadcast_to(np.array(numbers.itemsize, ">i4"), rows), numbers
                sizes += numbers.itemsize
                continue
            if numbers is not None:
                values = pc.if_else(array.is_valid(), _as_binary(numbers), None)
            else:
                values = binary_values(array, type) if binary else text_values(array, self.zone)
            lengths = pc.binary_length(values)
            lengths = (lengths.fill_null(-1) if lengths.null_count else lengths).to_numpy()
            parts += lengths.astype(">i4"), values
            sizes += np.maximum(lengths, 0)
        return framed(self.kind, sizes, parts)


def framed(kind: bytes, sizes: NDArray[Any], parts: Sequence[Any]) -> bytes:
    """A message for each row, whose body of this size is that row's parts."""
    head = [np.broadcast_to(np.array(kind), len(sizes)), (sizes + 4).astype(">i4")]
    pieces = []
    for fixed, group in groupby([*head, *parts], lambda part: isinstance(part, np.ndarray)):
        if fixed:
            pieces.append(_as_binary(np.rec.fromarrays(list(group))))
        else:
            pieces += [part.view(pa.binary()) for part in group]
    joined = pieces[0]
    if len(pieces) > 1:
        # Taking the pieces in the order of rows is over twice as quick as Arrow's own join.
        order = np.arange(len(pieces) * len(sizes), dtype=np.int32).reshape(len(pieces), -1).T
        joined = pc.take(pa.concat_arrays(pieces), order.ravel(), boundscheck=False)
    return bytes(joined.buffers()[2][: int(sizes.sum()) + 5 * len(sizes)])


def _as_binary(values: NDArray[Any]) -> pa.Array:
    ends = np.arange(0, values.nbytes + 1, values.itemsize, dtype=np.int32)
    buffers = [None, pa.py_buffer(ends), pa.py_buffer(np.asarray(values).view(np.uint8))]
    return pa.Array.from_buffers(pa.binary(), len(values), buffers)
