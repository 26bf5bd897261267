"""A query tree as SQL text. A kind of site overrides the methods where its syntax differs.

Only syntax is translated. Every operator is parenthesised, so no site's precedence matters.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import ClassVar, assert_never

from federation.catalogue import SiteFunction, Table
from federation.sql import tree
from federation.sql.adql_names import delimited
from federation.sql.geometry import spell_out_distance
from federation.sql.site_forms import SiteForm
from federation.sql.tree import Expr, FromItem, Query, Select, output_names

_PREFIX = {"neg": "-", "~": "~", "not": "NOT "}
_INFIX = {"same": "IS NOT DISTINCT FROM", "xor": "#", "regexp": "~"}
_TYPES = {"double": "DOUBLE PRECISION", "unsigned": "NUMERIC(20)"}


class Writer:
    """Standard SQL, as PostgreSQL reads it."""

    #: The functions that the site knows by another name.
    function_names: ClassVar[Mapping[str, str]] = {}
    #: Follows an output that needs no name, where the site would send a longer one of its own.
    short_alias = ""
    outer_join = "JOIN"
    #: The LIMIT that keeps all rows, where an OFFSET cannot stand alone.
    no_limit: tree.Literal | None = None

    def statement(self, query: Query) -> str:
        """Output columns are known by position, so their names need not cross the wire."""
        return self.query(query, named=False)

    def query(self, query: Query, *, named: bool = True) -> str:
        match query:
            case Select():
                return self.select(query, named=named)
            case tree.SetOp():
                return self.set_operation(query, named=named)
            case tree.Recursive(name, body):
                columns = ", ".join(map(self.name, output_names(body)))
                head = f"WITH RECURSIVE {self.name(name)}({columns})"
                return f"{head} AS ({self.query(body)}) SELECT * FROM {self.name(name)}"

    def select(self, select: Select, *, named: bool = True) -> str:
        items = ", ".join(self.item(item, named=named) for item in select.items)
        parts = [self.select_head(select), items]
        if select.source is not None:
            parts.append(f"FROM {self.source(select.source)}")
        if select.where is not None:
            parts.append(f"WHERE {self.condition(select.where)}")
        if select.group_by:
            keys = ", ".join(self.group_key(key, select) for key in select.group_by)
            parts.append(f"GROUP BY {keys}")
        if select.having is not None:
            parts.append(f"HAVING {self.condition(select.having)}")
        return " ".join(filter(None, [*parts, self.order_by(select), self.limit(select)]))

    def select_head(self, select: Select) -> str:
        return "SELECT DISTINCT" if select.distinct else "SELECT"

    def item(self, item: tree.Item, *, named: bool) -> str:
        text = self.expr(item.expr)
        return f"{text} AS {self.name(item.name)}" if named else text + self.short_alias

    def group_key(self, expr: Expr, select: Select) -> str:
        position = position_of(expr, select)
        if position is not None and not isinstance(expr, tree.Ref):
            return str(position)
        # A bare number would be read as a position.
        bare = isinstance(expr, tree.Literal)
        return self.expr(tree.Call("coalesce", (expr, expr)) if bare else expr)

    def set_operation(self, query: tree.SetOp, *, named: bool = True) -> str:
        left = self.operand(query.left, named=named)
        right = self.operand(query.right, named=False)
        body = f"{left} {query.op.upper()}{' ALL' if query.all else ''} {right}"
        return " ".join(filter(None, [body, self.order_by(query), self.limit(query)]))

    def operand(self, query: Query, *, named: bool) -> str:
        """One side of a set operation. SQLite takes no parentheses there, so it is a table."""
        if isinstance(query, Select) and not (query.order_by or query.limit or query.offset):
            return self.select(query, named=named)
        return f"SELECT * FROM ({self.query(query)}) AS s"

    def order_by(self, query: Select | tree.SetOp) -> str:
        keys = []
        for key in query.order_by:
            position = position_of(key.expr, query) if isinstance(query, Select) else None
            if position is not None:
                keys.append(self.order(key, str(position)))
            elif not isinstance(key.expr, tree.Literal):
                keys.append(self.order(key, self.expr(key.expr)))
        return "ORDER BY " + ", ".join(keys) if keys else ""

    def order(self, key: tree.Order, text: str) -> str:
        """One sort key; `text` is its expression, or its position among the outputs."""
        nulls = {None: "", True: " NULLS FIRST", False: " NULLS LAST"}[key.nulls_first]
        return f"{text}{' DESC' if key.descending else ''}{nulls}"

    def limit(self, query: Select | tree.SetOp) -> str:
        limit = query.limit or (query.offset and self.no_limit)
        clauses = (("LIMIT", limit), ("OFFSET", query.offset))
        return " ".join(f"{word} {count.text}" for word, count in clauses if count is not None)

    def source(self, source: FromItem) -> str:
        match source:
            case tree.Scan(table, alias):
                return f"{self.table(table)} AS {alias}"
            case tree.FunctionScan(function, args, alias):
                return f"{self.site_function(function)}({self.exprs(args)}) AS {alias}"
            case tree.Derived(query, alias, lateral):
                return f"{'LATERAL ' if lateral else ''}({self.query(query)}) AS {alias}"
            case tree.Input(name, alias):
                return f"{self.name(name)} AS {alias}"
            case tree.Join():
                return self.join(source)

    def join(self, join: tree.Join) -> str:
        right = self.source(join.right)
        if isinstance(join.right, tree.Join):
            right = f"({right})"
        if join.kind == "cross":
            return f"{self.source(join.left)} CROSS JOIN {right}"
        word = "JOIN" if join.kind == "inner" else f"{join.kind.upper()} {self.outer_join}"
        on = "1 = 1" if join.on is None else self.condition(join.on)
        return f"{self.source(join.left)} {word} {right} ON {on}"

    def table(self, table: Table) -> str:
        return ".".join(self.name(part) for part in (table.schema, table.name) if part)

    def site_function(self, function: SiteFunction) -> str:
        return ".".join(self.name(part) for part in (function.schema, function.name) if part)

    def name(self, name: str) -> str:
        return delimited(name)

    def condition(self, expr: Expr) -> str:
        """An expression where a truth value is wanted."""
        return self.expr(expr)

    def exprs(self, exprs: Iterable[Expr]) -> str:
        return ", ".join(map(self.expr, exprs))

    def expr(self, expr: Expr) -> str:
        match expr:
            case tree.Ref(source, name):
                return f"{source}.{self.name(name)}"
            case tree.Literal():
                return self.literal(expr)
            case tree.Op():
                return self.operator(expr)
            case tree.Call():
                return self.call(expr)
            case tree.SiteCall(SiteForm() as form, args):
                return form.written(list(map(self.expr, args)))
            case tree.SiteCall(function, args):
                return f"{self.site_function(function)}({self.exprs(args)})"
            case tree.Case():
                return self.case(expr)
            case tree.Cast():
                return self.cast(expr)
            case tree.Collate(arg, collation):
                return f"({self.expr(arg)} COLLATE {self.name(collation)})"
            case tree.Interval():
                return self.interval(expr)
            case tree.Nested():
                return self.nested(expr)
            case tree.Output(index):
                return str(index + 1)
            case tree.GroupingSets(keys, sets):
                written = (f"({self.exprs(keys[place] for place in each)})" for each in sets)
                return f"GROUPING SETS ({', '.join(written)})"
        assert_never(expr)

    def literal(self, literal: tree.Literal) -> str:
        match literal.kind:
            case "text":
                return self.text(literal.text)
            case "hex":
                return str(hex_value(literal))
            case "bits":
                return f"x'{literal.text}'"
        return f"({literal.text})" if literal.text.startswith("-") else literal.text

    def text(self, value: str) -> str:
        return "'" + value.replace("'", "''") + "'"

    def operator(self, expr: tree.Op) -> str:
        op = expr.op
        write = self.condition if op in ("and", "or", "not") else self.expr
        first, *rest = map(write, expr.args)
        if op in _PREFIX:
            return f"({_PREFIX[op]}{first})"
        if op.startswith("is "):
            return f"({first} {op.upper()})"
        if op == "between":
            return f"({first} BETWEEN {rest[0]} AND {rest[1]})"
        if op == "in":
            return f"({first} IN ({', '.join(rest)}))"
        if op in ("like", "ilike"):
            return f"({first} {op.upper()} {' ESCAPE '.join(rest)})"
        return "(" + f" {_INFIX.get(op, op.upper())} ".join([first, *rest]) + ")"

    def call(self, call: tree.Call) -> str:
        match call.name, call.args:
            case "sky_distance", _:
                return self.expr(spell_out_distance(call))
            case "extract", (tree.Literal(text=unit), arg):
                return f"EXTRACT({unit.upper()} FROM {self.expr(arg)})"
            case "position", (part, whole):
                return f"POSITION({self.expr(part)} IN {self.expr(whole)})"
            case "current_date" | "current_timestamp", _:
                return call.name.upper()
        inside = self.exprs(call.args) or ("*" if call.name == "count" else "")
        name = self.function_names.get(call.name) or call.name.removeprefix("scalar_")
        if call.order_by:
            inside += f" ORDER BY {self.orders(call.order_by)}"
        text = f"{name}({'DISTINCT ' if call.distinct else ''}{inside})"
        if call.name == "percentile_cont":
            text = self.percentile(*call.args)
        if call.filter is not None:
            text += f" FILTER (WHERE {self.condition(call.filter)})"
        return text if call.window is None else f"{text} OVER ({self.window(call.window)})"

    def percentile(self, value: Expr, fraction: Expr) -> str:
        return f"percentile_cont({self.expr(fraction)}) WITHIN GROUP (ORDER BY {self.expr(value)})"

    def window(self, window: tree.Window) -> str:
        partition = window.partition_by and f"PARTITION BY {self.exprs(window.partition_by)}"
        order = window.order_by and f"ORDER BY {self.orders(window.order_by)}"
        return " ".join(part for part in (partition, order, window.frame) if part)

    def orders(self, keys: Iterable[tree.Order]) -> str:
        return ", ".join(self.order(key, self.expr(key.expr)) for key in keys)

    def case(self, case: tree.Case) -> str:
        whens = (
            f"WHEN {self.condition(w.condition)} THEN {self.expr(w.result)}" for w in case.whens
        )
        default = "" if case.default is None else f" ELSE {self.expr(case.default)}"
        return f"CASE {' '.join(whens)}{default} END"

    def cast(self, cast: tree.Cast) -> str:
        return f"CAST({self.expr(cast.arg)} AS {self.type_name(cast)})"

    def type_name(self, cast: tree.Cast) -> str:
        params = f"({', '.join(map(str, cast.params))})" if cast.params else ""
        return _TYPES.get(cast.to, cast.to.upper() + params)

    def interval(self, interval: tree.Interval) -> str:
        return f"INTERVAL '{interval.amount}' {interval.unit.upper()}"

    def nested(self, nested: tree.Nested) -> str:
        query = f"({self.query(nested.query, named=False)})"
        if nested.operand is None:
            return f"(EXISTS {query})" if nested.kind == "exists" else query
        test = f"{nested.op} {nested.kind.upper()}".strip()
        return f"({self.expr(nested.operand)} {test} {query})"


def position_of(expr: Expr, select: Select) -> int | None:
    """The place of an expression among the outputs, counted from 1."""
    return next((n for n, item in enumerate(select.items, 1) if item.expr == expr), None)


def hex_value(literal: tree.Literal) -> int:
    """A `0x…` mask as the signed 64-bit integer that it is compared with."""
    value = int(literal.text, 16)
    return value - 2**64 if 2**63 <= value < 2**64 else value
