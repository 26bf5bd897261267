"""A query's result in Python, and what it cost."""

from __future__ import annotations

import datetime
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields
from decimal import Decimal
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pyarrow as pa
import pyarrow.compute as pc

from federation.counts import format_count
from federation.errors import InputError
from federation.types import is_decimal_text
from mediator.formats.values import as_text, widened

if TYPE_CHECKING:
    import pandas as pd

_DECIMAL_DIGITS = 38


class _Record(Mapping[str, Any]):
    """A dataclass that also reads as the JSON object that the service sends."""

    def __getitem__(self, key: str) -> Any:
        if key not in list(self):
            raise KeyError(key)
        return getattr(self, key)

    def __iter__(self) -> Iterator[str]:
        return iter(vars(self))

    def __len__(self) -> int:
        return len(vars(self))


@dataclass(frozen=True, eq=False)
class Cost(_Record):
    """Bytes. Each is an attribute and a key."""

    #: What it would have cost with no cache.
    sequence_bytes: int = 0
    bypass_bytes: int = 0
    fetch_bytes: int = 0
    cache_bytes: int = 0
    peer_bytes: int = 0
    #: The parts of `cache_bytes` that came from kept answers and from loads.
    kept_bytes: int = 0
    loaded_bytes: int = 0
    #: What packing took off the results that were shipped.
    packed_bytes: int = 0

    @property
    def total_bytes(self) -> int:
        """What crossed the wide-area network."""
        return self.bypass_bytes + self.fetch_bytes

    def __getitem__(self, key: str) -> Any:
        return self.total_bytes if key == "total_bytes" else super().__getitem__(key)

    @staticmethod
    def of(figures: Mapping[str, Any]) -> Cost:
        # A service of the first release saves by loads alone, and does not say so.
        figures = {"loaded_bytes": figures.get("cache_bytes", 0), **figures}
        return Cost(**{field.name: figures.get(field.name, 0) for field in fields(Cost)})


@dataclass(frozen=True, eq=False)
class SubQuery(_Record):
    site: str
    #: `bypass`, `cache`, `partial` or `peer`.
    decision: str
    reason: str
    sql: str
    rows: int
    estimated_bytes: int
    cost: Cost

    @staticmethod
    def of(outcome: Mapping[str, Any]) -> SubQuery:
        known = {field.name: outcome[field.name] for field in fields(SubQuery)[:-1]}
        return SubQuery(**known, cost=Cost.of(outcome))


class Result:
    """All the rows, in memory. Iterating gives them as tuples."""

    def __init__(self, table: pa.Table, summary: Mapping[str, Any]) -> None:
        self._table = table
        self.columns: list[str] = table.schema.names
        self.cost = Cost.of(summary["cost"])
        self.subqueries = [SubQuery.of(outcome) for outcome in summary["subqueries"]]

    @cached_property
    def rows(self) -> list[tuple[Any, ...]]:
        """Values as a database driver gives them."""
        pairs = zip(self._table.schema, self._table.columns, strict=True)
        return list(zip(*(_values(field, column) for field, column in pairs), strict=True))

    def to_arrow(self) -> pa.Table:
        """Decimals of no fixed scale are Arrow decimals if 38 digits hold them, or else text."""
        table = self._table
        for index, field in enumerate(table.schema):
            if is_decimal_text(field) and (type := _decimal_type(table.column(index))):
                table = table.set_column(index, field.name, table.column(index).cast(type))
        return table

    def to_pandas(self) -> pd.DataFrame:
        """Integers and booleans with NULLs get pandas's nullable types, so ids stay exact."""
        try:
            import pandas as pd
        except ImportError:
            raise InputError("to_pandas needs pandas; run: pip install pandas") from None
        pairs = zip(self._table.schema, self._table.columns, strict=True)
        frame = pd.DataFrame(dict(enumerate(_series(field, column) for field, column in pairs)))
        frame.columns = pd.Index(self.columns)
        return frame

    def __len__(self) -> int:
        return int(self._table.num_rows)

    def __iter__(self) -> Iterator[tuple[Any, ...]]:
        return iter(self.rows)

    def __repr__(self) -> str:
        return f"<Result of {format_count(len(self), 'row')}: {', '.join(self.columns)}>"


def _values(field: pa.Field, column: pa.ChunkedArray) -> list[Any]:
    if is_decimal_text(field):
        return [text and Decimal(text) for text in column.to_pylist()]
    if pa.types.is_temporal(field.type):
        return [value for chunk in column.chunks for value in _times(chunk)]
    return list((widened(column) if field.type == pa.float32() else column).to_pylist())


def _times(array: pa.Array) -> Iterator[object]:
    """What Python has no value for (`infinity`, the year 10000, 24:00) stays text."""
    kind: Any = datetime.date if pa.types.is_date(array.type) else datetime.datetime
    kind = datetime.time if pa.types.is_time(array.type) else kind
    for text in as_text(array).to_pylist():
        try:
            yield text and kind.fromisoformat(text)
        except ValueError:
            yield text


def _series(field: pa.Field, column: pa.ChunkedArray) -> pd.Series:
    import pandas as pd

    type = field.type
    if pa.types.is_integer(type) and column.null_count:
        name = f"{'U' * pa.types.is_unsigned_integer(type)}Int{type.bit_width}"
        return column.to_pandas(types_mapper=lambda _: pd.api.types.pandas_dtype(name))
    if pa.types.is_boolean(type) and column.null_count:
        return column.to_pandas(types_mapper=lambda _: pd.BooleanDtype())
    if pa.types.is_timestamp(type):
        extremes = pc.min_max(column.cast(pa.int64())).as_py().values()
        if all(abs(micros or 0) < 2**63 - 1 for micros in extremes):
            return column.to_pandas()
    if is_decimal_text(field) or pa.types.is_union(type) or pa.types.is_temporal(type):
        return pd.Series(_values(field, column), dtype=object)
    return column.to_pandas()


def _decimal_type(texts: pa.ChunkedArray) -> pa.DataType | None:
    parts = pc.extract_regex(texts.drop_null(), r"^-?(?P<whole>\d+)\.?(?P<fraction>\d*)$")
    if parts.null_count:
        return None
    whole, scale = (pc.max(pc.binary_length(part)).as_py() or 0 for part in parts.flatten())
    return pa.decimal128(_DECIMAL_DIGITS, scale) if whole + scale <= _DECIMAL_DIGITS else None
