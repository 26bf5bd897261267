"""One value between its text and its binary form: for parameters, and for the rarer types.

The mediator carries a type that it never computes on, such as `uuid`, as the site's text.
psycopg's adapters convert those that pass through Python's own types without loss.
"""

from __future__ import annotations

import re
import struct
from collections.abc import Callable
from decimal import Decimal
from functools import cache, partial
from math import prod
from typing import Any

import psycopg
from psycopg.adapt import PyFormat, Transformer
from psycopg.pq import Format

from federation.sites.postgresql.types import column_type
from federation.sites.postgresql.values import from_cells
from federation.sites.server import UnfitValueError
from mediator.server.postgres import types
from mediator.server.postgres.errors import PostgresError, unsupported
from mediator.server.postgres.messages import Body, decoded
from mediator.server.postgres.values.text import array_text, text_values

_NUMBERS = {types.INT2: "!h", types.INT4: "!i", types.INT8: "!q", types.OID: "!I"}
_NUMBERS |= {types.FLOAT4: "!f", types.FLOAT8: "!d"}
_MOMENTS = (types.DATE, types.TIME, types.TIMESTAMP, types.TIMESTAMPTZ)
#: point, lseg, box, line and circle, each of which is a few doubles, with their spellings.
_SHAPES = {600: "({},{})", 601: "[({},{}),({},{})]", 603: "({},{}),({},{})"}
_SHAPES |= {628: "{{{},{},{}}}", 718: "<({},{}),{}>"}
_INTERVAL = re.compile(
    r"(?:(\S+) years? ?)?(?:(\S+) mons? ?)?(?:(\S+) days? ?)?(?:([-+]?)(\d+):(\d+):([\d.]+))?"
)
#: How many characters an array's text may have beyond 16 for each byte that was sent.
_ARRAY_GROWTH = 2**20
_INVALID = (ValueError, ArithmeticError, LookupError, struct.error, psycopg.Error, UnfitValueError)


@cache
def to_binary(oid: int) -> Callable[[str], bytes]:
    """What turns a type's text into its binary form."""
    convert = _binary_writer(oid)

    def checked(text: str) -> bytes:
        try:
            return convert(text)
        except _INVALID:
            raise _no_binary_form(oid) from None

    return checked


def to_text(data: bytes, oid: int) -> str:
    """The text of a value that was sent in binary."""
    try:
        return _read(data, oid)
    except _INVALID:
        name = types.WireType(oid).name
        raise PostgresError("22P03", f"incorrect binary data format for type {name}") from None


def array_elements(text: str) -> list[Any]:
    """The texts of an array's elements, in nested lists."""
    loader = Transformer().get_loader(types.BUILT_IN[types.TEXT].array_oid, Format.TEXT)
    return list(loader.load(text.encode()))


def _binary_writer(oid: int) -> Callable[[str], bytes]:
    if oid in types.TEXTS:
        return str.encode
    if oid in _NUMBERS:
        number = float if oid in types.FLOATS else int
        return lambda text: struct.pack(_NUMBERS[oid], number(text))
    if oid in types.ELEMENTS:
        return partial(_write_array, element=types.ELEMENTS[oid])
    if oid in _SHAPES:
        return lambda text: b"".join(
            struct.pack("!d", float(part)) for part in re.findall(r"[^][(){}<>,]+", text)
        )
    if oid in (types.BIT, types.VARBIT):
        return _write_bits
    if oid == types.JSONB:
        return lambda text: b"\1" + text.encode()
    if oid == types.INTERVAL:
        return _write_interval
    adapters = Transformer()
    try:
        dumper = psycopg.adapters.get_dumper_by_oid(oid, Format.BINARY)(object, adapters)
    except psycopg.Error:
        raise _no_binary_form(oid) from None
    loader = adapters.get_loader(oid, Format.TEXT)
    return lambda text: bytes(dumper.dump(loader.load(text.encode())) or b"")


def _write_bits(text: str) -> bytes:
    size = (len(text) + 7) // 8
    return len(text).to_bytes(4) + int(text.ljust(8 * size, "0") or "0", 2).to_bytes(size)


def _write_interval(text: str) -> bytes:
    if (found := _INTERVAL.fullmatch(text)) is None:
        raise ValueError(text)
    years, months, days, sign, hours, minutes, seconds = found.groups("0")
    micros = int((int(hours) * 3600 + int(minutes) * 60 + Decimal(seconds)) * 10**6)
    whole = (int(days), 12 * int(years) + int(months))
    return struct.pack("!qii", -micros if sign == "-" else micros, *whole)


def _write_array(text: str, element: int) -> bytes:
    values, sizes = array_elements(text), list[int]()
    while values:
        sizes.append(len(values) // prod(sizes))
        if not isinstance(values[0], list):
            break
        values = [value for inner in values for value in inner]
    starts = [int(start) for start in re.findall(r"\[(-?\d+):", text.partition("{")[0])]
    parts = [struct.pack("!iiI", len(sizes), None in values, element)]
    parts += map(partial(struct.pack, "!ii"), sizes, starts or [1] * len(sizes))
    for value in values:
        data = b"" if value is None else to_binary(element)(value)
        parts += struct.pack("!i", -1 if value is None else len(data)), data
    return b"".join(parts)


def _read(data: bytes, oid: int) -> str:
    if oid in _NUMBERS:
        return repr(struct.unpack(_NUMBERS[oid], data)[0])
    if oid in types.TEXTS or oid >= types.FIRST_USER_OID:
        return decoded(data)
    if oid in (*_MOMENTS, types.NUMERIC, types.BOOL, types.BYTEA):
        return str(text_values(from_cells([data], column_type(oid, -1), 0))[0].as_py())
    if oid in types.ELEMENTS:
        return _read_array(Body(data), 16 * len(data) + _ARRAY_GROWTH)
    if oid in _SHAPES:
        return _SHAPES[oid].format(*struct.unpack(f"!{len(data) // 8}d", data))
    if oid in (types.BIT, types.VARBIT):
        return "".join(f"{byte:08b}" for byte in data[4:])[: int.from_bytes(data[:4])]
    if oid == types.JSONB:
        return decoded(data[1:])
    if oid == types.INTERVAL:
        return "{2} mons {1:+} days {0:+} microseconds".format(*struct.unpack("!qii", data))
    if psycopg.adapters.get_loader(oid, Format.BINARY) is None:
        raise _no_binary_form(oid)
    adapters = Transformer()
    value = adapters.get_loader(oid, Format.BINARY).load(data)
    return decoded(bytes(adapters.get_dumper(value, PyFormat.TEXT).dump(value) or b""))


def _read_array(body: Body, room: int) -> str:
    dimensions, _, element = body.integer(), body.integer(), body.integer()
    sizes = [(body.integer(), body.integer())[0] for _ in range(dimensions)]
    if dimensions > 6 or element in types.ELEMENTS or min(sizes, default=0) < 0:
        raise ValueError

    def level(sizes: list[int]) -> Any:
        nonlocal room
        if sizes:
            return [level(sizes[1:]) for _ in range(sizes[0])]
        if (data := body.value()) is None:
            return None
        text = _read(data, element)
        if (room := room - len(text)) < 0:
            raise PostgresError("54000", "an array's elements are too large as text")
        return text

    return array_text(level(sizes) if sizes and all(sizes) else [])


def _no_binary_form(oid: int) -> PostgresError:
    name = types.WireType(oid).name or f"number {oid}"
    return unsupported(f"this value of type {name} has no binary form here; use the text format")
