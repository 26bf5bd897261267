"""JSON and CSV."""

from __future__ import annotations

import codecs
import json
from collections.abc import Iterator
from functools import cache

import pyarrow as pa
import pyarrow.compute as pc

from federation.types import is_decimal_text
from mediator.formats.stream import ResultStream, failure_of, type_name
from mediator.formats.values import NOTHING, as_json, as_text, has, quoted

_SLICE_BYTES = 256 * 1024
_EMPTY = pa.scalar('""')
# Turning a Python string into a scalar costs more than a small column's whole call.
_scalar = cache(pa.scalar)
#: Astronomers' readers take a line that starts with # for a comment.
_NEEDS_QUOTES = r'^$|^\s*#|[",\r\n]'
#: A spreadsheet that splits at semicolons or tabs starts a cell after each.
_FORMULA = r"(^|[;\t\r\n])([\s\"]*[=+\-@])"
#: A spreadsheet keeps 15 digits of a number.
_LONG_NUMBER = r"^(-?\d{16,})$"


def encode_json(reply: ResultStream) -> Iterator[bytes]:
    columns = [{"name": field.name, "type": type_name(field)} for field in reply.schema]
    yield b'{"columns":%b,"rows":[' % _dumped(columns)
    opening = b"\n["
    try:
        for batch in reply.slices(_SLICE_BYTES):
            rows = joined([as_json(column) for column in batch.columns], "],\n[")
            yield b"%b%b]" % (opening, rows)
            opening = b",\n["
    except Exception as error:
        yield b'],\n"error":%b\n' % _dumped(failure_of(error))
        raise
    yield b"],\n%b\n" % _dumped(reply.summary())[1:]


def encode_csv(reply: ResultStream, *, spreadsheet: bool = False) -> Iterator[bytes]:
    """NULL is an empty field, and empty text is `""`."""
    names = _cells(pa.field("", pa.string()), pa.array(reply.schema.names), spreadsheet)
    yield codecs.BOM_UTF8 * spreadsheet + ",".join(names.to_pylist()).encode() + b"\n"
    # Readers skip an empty line, so a lone NULL would lose its row.
    null = _EMPTY if len(reply.schema) == 1 else NOTHING
    try:
        for batch in reply.slices(_SLICE_BYTES):
            pairs = zip(reply.schema, batch.columns, strict=True)
            cells = (_cells(field, column, spreadsheet) for field, column in pairs)
            filled = [pc.coalesce(each, null) if each.null_count else each for each in cells]
            yield joined(filled, "\n") + b"\n"
    except Exception as error:
        # One field too many, with a quote that never closes.
        message = failure_of(error)["message"].replace('"', "'")
        yield ("error," * len(reply.schema) + f'"the result is incomplete: {message}').encode()
        raise


def _cells(field: pa.Field, column: pa.Array, spreadsheet: bool) -> pa.Array:
    text, type = as_text(column), field.type
    free = pa.types.is_union(type) or (pa.types.is_string(type) and not is_decimal_text(field))
    if spreadsheet:
        if free or pa.types.is_binary(type):
            text = pc.replace_substring_regex(text, _FORMULA, r"\1'\2")
        text = pc.replace_substring_regex(text, _LONG_NUMBER, r"'\1")
    if pa.types.is_primitive(type) or not has(text, _NEEDS_QUOTES):
        return text
    escaped = quoted(pc.replace_substring(text, '"', '""'))
    return pc.if_else(pc.match_substring_regex(text, _NEEDS_QUOTES), escaped, text)


def joined(columns: list[pa.Array], between_rows: str, between_cells: str = ",") -> bytes:
    rows = pc.binary_join_element_wise(*columns, _scalar(between_cells))
    whole = pa.ListArray.from_arrays(pa.array([0, len(rows)], pa.int32()), rows)
    return bytes(pc.binary_join(whole, _scalar(between_rows))[0].as_buffer())


def _dumped(document: object) -> bytes:
    return json.dumps(document, separators=(",", ":")).encode()
