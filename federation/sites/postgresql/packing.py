"""Packed loads: the site joins a column's values into one `bytea`, with no frame for each row.

A reply's row is a piece of the table: its row count, then a `bytea` for each column. That holds
a bit for each row up to the last NULL (if the column is nullable), then the other values.
"""

from __future__ import annotations

import struct
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from federation.catalogue import Column
from federation.sites import loads
from federation.sites.postgresql.values import from_numbers, from_text, wire_dtype
from federation.sites.postgresql.writer import as_text
from federation.sites.server import UnfitValueError
from federation.sql.writer import Writer
from federation.types import ColumnType, Kind, empty_batch

#: The rough size of a piece, and the most that a counted range may take to be a single piece.
_PIECE_BYTES = 250_000
_WHOLE_BYTES = 16_000_000

_NAMES = {Kind.BOOLEAN: "bool", Kind.DATE: "date", Kind.TIME: "time"}


def packing_sql(
    writer: Writer, columns: Sequence[Column], source: str, order: Sequence[str], rows: int | None
) -> str:
    """Aggregates take their rows in the order of a sorted sub-select."""
    values = ",".join(f"{_value(writer, column)} v{n}" for n, column in enumerate(columns))
    packed = ",".join(_aggregates(column, f"v{n}") for n, column in enumerate(columns))
    head = f"SELECT count(*)c,{packed} FROM"
    order_by = f"ORDER BY {','.join(order)}" if order else ""
    width = sum(map(_likely_width, columns))
    if rows is not None and rows * width <= _WHOLE_BYTES:
        return f"{head}(SELECT {values} {source} {order_by})s"
    piece = max(100, _PIECE_BYTES // width)
    place = f"row_number()OVER({order_by})"
    numbered = f"SELECT {place}/{piece} g,{place},{values} {source} ORDER BY 1,2"
    return f"{head}({numbered})s GROUP BY g ORDER BY g"


def unpack(piece: pa.RecordBatch, columns: Sequence[Column]) -> pa.RecordBatch:
    schema = loads.schema_of(columns)
    if not piece.num_rows or not (rows := piece[0][0].as_py()):
        return empty_batch(schema)
    arrays = []
    for index, (column, cell) in enumerate(zip(columns, piece.columns[1:], strict=True)):
        mask, data = _split(cell[0].as_py() or b"", column)
        values = split_values(data, column.type, index)
        if len(values) < rows:
            if not column.nullable:
                raise UnfitValueError("a NULL", index)
            values = spread(values, _nulls(mask, rows))
        arrays.append(values)
    return pa.record_batch(arrays, schema=schema)


def spread(values: pa.Array, nulls: NDArray[Any]) -> pa.Array:
    """The values, with NULLs put between them where the flags say."""
    return values.take(pa.array(np.cumsum(~nulls) - 1, mask=nulls))


def _likely_width(column: Column) -> int:
    return column.type.fixed_width or min(column.type.length or 500, 500)


def _type_name(type: ColumnType) -> str:
    if type.kind is Kind.TIMESTAMP:
        return "timestamptz" if type.zoned else "timestamp"
    return (
        _NAMES.get(type.kind) or f"{'float' if type.kind is Kind.FLOAT else 'int'}{type.bits // 8}"
    )


def _value(writer: Writer, column: Column) -> str:
    value, type = writer.expr(loads.value_of(column)), column.type
    if type.kind is Kind.OTHER or type.padded:
        return as_text(value)
    if type.kind in (Kind.DECIMAL, Kind.TEXT):
        return f"{value}::text"
    if column.derived is not None and wire_dtype(type) is not None:
        return f"{value}::{_type_name(type)}"
    return value


def joined(type: ColumnType, value: str) -> str:
    """The aggregate that joins the values which are not NULL, as `split_values` reads them."""
    if wire_dtype(type) is not None:
        send = "send" if type.numeric or type.kind is Kind.BOOLEAN else "_send"
        return f"string_agg({_type_name(type)}{send}({value}),'')"
    if type.kind is Kind.BINARY:
        return f"string_agg(int4send(length({value}))||{value},'')"
    # Text never holds a zero byte, so one can end each value.
    return rf"string_agg(textsend({value})||'\000','')"


def null_flags(digits: str) -> str:
    """The aggregate that joins each row's 0s and 1s into bits, up to the last 1."""
    return f"bit_send(rtrim(string_agg({digits},''),'0')::varbit)"


def _aggregates(column: Column, value: str) -> str:
    data = joined(column.type, value)
    if not column.nullable:
        return f"{data}c"
    mask = null_flags(f"num_nulls({value})::text")
    return f"{mask}||coalesce({data},'')c"


def _split(cell: bytes, column: Column) -> tuple[bytes, bytes]:
    """The mask, which starts with its length in bits, and the values."""
    if not column.nullable:
        return b"", cell
    end = 4 + (int.from_bytes(cell[:4]) + 7) // 8
    return cell[4:end], cell[end:]


def _nulls(mask: bytes, rows: int) -> NDArray[Any]:
    bits = np.frombuffer(mask.ljust(rows // 8 + 1, b"\0"), np.uint8)
    return np.unpackbits(bits, count=rows).view(bool)


def split_values(data: bytes, type: ColumnType, index: int) -> pa.Array:
    if (dtype := wire_dtype(type)) is not None:
        return from_numbers(np.frombuffer(data, dtype), None, type, index)
    if type.kind is not Kind.BINARY:
        parts = pc.split_pattern(pa.array([data], pa.binary()), b"\0").flatten()
        return from_text(parts[:-1].cast(pa.string()), type, index)
    blobs, at = [], 0
    while at < len(data):
        end = at + 4 + struct.unpack_from(">I", data, at)[0]
        blobs.append(data[at + 4 : end])
        at = end
    return pa.array(blobs, pa.binary())
