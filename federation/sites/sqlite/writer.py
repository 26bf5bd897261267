"""SQLite's syntax."""

from __future__ import annotations

from dataclasses import replace

from federation.errors import QueryError
from federation.sites.sqlite import aggregates
from federation.sql import tree
from federation.sql.functions import STRFTIME_FIELDS
from federation.sql.lineage import Lineage
from federation.sql.walk import map_children, rewrite, walk
from federation.sql.writer import Writer

_NAMES = {"char_length": "length", "greatest": "max", "least": "min", "string_agg": "group_concat"}
#: SQLite keeps times as text, and `CAST('2020-01-02' AS DATE)` would be the number 2020.
_TIMES = {"date": "date", "time": "time", "timestamp": "datetime", "timestamptz": "datetime"}


class SqliteWriter(Writer):
    function_names = _NAMES
    no_limit = tree.number(-1)

    def statement(self, query: tree.Query) -> str:
        return super().statement(quote_long_ids(query))

    def set_operation(self, query: tree.SetOp, *, named: bool = True) -> str:
        if query.all and query.op != "union":
            raise QueryError(f"SQLite has no {query.op.upper()} ALL; leave out ALL")
        return super().set_operation(query, named=named)

    def text(self, value: str) -> str:
        if "\0" in value:
            return f"({' || char(0) || '.join(map(self.text, value.split(chr(0))))})"
        return super().text(value)

    def operator(self, expr: tree.Op) -> str:
        match expr.op, expr.args:
            case "same", (a, b):
                # `x IS true` would test for truth, not for the value 1.
                sign = "+" if isinstance(b, tree.Literal) and b.kind == "boolean" else ""
                return f"({self.expr(a)} IS {sign}{self.expr(b)})"
            case "xor", args:
                return self.expr(tree.Op("-", (tree.Op("|", args), tree.Op("&", args))))
            case "^", args:
                return self.call(tree.Call("power", args))
            case "regexp", _:
                raise QueryError("SQLite has no regular expressions; use LIKE")
            case "ilike", args:
                return super().operator(tree.Op("like", args))
        return super().operator(expr)

    def call(self, call: tree.Call) -> str:
        match call.name, call.args:
            case "position", (part, whole):
                return f"instr({self.exprs((whole, part))})"
            case "extract", (tree.Literal(text=unit), arg):
                return self._field(unit.lower(), arg)
            case "year" | "month" | "day", (arg,):
                return self._field(call.name, arg)
            case "now", _:
                return "CURRENT_TIMESTAMP"
            case "octet_length", (arg,):
                return f"length(CAST({self.expr(arg)} AS BLOB))"
            case "greatest" | "least", (arg,):
                return self.expr(arg)
            case name, args if name in aggregates.NAMES:
                call = replace(call, args=tuple(tree.Cast(arg, "real") for arg in args))
        return super().call(call)

    def percentile(self, value: tree.Expr, fraction: tree.Expr) -> str:
        return f"percentile_cont({self.exprs((value, fraction))})"

    def cast(self, cast: tree.Cast) -> str:
        if cast.to in _TIMES:
            return f"{_TIMES[cast.to]}({self.expr(cast.arg)})"
        return super().cast(cast)

    def interval(self, interval: tree.Interval) -> str:
        example = f"date(x, '{interval.amount:+} {interval.unit}')"
        raise QueryError(f"SQLite has no INTERVAL; write {example}")

    def nested(self, nested: tree.Nested) -> str:
        if nested.kind not in ("any", "all"):
            return super().nested(nested)
        if (nested.op, nested.kind) not in (("=", "any"), ("<>", "all")):
            raise QueryError(
                f"SQLite has no {nested.op} {nested.kind.upper()}; use EXISTS, MIN or MAX"
            )
        member = super().nested(replace(nested, kind="in", op=""))
        return member if nested.kind == "any" else f"(NOT {member})"

    def _field(self, unit: str, arg: tree.Expr) -> str:
        if unit not in STRFTIME_FIELDS:
            raise QueryError(f"SQLite cannot extract {unit}; it has {', '.join(STRFTIME_FIELDS)}")
        return f"CAST(strftime('{STRFTIME_FIELDS[unit]}', {self.expr(arg)}) AS INTEGER)"


def quote_long_ids(query: tree.Query) -> tree.Query:
    """SQLite reads an integer past 2^63 as a float, which would equal no id kept as digits."""
    if not any(map(_is_long, walk(query))):
        return query
    holds_digits = Lineage(query).holds_digits

    def quoted(node: tree.Node) -> tree.Node:
        if isinstance(node, tree.Literal) and _is_long(node):
            return tree.Literal("text", str(int(node.text)))
        return rewrite(node, rule)

    def rule(node: tree.Node) -> tree.Node | None:
        if isinstance(node, tree.Op) and node.op in ("=", "<>", "same", "in"):
            sides = node.args[:1] if node.op == "in" else node.args
            if any(map(holds_digits, sides)):
                return map_children(node, quoted)
        return None

    return rewrite(query, rule)


def _is_long(node: tree.Node) -> bool:
    if not (isinstance(node, tree.Literal) and node.kind == "integer" and len(node.text) > 18):
        return False
    return not -(2**63) <= int(node.text) < 2**63
