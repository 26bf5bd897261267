"""Spell out the functions of ADQL and T-SQL that sites lack, or mean otherwise by.

`TRUNCATE(x, 2)` becomes `trunc(x * 100) / 100` in doubles, where PostgreSQL and SQLite have no
such function. What is spelled out means the same at every kind of site, so it may be sent to any.
Comparison, collation and the operators stay the site's own.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from functools import reduce
from itertools import islice

from federation.catalogue import SiteFunction
from federation.errors import QueryError
from federation.kinds import SiteKind
from federation.sql import tree
from federation.sql.tree import Call, Case, Cast, Expr, Literal, Node, Op, Query, When, number
from federation.sql.walk import find, free_sources, map_children, walk
from federation.types import Kind
from mediator.planner.parse import unsupported
from mediator.planner.sites import is_volatile

_INTEGERS = ("smallint", "integer", "bigint")
_OF_DOUBLES = ("exp", "ln", "log10", "power", "sqrt")
#: The double after 1. With it 0.29 × 100 reaches 29, as its digits say, not 28.999999999999996.
_NUDGE = 1 + 2**-52
_LARGEST_REPEATED = 1000


def spell_functions(query: Query, dialect: str, kinds: Mapping[str, SiteKind]) -> Query:
    """`kinds` has the kind of each site in the query, and under `LOCAL` the mediator's own."""
    if dialect not in ("adql", "tsql") or all(kind.dialect == dialect for kind in kinds.values()):
        return query
    speller = _Speller(query, dialect, kinds.values())
    scans = find(query, tree.Scan) if dialect == "adql" else ()
    at_archives = {scan.alias for scan in scans if kinds[scan.table.site].dialect == dialect}

    def visit(node: Node) -> Node:
        if at_archives and isinstance(node, Call | Cast) and not is_volatile(node):
            # It may be sent to a TAP archive, which has ADQL's functions and perhaps no CASE.
            sources = free_sources(node)
            if sources and sources <= at_archives:
                return node
        node = map_children(node, visit)
        if isinstance(node, Cast):
            return speller.cast(node)
        return speller.call(node) if isinstance(node, Call) else node

    return map_children(query, visit)


