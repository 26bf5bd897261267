"""The formats of `COPY ... TO STDOUT`: text, CSV and binary."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import tzinfo

import pyarrow as pa
import pyarrow.compute as pc

from mediator.formats.values import NOTHING, has
from mediator.server.postgres import messages
from mediator.server.postgres.errors import PostgresError
from mediator.server.postgres.types import ResultColumn
from mediator.server.postgres.values.rows import RowEncoder, framed
from mediator.server.postgres.values.text import text_values

_SIGNATURE = b"PGCOPY\n\xff\r\n\0" + bytes(8)
_ESCAPES = {"\\": "\\", "\b": "b", "\f": "f", "\n": "n", "\r": "r", "\t": "t", "\v": "v"}


@dataclass(frozen=True, slots=True)
class CopyOptions:
    format: str
    delimiter: str
    null: str
    header: bool
    quote: str
    escape: str
    #: The names of the columns that are always quoted, or `*`.
    force_quote: tuple[str, ...]


class CopyEncoder:
    """Writes the messages of one COPY: its `opening`, each batch's rows, and its `closing`."""

    def __init__(self, options: CopyOptions, columns: Sequence[ResultColumn], zone: tzinfo) -> None:
        self._options, self._columns, self._zone = options, columns, zone
        self._binary = options.format == "binary"
        self._signature = _SIGNATURE
        for name in set(options.force_quote) - {"*", *(column.name for column in columns)}:
            raise PostgresError("42703", f'column "{name}" does not exist')

    def opening(self) -> bytes:
        start = messages.copy_out(len(self._columns), self._binary)
        if self._options.header:
            return start + self._lines([self._cells(pa.array([name])) for name, _ in self._columns])
        return start

    def __call__(self, batch: pa.RecordBatch) -> bytes:
        if self._binary:
            every = [True] * len(self._columns)
            return self._signed(RowEncoder(self._columns, every, self._zone, b"d")(batch))
        forced = set(self._options.force_quote)
        pairs = zip(batch.columns, self._columns, strict=True)
        return self._lines(
            [
                self._cells(text_values(a, self._zone), bool(forced & {"*", c.name}))
                for a, c in pairs
            ]
        )

    def closing(self) -> bytes:
        trailer = self._signed(messages.message(b"d", b"\xff\xff")) if self._binary else b""
        return trailer + messages.COPY_DONE

    def _signed(self, rows: bytes) -> bytes:
        """Clients that read a row at a time expect the signature in the first row's message."""
        signature, self._signature = self._signature, b""
        if not signature:
            return rows
        end = 1 + int.from_bytes(rows[1:5])
        return messages.message(b"d", signature + rows[5:end]) + rows[end:]

    def _lines(self, cells: list[pa.Array]) -> bytes:
        null, delimiter = self._options.null, self._options.delimiter
        filled = [each.fill_null(null) if each.null_count else each for each in cells]
        filled[-1] = pc.binary_join_element_wise(filled[-1], "\n", NOTHING)
        lines = pc.binary_join_element_wise(*filled, delimiter)
        return framed(b"d", pc.binary_length(lines).to_numpy(), [lines])

    def _cells(self, text: pa.Array, forced: bool = False) -> pa.Array:
        options = self._options
        if options.format == "text":
            escapes = {**_ESCAPES, options.delimiter: _ESCAPES.get(options.delimiter)}
            if has(text, _any_of(*escapes)):
                for character, letter in escapes.items():
                    text = pc.replace_substring(text, character, "\\" + (letter or character))
            return text
        # A line that is only `\.` would end the data.
        end = r"|^\\\.$" * (len(self._columns) == 1)
        special = "" if forced else _any_of(options.delimiter, options.quote, "\r", "\n") + end
        wanted = pc.or_(pc.match_substring_regex(text, special), pc.equal(text, options.null))
        if not pc.any(wanted).as_py():
            return text
        inner = text
        for character in dict.fromkeys([options.escape, options.quote]):
            inner = pc.replace_substring(inner, character, options.escape + character)
        quoted = pc.binary_join_element_wise(options.quote, inner, options.quote, NOTHING)
        return pc.if_else(wanted, quoted, text)


def _any_of(*characters: str) -> str:
    return "[" + "".join(f"\\x{ord(character):02x}" for character in characters) + "]"
