"""A column's values in the text that PostgreSQL prints for them."""

from __future__ import annotations

import re
from datetime import UTC, datetime, timedelta, tzinfo
from decimal import Decimal
from fractions import Fraction
from itertools import islice
from typing import Any

import numpy as np
import orjson
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from mediator.formats.values import NOTHING, as_text
from mediator.server.postgres.types import is_list

_TRUE, _FALSE, _HEX = map(pa.scalar, ("t", "f", "\\x"))
_NEEDS_QUOTES = re.compile(r'^$|^null$|[{},"\\\s]', re.IGNORECASE)
#: From Arrow's spelling of small and of non-finite floats to PostgreSQL's.
_RESPELLINGS = (
    (r"^(-?)0\.0000([1-9])(\d*)$", r"\1\2.\3e-05"),
    (r"^(-?)0\.00000([1-9])(\d*)$", r"\1\2.\3e-06"),
    (r"\.e", "e"),
    (r"e-(\d)$", r"e-0\1"),
    ("inf", "Infinity"),
    ("^-?nan", "NaN"),
)
#: By a float's bits: the power of ten from which PostgreSQL writes an exponent, and the large
#: values for which its notation or its digits may not be Arrow's.
_EXPONENT_FROM = {32: 6, 64: 15}
_LARGE = {32: (1e6, 1e20), 64: (1e10, 1e41)}
#: Below about this, PostgreSQL writes an exponent.
_SMALL = 2e-4
_EPOCH, _DAY = datetime(1970, 1, 1, tzinfo=UTC), 86_400 * 10**6
#: In days from 1970: the years that have four digits, less a margin for time zones.
_FIRST_DAY, _LAST_DAY = -719_160, 2_932_894
_CYCLE_SECONDS = 146_097 * 86_400


def text_values(array: pa.Array, zone: tzinfo = UTC) -> pa.Array:
    """Strings, with NULL left as it is."""
    type = array.type
    if pa.types.is_floating(type):
        return _floats(array)
    if pa.types.is_boolean(type):
        return pc.if_else(array, _TRUE, _FALSE)
    if pa.types.is_timestamp(type):
        return _timestamps(array.cast(pa.timestamp("us", type.tz)), zone)
    if pa.types.is_date(type):
        return _moments(array.cast(pa.date32()).view(pa.int32()), pa.date32(), 1, NOTHING)
    if pa.types.is_time(type):
        text = array.cast(pa.time64("us")).view(pa.int64()).view(pa.timestamp("us"))
        clock = pc.replace_substring(text.cast(pa.string()), "1970-01-02 00", "1970-01-01 24")
        return _trimmed(pc.utf8_slice_codeunits(clock, 11))
    if pa.types.is_binary(type):
        return _hexadecimal(array)
    if pa.types.is_union(type):
        members = [text_values(array.field(n)) for n in range(type.num_fields)]
        codes = np.frombuffer(array.buffers()[1], np.int8)[array.offset :][: len(array)]
        return pc.choose(pa.array(codes), *members)
    if is_list(type):
        return _arrays(array, zone)
    return as_text(array)


def array_text(elements: list[Any]) -> str:
    """An array, from the texts of its elements in nested lists."""

    def element(value: Any) -> str:
        if isinstance(value, str) and _NEEDS_QUOTES.search(value):
            return '"' + value.replace("\\", "\\\\").replace('"', '\\"') + '"'
        return array_text(value) if isinstance(value, list) else value or "NULL"

    return "{" + ",".join(map(element, elements)) + "}"


def _arrays(array: pa.Array, zone: tzinfo) -> pa.Array:
    def nested(array: pa.Array) -> list[Any]:
        if not is_list(array.type):
            return list(text_values(array, zone).to_pylist())
        values, sizes = iter(nested(array.flatten())), pc.list_value_length(array).to_pylist()
        return [None if size is None else list(islice(values, size)) for size in sizes]

    return pa.array([None if v is None else array_text(v) for v in nested(array)], pa.string())


def _floats(array: pa.Array) -> pa.Array:
    # NULL becomes NaN here.
    values = array.to_numpy(zero_copy_only=False)
    size = np.abs(values)
    with np.errstate(invalid="ignore"):
        usual = (
            (size >= _SMALL) & (size < _LARGE[array.type.bit_width][0]) & (size != np.rint(size))
        )
    if 2 * np.count_nonzero(usual) <= len(array):
        return _any_floats(array)
    text = _usual_floats(values)
    if usual.all():
        return text
    return pc.replace_with_mask(text, ~usual, _any_floats(array.filter(~usual)))


def _usual_floats(values: NDArray[Any]) -> pa.Array:
    """JSON spells a fraction of middling size as PostgreSQL does, and orjson is twice as quick."""
    listed = orjson.dumps(values, option=orjson.OPT_SERIALIZE_NUMPY)
    commas = np.flatnonzero(np.frombuffer(listed, np.uint8) == ord(","))
    ends = np.r_[1, commas - np.arange(len(commas)), len(listed) - len(values)]
    buffers = ends.astype(np.int32), listed.replace(b",", b"")
    return pa.Array.from_buffers(pa.string(), len(values), [None, *map(pa.py_buffer, buffers)])


