"""ADQL. Its optional parts are written only where the query itself uses them."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from federation.catalogue import SiteFunction, Table, TableId
from federation.sites.archive_writer import ONE, ZERO, ArchiveWriter, flag, over, sorted_outside
from federation.sql import tree
from federation.sql.tree import Call, Cast, Expr, Literal, Op, Query, Ref, Select
from federation.sql.walk import find
from federation.sql.writer import position_of
from federation.types import Kind

_SAME_NAME = """abs acos asin atan atan2 cos cot degrees exp floor log10 mod pi power radians round
    sin sqrt tan lower upper coalesce avg count max min sum stddev"""
_FUNCTIONS = {
    **{name: name.upper() for name in _SAME_NAME.split()},
    "ceil": "CEILING",
    "ln": "LOG",
    "log": "LOG",
    "random": "RAND",
    "stddev_samp": "STDDEV",
    "trunc": "TRUNCATE",
}
_AS_FUNCTIONS = {
    "%": "MOD",
    "&": "BITWISE_AND",
    "|": "BITWISE_OR",
    "xor": "BITWISE_XOR",
    "~": "BITWISE_NOT",
}
_CASTS = ("smallint", "integer", "bigint", "real", "double", "char", "varchar", "timestamp")
_REGULAR = re.compile(r"[A-Za-z][A-Za-z0-9_]*")
#: Some services read `\'` as a quote within the text, and some turn a tab into spaces.
_UNSAFE_TEXT = re.compile(r"[\x00-\x1f]|\\('|$)")
#: ADQL has no SELECT without a FROM, and every service has this table.
_ONE_ROW = "(SELECT TOP 1 schema_name FROM TAP_SCHEMA.schemas) AS one_row"


@dataclass(frozen=True, slots=True)
class Spellings:
    """Names as TAP_SCHEMA writes them. Quotes make case count, so they cannot be guessed."""

    tables: Mapping[TableId, str] = field(default_factory=dict)
    #: Only those that differ from the catalogue's names.
    columns: Mapping[tuple[TableId, str], str] = field(default_factory=dict)


class AdqlWriter(ArchiveWriter):
    function_names = _FUNCTIONS
    outer_join = "OUTER JOIN"
    language = "ADQL"

    def __init__(self, query: Query, spellings: Spellings, features: frozenset[str]) -> None:
        super().__init__(query)
        self._spellings = spellings
        self._casts = "CAST" in features

    def name(self, name: str) -> str:
        return name if _REGULAR.fullmatch(name) else super().name(name)

    def table(self, table: Table) -> str:
        return self._spellings.tables.get(table.id) or super().table(table)

    def column(self, ref: Ref) -> str:
        table = self.tables.get(ref.source)
        return (table and self._spellings.columns.get((table.id, ref.name))) or self.name(ref.name)

    def site_function(self, function: SiteFunction) -> str:
        return self.name(function.name)

    def select(self, select: Select, *, named: bool = True) -> str:
        if select.source is None:
            select = replace(select, source=tree.Input("", ""))
        computed = (key.expr for key in select.order_by if not isinstance(key.expr, Ref))
        if any(position_of(expr, select) is None for expr in computed):
            # ADQL 2.0 sorts by columns alone, and DaCHS does not translate geometry there.
            select = sorted_outside(select)
        return super().select(select)

    def source(self, source: tree.FromItem) -> str:
        if isinstance(source, tree.Derived) and source.lateral:
            self.refuse("LATERAL")
        return _ONE_ROW if isinstance(source, tree.Input) else super().source(source)

    def join(self, join: tree.Join) -> str:
        return super().join(replace(join, kind="inner") if join.kind == "cross" else join)

    def operand(self, query: Query, *, named: bool) -> str:
        plain = isinstance(query, Select) and not (query.order_by or query.limit or query.offset)
        return self.query(query if plain else over(query))

    def limit(self, query: Select | tree.SetOp) -> str:
        return "" if query.offset is None else f"OFFSET {query.offset.text}"

    def text(self, value: str) -> str:
        if _UNSAFE_TEXT.search(value):
            self.refuse("safe way to write a control character, or a backslash before a quote")
        return super().text(value)

    def literal(self, literal: Literal) -> str:
        if literal.kind == "default":
            self.refuse("DEFAULT")
        return super().literal(literal)

    def condition(self, expr: Expr) -> str:
        match expr:
            case Op("<=", (Call("sky_distance", (ra, dec, ra0, dec0)), radius)) if (
                cone := self._cone((ra, dec), (ra0, dec0), radius)
            ):
                return cone
            case Op("is null", (value,)) if not isinstance(value, Ref):
                # Only a column may stand before IS NULL.
                return f"{self.expr(flag(Op('=', (value, value))))} = 0"
            case Op("like" | "ilike", (_, _, _)):
                self.refuse("ESCAPE")
            case Op("ilike", (text, pattern)):
                return f"{self.expr(text)} ILIKE {self.expr(pattern)}"
        return super().condition(expr)

    def _cone(self, point: tuple[Expr, Expr], centre: tuple[Expr, Expr], radius: Expr) -> str:
        """As CONTAINS, which every service has an index for. Many take no radius past 90."""
        if not (isinstance(radius, Literal) and radius.kind in ("integer", "decimal", "float")):
            return ""
        if not any(find(Op("and", point), Ref)):
            point, centre = centre, point
        circle = f"CIRCLE('ICRS', {self.exprs((*centre, radius))})"
        return f"1 = CONTAINS({self._point(point)}, {circle})" * (0 < float(radius.text) < 90)

    def _point(self, position: tuple[Expr, ...]) -> str:
        return f"POINT('ICRS', {self.exprs(position)})"

    def expr(self, expr: Expr) -> str:
        if isinstance(expr, tree.Collate):
            self.refuse("COLLATE")
        return super().expr(expr)

    def operator(self, expr: Op) -> str:
        if expr.op in _AS_FUNCTIONS:
            return f"{_AS_FUNCTIONS[expr.op]}({self.exprs(expr.args)})"
        if expr.op == "||":
            return " || ".join(map(self.expr, expr.args))
        return super().operator(expr)

    def call(self, call: Call) -> str:
        if call.window is not None:
            self.refuse("window functions")
        match call.name, call.args:
            case "sky_distance", args:
                return f"DISTANCE({self._point(args[:2])}, {self._point(args[2:])})"
            case "nullif", (value, other):
                return self.case(tree.Case((tree.When(Op("=", (value, other)), tree.NULL),), value))
            case "sign", (value,):
                signs = (("<", tree.number(-1)), ("=", ZERO), (">", ONE))
                return self.case(
                    tree.Case((*(tree.When(Op(o, (value, ZERO)), n) for o, n in signs),))
                )
            case "sum", (value,) if self._casts and self._is_whole(value):
                # DaCHS sends a sum in its argument's type, and fails when that overflows.
                return f"CAST({super().call(call)} AS BIGINT)"
        if call.name not in _FUNCTIONS:
            self.refuse(f"function {call.name}")
        return super().call(call)

    def _is_whole(self, value: Expr) -> bool:
        if isinstance(value, tree.Case):
            results = (*(when.result for when in value.whens), value.default or ZERO)
            return all(map(self._is_whole, results))
        if isinstance(value, Ref) and value.source in self.tables:
            return self.tables[value.source].column(value.name).type.kind is Kind.INTEGER
        return isinstance(value, Literal) and value.kind == "integer"

    def cast(self, cast: Cast) -> str:
        if cast.to == "double" and not self._casts:
            return f"({self.tight(cast.arg)} * 1e0)"
        if cast.to == "text":
            cast = Cast(cast.arg, "varchar")
        if cast.to not in _CASTS:
            self.refuse(f"CAST to {cast.to}")
        return super().cast(cast)

    def nested(self, nested: tree.Nested) -> str:
        if nested.kind not in ("in", "exists"):
            self.refuse("sub-query as a value, or after ANY or ALL")
        return super().nested(nested)
