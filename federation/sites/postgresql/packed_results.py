"""Packed results: a statement is wrapped so that the site joins each column's values.

PostgreSQL frames each row with 7 bytes and each value with 4. The wrapper leaves the statement as
it is, inside a `WITH`, and returns a row for each piece of its result:

    WITH s AS(SELECT ra, name FROM star
    )SELECT*FROM(SELECT array_send(ARRAY[count, NULLs, all of a, all of b])FROM s s(a,b))p
    LEFT JOIN s ON false

It must name each column's type, so the types are guessed from an earlier statement with the same
select list. The join adds no row, but makes the reply declare the real names and types. If they are
not the ones guessed, or anything fails before the first piece, the plain statement is sent.
"""

from __future__ import annotations

import re
import struct
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from string import ascii_lowercase

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from cachetools import LRUCache

from federation.errors import QueryError, SiteError
from federation.io_context import IOContext
from federation.sites.postgresql.connection import OtherTypesError
from federation.sites.postgresql.packing import joined, null_flags, split_values, spread
from federation.sites.postgresql.transfer import PostgresTransfer
from federation.sites.postgresql.values import from_text, wire_dtype
from federation.sites.protocol import Batches
from federation.sites.server import UnfitValueError
from federation.types import ColumnType, Kind, empty_batch, type_of_field

#: Sends a statement as it is, and returns its rows in batches of so many.
Send = Callable[[str, IOContext, int], Batches]

#: Packing must take this share off a row. That also keeps wide values out of the pieces.
_LEAST_GAIN = 0.1
#: The site holds a packed result until it is sent, so one that is expected to be larger is not.
_MOST_BYTES = 500_000_000
#: From so many expected rows on, a statement of unknown types is worth a trip to learn them.
_DESCRIBED_FROM = 2_000
#: Wrong guesses may cost what packing has saved, and this share of the plain bytes, and this more.
_STAKE_SHARE, _STAKE_BYTES = 0.05, 2_000
#: The weight that the past keeps at each new statement with the same select list.
_MEMORY = 0.95
_KEPT = 5_000

_CLAUSES = re.compile(r"\b(select|where)\b")
_NUMBERS = re.compile(r"-?\b\d[\d.e]*")
#: The frame of a piece: its own column, its row count, and the length of its NULL flags.
_PIECE_BYTES = 100


@dataclass(slots=True)
class _History:
    """Of the statements with one select list. Its sums weigh older statements less."""

    types: tuple[ColumnType, ...] = ()
    expected_rows: float = 0.0
    rows: float = 0.0
    row_bytes: float = 0.0
    #: A wrapped statement failed where the plain one did not.
    unpackable: bool = False


