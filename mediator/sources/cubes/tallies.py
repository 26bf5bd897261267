"""The plainest roll-ups, done in Arrow: the engine takes longer to start than they take.

These are counts, and sums and extremes of exact numbers, with nothing computed or sorted
afterwards. They need none of the site's rules: the dictionary shows each group to have one
spelling, and which members a condition selects.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from federation.sql.tree import Call, Cast, Expr, Ref, Select
from federation.sql.walk import find
from federation.types import ColumnType
from mediator.sources.cubes.dimensions import DimensionDictionary
from mediator.sources.cubes.tables import prints_plainly
from mediator.sources.cubes.views import Condition

#: Past this many rows, the engine's threads make up for its start.
_MOST_ROWS = 200_000

#: A column of the fragment, its function (none for a level), and the fewest values that it needs.
Total = tuple[str, str, int]


def tally(
    finish: Select,
    types: Sequence[ColumnType],
    table: pa.Table,
    conditions: Sequence[Condition],
    dictionary: DimensionDictionary,
) -> pa.RecordBatch | None:
    """The finish over the rows that pass the conditions; None if it takes the engine."""
    if finish != Select(finish.items, group_by=finish.group_by, limit=finish.limit):
        return None
    totals = list(filter(None, (_total(item.expr) for item in finish.items)))
    keys = list(dict.fromkeys(ref.name for key in finish.group_by for ref in find(key, Ref)))
    if len(totals) < len(types) or (rows := _selected(table, conditions, dictionary)) is None:
        return None
    aggregates = [total for total in dict.fromkeys(totals) if total[1]]
    if rows.num_rows > _MOST_ROWS or not all(_is_exact(rows[name]) for name, *_ in aggregates):
        return None
    if not all(_groups_by_bits(rows[key]) for key in keys):
        return None
    grouped = rows.group_by(keys, use_threads=False).aggregate(
        [(name, how, pc.ScalarAggregateOptions(min_count=n)) for name, how, n in aggregates]
    )
    if finish.limit is not None:
        grouped = grouped.slice(0, min(int(finish.limit.text), grouped.num_rows))
    columns, schema = [], pa.schema(type.field(f"c{n}") for n, type in enumerate(types, 1))
    for total, field in zip(totals, schema, strict=True):
        column = grouped[len(keys) + aggregates.index(total) if total[1] else total[0]]
        if column.type != field.type and not _converts(column.type, field.type):
            return None
        columns.append(column.cast(field.type).combine_chunks())
    return pa.RecordBatch.from_arrays(columns, schema=schema)


def _total(expr: Expr) -> Total | None:
    """These are the forms in which `in_parts` puts aggregates together."""
    match expr:
        case Ref(_, name):
            return name, "", 0
        case Call("sum" | "min" | "max" as how, (Ref(_, name),), window=None):
            return name, how, 1
        case Cast(Call("sum", (Ref(_, name),), window=None), "bigint") if name.startswith("sum"):
            return name, "sum", 1
        case Cast(Call("coalesce", (Call("sum", (Ref(_, name),), window=None), _)), "bigint"):
            return (name, "sum", 0) if name.startswith("count") else None
    return None


def _selected(
    table: pa.Table, conditions: Sequence[Condition], dictionary: DimensionDictionary
) -> pa.Table | None:
    """None for a condition on several levels. The narrowest goes first, to leave few rows."""
    counts = dictionary.space.members
    for each in sorted(
        conditions, key=lambda c: c.members.bit_count() / max(1, counts[c.dimension])
    ):
        name, *others = {ref.name for ref in find(each.expr, Ref)}
        if others:
            return None
        dimension = dictionary.dimensions[each.dimension]
        table = table.filter(dimension.passing(each.members, name, table[name]))
    return table


def _is_exact(column: pa.ChunkedArray) -> bool:
    """Whether Arrow can sum it, which it does with no check for overflow."""
    if pa.types.is_signed_integer(column.type):
        room = 2**63
    elif pa.types.is_decimal128(column.type):
        room = 10 ** (37 - column.type.scale)
    else:
        return False
    return all(abs(end or 0) * len(column) < room for end in pc.min_max(column).as_py().values())


def _groups_by_bits(column: pa.ChunkedArray) -> bool:
    """Zero and NaN each have more than one pattern of bits."""
    if not pa.types.is_floating(column.type):
        return True
    values = column.drop_null().to_numpy()
    return not (np.isnan(values) | (np.signbit(values) & (values == 0))).any()


def _converts(source: pa.DataType, target: pa.DataType) -> bool:
    return bool(target == pa.string() and prints_plainly(source))
