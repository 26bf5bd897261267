"""ADQL 2.0 as every known archive takes it, with optional parts only where the query has them.

So no AS stands before a table's alias, a sort key is a place or a bare column, a computed grouping
key is its output's name, and NOT is worked into the test that it denies.
"""

from __future__ import annotations

import re
from dataclasses import replace

from federation.catalogue import SiteFunction, Table
from federation.sites.archive_writer import ONE, ZERO, ArchiveWriter, flag, over, sorted_outside
from federation.sites.tap.names import name_in_adql, table_in_adql
from federation.sql import tree
from federation.sql.constants import constant
from federation.sql.geometry import spell_out_distance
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
_OPPOSITES = {"=": "<>", "<>": "=", "<": ">=", "<=": ">", ">": "<=", ">=": "<"}
_OUTPUT_NAME = re.compile(r"c[0-9]+", re.IGNORECASE)
#: Some services read `\'` as a quote within the text, and some turn a tab into spaces.
_UNSAFE_TEXT = re.compile(r"[\x00-\x1f]|\\('|$)")
#: ADQL has no SELECT without a FROM, and every service has this table.
_ONE_ROW = "(SELECT TOP 1 schema_name FROM TAP_SCHEMA.schemas) one_row"


def with_keys_selected(query: Query) -> Query:
    """With further outputs, after its own, for the keys that ADQL can name in no other way."""
    if not isinstance(query, Select) or query.distinct:
        return query
    keys = [key.expr for key in query.order_by if not _is_bare(key.expr, query)]
    keys += [key for key in query.group_by if not isinstance(key, Ref)]
    hidden = [key for key in dict.fromkeys(keys) if position_of(key, query) is None]
    more = (tree.Item(f"#{n}", key) for n, key in enumerate(hidden) if type(key) is not Literal)
    return replace(query, items=(*query.items, *more))


def _is_bare(key: Expr, select: Select) -> bool:
    """Whether it is a column that its name alone stands for."""
    named = isinstance(key, Ref) and not _OUTPUT_NAME.fullmatch(key.name)
    return named and isinstance(select.source, tree.Scan)


class AdqlWriter(ArchiveWriter):
    function_names = _FUNCTIONS
    outer_join = "OUTER JOIN"
    language = "ADQL"

    def __init__(self, query: Query, features: frozenset[str]) -> None:
        super().__init__(query)
        self._casts = "CAST" in features
        self._distances = "DISTANCE" in features or "CONTAINS" not in features

    def name(self, name: str) -> str:
        return name_in_adql(name)

    def table(self, table: Table) -> str:
        return table_in_adql(table)

    def column(self, ref: Ref) -> str:
        table = self.tables.get(ref.source)
        return (table and table.column(ref.name).written) or self.name(ref.name)

    def site_function(self, function: SiteFunction) -> str:
        return self.name(function.name)

    def select(self, select: Select, *, named: bool = True) -> str:
        if select.source is None:
            select = replace(select, source=tree.Input("", ""))
        keys = (key.expr for key in select.order_by if not isinstance(key.expr, Literal))
        if not all(position_of(key, select) or self._is_plain(key, select) for key in keys):
            select = sorted_outside(select)
        return super().select(select)

    def _is_plain(self, key: Expr, select: Select) -> bool:
        """A derived table's column is sorted by as it is: the query needs a sub-select anyway."""
        return _is_bare(key, select) or (isinstance(key, Ref) and key.source not in self.tables)

    def order(self, key: tree.Order, text: str) -> str:
        if isinstance(key.expr, Ref) and key.expr.source in self.tables and not text.isdecimal():
            text = self.column(key.expr)
        return super().order(key, text)

    def group_key(self, expr: Expr, select: Select) -> str:
        place = None if isinstance(expr, Ref) else position_of(expr, select)
        return select.items[place - 1].name if place else self.expr(expr)

    def source(self, source: tree.FromItem) -> str:
        match source:
            case tree.Input():
                return _ONE_ROW
            case tree.Scan(table, alias):
                return f"{self.table(table)} {alias}"
            case tree.Derived(query, alias, lateral):
                if lateral:
                    self.refuse("LATERAL")
                return f"({self.query(query)}) {alias}"
        return super().source(source)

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
            case Op("not", (test,)) if denial := self._denial(test):
                return denial
            case Op() if cone := self._cone(expr):
                return f"1 = {cone}"
            case Op(op, (Call("coalesce", (Ref() as first, *rest)), other)) if (
                op in _OPPOSITES and rest
            ):
                otherwise = Op(op, (Call("coalesce", tuple(rest)) if rest[1:] else rest[0], other))
                absent = Op("and", (Op("is null", (first,)), otherwise))
                return f"({self.condition(Op('or', (Op(op, (first, other)), absent)))})"
            case Op("is null", (value,)) if not isinstance(value, Ref):
                # Only a column may stand before IS NULL.
                return f"{self.expr(flag(Op('=', (value, value))))} = 0"
            case Op("like" | "ilike", (_, _, _)):
                self.refuse("ESCAPE")
            case Op("ilike", (text, pattern)):
                return f"{self.expr(text)} ILIKE {self.expr(pattern)}"
        return super().condition(expr)

    def _denial(self, test: Expr) -> str:
        """Empty where only NOT can deny the test."""
        match test:
            case Op("not", (inner,)):
                return f"({self.condition(inner)})"
            case Op("and" | "or" as op, parts):
                denials = tuple(Op("not", (part,)) for part in parts)
                return f"({self.condition(Op('or' if op == 'and' else 'and', denials))})"
            case Op() if cone := self._cone(test):
                return f"0 = {cone}"
            case Op(op, args) if op in _OPPOSITES:
                return self.condition(Op(_OPPOSITES[op], args))
            case Op("is null", (Ref() as column,)):
                return f"{self.expr(column)} IS NOT NULL"
            case Op("between" | "in" | "like", (value, *_)) | tree.Nested("in", _, value) if value:
                first = self.expr(value)
                return f"{first} NOT{self.condition(test).removeprefix(first)}"
        return ""

    def _cone(self, test: Op) -> str:
        """As CONTAINS, which every service has an index for. Many take no radius past 90."""
        match test:
            case Op("<" | "<=", (Call("sky_distance", args), bound)):
                point, centre, radius = args[:2], args[2:], constant(bound)
            case Op(">" | ">=", (bound, Call("sky_distance") as distance)):
                return self._cone(Op("<=", (distance, bound)))
            case _:
                return ""
        if radius is None or not 0 < radius < 90:
            return ""
        if not any(find(Op("and", point), Ref)):
            point, centre = centre, point
        bound = bound if isinstance(bound, Literal) else tree.number(radius)
        return f"CONTAINS({self._point(point)}, CIRCLE('ICRS', {self.exprs((*centre, bound))}))"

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
            case "sky_distance", _ if not self._distances:
                return self.expr(spell_out_distance(call))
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

    def _is_number(self, value: Expr) -> bool:
        def is_numeric(ref: Ref) -> bool:
            table = self.tables.get(ref.source)
            return table is not None and table.column(ref.name).type.numeric

        texts = any(literal.kind == "text" for literal in find(value, Literal))
        return not texts and all(map(is_numeric, find(value, Ref)))

    def cast(self, cast: Cast) -> str:
        if cast.to == "double" and (self._is_number(cast.arg) or not self._casts):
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
