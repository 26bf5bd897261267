"""Reading BINARY and BINARY2 streams, a column at a time.

Only the walk from one variable-length value to the next runs in Python; numpy gathers the rest.
"""

from __future__ import annotations

import struct
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from federation.votable.fields import ELEMENTS, Field, VOTableError
from federation.votable.tabledata import array_text

Numbers = NDArray[Any]

_COUNT = struct.Struct(">I").unpack_from


def read_rows(data: bytes, fields: Sequence[Field], *, flagged: bool) -> tuple[list[pa.Array], int]:
    """The columns of the whole rows in `data`, and the bytes that those rows take.

    With `flagged` (BINARY2), a row starts with a bit for each column that is NULL.
    """
    if not flagged and any(field.count == 0 for field in fields):
        # Such columns take no bytes, so a small document could stand for a huge table.
        raise VOTableError("this VOTable has a column of arraysize 0; save it as BINARY2")
    flag_bytes = (len(fields) + 7) // 8 if flagged else 0
    position, used = _row_starts(data, fields, flag_bytes)
    if not len(position):
        return [pa.array([], field.arrow) for field in fields], 0
    raw = np.frombuffer(data, np.uint8)
    nulls = np.zeros((len(position), len(fields)), bool)
    if flagged:
        nulls = np.unpackbits(_gather(raw, position, flag_bytes), axis=1).view(bool)
    position = position + flag_bytes
    columns = []
    for index, field in enumerate(fields):
        counts = np.full(len(position), field.count or 0, np.int64)
        if field.count is None:
            counts = _gather(raw, position, 4).view(">u4").ravel().astype(np.int64)
            counts, position = counts * field.step, position + 4
        sizes = (counts * _bits(field) + 7) // 8
        missing = nulls[:, index]
        if field.arrow in (pa.string(), pa.binary()):
            column = _sequences(field, _cut(data, position, sizes, missing), counts)
            if not flagged:
                column = pc.if_else(pc.equal(pc.binary_length(column), 0), None, column)
        else:
            column = _scalars(field, _gather(raw, position, int(sizes[0])), missing)
        columns.append(column)
        position = position + sizes
    return columns, used


def _bits(field: Field) -> int:
    return 1 if field.datatype == "bit" else 8 * np.dtype(ELEMENTS[field.datatype]).itemsize


def _row_starts(data: bytes, fields: Sequence[Field], flag_bytes: int) -> tuple[Numbers, int]:
    steps, fixed = [], flag_bytes
    for field in fields:
        if field.count is None:
            steps.append((fixed, _bits(field) * field.step))
            fixed = 0
        else:
            fixed += (field.count * _bits(field) + 7) // 8
    if not steps:
        rows = len(data) // fixed if 0 < fixed <= len(data) else 0
        return (np.arange(rows) * fixed if rows else np.arange(0)), rows * fixed
    starts, start, end = [], 0, len(data)
    try:
        while True:
            position = start
            for skip, bits in steps:
                position += skip + 4 + (_COUNT(data, position + skip)[0] * bits + 7 >> 3)
            if position + fixed > end:
                break
            starts.append(start)
            start = position + fixed
    except (struct.error, OverflowError):
        pass
    return np.array(starts, np.int64), start


def _gather(raw: Numbers, position: Numbers, width: int) -> Numbers:
    return np.ascontiguousarray(sliding_window_view(raw, width)[position])


def _cut(data: bytes, position: Numbers, sizes: Numbers, missing: Numbers) -> pa.Array:
    """Each value's bytes: the stream is seen as values and gaps in turn, and the gaps dropped."""
    edges = np.column_stack([position, position + sizes]).ravel()
    buffers = [None, pa.py_buffer(edges), pa.py_buffer(data)]
    pieces = pa.Array.from_buffers(pa.large_binary(), len(edges) - 1, buffers)
    return pieces.take(pa.array(np.arange(0, len(edges), 2), mask=missing)).cast(pa.binary())


def _scalars(field: Field, cells: Numbers, missing: Numbers) -> pa.Array:
    values = cells.view(ELEMENTS[field.datatype]).ravel()
    if field.datatype == "boolean":
        missing = missing | ~np.isin(values, list(b"TtFf10"))
        values = np.isin(values, list(b"Tt1"))
    elif field.datatype == "bit":
        values = values != 0
    native = values.astype(values.dtype.newbyteorder("="))
    return pa.array(native, mask=missing).cast(field.arrow)


def _sequences(field: Field, cells: pa.Array, counts: Numbers) -> pa.Array:
    if field.datatype == "unsignedByte":
        return cells
    if field.datatype == "char":
        if "x" in field.arraysize:
            cells = pc.replace_substring(cells, b"\0", b" ")
        if pc.any(pc.match_substring(cells, b"\0")).as_py():
            cells = pc.list_element(pc.split_pattern(cells, b"\0", max_splits=1), 0)
        try:
            return cells.cast(pa.string())
        except pa.ArrowInvalid:
            pass
    pairs = zip(cells.to_pylist(), counts.tolist(), strict=True)
    texts = [None if cell is None else _text(field, cell, count) for cell, count in pairs]
    return pa.array(texts, pa.string())


def _text(field: Field, cell: bytes, count: int) -> str:
    if field.textual:
        try:
            text = cell.decode("utf-8" if field.datatype == "char" else "utf-16-be")
        except UnicodeDecodeError:
            if field.datatype != "char":
                raise VOTableError(f"column {field.name} holds invalid Unicode") from None
            text = cell.decode("latin-1")
        return text.partition("\0")[0]
    elements = np.frombuffer(cell, ELEMENTS[field.datatype])
    if field.datatype == "bit":
        return array_text(np.unpackbits(elements, count=count))
    if field.datatype == "boolean":
        return " ".join(cell.decode("latin-1").replace(" ", "?").replace("\0", "?"))
    if field.datatype.endswith("Complex"):
        elements = elements.view(f">f{elements.itemsize // 2}")
    return array_text(elements)