class ResultPacker:
    """Sends each statement to one site packed or plain, whichever should move fewer bytes."""

    def __init__(self, send: Send, *, enabled: bool = True) -> None:
        self._enabled = enabled
        self._send = send
        self._transfer = PostgresTransfer()
        self._histories = LRUCache[int, _History](_KEPT)
        self._stake = float(_STAKE_BYTES)
        self._lock = threading.Lock()

    def results(self, sql: str, io: IOContext, batch_rows: int) -> Batches:
        """The batches that `send` would give. Adds what packing saved to `io.packed`."""
        if not self._enabled or io.expected_rows is None:
            return self._send(sql, io, batch_rows)
        return self._results(sql, io, batch_rows)

    def _results(self, sql: str, io: IOContext, batch_rows: int) -> Batches:
        with self._lock:
            history = self._histories.setdefault(_select_lists(sql), _History())
        before, plain_from, failed = io.bytes, None, False
        schema, rows, row_bytes = None, 0, 0
        try:
            try:
                batches = self._packed(sql, io, batch_rows, history)
            except (QueryError, UnfitValueError, _WrongGuessError):
                batches, failed = None, True
            except SiteError:
                # A site that is out of memory or disk has answered. One that is down has not.
                if io.bytes == before:
                    raise
                batches, failed = None, True
            if batches is None:
                plain_from, batches = io.bytes, self._send(sql, io, batch_rows)
            with closing(batches):
                for batch in batches:
                    schema, rows = batch.schema, rows + batch.num_rows
                    row_bytes += self._transfer.batch_bytes(batch)
                    yield batch
        except SiteError:
            # Too late to send it again, as when the site's temporary files reach their limit.
            history.unpackable |= plain_from is None and rows > 0
            raise
        else:
            assert schema is not None
            with self._lock:
                history.types = tuple(map(type_of_field, schema))
                history.unpackable |= failed
                history.expected_rows = _MEMORY * history.expected_rows + _expected(io)
                history.rows = _MEMORY * history.rows + rows
                history.row_bytes = _MEMORY * history.row_bytes + row_bytes
        finally:
            plain = self._transfer.exchange_bytes(sql, len(schema or ())) + row_bytes
            saved = plain - (io.bytes - before) if plain_from is None else before - plain_from
            saved = saved if io.bytes > before else 0
            io.packed += saved
            with self._lock:
                self._stake += saved + _STAKE_SHARE * plain

    def _packed(
        self, sql: str, io: IOContext, batch_rows: int, history: _History
    ) -> Batches | None:
        """The packed result, once its first piece has come; None if it is not worth packing."""
        rows, types, statement = _expected(io), history.types, sql.rstrip("; \t\r\n")
        if history.unpackable or self._stake <= 0:
            return None
        if types:
            rows *= history.rows / history.expected_rows
        rows = min(rows, rows if io.row_limit is None else io.row_limit)
        if not types:
            if rows < _DESCRIBED_FROM or 2 * len(sql) > self._stake + _STAKE_BYTES:
                return None
            (described,) = self._send(f"SELECT*FROM({statement}\n)s LIMIT 0", io, 1)
            types = tuple(map(type_of_field, described.schema))
        gain = 7 + sum(map(_frame_saved, types))
        width = history.row_bytes / history.rows if history.rows >= 1 else gain
        if gain < _LEAST_GAIN * width or rows * width > _MOST_BYTES:
            return None
        whole = io.row_limit is not None and io.row_limit <= batch_rows
        wrapped = _wrapped(statement, types, () if whole else _slices(rows, batch_rows), batch_rows)
        extra = len(wrapped) - len(sql) + _PIECE_BYTES + 8 * len(types)
        if not types or rows * gain <= extra or extra > self._stake:
            return None
        batches = self._unpacked(wrapped, types, io)
        next(batches)
        return batches

    def _unpacked(self, wrapped: str, types: Sequence[ColumnType], io: IOContext) -> Batches:
        """First an empty batch, which only tells that the first piece is good."""
        try:
            with closing(self._send(wrapped, io, 1)) as pieces:
                for number, piece in enumerate(pieces):
                    schema = piece.schema.remove(0)
                    if list(map(type_of_field, schema)) != list(types):
                        raise _WrongGuessError
                    cell = piece[0][0].as_py() if piece.num_rows else None
                    batch = _unpack(cell, types, schema) if cell else empty_batch(schema)
                    if not number:
                        yield batch.slice(0, 0)
                    yield batch
        except OtherTypesError:
            raise _WrongGuessError from None


class _WrongGuessError(Exception):
    """The result's types are not the ones that were guessed."""


def _expected(io: IOContext) -> float:
    return max(1.0, io.expected_rows or 0)


def _select_lists(sql: str) -> int:
    """A hash of a statement without its conditions and numbers. A clash costs one trip."""
    parts = _CLAUSES.split(sql.lower())
    lists = (text for word, text in zip(parts[1::2], parts[2::2], strict=True) if word == "select")
    return hash(_NUMBERS.sub("", "\0".join(lists)))


