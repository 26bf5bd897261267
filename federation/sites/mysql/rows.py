"""Rows of MariaDB's binary protocol as Arrow arrays, read a column at a time across all rows.

A row is a zero byte, a bitmap of NULLs that starts at its third bit, and the other values.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from federation.sites.mysql.types import YEAR
from federation.sites.server import UnfitValueError
from federation.types import ColumnType, Kind

Numbers = NDArray[Any]

#: Room after the last row, so that reading a NULL's place stays within the buffer.
_SLACK = bytes(24)
_DAY = 86_400 * 10**6


def decode(rows: Sequence[bytes], types: Sequence[ColumnType]) -> list[pa.Array]:
    if not rows:
        return [pa.array([], type.arrow) for type in types]
    reader = _RowDecoder(rows, len(types))
    return [reader.column(index, type) for index, type in enumerate(types)]


class _RowDecoder:
    def __init__(self, rows: Sequence[bytes], columns: int) -> None:
        self._data = b"".join([*rows, _SLACK])
        lengths = np.fromiter(map(len, rows), np.int64, len(rows))
        self._starts = np.cumsum(lengths) - lengths
        self._at = self._starts + 1 + (columns + 9) // 8

    def column(self, index: int, type: ColumnType) -> pa.Array:
        byte, bit = divmod(index + 2, 8)
        nulls = self._read("u1", self._starts + 1 + byte) >> bit & 1 != 0
        if type == YEAR:
            return pc.utf8_lpad(self._numbers("<u2", nulls).cast(pa.string()), 4, "0")
        if type.kind in (Kind.INTEGER, Kind.FLOAT):
            letter = "f" if type.kind is Kind.FLOAT else "u" if type.unsigned else "i"
            return self._numbers(f"<{letter}{type.bits // 8}", nulls)
        if type.kind in (Kind.DATE, Kind.TIME, Kind.TIMESTAMP):
            return self._times(type, nulls, index)
        strings = self._strings(nulls)
        try:
            return strings.cast(pa.binary() if type.kind is Kind.BINARY else pa.string()).cast(
                type.arrow
            )
        except pa.ArrowInvalid:
            raise UnfitValueError(f"a value that is not valid {type.kind}", index) from None

    def _read(self, dtype: str, at: Numbers) -> Numbers:
        """The number that starts at each of these bytes."""
        count = len(self._data) - np.dtype(dtype).itemsize + 1
        numbers: Numbers = np.ndarray(count, dtype, self._data, strides=(1,))[at]
        return numbers

    def _numbers(self, dtype: str, nulls: Numbers) -> pa.Array:
        values = self._read(dtype, self._at)
        self._at += values.itemsize * ~nulls
        return pa.array(values, mask=nulls)

    def _strings(self, nulls: Numbers) -> pa.Array:
        """A length below 251 is one byte; 252, 253 and 254 announce one of 2, 3 and 8 bytes."""
        first, long = self._read("u1", self._at), self._read("<i8", self._at + 1)
        forms = [nulls, first < 251, first == 252, first == 253]
        start = self._at + np.select(forms, [0, 1, 3, 4], 9)
        self._at = start + np.select(forms, [0, first, long & 0xFFFF, long & 0xFFFFFF], long)
        # Every other string is one of ours, and those between are the rest of the rows.
        offsets = np.column_stack([start, self._at]).ravel()
        buffers = [None, pa.py_buffer(offsets), pa.py_buffer(self._data)]
        spans = pa.Array.from_buffers(pa.large_binary(), len(offsets) - 1, buffers)
        return spans.take(pa.array(np.arange(0, len(offsets), 2), mask=nulls))

    def _times(self, type: ColumnType, nulls: Numbers, index: int) -> pa.Array:
        """A length comes first, and the parts that it leaves out are zero."""
        start = self._at + 1
        length = np.where(nulls, 0, self._read("u1", self._at))
        self._at = np.where(nulls, self._at, start + length)

        def part(offset: int, dtype: str = "u1") -> Numbers:
            return np.where(offset < length, self._read(dtype, start + offset), 0).astype(np.int64)

        def clock(at: int) -> Numbers:
            seconds: Numbers = part(at) * 3600 + part(at + 1) * 60 + part(at + 2)
            return np.asarray(seconds * 10**6 + part(at + 3, "<u4"))

        if type.kind is Kind.TIME:
            if part(0).any() or part(1, "<u4").any() or (clock(5) >= _DAY).any():
                raise UnfitValueError("a time outside 00:00 to 24:00", index)
            return pa.array(clock(5), type.arrow, mask=nulls)
        month = ((part(0, "<u2") - 1970) * 12 + part(2) - 1).astype("datetime64[M]")
        day = month.astype("datetime64[D]") + (part(3) - 1).astype("timedelta64[D]")
        if (~nulls & ((part(2) == 0) | (day.astype("datetime64[M]") != month))).any():
            raise UnfitValueError("a date that is in no calendar, such as 0000-00-00", index)
        if type.kind is Kind.DATE:
            return pa.array(day.astype(np.int32), type.arrow, mask=nulls)
        return pa.array(day.astype(np.int64) * _DAY + clock(4), type.arrow, mask=nulls)
