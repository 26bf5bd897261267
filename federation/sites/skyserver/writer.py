"""T-SQL that passes SkyServer's filter unchanged.

The filter works on the statement's characters, within quotes too. It drops comments, replaces
semicolons, runs of spaces and prefixes such as ` sp_`, breaks any `select ` that follows no
parenthesis, and holds the statement as 8-bit text. So risky characters are written as calls, and
every inner SELECT is opened with a parenthesis.
"""

from __future__ import annotations

import re
from dataclasses import replace

from federation.catalogue import SiteFunction
from federation.sites.archive_writer import ArchiveWriter, over
from federation.sql import tree
from federation.sql.tree import Call, Expr, Literal, Op, Query, Select
from federation.sql.walk import free_sources
from federation.sql.writer import Writer, hex_value

_SAME_NAME = """abs acos ascii asin atan avg coalesce concat concat_ws cos cot count cume_dist day
    degrees dense_rank exp first_value floor lag last_value lead left log log10 lower ltrim max min
    month ntile nullif percent_rank pi power radians rank replace reverse right round row_number
    rtrim sign sin sqrt str string_agg sum tan trim upper year"""
_FUNCTIONS = {
    **{name: name.upper() for name in _SAME_NAME.split()},
    "atan2": "ATN2",
    "ceil": "CEILING",
    "ln": "LOG",
    "now": "GETDATE",
    "octet_length": "DATALENGTH",
    "random": "RAND",
    "substr": "SUBSTRING",
    **dict.fromkeys(("stddev", "stddev_samp"), "STDEV"),
    **dict.fromkeys(("variance", "var_samp"), "VAR"),
    "stddev_pop": "STDEVP",
    "var_pop": "VARP",
}
_INFIX = {"%": "%", "&": "&", "|": "|", "xor": "^", "||": "+"}
_TYPES = {
    "double": "float",
    "integer": "int",
    "unsigned": "numeric(20)",
    "text": "varchar(max)",
    "boolean": "bit",
    "timestamp": "datetime2",
    "timestamptz": "datetimeoffset",
}
#: The characters that the filter would change, or take for the start of a comment.
FILTERED = re.compile(
    r"([^ -~]|;|(?<=-)-|(?<=/)\*|(?<= ) |(?<=select) |(?<=[ .](?:xp|sp|fn|ms|dt))_)", re.I
)


