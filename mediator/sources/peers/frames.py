"""Rows between peers: an opening, and then the store's own chunks, a column at a time.

A frame is three 32-bit numbers (the lengths of its JSON and of its data, and the JSON's CRC-32),
the JSON and the data. An empty frame says that the peer is still at work. The receiver knows the
types that it expects, except of a kept answer. Those are told in JSON, and must be plain ones.
"""

from __future__ import annotations

import json
import re
import struct
import zlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import IO

import pyarrow as pa

from federation.types import empty_batch
from mediator.decisions import NotServedError
from mediator.sources.peers.codec import PeerError, decode, encode
from mediator.sources.peers.messages import Opening
from mediator.store.chunks import DamagedChunkError, pack, unpack

_HEAD = struct.Struct("<III")
_LONGEST_JSON = 10_000
_DECIMAL = re.compile(r"decimal128\((\d\d?), (\d\d?)\)")
_PLAIN_TYPES = {
    str(type): type
    for type in (
        *(pa.type_for_alias(f"{u}int{bits}") for u in ("", "u") for bits in (8, 16, 32, 64)),
        *(pa.bool_(), pa.float32(), pa.float64(), pa.string(), pa.binary(), pa.date32()),
        *(pa.time64("us"), pa.timestamp("us"), pa.timestamp("us", "UTC")),
    )
}

HEARTBEAT = _HEAD.pack(0, 0, 0)


@dataclass(frozen=True, slots=True)
class _ChunkHeader:
    rows: int
    form: str
    checksum: int


@dataclass(frozen=True, slots=True)
class _Field:
    name: str
    type: str
    #: Each byte as one character.
    metadata: dict[str, str]


@dataclass(frozen=True, slots=True)
class _Fields:
    fields: tuple[_Field, ...] = ()


def write_fields(schema: pa.Schema) -> bytes:
    """A frame for after the opening."""
    fields = []
    for each in schema:
        if _type_named(str(each.type)) is None:
            raise NotServedError(f"a column of the type {each.type} cannot be sent")
        pairs = (each.metadata or {}).items()
        metadata = {key.decode("latin-1"): value.decode("latin-1") for key, value in pairs}
        fields.append(_Field(each.name, str(each.type), metadata))
    return _frame(_Fields(), encode(_Fields(tuple(fields))))


def read_fields(file: IO[bytes]) -> pa.Schema:
    fields = []
    try:
        for each in decode(_Fields, _next(file)[1]).fields:
            metadata = {k.encode("latin-1"): v.encode("latin-1") for k, v in each.metadata.items()}
            fields.append(pa.field(each.name, _type_named(each.type), metadata=metadata or None))
    except (ValueError, TypeError):
        raise PeerError("it described a column that cannot be taken") from None
    if not fields:
        raise PeerError("it described no columns")
    return pa.schema(fields)


def _type_named(name: str) -> pa.DataType | None:
    digits = _DECIMAL.fullmatch(name)
    return pa.decimal128(int(digits[1]), int(digits[2])) if digits else _PLAIN_TYPES.get(name)


def write_rows(opening: Opening, batches: Iterable[pa.RecordBatch]) -> Iterator[bytes]:
    yield _frame(opening)
    for batch in batches:
        for column in batch.columns if batch.num_rows else ():
            packed = pack(column)
            yield _frame(_ChunkHeader(packed.rows, packed.form, packed.checksum), packed.data)


def read_opening(file: IO[bytes]) -> Opening:
    return decode(Opening, _next(file)[0])


def read_rows(file: IO[bytes], schema: pa.Schema, rows: int) -> Iterator[pa.RecordBatch]:
    """Exactly so many rows of these types, in at least one batch; or `PeerError`."""
    types = [json.loads(pack(pa.array([], type)).form)[0] for type in schema.types]
    if not rows:
        yield empty_batch(schema)
    while rows:
        columns = [_column(file, type) for type in types]
        count = len(columns[0])
        if not 0 < count <= rows or any(len(column) != count for column in columns):
            raise PeerError("it sent columns of the wrong length")
        rows -= count
        yield pa.RecordBatch.from_arrays(columns, schema=schema)
    if file.read(1):
        raise PeerError("it sent more than it announced")


def _column(file: IO[bytes], type: str) -> pa.Array:
    text, data = _next(file)
    chunk = decode(_ChunkHeader, text)
    try:
        given, lengths = json.loads(chunk.form)
        if given != type or min(lengths) < 0 or sum(lengths) != len(data):
            raise ValueError("it has another type or size than expected")
        # Each row takes a bit at least.
        if chunk.rows > 8 * len(data):
            raise ValueError("it has fewer values than rows")
        array = unpack(chunk.rows, chunk.form, data, chunk.checksum)
        array.validate(full=True)
    except (DamagedChunkError, ValueError, TypeError, RecursionError, pa.ArrowException) as error:
        raise PeerError(f"it sent a damaged chunk: {str(error)[:100]}") from None
    return array


def _frame(message: object, data: bytes = b"") -> bytes:
    text = encode(message)
    return b"".join([_HEAD.pack(len(text), len(data), zlib.crc32(text)), text, data])


def _next(file: IO[bytes]) -> tuple[bytes, bytes]:
    while (head := _exactly(file, _HEAD.size)) == HEARTBEAT:
        pass
    length, size, checksum = _HEAD.unpack(head)
    if length > _LONGEST_JSON or zlib.crc32(text := _exactly(file, length)) != checksum:
        raise PeerError("it sent a damaged frame")
    return text, _exactly(file, size)


def _exactly(file: IO[bytes], size: int) -> bytes:
    # In pieces, so that a false length reserves no memory.
    pieces = []
    while size and (piece := file.read(min(size, 1 << 24))):
        pieces.append(piece)
        size -= len(piece)
    if size:
        raise PeerError("it broke off its reply")
    return b"".join(pieces)
