"""The formats that describe their columns as VOTable does: ECSV and TAP's JSON; and TSV.

Each takes a stream whose columns have their fields' Arrow types.
"""

from __future__ import annotations

import json
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from federation.votable import Field
from federation.votable.fields import ELEMENTS
from federation.votable.writer import array_elements
from mediator.formats.stream import ResultStream, failure_of
from mediator.formats.textual import encode_csv, joined
from mediator.formats.values import as_json, as_text

_SLICE_BYTES = 256 * 1024
_TSV_ESCAPES = (("\\", "\\\\"), ("\t", "\\t"), ("\n", "\\n"), ("\r", "\\r"))


def encode_tsv(fields: Sequence[Field], reply: ResultStream) -> Iterator[bytes]:
    """NULL is an empty cell. A backslash escapes a tab, a line end and itself."""

    def lines(columns: Sequence[pa.Array]) -> bytes:
        cells = [as_text(column).fill_null("") for column in columns]
        for character, escape in _TSV_ESCAPES:
            cells = [pc.replace_substring(each, character, escape) for each in cells]
        return joined(cells, "\n", "\t") + b"\n"

    yield lines([pa.array([field.name]) for field in fields])
    try:
        for batch in reply.slices(_SLICE_BYTES):
            yield lines(batch.columns)
    except Exception as error:
        # One cell too many.
        message = f"the result is incomplete: {failure_of(error)['message']}"
        yield lines([pa.array([text]) for text in (*["error"] * len(fields), message)])
        raise


def encode_tap_json(fields: Sequence[Field], reply: ResultStream) -> Iterator[bytes]:
    """As Gaia, SIMBAD and VizieR lay it out. A number that is not finite is null."""
    keys = ("name", "datatype", "xtype", "arraysize", "description", "unit", "ucd", "utype")
    metadata = [{key: getattr(field, key) or None for key in keys} for field in fields]
    yield b'{"metadata":%b,"data":[' % json.dumps(metadata).encode()
    opening = b"\n["
    try:
        for batch in reply.slices(_SLICE_BYTES):
            yield b"%b%b]" % (opening, joined(list(map(_json, fields, batch.columns)), "],\n["))
            opening = b",\n["
    except Exception as error:
        yield b'],\n"error":%b\n' % json.dumps(failure_of(error)).encode()
        raise
    yield b"]}\n"


def encode_ecsv(fields: Sequence[Field], reply: ResultStream) -> Iterator[bytes]:
    def cells(field: Field, column: pa.Array) -> pa.Array:
        if is_array(field):
            return _lists(field, column)
        return pc.if_else(column, "True", "False") if field.arrow == pa.bool_() else column

    columns = "".join(f"# - {json.dumps(_in_ecsv(field))}\n" for field in fields)
    yield f"# %ECSV 1.0\n# ---\n# delimiter: ','\n# datatype:\n{columns}".encode()
    names = [field.name for field in fields]
    batches = (pa.record_batch(list(map(cells, fields, b.columns)), names) for b in reply.batches)
    schema = pa.schema((name, pa.string()) for name in names)
    yield from encode_csv(replace(reply, schema=schema, batches=batches))


def is_array(field: Field) -> bool:
    return not field.textual and field.arrow in (pa.string(), pa.binary())


def element_type(field: Field) -> np.dtype[Any]:
    """A complex number counts as two."""
    if field.datatype in ("boolean", "bit"):
        return np.dtype(bool)
    element = np.dtype(ELEMENTS[field.datatype]).newbyteorder("=")
    return np.dtype(f"f{element.itemsize // 2}") if element.kind == "c" else element


def array_shape(field: Field) -> list[int]:
    """As numpy has it, with -1 for a length that varies."""
    sizes = [-1 if "*" in size else int(size) for size in field.arraysize.split("x") if size]
    return [*reversed(sizes), *[2] * field.datatype.endswith("Complex")]


def array_values(field: Field, column: pa.Array) -> list[Any]:
    """Each value's elements, in one dimension."""
    if field.arrow == pa.binary():
        return [np.frombuffer(value or b"", np.uint8) for value in column.to_pylist()]
    elements, counts = array_elements(field, column)
    if elements.dtype.kind == "c":
        elements, counts = elements.view(f">f{elements.itemsize // 2}"), counts * 2
    elements = elements == ord("T") if field.datatype == "boolean" else elements
    return np.split(elements.astype(element_type(field)), np.cumsum(counts)[:-1])[: len(column)]


def _lists(field: Field, column: pa.Array) -> pa.Array:
    """Arrays as JSON."""
    shape, texts = array_shape(field), list[str | None]()
    for values, present in zip(
        array_values(field, column), column.is_valid().to_pylist(), strict=True
    ):
        if values.dtype.kind == "f":
            values = np.where(np.isfinite(values), values.astype(str).astype(float), None)
        nested = values.reshape(shape).tolist() if len(values) else []
        texts.append(json.dumps(nested, separators=(",", ":")) if present else None)
    return pa.array(texts, pa.string())


def _json(field: Field, column: pa.Array) -> pa.Array:
    if is_array(field):
        return _lists(field, column).fill_null("null")
    if pa.types.is_floating(column.type):
        column = pc.if_else(pc.is_finite(column), column, None)
    return as_json(column)


def _in_ecsv(field: Field) -> dict[str, Any]:
    told: dict[str, Any] = {"name": field.name, "datatype": "string"}
    if is_array(field):
        # ECSV lets only the last dimension vary, and VOTable only the first.
        shape = json.dumps(
            [None if n < 0 else n for n in array_shape(field)], separators=(",", ":")
        )
        told["subtype"] = "json" if "null," in shape else f"{element_type(field).name}{shape}"
    elif not field.textual:
        told["datatype"] = element_type(field).name
    meta = {key: getattr(field, key) for key in ("ucd", "utype", "xtype") if getattr(field, key)}
    words = {"unit": field.unit, "description": field.description, "meta": meta}
    return told | {key: value for key, value in words.items() if value}