class TsqlWriter(ArchiveWriter):
    function_names = _FUNCTIONS
    language = "T-SQL"

    def name(self, name: str) -> str:
        return "[" + name.replace("]", "]]") + "]"

    def site_function(self, function: SiteFunction) -> str:
        return f"{function.schema or 'dbo'}.{self.name(function.name)}"

    def select(self, select: Select, *, named: bool = True) -> str:
        if select.limit is None and select.offset is None:
            # An inner query may be sorted only to be cut.
            select = replace(select, order_by=())
        return super().select(select)

    def select_head(self, select: Select) -> str:
        return super().select_head(replace(select, limit=None) if select.offset else select)

    def item(self, item: tree.Item, *, named: bool) -> str:
        return f"{self.expr(item.expr)} {item.name}"

    def order_by(self, query: Select | tree.SetOp) -> str:
        keys = {key.expr: key for key in reversed(query.order_by)}
        # A sort key may neither repeat nor be a constant.
        once = [key for key in query.order_by if keys[key.expr] is key]
        terms = self.orders(key for key in once if not isinstance(key.expr, Literal))
        return f"ORDER BY {terms or '(SELECT NULL)'}" if terms or query.offset else ""

    def order(self, key: tree.Order, text: str) -> str:
        by_default = key.nulls_first == (not key.descending)
        return super().order(replace(key, nulls_first=None) if by_default else key, text)

    def limit(self, query: Select | tree.SetOp) -> str:
        if query.offset is None:
            return ""
        fetch = f" FETCH NEXT {query.limit.text} ROWS ONLY" if query.limit else ""
        return f"OFFSET {query.offset.text} ROWS{fetch}"

    def set_operation(self, query: tree.SetOp, *, named: bool = True) -> str:
        if query.all and query.op != "union":
            self.refuse(f"{query.op.upper()} ALL")
        return super().set_operation(query)

    def operand(self, query: Query, *, named: bool) -> str:
        plain = isinstance(query, Select) and not (query.limit or query.offset)
        return f"({self.query(query if plain else over(query))})"

    def source(self, source: tree.FromItem) -> str:
        if isinstance(source, tree.Derived):
            source = replace(source, lateral=False)
        return super().source(source)

    def join(self, join: tree.Join) -> str:
        right = join.right
        if isinstance(right, tree.Derived) and right.lateral:
            applied = True
        else:
            applied = isinstance(right, tree.FunctionScan) and bool(free_sources(right))
        if not applied:
            return super().join(join)
        assert isinstance(right, tree.Derived | tree.FunctionScan)
        if join.kind in ("right", "full"):
            self.refuse(f"{join.kind.upper()} JOIN to a lateral source")
        source = self.source(right)
        if join.on not in (None, tree.TRUE):
            assert join.on is not None
            source = f"(SELECT * FROM {source} WHERE {self.condition(join.on)}) AS {right.alias}"
        return (
            f"{self.source(join.left)} {'OUTER' if join.kind == 'left' else 'CROSS'} APPLY {source}"
        )

    def text(self, value: str) -> str:
        pieces = [
            "+".join(f"NCHAR({unit})" for unit in _utf16(piece))
            if n % 2
            else Writer.text(self, piece)
            for n, piece in enumerate(FILTERED.split(value))
            if piece or not n
        ]
        return pieces[0] if len(pieces) == 1 else f"({'+'.join(pieces)})"

    def literal(self, literal: Literal) -> str:
        if literal.kind == "hex":
            # As written it would be binary, and in decimal digits a `numeric`, which has no bits.
            value = hex_value(literal)
            return str(value) if abs(value) < 2**31 else f"CAST({value} AS bigint)"
        return "DEFAULT" if literal.kind == "default" else super().literal(literal)

    def expr(self, expr: Expr) -> str:
        if isinstance(expr, tree.Collate):
            if not re.fullmatch(r"\w+", expr.collation):
                self.refuse(f"collation {expr.collation}")
            return f"({self.tight(expr.arg)} COLLATE {expr.collation})"
        return super().expr(expr)

    def operator(self, expr: Op) -> str:
        if expr.op == "~":
            return f"~{self.tight(expr.args[0])}"
        if expr.op not in _INFIX:
            return super().operator(expr)
        args = map(_as_mask, expr.args) if expr.op in ("&", "|", "xor") else expr.args
        return f" {_INFIX[expr.op]} ".join(map(self.tight, args))

    def call(self, call: Call) -> str:
        match call.name, call.args:
            case "sky_distance" | "current_timestamp", _:
                return super().call(call)
            case "mod", (_, _):
                return f"({self.operator(Op('%', call.args))})"
            case "round" | "trunc", (value, *places) if len(places) < 2:
                digits = self.exprs(places) or "0"
                return f"ROUND({self.expr(value)}, {digits}{', 1' * (call.name == 'trunc')})"
            case "char_length" | "length", (Call("rtrim", (value,)),):
                return f"LEN({self.expr(value)})"
            case "char_length" | "length", (value,):
                # LEN leaves out trailing spaces.
                return f"(LEN({self.tight(value)} + '.') - 1)"
            case "position", (_, _):
                return f"CHARINDEX({self.exprs(call.args)})"
            case "substr", (_, _):
                call = replace(call, args=(*call.args, tree.number(2**31 - 1)))
            case "extract", (Literal(text=unit), value):
                return f"DATEPART({unit}, {self.expr(value)})"
        if call.name not in _FUNCTIONS:
            self.refuse(f"function {call.name}")
        return super().call(call)

    def type_name(self, cast: tree.Cast) -> str:
        return _TYPES.get(cast.to) or super().type_name(cast)


def _as_mask(expr: Expr) -> Expr:
    if isinstance(expr, Literal) and expr.kind == "integer" and abs(int(expr.text)) < 2**63:
        return Literal("hex", f"{int(expr.text) % 2**64:x}")
    return expr


def _utf16(character: str) -> list[int]:
    data = character.encode("utf-16-be", "surrogatepass")
    return [int.from_bytes(data[n : n + 2]) for n in range(0, len(data), 2)]