class _Speller:
    def __init__(self, query: Query, dialect: str, kinds: Collection[SiteKind]) -> None:
        self._adql, self._kinds = dialect == "adql", kinds
        self._only_doubles = all(kind.dynamic_typing for kind in kinds)
        self._leaves = {node.alias: node for node in walk(query) if isinstance(node, tree.Leaf)}

    def call(self, call: Call) -> Expr:
        match call.name, call.args:
            case "round", (x, places, cut) if not self._adql:
                return self._rounded(x, _constant(places), nearest=not _constant(cut))
            case "round" | "trunc", (x,):
                return self._rounded(x, 0, nearest=call.name == "round")
            case "round" | "trunc", (x, Literal() as places):
                return self._rounded(x, _constant(places), nearest=call.name == "round")
            case "mod", (x, y):
                return self._remainder(x, y)
            case "random", _:
                return self._uniform()
            case "cot", (x,):
                return Op("/", (number(1.0), Call("tan", (x,))))
            case "coalesce", (x,):
                return x
            case "str", (x, *rest) if len(rest) < 3:
                return _as_text(_repeatable(self._double(x)), *map(_constant, rest))
            case name, args if name in _OF_DOUBLES and self._adql and not self._only_doubles:
                return Call(name, tuple(map(self._double, args)))
        return call

    def cast(self, cast: Cast) -> Expr:
        if cast.to in ("char", "varchar") and (cast.params or (self._adql and cast.to == "char")):
            length = number((*cast.params, 1)[0])
            return Call("substr", (Cast(cast.arg, "text"), number(1), length))
        if cast.to == "timestamp" and isinstance(cast.arg, Literal) and cast.arg.kind == "text":
            return Cast(Literal("text", cast.arg.text.removesuffix("Z")), cast.to)
        cuts_itself = self._adql or self._only_doubles
        fractional = self._kind(cast.arg) in (Kind.FLOAT, Kind.DECIMAL)
        if cast.to in _INTEGERS and fractional and not cuts_itself:
            return Cast(Call("trunc", (cast.arg,)), cast.to)
        return cast

    def _rounded(self, value: Expr, places: int, *, nearest: bool) -> Expr:
        """Halves go away from zero."""
        whole = self._kind(value) is Kind.INTEGER and not self._adql
        if whole and places >= 0:
            return value
        x, scale = self._double(value), number(10.0 ** abs(places))
        up, down = "*/" if places > 0 else "/*"
        scaled = Op("*", (Op(up, (x, scale)), number(_NUDGE))) if places else x
        if is_volatile(x):
            # It can be named only once, and a random number is never a half.
            cut = Call("floor", (Op("+", (scaled, number(0.5))),)) if nearest else _cut(scaled)
            return Op(down, (cut, scale))
        if nearest:
            scaled = Op("+", (scaled, Op("*", (Call("sign", (_repeatable(x),)), number(0.5)))))
        result = Op(down, (_cut(scaled), scale)) if places else _cut(scaled)
        has_digits = Op("<", (Call("abs", (_repeatable(x),)), number(1e15 / 10.0**places)))
        rounded = Case((When(has_digits, result),), x)
        return Cast(rounded, "bigint") if whole else rounded

    def _remainder(self, x: Expr, y: Expr) -> Expr:
        """Exact for integers, which as doubles would lose the last digits of an id."""
        kinds = {self._kind(x), self._kind(y)}
        no_decimals = any(kind.dynamic_typing for kind in self._kinds)
        if kinds <= ({Kind.INTEGER} if no_decimals else {Kind.INTEGER, Kind.DECIMAL}):
            return Op("%", (x, y))
        x, y = self._double(x), self._double(y)
        if all(kind.float_mod for kind in self._kinds):
            return Call("mod", (x, y))
        rest = Op("-", (_repeatable(x), Op("*", (_repeatable(y), _cut(Op("/", (x, y)))))))
        return Op("*", (Call("sign", (x,)), Call("abs", (rest,))))

    def _uniform(self) -> Expr:
        """From 0 to 1. SQLite's `random()` is any 64-bit integer, and all but never -1, 0 or 1."""
        draw = Call("random")
        if not any(kind.integer_random for kind in self._kinds):
            return draw
        scaled = Op("+", (Op("/", (draw, number(2.0**64))), number(0.5)))
        if all(kind.integer_random for kind in self._kinds):
            return scaled
        return Case((When(Op("between", (draw, number(-1), number(1))), draw),), scaled)

    def _double(self, expr: Expr) -> Expr:
        return expr if isinstance(expr, Cast) and expr.to == "double" else Cast(expr, "double")

    def _kind(self, expr: Expr) -> Kind:
        """Of a number, as far as the tree shows it: what is not known to be exact is a float."""
        match expr:
            case Literal(kind=kind):
                return {"decimal": Kind.FLOAT, "float": Kind.FLOAT, "text": Kind.TEXT}.get(
                    kind, Kind.INTEGER
                )
            case tree.Ref(source, name):
                return self._column_kind(self._leaves[source], name)
            case Cast(to=to) if to not in ("real", "double", "decimal"):
                return Kind.INTEGER if to in _INTEGERS else Kind.TEXT
            case Op("+" | "-" | "*" | "/" | "%" | "neg", args) | Call(
                "abs" | "coalesce" | "max" | "min" | "nullif" | "sum", args
            ):
                kinds = set(map(self._kind, args))
                divides = isinstance(expr, Op) and expr.op == "/"
                if divides and any(kind.decimal_quotients for kind in self._kinds):
                    kinds.add(Kind.DECIMAL)
                widest = (Kind.FLOAT, Kind.DECIMAL, Kind.INTEGER)
                return next((kind for kind in widest if kind in kinds), Kind.TEXT)
            case Call("substr" | "left" | "right" | "ltrim" | "rtrim" | "trim" | "replace") | Op(
                "||"
            ):
                return Kind.TEXT
            case Op() | Call("count" | "char_length" | "row_number"):
                return Kind.INTEGER
            case Case(whens, default):
                results = (*(when.result for when in whens), default or tree.NULL)
                return self._kind(Call("coalesce", results))
        return Kind.FLOAT

    def _column_kind(self, leaf: tree.Leaf, name: str) -> Kind:
        match leaf:
            case tree.Scan(table):
                return table.column(name).type.kind
            case tree.Derived(tree.Select(items)):
                return next(self._kind(item.expr) for item in items if item.name == name)
            case tree.Derived(tree.SetOp(left=left, right=right) as both):
                place = tree.output_names(both).index(name)
                sides = {
                    self._column_kind(tree.Derived(side, ""), tree.output_names(side)[place])
                    for side in (left, right)
                }
                return sides.pop() if len(sides) == 1 else Kind.FLOAT
            case tree.Input(columns=columns) | tree.FunctionScan(SiteFunction(columns=columns)):
                return next((each.type.kind for each in columns if each.name == name), Kind.FLOAT)
        return Kind.FLOAT