def _any_floats(array: pa.Array) -> pa.Array:
    text, bits = array.cast(pa.string()), array.type.bit_width
    values = array.to_numpy(zero_copy_only=False)
    size, (low, high) = np.abs(values), _LARGE[bits]
    if (odd := ((size < _SMALL) & (size > 1e-10)) | ~np.isfinite(size)).any():
        part = text.filter(odd)
        for pattern, replacement in _RESPELLINGS if part.null_count < len(part) else ():
            part = pc.replace_substring_regex(part, pattern, replacement)
        text = pc.replace_with_mask(text, odd, part)
    if (large := (size >= low) & (size < high)).any():
        spelled = [_large_float(value, _EXPONENT_FROM[bits]) for value in values[large]]
        text = pc.replace_with_mask(text, large, pa.array(spelled, pa.string()))
    return text


def _large_float(value: np.floating[Any], exponent_from: int) -> str:
    """PostgreSQL's shortest digits never lie just halfway to the next float; others' may."""
    digits = Decimal(np.format_float_scientific(value))
    if np.spacing(abs(value)) > 1:
        neighbours = (np.nextafter(value, value * way) for way in (0, 2))
        halfway = [Fraction(int(value) + int(each), 2) for each in neighbours]
        while Fraction(digits) in halfway:
            digits = Decimal(f"{float(value):.{len(digits.as_tuple().digits)}e}")
    if (exponent := digits.adjusted()) < exponent_from:
        return f"{digits:f}"
    return f"{digits.scaleb(-exponent).normalize():f}e+{exponent:02}"


def _hexadecimal(array: pa.Array) -> pa.Array:
    whole = pa.concat_arrays([array])
    validity, offsets, data = whole.buffers()
    ends = 2 * np.frombuffer(offsets, np.int32, len(whole) + 1)
    buffers = [validity, pa.py_buffer(ends), pa.py_buffer(bytes(data or b"").hex().encode())]
    digits = pa.Array.from_buffers(pa.string(), len(whole), buffers)
    return pc.binary_join_element_wise(_HEX, digits, NOTHING)


def _timestamps(array: pa.Array, zone: tzinfo) -> pa.Array:
    micros, suffix = array.view(pa.int64()), pa.scalar("+00" if array.type.tz else "")
    if array.type.tz and zone is not UTC:
        raw = micros.fill_null(0).to_numpy()
        seconds, places = np.unique(raw // 10**6, return_inverse=True)
        offsets = [_offset(each, zone) for each in seconds.tolist()]
        suffix = pa.array(map(_offset_text, offsets), pa.string()).take(places)
        finite = (raw < np.iinfo(np.int64).max) & (raw > -np.iinfo(np.int64).max)
        micros = pc.add(micros, np.array(offsets, np.int64)[places] * 10**6 * finite)
    return _moments(micros, pa.timestamp("us"), _DAY, suffix)


def _offset(seconds: int, zone: tzinfo) -> int:
    """Python knows the years 1 to 9999, and the calendar repeats every 400."""
    if seconds > (last := _LAST_DAY * 86_400):
        seconds = last - (last - seconds) % _CYCLE_SECONDS
    moment = _EPOCH + timedelta(seconds=max(seconds, _FIRST_DAY * 86_400))
    return int((moment.astimezone(zone).utcoffset() or timedelta()).total_seconds())


def _offset_text(offset: int) -> str:
    size = abs(offset)
    text = f"{'-' if offset < 0 else '+'}{size // 3600:02}:{size // 60 % 60:02}:{size % 60:02}"
    return text.removesuffix(":00").removesuffix(":00")


def _moments(numbers: pa.Array, type: pa.DataType, per_day: int, suffix: Any) -> pa.Array:
    raw = numbers.fill_null(0).to_numpy()
    far = (raw < _FIRST_DAY * per_day) | (raw > _LAST_DAY * per_day)
    usual = pc.if_else(far, None, numbers) if far.any() else numbers
    text = usual.view(type).cast(pa.string())
    if per_day > 1:
        text = pc.binary_join_element_wise(_trimmed(text), suffix, NOTHING)
    if not far.any():
        return text
    top, unit = np.iinfo(raw.dtype).max, "us" if per_day > 1 else "D"
    suffixes = suffix if isinstance(suffix, pa.Array) else pa.repeat(suffix, len(raw))
    pairs = zip(raw[far].tolist(), suffixes.filter(far).to_pylist(), strict=True)
    spelled = [
        _far_moment(number, unit, end) if abs(number) < top else "-" * (number < 0) + "infinity"
        for number, end in pairs
    ]
    return pc.replace_with_mask(text, far, pa.array(spelled, pa.string()))


def _far_moment(number: int, unit: str, suffix: str) -> str:
    text = str(np.array(number).view(f"M8[{unit}]")).replace("T", " ")
    cut = text.index("-", 1)
    year, rest = int(text[:cut]), re.sub(r"\.0*$|(?<=\.)(\d*?)0*$", r"\1", text[cut:])
    return f"{year:04}{rest}{suffix}" if year > 0 else f"{1 - year:04}{rest}{suffix} BC"


def _trimmed(text: pa.Array) -> pa.Array:
    """Times that all end in a fraction, without its trailing zeros."""
    return pc.ascii_rtrim(pc.ascii_rtrim(text, "0"), ".")
