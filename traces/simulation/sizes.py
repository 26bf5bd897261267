"""Sizes as a simulation takes them: rows times width."""

from __future__ import annotations

from federation.catalogue import Column, Table
from federation.sql import tree
from federation.sql.tree import output_items
from federation.sql.walk import children, find
from federation.statistics import TableStatistics
from federation.types import DEFAULT_WIDTH
from traces.schema_folder import Schema

_NUMBER_WIDTH = 8
_CAST_WIDTHS = {"smallint": 2, "integer": 4, "real": 4, "boolean": 1, "date": 4}
_TEXT_CASTS = ("text", "varchar", "char")
#: Their result is one of their arguments.
_CHOOSERS = ("min", "max", "coalesce", "nullif", "upper", "lower", "trim", "ltrim", "rtrim")


class SchemaFacts:
    def __init__(self, schema: Schema) -> None:
        self._schema = schema

    def statistics(self, table: Table) -> TableStatistics:
        return self._schema.statistics[table.id]

    def stored_bytes(self, table: Table, column: Column, rows: float) -> int:
        return round(self.load_bytes(table, column, rows))

    def load_bytes(self, table: Table, column: Column, rows: float) -> float:
        return rows * self.statistics(table).width(column)

    def cost_per_byte(self, site: str) -> float:
        return self._schema.cost_per_byte.get(site, 1.0)


def federation_bytes(schema: Schema) -> int:
    """All columns of the tables whose rows are known."""
    return round(
        sum(
            (statistics.rows or 0) * sum(map(statistics.width, schema.catalogue.tables[id].columns))
            for id, statistics in schema.statistics.items()
            if not schema.catalogue.tables[id].view
        )
    )


def result_width(query: tree.Query, schema: Schema) -> float:
    """The bytes of one result row. What is computed counts as a double, unless it is text."""
    sources: dict[str, tree.Scan | tree.Derived] = {s.alias: s for s in find(query, tree.Scan)}
    sources.update((derived.alias, derived) for derived in find(query, tree.Derived))

    def width(node: tree.Node) -> float:
        match node:
            case tree.Ref(alias, name) if isinstance(source := sources.get(alias), tree.Scan):
                return schema.statistics[source.table.id].width(source.table.column(name))
            case tree.Ref(alias, name) if isinstance(source := sources.get(alias), tree.Derived):
                return next(width(i.expr) for i in output_items(source.query) if i.name == name)
            case tree.Literal("text", text):
                return len(text.encode())
            case tree.SiteCall(function):
                return Column("", function.returns).width if function.returns else DEFAULT_WIDTH
            case tree.Cast(_, to):
                return DEFAULT_WIDTH if to in _TEXT_CASTS else _CAST_WIDTHS.get(to, _NUMBER_WIDTH)
            case tree.Call(name, args) if name in _CHOOSERS and args:
                return width(args[0])
            case tree.Call("concat") | tree.Op("||"):
                return sum(map(width, children(node)))
            case tree.Case(whens):
                return max(width(when.result) for when in whens)
        return _NUMBER_WIDTH

    return max(1.0, sum(width(item.expr) for item in output_items(query)))
