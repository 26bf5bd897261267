"""A column's values in PostgreSQL's binary form."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from mediator.server.postgres import types
from mediator.server.postgres.errors import PostgresError
from mediator.server.postgres.values.conversions import to_binary
from mediator.server.postgres.values.text import text_values

#: The types whose values are numbers of one width: Arrow's type, and the number on the wire.
_FIXED: dict[int, tuple[pa.DataType, str]] = {
    types.BOOL: (pa.bool_(), "u1"),
    types.INT2: (pa.int16(), ">i2"),
    types.INT4: (pa.int32(), ">i4"),
    types.INT8: (pa.int64(), ">i8"),
    types.OID: (pa.uint32(), ">u4"),
    types.FLOAT4: (pa.float32(), ">f4"),
    types.FLOAT8: (pa.float64(), ">f8"),
    types.DATE: (pa.date32(), ">i4"),
    types.TIME: (pa.time64("us"), ">i8"),
    types.TIMESTAMP: (pa.timestamp("us"), ">i8"),
    types.TIMESTAMPTZ: (pa.timestamp("us", "UTC"), ">i8"),
}
#: From 1970, where Arrow starts counting, to 2000, where PostgreSQL does.
_EPOCH_DAYS = 10_957


def binary_numbers(array: pa.Array, oid: int) -> NDArray[Any] | None:
    """The values of a type of fixed width, with any number for NULL. None for other types."""
    if oid not in _FIXED:
        return None
    arrow, wire = _FIXED[oid]
    if array.type != arrow:
        array = _cast(array, arrow, oid)
    if oid == types.BOOL:
        array = array.cast(pa.uint8())
    native = np.dtype(wire).newbyteorder("=")
    values = np.frombuffer(array.buffers()[1], native, len(array), array.offset * native.itemsize)
    if oid in (types.DATE, types.TIMESTAMP, types.TIMESTAMPTZ):
        top, shift = np.iinfo(native).max, _EPOCH_DAYS * (oid == types.DATE or 86_400 * 10**6)
        values = np.where(values == top, top, np.where(values <= -top, ~top, values - shift))
    return values.astype(wire)


def binary_values(array: pa.Array, type: types.WireType) -> pa.Array:
    """The values of a type whose width varies."""
    if type.oid == types.BYTEA and array.type == pa.binary():
        return array
    text = text_values(array)
    if type.is_enum or type.oid in types.TEXTS:
        return text
    convert = to_binary(type.oid)
    return pa.array([None if v is None else convert(v) for v in text.to_pylist()], pa.binary())


def _cast(array: pa.Array, arrow: pa.DataType, oid: int) -> pa.Array:
    """SQLite types a result by its values, so it may not have the type that was described."""
    try:
        if pa.types.is_union(array.type):
            array = text_values(array)
        return array.cast(arrow, safe=not pa.types.is_floating(arrow))
    except pa.ArrowException:
        name = types.WireType(oid).name
        message = f"a column that was described as {name} holds other values; cast it to text"
        raise PostgresError("42804", message) from None
