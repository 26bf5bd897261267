"""An upper bound on the text that a query makes, from the longest values of its tables.

DuckDB's memory limit does not cover the values that an expression makes, and it cannot be
interrupted in the middle of one. `replace(name, 'a', 'aaa')` is at most three times as long as
the longest name; `lpad(name, n)` with a column for `n` has no bound.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial

import pyarrow as pa
import pyarrow.compute as pc

from federation.sql import tree
from federation.sql.walk import children, leaves
from mediator.engine.protocol import Rows

#: Rows that DuckDB computes at a time.
VECTOR_ROWS = 2048

#: What a number or a date is taken to add when it is put into text.
_WRITTEN = 32
_JOINING = {"||", "concat"}
_AGGREGATING = {"string_agg", "group_concat"}
_PADDING = {"lpad", "rpad"}
_UNBOUNDED = {"printf", "format", "repeat", "replicate", "space", "zeroblob"}
#: How many times longer than its argument the result can be.
_WIDENING = {"hex": 2, "quote": 2, "strftime": 16, "to_char": 16, "date_format": 16}


@dataclass(frozen=True, slots=True)
class Bounds:
    """At most so many rows, and so many bytes in a value of each column; 0 for fixed widths."""

    rows: float
    widths: Mapping[str, float]


@dataclass(frozen=True, slots=True)
class Growth:
    #: Bytes of text that are made for one vector of rows, and that are in one row of the result.
    vector_bytes: float
    row_bytes: float


def has_text(schema: pa.Schema) -> bool:
    return not all(map(_is_fixed, schema.types))


def bounds_of(rows: Rows) -> Bounds:
    """Reads the table if it has text."""
    if not has_text(rows.schema):
        return Bounds(math.inf, {})
    varying = [n for n, type in enumerate(rows.schema.types) if not _is_fixed(type)]
    count, widths = 0, dict.fromkeys((rows.schema.names[n] for n in varying), 1)
    for batch in rows.batches():
        count += batch.num_rows
        for n in varying:
            name = rows.schema.names[n]
            widths[name] = max(widths[name], longest(batch.column(n)))
    return Bounds(count, widths)


def longest(values: pa.Array) -> int:
    """Bytes of the longest value, or more; 0 for a fixed width."""
    if _is_fixed(values.type):
        return 0
    if pa.types.is_union(values.type):
        return max(longest(values.field(n)) for n in range(values.type.num_fields))
    try:
        return int(pc.max(pc.binary_length(values)).as_py() or 0)
    except pa.ArrowNotImplementedError:
        return int(values.nbytes)


def growth_of(query: tree.Query, tables: Mapping[str, Bounds]) -> Growth:
    """`tables` has each `Scan` by its alias, and each `Input` by its name."""
    walker = _Walker(dict(tables))
    try:
        result = walker.query(query)
    except RecursionError:
        return Growth(math.inf, math.inf)
    row = sum(result.widths.values())
    return Growth(walker.made + row * max(1, min(result.rows, VECTOR_ROWS)), row)


@dataclass(slots=True)
class _Walker:
    tables: dict[str, Bounds]
    #: By alias, which is unique in a statement.
    sources: dict[str, Bounds] = field(default_factory=dict)
    made: float = 0.0

    def query(self, query: tree.Query, outer_rows: float = 1) -> Bounds:
        if isinstance(query, tree.Recursive):
            return self._recursive(query)
        if isinstance(query, tree.SetOp):
            left, right = self.query(query.left, outer_rows), self.query(query.right, outer_rows)
            pairs = zip(left.widths.items(), right.widths.values(), strict=False)
            return Bounds(left.rows + right.rows, {name: max(a, b) for (name, a), b in pairs})
        rows = 1.0
        for leaf in leaves(query.source):
            self.sources[leaf.alias] = bounds = self._leaf(leaf, outer_rows * rows)
            # An outer join adds the rows that match nothing.
            rows *= bounds.rows + 1
        measure = partial(self.width, rows=rows * outer_rows)
        widths = {item.name: measure(item.expr) for item in query.items}
        for part in children(query):
            if not isinstance(part, tree.Item):
                measure(part)
        return Bounds(rows, widths)

    def width(self, node: tree.Node, rows: float) -> float:
        match node:
            case tree.Ref():
                source = self.sources.get(node.source)
                return source.widths.get(node.name, 0) if source else 0
            case tree.Literal():
                return len(node.text.encode()) + 1 if node.kind in ("text", "hex", "bits") else 0
            case tree.Scan() | tree.Input() | tree.Derived():
                return 0
            case tree.Select() | tree.SetOp() | tree.Recursive():
                return max(self.query(node, rows).widths.values())
        widths = [self.width(child, rows) for child in children(node)]
        made = _made(node, widths, rows)
        if made is None:
            is_cast = isinstance(node, tree.Cast) and node.to in ("text", "varchar", "char")
            return max([_WRITTEN * is_cast, *widths])
        self.made += made * min(rows, VECTOR_ROWS)
        return made

    def _leaf(self, leaf: tree.Leaf, rows: float) -> Bounds:
        if isinstance(leaf, tree.Derived):
            return self.query(leaf.query, rows if leaf.lateral else 1)
        name = leaf.name if isinstance(leaf, tree.Input) else leaf.alias
        return self.tables.get(name) or Bounds(math.inf, {})

    def _recursive(self, query: tree.Recursive) -> Bounds:
        """Values that are still growing in the third round are taken to grow for ever."""
        bounds = Bounds(math.inf, self.query(query.body.left).widths)
        for _ in range(3):
            self.tables[query.name] = bounds
            before, bounds = bounds, Bounds(math.inf, self.query(query.body).widths)
            if bounds == before:
                return bounds
        self.made = math.inf
        return bounds


def _made(node: tree.Node, widths: list[float], rows: float) -> float | None:
    """The length of the new text that a node makes, or None if it makes none that is longer."""
    if isinstance(node, tree.Cast):
        return max(widths[0], node.params[0]) if node.to == "char" and node.params else None
    if not isinstance(node, tree.Op | tree.Call):
        return None
    name = node.op if isinstance(node, tree.Op) else node.name
    texts = [width or _WRITTEN for width in widths[: len(node.args)]]
    if name in _JOINING or (name == "+" and all(widths)):
        return sum(texts)
    if name == "concat_ws":
        return sum(texts) + texts[0] * len(texts)
    if name in _AGGREGATING:
        return (sum(texts) + 1) * rows
    if name in ("replace", "regexp_replace") and len(texts) >= 3:
        old = node.args[1]
        shortest = len(old.text) if name == "replace" and isinstance(old, tree.Literal) else 1
        return texts[0] * max(1, texts[2] / max(1, shortest))
    if name in _PADDING and len(texts) >= 2:
        size = node.args[1]
        if isinstance(size, tree.Literal) and size.kind == "integer":
            return 4 * abs(float(size.text)) + 1
        return math.inf
    if name in _UNBOUNDED:
        return math.inf
    return max(texts, default=_WRITTEN) * _WIDENING[name] if name in _WIDENING else None


def _is_fixed(type: pa.DataType) -> bool:
    return bool(pa.types.is_primitive(type) or pa.types.is_decimal(type) or pa.types.is_null(type))
