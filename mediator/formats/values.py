"""Values as exact text, a column at a time."""

from __future__ import annotations

import base64
import json
import math
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

# Made once: turning a Python string into a scalar costs more than a small column's whole call.
NOTHING, QUOTE, _POINT_ZERO, _NULL = map(pa.scalar, ("", '"', ".0", "null"))

_NON_FINITE = {"nan": "NaN", "inf": "Infinity", "-inf": "-Infinity"}
#: Up to this many values, Python is quicker than setting up Arrow's kernels.
_FEW = 32


def as_text(array: pa.Array) -> pa.Array:
    """Strings that read back as the same values. NULL stays NULL."""
    type = array.type
    if pa.types.is_string(type):
        return array
    if pa.types.is_floating(type):
        return _floats(array)
    if pa.types.is_date(type) or pa.types.is_timestamp(type):
        return _moments(array)
    if pa.types.is_time(type):
        micros = array.cast(pa.time64("us")).view(pa.int64()).to_pylist()
        return _strings([None if value is None else _time(value) for value in micros])
    if pa.types.is_union(type) or pa.types.is_binary(type) or pa.types.is_nested(type):
        return _strings([_text(value) for value in array.to_pylist()])
    text = array.cast(pa.string())
    if pa.types.is_decimal(type) and has(text, "E"):
        return _strings([_text(value) for value in array.to_pylist()])
    return text


def as_json(array: pa.Array) -> pa.Array:
    """Each value as JSON."""
    type = array.type
    if pa.types.is_union(type):
        return _strings([_json(value) for value in array.to_pylist()])
    text = as_text(array)
    if pa.types.is_floating(type):
        if not _all_finite(array):
            text = pc.if_else(pc.is_finite(array), text, quoted(text))
    elif not (pa.types.is_integer(type) or pa.types.is_boolean(type)):
        if len(text) <= _FEW or has(text, r'["\\\x00-\x1f]'):
            return _strings([_json(value) for value in text.to_pylist()])
        text = quoted(text)
    return pc.coalesce(text, _NULL) if text.null_count else text


def widened(array: pa.Array) -> pa.Array:
    """A 4-byte float as the double that its shortest digits name, as database drivers give it."""
    return array.cast(pa.string()).cast(pa.float64())


def quoted(text: pa.Array) -> pa.Array:
    return pc.binary_join_element_wise(QUOTE, text, QUOTE, NOTHING)


def has(text: pa.Array, pattern: str) -> bool:
    return bool(pc.any(pc.match_substring_regex(text, pattern)).as_py())


def _strings(values: list[str | None] | list[str]) -> pa.Array:
    return pa.array(values, pa.string())


def _all_finite(array: pa.Array) -> bool:
    return pc.all(pc.is_finite(array)).as_py() is not False


def _floats(array: pa.Array) -> pa.Array:
    text = array.cast(pa.string())
    if len(text) <= _FEW:
        return _strings([value and _float(value) for value in text.to_pylist()])
    # Arrow writes 1.0 as 1, which would read back as an integer.
    whole = pc.ascii_is_decimal(pc.ascii_ltrim(text, "-"))
    if pc.any(whole).as_py():
        text = pc.if_else(whole, pc.binary_join_element_wise(text, _POINT_ZERO, NOTHING), text)
    if not _all_finite(array):
        text = pc.replace_substring(pc.replace_substring(text, "inf", "Infinity"), "nan", "NaN")
    return text


def _float(digits: str) -> str:
    return f"{digits}.0" if digits.lstrip("-").isdigit() else _NON_FINITE.get(digits, digits)


def _moments(array: pa.Array) -> pa.Array:
    """Through numpy, which knows the years that Python does not. Infinities are the extremes."""
    if pa.types.is_date(array.type):
        numbers, unit, zone = array.cast(pa.date32()).view(pa.int32()), "D", ""
    else:
        numbers, unit, zone = array.view(pa.int64()), array.type.unit, array.type.tz and "+00:00"
    raw = numbers.fill_null(0).to_numpy()
    top = np.iinfo(raw.dtype).max
    text = pa.array(np.datetime_as_string(raw.astype(np.int64).view(f"M8[{unit}]")), pa.string())
    text = pc.replace_substring_regex(text, r"\.0+$", "")
    if zone:
        text = pc.binary_join_element_wise(text, zone, NOTHING)
    text = pc.if_else(raw == top, "infinity", pc.if_else(raw <= -top, "-infinity", text))
    return pc.if_else(array.is_valid(), text, None)


def _time(micros: int) -> str:
    """PostgreSQL's times run to 24:00:00."""
    seconds, fraction = divmod(micros, 10**6)
    clock = f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}"
    return f"{clock}.{fraction:06}" if fraction else clock


def _text(value: object) -> str | None:
    if isinstance(value, bytes):
        return base64.b64encode(value).decode()
    if isinstance(value, float):
        return _float(repr(value))
    if isinstance(value, Decimal):
        return format(value, "f")
    return None if value is None else str(value)


def _json(value: object) -> str:
    if isinstance(value, int) or (isinstance(value, float) and math.isfinite(value)):
        return repr(value)
    return "null" if value is None else json.encoder.encode_basestring(_text(value) or "")