def _frame_saved(type: ColumnType) -> float:
    """Of a value's four bytes of length. Text keeps one, and a decimal's text is the longer."""
    return 4 if wire_dtype(type) is not None else 3 if type.kind is Kind.TEXT else 0


def _slices(rows: float, batch_rows: int) -> list[tuple[int, int | None]]:
    """Offsets and limits. The site packs a slice only when it has all its rows, so the first is
    short, and each is eight times the one before. The last has no limit."""
    slices: list[tuple[int, int | None]] = [(0, 2 * batch_rows)]
    start, length = 2 * batch_rows, 16 * batch_rows
    while start < 8 * rows:
        slices.append((start, length))
        start, length = start + length, 8 * length
    return [*slices, (start, None)]


def _wrapped(
    sql: str, types: Sequence[ColumnType], slices: Sequence[tuple[int, int | None]], piece_rows: int
) -> str:
    names = [ascii_lowercase[n] if n < 26 else f"c{n}" for n in range(len(types))]
    # A function takes at most 100 arguments.
    flags = [f"num_nulls({name})" for name in names]
    row = "||".join(f"concat({','.join(flags[n : n + 100])})" for n in range(0, len(flags), 100))
    columns = ",".join(map(_column, types, names))
    piece = f"SELECT array_send(ARRAY[int8send(count(*)),{null_flags(row)},{columns}])_p FROM"
    alias = f"s({','.join(names)})"
    pieces = f"{piece} s {alias}"
    if slices:
        place = "row_number()OVER()"
        numbered = (
            f"SELECT({place}-1)/{piece_rows} _g,{place},*FROM(TABLE s OFFSET _o LIMIT _l){alias}"
        )
        bounds = ",".join(f"({offset},{limit or 'NULL'})" for offset, limit in slices)
        grouped = f"{piece}({numbered} ORDER BY 1,2)s GROUP BY _g ORDER BY _g"
        pieces = f"SELECT _p FROM(VALUES{bounds})v(_o,_l),LATERAL({grouped})p"
    return f"WITH s AS({sql}\n)SELECT*FROM({pieces})p LEFT JOIN s ON false"


def _column(type: ColumnType, name: str) -> str:
    if wire_dtype(type) is not None or type.kind is Kind.BINARY:
        return joined(type, name)
    # Unlike a cast, `concat` keeps the padding of `char`. It makes a NULL an empty value.
    return rf"string_agg(textsend(concat({name})),'\000')"


def _unpack(cell: bytes, types: Sequence[ColumnType], schema: pa.Schema) -> pa.RecordBatch:
    count, mask, *columns = _elements(cell)
    if not (rows := int.from_bytes(count)):
        return empty_batch(schema)
    nulls = None
    if bits := mask[4:]:
        size = rows * len(types)
        flags = np.unpackbits(np.frombuffer(bits.ljust(size // 8 + 1, b"\0"), np.uint8), count=size)
        nulls = flags.view(bool).reshape(rows, len(types)).T
    arrays = []
    for index, (type, data) in enumerate(zip(types, columns, strict=True)):
        own = nulls[index] if nulls is not None and nulls[index].any() else None
        if wire_dtype(type) is not None or type.kind is Kind.BINARY:
            values = split_values(data, type, index)
            arrays.append(values if own is None else spread(values, own))
            continue
        texts = pc.split_pattern(pa.array([data], pa.binary()), b"\0").flatten().cast(pa.string())
        texts = texts if own is None else pc.if_else(pa.array(own), None, texts)
        arrays.append(from_text(texts, type, index))
    return pa.RecordBatch.from_arrays(arrays, schema=schema)


def _elements(array: bytes) -> Iterator[bytes]:
    """Of a one-dimensional `bytea[]` in binary. A NULL, which has the length -1, is empty."""
    at = 20
    while at < len(array):
        length = max(0, struct.unpack_from(">i", array, at)[0])
        yield array[at + 4 : at + 4 + length]
        at += 4 + length
