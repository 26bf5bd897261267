"""What loading a table by key range has in common at every SQL site."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any, cast

import pyarrow as pa

from federation.catalogue import Column, Table
from federation.sites.protocol import KeyRange, RepeatedKeyError
from federation.sql.tree import LOADED, Expr, Ref
from federation.sql.writer import Writer

Bound = tuple[int | float | str, ...]


def value_of(column: Column) -> Expr:
    return cast("Expr | None", column.derived) or Ref(LOADED, column.name)


def schema_of(columns: Sequence[Column]) -> pa.Schema:
    return pa.schema([column.type.field(column.name) for column in columns])


def rows_in(data: pa.RecordBatch | pa.Table) -> list[tuple[Any, ...]]:
    return list(zip(*(column.to_pylist() for column in data.columns), strict=True))


def order_of(writer: Writer, table: Table) -> list[str]:
    """What a table's loads are sorted by; nothing if it is not `ordered`."""
    names = (table.locator,) if table.locator else table.key
    return [writer.expr(Ref(LOADED, name)) for name in names]


def rows_of(writer: Writer, table: Table, conditions: Iterable[str] = ()) -> str:
    """The FROM and WHERE clauses of a load."""
    where = " AND ".join(conditions)
    return f"FROM {writer.table(table)} {LOADED}" + (f" WHERE {where}" if where else "")


def cuts_sql(writer: Writer, table: Table, range_rows: int, shown: str = "{}") -> str:
    """The place (from 0) and key of each range's first row, but for the first range."""
    order = order_of(writer, table)
    inner = ",".join(f"{key} k{n}" for n, key in enumerate(order))
    outer = ",".join(shown.format(f"k{n}") for n in range(len(order)))
    place = f"row_number() OVER (ORDER BY {','.join(order)})-1 n"
    numbered = f"SELECT {place},{inner} {rows_of(writer, table)}"
    return f"SELECT n,{outer} FROM ({numbered}) s WHERE n>0 AND n%{range_rows}=0 ORDER BY n"


def ranges_between(cuts: Sequence[tuple[int, Bound]], rows: int) -> list[KeyRange]:
    starts: list[tuple[int, Bound | None]] = [(0, None), *cuts]
    ends: list[tuple[int, Bound | None]] = [*cuts, (rows, None)]
    pairs = zip(starts, ends, strict=True)
    return [KeyRange(low, high, end - start) for (start, low), (end, high) in pairs]


def has_unproved_key(table: Table) -> bool:
    return bool(table.key) and not table.key_enforced


def prove_key(
    writer: Writer, table: Table, conditions: Iterable[str], ask: Callable[[str], Sequence[object]]
) -> None:
    """Raise if a key that no constraint backs repeats or is NULL among the rows that pass."""
    if has_unproved_key(table):
        key = [writer.expr(Ref(LOADED, name)) for name in table.key]
        faulty = " OR ".join(f"count({part})<>1" for part in key)
        rows = rows_of(writer, table, conditions)
        if ask(f"SELECT 1 {rows} GROUP BY {','.join(key)} HAVING {faulty} LIMIT 1"):
            raise repeated_key(table)


def repeated_key(table: Table) -> RepeatedKeyError:
    return RepeatedKeyError(
        f"the key ({', '.join(table.key)}) of {table.id} repeats or is NULL; "
        "name a unique key in the settings, or none"
    )
