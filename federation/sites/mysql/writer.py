"""The syntax of MariaDB and MySQL, with a `sql_mode` that changes none of it."""

from __future__ import annotations

from dataclasses import replace

from federation.errors import QueryError
from federation.sql import tree
from federation.sql.walk import find, is_aggregate, rewrite
from federation.sql.writer import Writer

_NAMES = {
    "scalar_max": "greatest",
    "scalar_min": "least",
    "random": "rand",
    "bool_and": "min",
    "bool_or": "max",
    "trunc": "truncate",
}
_TYPES = {
    "smallint": "SIGNED",
    "integer": "SIGNED",
    "bigint": "SIGNED",
    "unsigned": "UNSIGNED",
    "real": "FLOAT",
    "double": "DOUBLE",
    "text": "CHAR",
    "varchar": "CHAR",
    "timestamp": "DATETIME",
    "timestamptz": "DATETIME",
}
_SIDES = {"trim": "BOTH", "ltrim": "LEADING", "rtrim": "TRAILING"}
_ONE = tree.number(1)


class MysqlWriter(Writer):
    function_names = _NAMES
    short_alias = " c"
    no_limit = tree.number(2**64 - 1)

    def name(self, name: str) -> str:
        return "`" + name.replace("`", "``") + "`"

    def text(self, value: str) -> str:
        return super().text(value.replace("\\", "\\\\").replace("\0", "\\0"))

    def select(self, select: tree.Select, *, named: bool = True) -> str:
        """HAVING sees no column inside a computed key, but may take the group's least value."""

        def of_group(node: tree.Node) -> tree.Node | None:
            if is_aggregate(node) or isinstance(node, tree.Ref | tree.Nested):
                return node
            if node in select.group_by and any(find(node, tree.Ref)):
                return tree.Call("min", (select.group_by[select.group_by.index(node)],))
            return None

        if select.having is not None:
            select = replace(select, having=rewrite(select.having, of_group))
        return super().select(select, named=named)

    def join(self, join: tree.Join) -> str:
        if join.kind == "full":
            raise QueryError("MariaDB has no FULL JOIN; write a UNION of a LEFT and a RIGHT JOIN")
        return super().join(join)

    def set_operation(self, query: tree.SetOp, *, named: bool = True) -> str:
        if not any(map(_moves_nulls, query.order_by)):
            return super().set_operation(query, named=named)
        # A position cannot be tested for NULL, so the rows are sorted as a derived table.
        names = tree.output_names(query)
        items = tuple(tree.Item(name, tree.Ref("s", name)) for name in names)
        order = tuple(
            replace(key, expr=items[key.expr.index].expr)
            for key in query.order_by
            if isinstance(key.expr, tree.Output)
        )
        rows = tree.Derived(replace(query, order_by=(), limit=None, offset=None), "s")
        select = tree.Select(items, rows, order_by=order, limit=query.limit, offset=query.offset)
        return self.select(select, named=named)

    def order(self, key: tree.Order, text: str) -> str:
        plain = super().order(replace(key, nulls_first=None), text)
        if not _moves_nulls(key):
            return plain
        return f"({self.expr(key.expr)} IS NULL){' DESC' if key.nulls_first else ''}, {plain}"

    def operator(self, expr: tree.Op) -> str:
        match expr.op, expr.args:
            case "same", (a, b):
                return f"({self.expr(a)} <=> {self.expr(b)})"
            case "xor", (a, b):
                return f"({self.expr(a)} ^ {self.expr(b)})"
            case "regexp", (a, b):
                return f"({self.expr(a)} REGEXP {self.expr(b)})"
            case "^", args:
                return self.call(tree.Call("power", args))
            case "||", args:
                return self.call(tree.Call("concat", args))
            case "ilike", (text, pattern, *escape):
                lowered = (tree.Call("lower", (side,)) for side in (text, pattern))
                return super().operator(tree.Op("like", (*lowered, *escape)))
        return super().operator(expr)

    def call(self, call: tree.Call) -> str:
        if call.filter is not None:
            first, *rest = call.args or (_ONE,)
            passing = tree.Case((tree.When(call.filter, first),))
            call = replace(call, args=(passing, *rest), filter=None)
        match call.name, call.args:
            case "percentile_cont", _ if call.window is None:
                raise QueryError("MariaDB has percentiles only over a window; add OVER ()")
            case "trim" | "ltrim" | "rtrim", (text, part):
                return f"TRIM({_SIDES[call.name]} {self.expr(part)} FROM {self.expr(text)})"
            case "trunc", (arg,):
                call = replace(call, args=(arg, tree.number(0)))
            case "string_agg" | "group_concat", (arg, separator):
                return self._concatenation(call, arg, separator)
        return super().call(call)

    def cast(self, cast: tree.Cast) -> str:
        if cast.to == "boolean":
            return f"({self.expr(cast.arg)} <> 0)"
        return super().cast(cast)

    def type_name(self, cast: tree.Cast) -> str:
        name = _TYPES.get(cast.to, cast.to.upper())
        # Without a precision, MariaDB would drop the fraction of a second.
        params = cast.params or ((6,) if name in ("DATETIME", "TIME") else ())
        sized = params and name in ("CHAR", "DATETIME", "DECIMAL", "TIME")
        return f"{name}({', '.join(map(str, params))})" if sized else name

    def nested(self, nested: tree.Nested) -> str:
        query = nested.query
        limited = not isinstance(query, tree.Recursive) and (query.limit or query.offset)
        if nested.operand is None or not limited:
            return super().nested(nested)
        # MariaDB takes no LIMIT directly under IN, ANY or ALL.
        items = tuple(tree.Item(name, tree.Ref("s", name)) for name in tree.output_names(query))
        return super().nested(replace(nested, query=tree.Select(items, tree.Derived(query, "s"))))

    def _concatenation(self, call: tree.Call, arg: tree.Expr, separator: tree.Expr) -> str:
        if not (isinstance(separator, tree.Literal) and separator.kind == "text") or call.window:
            raise QueryError(f"MariaDB's {call.name} takes a quoted separator and no window")
        order = f" ORDER BY {self.orders(call.order_by)}" if call.order_by else ""
        values = f"{'DISTINCT ' if call.distinct else ''}{self.expr(arg)}{order}"
        return f"group_concat({values} SEPARATOR {self.text(separator.text)})"


def _moves_nulls(key: tree.Order) -> bool:
    """NULL is the least value here, so it comes first unless the order is descending."""
    return key.nulls_first == key.descending
