"""The sizes of the packets in MariaDB's binary protocol."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from federation.catalogue import Column
from federation.sites.mysql import folding
from federation.sites.protocol import RANGE_ROWS
from federation.sites.widths import is_bytes, plain, present, total, unscaled
from federation.types import Kind

#: Close, prepare and execute, and their answers.
_EXCHANGE = 76
#: The description of a computed column with a one-letter name. Each is sent twice.
_COLUMN = 27
_LOAD_REQUEST = 330
_FOLDED_REQUEST = 3100

_PLAIN_ITEM = re.compile(r"(?<=[T,] )(\w+)\.`([^`]+)` c(?=, | FROM )")
_TABLE = re.compile(r"(?:`([^`]+)`\.)?`([^`]+)` AS (\w+)")


class MysqlTransfer:
    def __init__(self, database: str = "database") -> None:
        self._database = database

    def exchange_bytes(self, sql: str, columns: int) -> int:
        # A column that a table gives unchanged is described with all the names that lead to it.
        tables = {
            alias: (database or self._database) + table
            for database, table, alias in _TABLE.findall(sql)
        }
        items = _PLAIN_ITEM.findall(sql.partition(" FROM ")[0] + " FROM ")
        names = "".join(tables.get(alias, alias) + alias + column for alias, column in items)
        return _EXCHANGE + len(sql.encode()) + 2 * (_COLUMN * columns + len(names.encode()))

    def batch_bytes(self, batch: pa.RecordBatch) -> int:
        frames = int(batch.num_rows) * _frame(batch.num_columns)
        return frames + sum(map(_value_bytes, batch.columns))

    def row_bytes(self, widths: Sequence[float]) -> float:
        return _frame(len(widths)) + sum(widths)

    def load_bytes(self, column: Column, width: float, rows: float) -> float:
        requests = max(1, rows / RANGE_ROWS)
        if column.type.kind is Kind.DECIMAL and column.type.precision:
            width = column.type.precision + 2
        elif column.type.kind is not Kind.FLOAT and column.type.kind is not Kind.INTEGER:
            width += 1
        fold = folding.fold_of([column], int(rows))
        if fold > 1:
            return rows * (width + _frame(fold + 1) / fold) + _FOLDED_REQUEST * requests
        return rows * (width + _frame(1)) + _LOAD_REQUEST * requests


def _frame(columns: int) -> int:
    return 5 + (columns + 9) // 8


def _value_bytes(array: pa.Array) -> int:
    array = plain(array)
    arrow, count = array.type, present(array)
    if not count:
        return 0
    if is_bytes(arrow):
        lengths = pc.binary_length(array.drop_null()).to_numpy()
        prefixes = np.select([lengths < 251, lengths < 2**16, lengths < 2**24], [1, 3, 4], 9)
        return int(lengths.sum() + prefixes.sum())
    if pa.types.is_decimal128(arrow):
        texts = unscaled(array)
        digits = pc.binary_length(pc.ascii_ltrim(texts, "-"))
        padded = pc.max_element_wise(digits, arrow.scale + 1, skip_nulls=False)
        return total(padded) + total(pc.starts_with(texts, "-")) + count * (1 + bool(arrow.scale))
    if pa.types.is_date(arrow):
        return 5 * count
    if pa.types.is_timestamp(arrow) or pa.types.is_time64(arrow):
        ticks = array.drop_null().view(pa.int64()).to_numpy()
        sizes = (12, 8, 5) if pa.types.is_timestamp(arrow) else (13, 9, 1)
        forms = [ticks % 10**6 != 0, ticks % (86_400 * 10**6) != 0]
        return int(np.select(forms, sizes[:2], sizes[2]).sum())
    return count * max(1, int(arrow.bit_width) // 8) if pa.types.is_primitive(arrow) else 0
