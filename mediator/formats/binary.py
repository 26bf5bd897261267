"""Arrow's stream format and Parquet.

An Arrow stream ends with an empty batch, whose metadata holds the summary or the error.
"""

from __future__ import annotations

import io
import json
from collections.abc import Iterator
from typing import Any

import pyarrow as pa

from federation.types import empty_batch
from mediator.formats.stream import ResultStream, distinct_names, failure_of
from mediator.formats.values import as_text

SUMMARY_KEY, ERROR_KEY = b"bypass_yield.summary", b"bypass_yield.error"

_SLICE_BYTES, _ROW_GROUP_BYTES = 2**21, 2**23
#: The start of a message that never comes. Readers take a stream that merely stops as whole.
_BROKEN_MESSAGE = b"\xff\xff\xff\xff\x40\x00\x00\x00"


class _Sink(io.RawIOBase):
    def __init__(self) -> None:
        self._parts: list[bytes] = []

    def writable(self) -> bool:
        return True

    def write(self, data: Any) -> int:
        self._parts.append(data)
        return len(data)

    def take(self) -> bytes:
        parts, self._parts = self._parts, []
        return b"".join(parts)


def encode_arrow(reply: ResultStream) -> Iterator[bytes]:
    sink, schema = _Sink(), reply.schema
    writer = pa.ipc.new_stream(sink, schema)
    empty = empty_batch(schema)
    try:
        for batch in reply.slices(_SLICE_BYTES):
            writer.write_batch(batch)
            yield sink.take()
    except Exception as error:
        writer.write_batch(empty, {ERROR_KEY: json.dumps(failure_of(error))})
        yield sink.take() + _BROKEN_MESSAGE
        raise
    writer.write_batch(empty, {SUMMARY_KEY: json.dumps(reply.summary())})
    writer.close()
    yield sink.take()


def encode_parquet(reply: ResultStream) -> Iterator[bytes]:
    """Parquet has no unions, so a mixed column is text. A file that fails has no footer."""
    import pyarrow.parquet as pq

    mixed = [pa.types.is_union(type) for type in reply.schema.types]
    fields = zip(reply.schema, distinct_names(reply.schema.names), mixed, strict=True)
    schema = pa.schema(
        pa.field(name, pa.string()) if union else field.with_name(name)
        for field, name, union in fields
    )
    sink, group, size = _Sink(), [], 0
    with pq.ParquetWriter(sink, schema, compression="zstd") as writer:
        for batch in reply.slices(_ROW_GROUP_BYTES):
            columns = [as_text(c) if m else c for c, m in zip(batch.columns, mixed, strict=True)]
            group.append(pa.RecordBatch.from_arrays(columns, schema=schema))
            size += group[-1].nbytes
            if size >= _ROW_GROUP_BYTES // 2:
                writer.write_table(pa.Table.from_batches(group))
                group, size = [], 0
                yield sink.take()
        if group:
            writer.write_table(pa.Table.from_batches(group))
        writer.add_key_value_metadata({SUMMARY_KEY: json.dumps(reply.summary())})
    yield sink.take()
