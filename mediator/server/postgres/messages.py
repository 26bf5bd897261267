"""The protocol's messages: reading what clients send, strictly, and building the replies."""

from __future__ import annotations

import struct
from collections.abc import Mapping, Sequence

from mediator.server.postgres.errors import PostgresError, violation
from mediator.server.postgres.types import ResultColumn

_SHORT, _INT = struct.Struct("!H"), struct.Struct("!i")
_COLUMN = struct.Struct("!IhIhih")


class Body:
    """A message's fields, read in order. One that is cut short is a protocol violation."""

    __slots__ = ("_at", "_data")

    def __init__(self, data: bytes) -> None:
        self._data, self._at = data, 0

    def take(self, size: int) -> bytes:
        start, self._at = self._at, self._at + size
        if size < 0 or self._at > len(self._data):
            raise violation("a message is shorter than its fields")
        return self._data[start : self._at]

    def count(self) -> int:
        return int(_SHORT.unpack(self.take(2))[0])

    def integer(self) -> int:
        return int(_INT.unpack(self.take(4))[0])

    def text(self) -> str:
        end = self._data.find(0, self._at)
        if end < 0:
            raise violation("a string in a message has no end")
        start, self._at = self._at, end + 1
        return decoded(self._data[start:end])

    def value(self) -> bytes | None:
        size = self.integer()
        return None if size == -1 else self.take(size)

    def formats(self) -> tuple[bool, ...]:
        """For each value, or for all, whether it is binary."""
        codes = [self.count() for _ in range(self.count())]
        if codes and max(codes) > 1:
            raise PostgresError("22023", f"unsupported format code: {max(codes)}")
        return tuple(map(bool, codes))

    def end(self) -> None:
        if self._at != len(self._data):
            raise violation("a message is longer than its fields")


def decoded(data: bytes) -> str:
    try:
        if 0 not in data:
            return data.decode()
        byte = 0
    except UnicodeDecodeError as error:
        byte = data[error.start]
    raise PostgresError("22021", f'invalid byte sequence for encoding "UTF8": 0x{byte:02x}')


def each_format(formats: tuple[bool, ...], count: int, what: str) -> tuple[bool, ...]:
    """A Bind message may give no format, one for all, or one for each."""
    if len(formats) < 2:
        return (formats or (False,)) * count
    if len(formats) != count:
        raise PostgresError("08P01", f"bind message has {len(formats)} formats for {count} {what}")
    return formats


def message(kind: bytes, body: bytes = b"") -> bytes:
    return kind + _INT.pack(len(body) + 4) + body


def _string(text: str) -> bytes:
    return text.replace("\0", "").encode(errors="replace") + b"\0"


PARSE_COMPLETE, BIND_COMPLETE, CLOSE_COMPLETE = message(b"1"), message(b"2"), message(b"3")
NO_DATA, PORTAL_SUSPENDED, EMPTY_QUERY = message(b"n"), message(b"s"), message(b"I")
COPY_DONE = message(b"c")


def authentication(step: int, data: bytes = b"") -> bytes:
    return message(b"R", _INT.pack(step) + data)


def negotiation(unknown_options: Sequence[str]) -> bytes:
    """Tells a client that asked for more that this is protocol 3.0."""
    head = _INT.pack(3 << 16) + _INT.pack(len(unknown_options))
    return message(b"v", head + b"".join(map(_string, unknown_options)))


def parameter_status(name: str, value: str) -> bytes:
    return message(b"S", _string(name) + _string(value))


def command_complete(tag: str) -> bytes:
    return message(b"C", _string(tag))


def report(severity: str, fields: Mapping[str, str]) -> bytes:
    """An ErrorResponse, or for a warning a NoticeResponse."""
    named = {"S": severity, "V": severity, **fields}
    body = b"".join(_string(letter + text) for letter, text in named.items())
    return message(b"N" if severity == "WARNING" else b"E", body + b"\0")


def parameter_description(oids: Sequence[int]) -> bytes:
    return message(b"t", struct.pack(f"!H{len(oids)}I", len(oids), *oids))


def row_description(columns: Sequence[ResultColumn], formats: tuple[bool, ...] = ()) -> bytes:
    pairs = zip(columns, each_format(formats, len(columns), "columns"), strict=True)
    fields = (
        _string(name) + _COLUMN.pack(0, 0, type.oid, type.size, type.modifier, binary)
        for (name, type), binary in pairs
    )
    return message(b"T", _SHORT.pack(len(columns)) + b"".join(fields))


def copy_out(columns: int, binary: bool) -> bytes:
    return message(b"H", bytes([binary]) + _SHORT.pack(columns) + _SHORT.pack(binary) * columns)