def _as_text(x: Expr, length: int = 10, places: int = 0) -> Expr:
    """T-SQL's STR: to the right of `length` characters, with fewer places if need be, or stars."""
    whens = []
    for kept in range(min(places, 15, max(0, length - 2)), -1, -1):
        room, half = length - kept - bool(kept), 0.5 / 10**kept
        most = 9e18 / 10**kept
        low = -min(10.0 ** (room - 1) - half, most) if room > 1 else -half
        above = Op(">", (x, number(low)))
        below = Op("<", (x, number(min(10.0**room - half, most))))
        whens.append(When(Op("and", (above, below)), _digits(x, kept)))
    stars = When(Op("not", (Op("is null", (x,)),)), Literal("text", "*" * length))
    text = Case((*whens, stars))
    padded = Op("||", (Literal("text", " " * length), text))
    return Call("substr", (padded, Op("+", (Call("char_length", (text,)), number(1)))))


def _digits(x: Expr, places: int) -> Expr:
    unit = number(10**places)
    size = Op("*", (Call("abs", (x,)), number(10.0**places * _NUDGE)))
    units = Cast(_cut(Op("+", (size, number(0.5)))), "bigint")
    is_negative = Op("<=", (x, number(-0.5 / 10**places)))
    parts: list[Expr] = [Case((When(is_negative, Literal("text", "-")),), Literal("text", ""))]
    if places:
        fraction = Op("%", (units, unit))
        whole = Cast(Op("/", (Op("-", (units, fraction)), unit)), "bigint")
        with_zeros = Call("substr", (Cast(Op("+", (fraction, unit)), "text"), number(2)))
        parts += Cast(whole, "text"), Literal("text", "."), with_zeros
    else:
        parts.append(Cast(units, "text"))
    return reduce(lambda a, b: Op("||", (a, b)), parts)


def _cut(value: Expr) -> Expr:
    return Call("trunc", (value,))


def _constant(expr: Expr) -> int:
    if not (isinstance(expr, Literal) and expr.kind == "integer" and abs(int(expr.text)) <= 100):
        raise QueryError("a length or a number of places must be a whole number up to 100")
    return int(expr.text)


def _repeatable(expr: Expr) -> Expr:
    """An argument that is named several times, so that nesting would multiply it without end."""
    if next(islice(walk(expr), _LARGEST_REPEATED, None), None) is not None:
        raise QueryError("ROUND, MOD and the like are nested too deeply", code="too_large")
    if is_volatile(expr):
        raise unsupported("MOD or STR of a random number")
    return expr
