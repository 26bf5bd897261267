"""Reading TABLEDATA, in which each cell is text."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from contextlib import suppress

import pyarrow as pa
import pyarrow.compute as pc

from federation.votable.fields import Field, VOTableError

_TRUTHS = {"t": True, "true": True, "1": True, "f": False, "false": False, "0": False, "?": None}
_NOT_FINITE = {"nan": "NaN", "inf": "+Inf", "-inf": "-Inf"}


def read_cells(field: Field, cells: Sequence[str]) -> pa.Array:
    """An empty cell is NULL."""
    text = pa.array(cells, pa.string())
    if not field.textual:
        text = pc.utf8_trim_whitespace(text)
    text = pc.if_else(pc.equal(text, ""), None, text)
    if field.textual:
        return text
    if pa.types.is_integer(field.arrow) or pa.types.is_floating(field.arrow):
        with suppress(pa.ArrowInvalid):
            return text.cast(field.arrow)
    return _one_by_one(field, text)


def array_text(elements: Iterable[object]) -> str:
    return " ".join(_NOT_FINITE.get(text, text) for text in map(str, elements))


def _one_by_one(field: Field, text: pa.Array) -> pa.Array:
    values = []
    for cell in text.to_pylist():
        try:
            values.append(None if cell is None else _value(field, cell))
        except (ValueError, KeyError):
            message = f"column {field.name} holds {cell[:40]!r}, which is no {field.datatype}"
            raise VOTableError(message) from None
    try:
        return pa.array(values, field.arrow)
    except (pa.ArrowInvalid, OverflowError):
        message = f"column {field.name} holds a number too large for a {field.datatype}"
        raise VOTableError(message) from None


def _value(field: Field, cell: str) -> object:
    if cell.lower() == "null":
        # Not in the standard, but some archives write it.
        return None
    if field.arrow == pa.bool_():
        return _TRUTHS[cell.lower()]
    if field.arrow == pa.binary():
        return bytes(map(_integer, cell.split()))
    if field.arrow == pa.string():
        return " ".join("".join(cell.split()) if field.datatype == "bit" else cell.split())
    return float(cell) if pa.types.is_floating(field.arrow) else _integer(cell)


def _integer(text: str) -> int:
    return int(text, 16 if text[:2].lower() == "0x" else 10)
