"""PostgreSQL's binary form of values, as Arrow arrays."""

from __future__ import annotations

import struct
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from federation.sites.server import UnfitValueError
from federation.types import ColumnType, Kind

#: From 1970, where Arrow starts counting, to 2000, where PostgreSQL does.
_EPOCH = {Kind.DATE: 10_957, Kind.TIMESTAMP: 10_957 * 86_400 * 10**6}
_NEGATIVE = 0x4000
_SPECIAL = {0xC000: "NaN", 0xD000: "Infinity", 0xF000: "-Infinity"}
_POWERS = 10 ** np.arange(19, dtype=np.int64)


def wire_dtype(type: ColumnType) -> np.dtype[Any] | None:
    """For the types whose values are all of one length."""
    if type.fixed_width is None or type.kind is Kind.DECIMAL:
        return None
    return np.dtype(f">{'f' if type.kind is Kind.FLOAT else 'i'}{type.fixed_width}")


def from_cells(cells: Sequence[bytes | None], type: ColumnType, index: int) -> pa.Array:
    dtype = wire_dtype(type)
    if dtype is not None:
        raw = pa.array(cells, pa.binary(dtype.itemsize))
        validity, data = raw.buffers()
        return from_numbers(np.frombuffer(data or b"", dtype, len(raw)), validity, type, index)
    if type.kind is not Kind.DECIMAL:
        return pa.array(cells, type.arrow)
    if type.precision and type.precision <= 18:
        return _short_decimals(pa.array(cells, pa.binary()), type, index)
    texts = [None if cell is None else _decimal_text(cell) for cell in cells]
    return from_text(pa.array(texts, pa.string()), type, index)


def from_numbers(
    raw: NDArray[Any], validity: pa.Buffer | None, type: ColumnType, index: int
) -> pa.Array:
    values = raw.astype(raw.dtype.newbyteorder("="))
    if type.kind in _EPOCH:
        top, shift = np.iinfo(values.dtype).max, _EPOCH[type.kind]
        if ((values >= top - shift) & (values != top)).any():
            raise UnfitValueError("a time too far in the future", index)
        # The infinities become the greatest number and its negative, as DuckDB has them.
        values = np.where(values == top, top, np.where(values < -top, -top, values + shift))
    if type.kind is Kind.BOOLEAN:
        values = np.packbits(values != 0, bitorder="little")
    return pa.Array.from_buffers(type.arrow, len(raw), [validity, pa.py_buffer(values)])


def from_text(texts: pa.Array, type: ColumnType, index: int) -> pa.Array:
    try:
        return texts.cast(type.arrow)
    except pa.ArrowInvalid:
        raise UnfitValueError("a decimal that is not a number", index) from None


def _decimal_text(cell: bytes) -> str:
    """A `numeric` is digits in base 10,000, the first of which has the given weight."""
    count, weight, sign, scale = struct.unpack_from(">HhHH", cell)
    if sign in _SPECIAL:
        return _SPECIAL[sign]
    digits = "%04d" * count % struct.unpack_from(f">{count}H", cell, 8)
    point = 4 * (weight + 1)
    if point < 0:
        digits, point = "0" * -point + digits, 0
    digits = digits.ljust(point + scale, "0")
    whole = ("-" if sign == _NEGATIVE else "") + (digits[:point].lstrip("0") or "0")
    return f"{whole}.{digits[point : point + scale]}" if scale else whole


def _short_decimals(cells: pa.Array, type: ColumnType, index: int) -> pa.Array:
    """Decimals whose digits fit 64 bits, a base-10,000 place at a time."""
    validity, offsets, data = cells.buffers()
    ends = np.frombuffer(offsets, np.int32, len(cells) + 1) // 2
    present = np.flatnonzero(np.diff(ends))
    words = np.frombuffer(data or b"", ">u2", ends[-1]).astype(np.int64)
    start = ends[present]
    count, weight, sign = words[start], words[start + 1].astype(np.int16), words[start + 2]
    if (sign > _NEGATIVE).any():
        raise UnfitValueError("a decimal that is not a number", index)
    unscaled = np.zeros(len(present), np.int64)
    for place in range(count.max(initial=0)):
        has = count > place
        power = 4 * (weight[has] - place) + (type.scale or 0)
        digit = words[start[has] + 4 + place]
        unscaled[has] += digit * _POWERS[np.maximum(power, 0)] // _POWERS[np.maximum(-power, 0)]
    halves = np.zeros((len(cells), 2), np.int64)
    halves[present, 0] = np.where(sign == _NEGATIVE, -unscaled, unscaled)
    halves[:, 1] = halves[:, 0] >> 63
    return pa.Array.from_buffers(type.arrow, len(cells), [validity, pa.py_buffer(halves)])
