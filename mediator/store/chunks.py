"""A chunk: one column of one key range, as bare Arrow buffers with bounds and a checksum."""

from __future__ import annotations

import base64
import json
import math
from dataclasses import dataclass
from functools import lru_cache

import pyarrow as pa
import pyarrow.compute as pc
from zlib_ng.zlib_ng import crc32

Number = int | float

#: Starts the `form` of a chunk that a worker of a cluster holds. The rest is its name there.
REMOTE = "@"


class DamagedChunkError(Exception):
    """What was read is not what was written."""


@dataclass(frozen=True, slots=True)
class Packed:
    rows: int
    #: The least and greatest value of a numeric column, with NaN counted as both infinities.
    bounds: tuple[Number, Number] | None
    #: JSON: the Arrow type, and the length of each buffer in `data`.
    form: str
    data: bytes
    checksum: int
    #: The bytes that a worker of a cluster holds in place of `data`.
    remote_size: int = 0

    @property
    def size(self) -> int:
        return len(self.data) + self.remote_size


def pack(values: pa.Array | pa.ChunkedArray) -> Packed:
    # Concatenating gives buffers that start at the first row and end at the last.
    pieces = values.chunks if isinstance(values, pa.ChunkedArray) else [values]
    array = pa.concat_arrays([*pieces, pa.array([], values.type)])
    validity, *rest = array.buffers()
    # The bitmap goes last, so that the values stay aligned.
    buffers = [*(buffer or b"" for buffer in rest), validity if array.null_count else b""]
    form = json.dumps([_type_text(array.type), [len(buffer) for buffer in buffers]])
    data = b"".join(buffers)
    return Packed(len(array), _bounds(array), form, data, _checksum(len(array), form, data))


def unpack(rows: int, form: str, data: bytes, checksum: int) -> pa.Array:
    intact = isinstance(form, str) and isinstance(data, bytes)
    if not intact or _checksum(rows, form, data) != checksum:
        raise DamagedChunkError("its checksum does not match")
    type, lengths = json.loads(form)
    whole, start, buffers = pa.py_buffer(data), 0, []
    for length in lengths:
        buffers.append(whole.slice(start, length))
        start += length
    validity = buffers.pop()
    return pa.Array.from_buffers(
        _type_of(type), rows, [validity if len(validity) else None, *buffers]
    )


def _checksum(rows: int, form: str, data: bytes) -> int:
    """zlib's CRC-32, by a library that does not make it the slowest part of a read."""
    return crc32(data, crc32(f"{rows}{form}".encode()))


def _bounds(array: pa.Array) -> tuple[Number, Number] | None:
    floating = pa.types.is_floating(array.type)
    if not (floating or pa.types.is_integer(array.type)):
        return None
    if floating and pc.any(pc.is_nan(array)).as_py():
        return -math.inf, math.inf
    found = pc.min_max(array).as_py()
    # No value at all passes no comparison.
    return (math.inf, -math.inf) if found["min"] is None else (found["min"], found["max"])


def _type_text(type: pa.DataType) -> str:
    try:
        if pa.type_for_alias(str(type)) == type:
            return str(type)
    except ValueError:
        pass
    return "ipc:" + base64.b64encode(pa.schema([("", type)]).serialize()).decode()


@lru_cache(maxsize=256)
def _type_of(text: str) -> pa.DataType:
    if not text.startswith("ipc:"):
        return pa.type_for_alias(text)
    return pa.ipc.read_schema(pa.py_buffer(base64.b64decode(text[4:]))).field(0).type
