"""Results as SkyServer lays them out."""

from __future__ import annotations

import json
from collections.abc import Iterator

import pyarrow as pa
import pyarrow.compute as pc

from federation.types import Kind, type_of_field
from mediator.formats.stream import ResultStream, distinct_names, failure_of
from mediator.formats.textual import encode_csv
from mediator.formats.values import as_json

_SLICE_BYTES = 256 * 1024


def as_skyserver_prints(reply: ResultStream) -> ResultStream:
    """The cache has every digit, and tells NULL from empty text. SkyServer's replies do neither."""

    def printed(column: pa.Array) -> pa.Array:
        if pa.types.is_floating(column.type):
            digits = ".7G" if column.type == pa.float32() else ".15G"
            values = column.to_pylist()
            return pa.array([v and float(format(v, digits)) for v in values], pa.float64())
        return column.fill_null("") if column.type == pa.string() else column

    types = (pa.float64() if pa.types.is_floating(f.type) else f.type for f in reply.schema)
    schema = pa.schema(map(pa.Field.with_type, reply.schema, types))
    batches = (pa.record_batch(list(map(printed, b.columns)), schema=schema) for b in reply.batches)
    return ResultStream(schema, batches, reply.summary)


def encode_table_csv(reply: ResultStream) -> Iterator[bytes]:
    yield b"#Table1\n"
    yield from encode_csv(_with_distinct_names(reply))


def encode_table_json(reply: ResultStream, sql: str) -> Iterator[bytes]:
    """A list of tables, whose rows are objects. After a failure the list is never closed."""
    keys = [f"{json.dumps(name)}:" for name in distinct_names(reply.schema.names)]
    yield b'[{"TableName":"Table1","Rows":['
    before = "\n"
    try:
        for batch in reply.slices(_SLICE_BYTES):
            members = [
                pc.binary_join_element_wise(key, _values(field, column), "")
                for key, field, column in zip(keys, reply.schema, batch.columns, strict=True)
            ]
            rows = pc.binary_join_element_wise(*members, ",").to_pylist()
            yield (before + "{" + "},\n{".join(rows) + "}").encode()
            before = ",\n"
    except Exception as error:
        yield f'],\n"error_message":{json.dumps(failure_of(error)["message"])}\n'.encode()
        raise
    yield f"]}},\n{json.dumps({'TableName': 'SqlQuery', 'Rows': [{'query': sql}]})}]\n".encode()


def _values(field: pa.Field, column: pa.Array) -> pa.Array:
    """A decimal is a number here, with all its digits."""
    values = as_json(column)
    if type_of_field(field).kind is Kind.DECIMAL:
        return pc.replace_substring_regex(values, r'^"(-?[0-9.]+)"$', r"\1")
    return values


def _with_distinct_names(reply: ResultStream) -> ResultStream:
    pairs = zip(reply.schema, distinct_names(reply.schema.names), strict=True)
    schema = pa.schema(field.with_name(name) for field, name in pairs)
    return ResultStream(schema, reply.batches, reply.summary)
