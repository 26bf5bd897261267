"""Measuring Arrow arrays without visiting their values in Python."""

from __future__ import annotations

import pyarrow as pa
import pyarrow.compute as pc


def present(array: pa.Array) -> int:
    return int(len(array) - array.null_count)


def is_bytes(arrow: pa.DataType) -> bool:
    """Whether values of this type are text or binary."""
    return arrow in (pa.string(), pa.binary(), pa.large_string(), pa.large_binary())


def total(array: pa.Array) -> int:
    """The sum of numbers, or the count of true values."""
    return int(pc.sum(array).as_py() or 0)


def total_length(array: pa.Array) -> int:
    return total(pc.binary_length(array))


def plain(array: pa.Array) -> pa.Array:
    """The same values without a dictionary or views, which the kernels here do not take."""
    if pa.types.is_dictionary(array.type):
        return array.dictionary_decode()
    if pa.types.is_string_view(array.type) or pa.types.is_binary_view(array.type):
        return array.cast(pa.large_binary())
    return array


def unscaled(decimals: pa.Array) -> pa.Array:
    """The digits of decimals, without the point."""
    return decimals.view(pa.decimal128(38, 0)).cast(pa.string())
