"""From sqlglot's expressions to ours. What is not named here is refused: this is the allow-list."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from sqlglot import exp

from federation.catalogue import SiteFunction
from federation.errors import QueryError
from federation.sql import functions, tree
from federation.sql.functions import COMPARISONS
from federation.sql.tree import Call, Expr, Literal, LiteralKind, Nested, Op, Order, Query
from federation.sql.walk import find, free_sources
from federation.types import Kind
from mediator.planner import bind_functions as built_ins
from mediator.planner import bind_geometry as geometry
from mediator.planner.bind_arrays import compare_with_array, quantifier
from mediator.planner.bind_casts import bind_cast, type_name
from mediator.planner.labels import Label
from mediator.planner.parse import allow_only, unsupported
from mediator.planner.place_site_forms import site_form
from mediator.planner.scopes import Binding, Name, Scope
from mediator.planner.spell_rows import row_comparison, row_in
from mediator.planner.split_shapes import SHAPES
from mediator.planner.tokens import MARK, no_arrays

if TYPE_CHECKING:
    from mediator.planner.bind import Binder, Ctes

_BINARY: dict[type, str] = {
    exp.Add: "+",
    exp.Sub: "-",
    exp.Mul: "*",
    exp.Div: "/",
    exp.Mod: "%",
    exp.Pow: "^",
    exp.DPipe: "||",
    exp.BitwiseAnd: "&",
    exp.BitwiseOr: "|",
    exp.BitwiseXor: "xor",
    exp.BitwiseLeftShift: "<<",
    exp.BitwiseRightShift: ">>",
    exp.NullSafeEQ: "same",
    exp.RegexpLike: "regexp",
}
#: What follows a backslash in MySQL's text. Any other character stands for itself.
_ESCAPES = dict(zip("0bnrtZ%_", [*"\0\b\n\r\t\x1a", "\\%", "\\_"], strict=True))
_NOT_MODELLED = ("unsupported", "unknown_function")
_DEFAULT = Literal("default", "DEFAULT")
_NUMBER = re.compile(
    r"0x(?P<hex>[0-9a-f]+)|x'(?P<bits>[0-9a-f]*)'|(?P<integer>[0-9]+)"
    r"|(?P<decimal>[0-9]+\.[0-9]*|\.[0-9]+)|(?P<float>(?:[0-9]+\.?[0-9]*|\.[0-9]+)e[-+]?[0-9]+)",
    re.IGNORECASE,
)


@dataclass(slots=True)
class ExpressionBinder:
    """Binds expressions in one scope."""

    binder: Binder
    scope: Scope
    ctes: Ctes

    def query(self, node: exp.Expr) -> Query:
        return self.binder.query(node, self.scope, self.ctes).query

    def optional(self, node: exp.Expr | None) -> Expr | None:
        return None if node is None else self.bind(node)

    def each(self, nodes: Sequence[exp.Expr]) -> tuple[Expr, ...]:
        return tuple(map(self.bind, nodes))

    def arguments(self, nodes: Sequence[exp.Expr]) -> tuple[Expr, ...]:
        """Of a site's function, which may be told to take its default."""
        return tuple(_DEFAULT if _is_default(node) else self.bind(node) for node in nodes)

    def bind(self, node: exp.Expr) -> Expr:
        if not self.binder.site_forms:
            return self._modelled(node)
        found = site_form(node)
        if found is None or id(node) not in self.binder.unmodelled:
            try:
                return self._modelled(node)
            except QueryError as error:
                # An error from below has been through here already, and must not be tried again.
                own = error.code in _NOT_MODELLED and error is not self.binder.refusal
                if found is None or not own:
                    self.binder.refusal = error
                    raise
            self.binder.unmodelled.add(id(node))
        return tree.SiteCall(found[0], self.each(found[1]))

    def _modelled(self, node: exp.Expr) -> Expr:
        if node.key in COMPARISONS:
            return self._comparison(COMPARISONS[node.key], node.this, node.expression)
        if type(node) in _BINARY:
            return self._binary(_BINARY[type(node)], node)
        match node:
            case exp.Column() if not node.is_star:
                return self.column(node).expr
            case exp.Literal():
                return self.literal(node)
            case exp.Null():
                return tree.NULL
            case exp.Boolean():
                return tree.TRUE if node.this else tree.FALSE
            case exp.Concat() if all(part.is_string for part in node.expressions):
                return Literal("text", "".join(part.name for part in node.expressions))
            case exp.ByteString():
                return Literal("text", node.this)
            case exp.Paren() | exp.Pos() | exp.Where() | exp.Having():
                return self.bind(node.this)
            case exp.And() | exp.Or():
                return Op(node.key, self.each(list(node.flatten(unnest=False))))
            case exp.Not():
                return _negated(self.bind(node.this))
            case exp.Neg():
                return _minus(self.bind(node.this))
            case exp.BitwiseNot():
                return Op("~", (self.bind(node.this),))
            case exp.Operator() if node.args.get("operator") == "<=>":
                return self._binary("same", node)
            case exp.NullSafeNEQ():
                return _negated(self._binary("same", node))
            case exp.Is() | exp.Like() | exp.ILike() | exp.Escape() | exp.Between() | exp.In():
                return self._predicate(node)
            case exp.Exists():
                return Nested("exists", self.query(node.this))
            case exp.Query():
                return Nested("scalar", self._one_column(node))
            case exp.Case():
                return self._case(node)
            case exp.Cast() if not node.args.get("safe"):
                if (target := type_name(node.to)) in SHAPES:
                    return geometry.bind_shape_cast(node.this, target, self.bind)
                return bind_cast(self.bind(node.this), node.to)
            case exp.Collate() if re.fullmatch(r"[\w.@-]+", node.expression.name):
                return tree.Collate(self.bind(node.this), node.expression.name)
            case exp.Interval():
                return _interval(node)
        return self._function(node)

    def column(self, node: exp.Column) -> Binding:
        *path, name = node.parts
        written = Name.of(name)
        found = self.scope.resolve([part.name for part in path], written)
        self.binder.other_case |= Label(written.text, written.quoted).folded != found.label.folded
        self.binder.hidden_outer |= not path and self.scope.hides_outer(written)
        return found

    def literal(self, node: exp.Literal) -> Literal:
        kind: LiteralKind = "text"
        text = node.this
        if not node.is_string:
            found = _NUMBER.fullmatch(text)
            if found is None or found.lastgroup is None:
                raise QueryError(f"{text} is not a number", code="syntax_error")
            kind, text = found.lastgroup, found[found.lastgroup]  # type: ignore[assignment]
        slot = self.binder.slots.get(node.meta.get("end", -2) + 1)
        if slot is not None and self.binder.lexed.value(slot) != text:
            slot = None
        if kind == "text" and self.binder.dialect == "mysql" and "\\" in self.binder.lexed.sql:
            return Literal(kind, re.sub(r"(?s)\\(.)", lambda c: _ESCAPES.get(c[1], c[1]), text))
        return Literal(kind, text, slot)

    def orders(
        self, order: exp.Expr | None, key: Callable[[exp.Expr], Expr] | None = None
    ) -> tuple[Order, ...]:
        keys: list[Order] = []
        for ordered in order.expressions if order else ():
            name = ordered.this.name if isinstance(ordered.this, exp.Column) else ""
            if name.startswith(MARK) and keys:
                keys[-1] = replace(keys[-1], nulls_first=name == MARK + "nulls first")
            else:
                keys.append(Order((key or self.bind)(ordered.this), bool(ordered.args.get("desc"))))
        return tuple(keys)

    def site_function(self, name: str, args: Sequence[Expr]) -> SiteFunction:
        """Of the sites that have the function, the one that holds its arguments."""
        found = self.binder.catalogue.find_functions(name)
        if not found:
            raise built_ins.not_allowed(name, [f.name for f in self.binder.catalogue.functions])
        sites = self.scope.sites({alias for arg in args for alias in free_sources(arg)})
        return next((f for site in sites for f in found if f.site == site), found[0])

    def _binary(self, op: str, node: exp.Expr) -> Expr:
        if op == "+" and self.binder.dialect == "tsql" and self._is_text(node):
            op = "||"
        elif op == "^" and self.binder.dialect == "mysql":
            op = "xor"
        return Op(op, (self.bind(node.this), self.bind(node.expression)))

    def _is_text(self, node: exp.Expr) -> bool:
        """Whether T-SQL's `+` joins text here. With a number on either side, it adds."""
        match node:
            case exp.Add():
                return self._is_text(node.this) and self._is_text(node.expression)
            case exp.Paren():
                return self._is_text(node.this)
            case exp.Cast():
                return node.to.is_type(*exp.DataType.TEXT_TYPES)
            case exp.Case():
                return any(self._is_text(branch.args["true"]) for branch in node.args["ifs"])
            case exp.Anonymous() if geometry.function_name(node) in ("coalesce", "isnull"):
                return any(map(self._is_text, node.expressions))
            case exp.Column():
                found = self.column(node).type
                return found is not None and found.kind is Kind.TEXT
        name = geometry.function_name(node)
        return node.is_string or isinstance(node, exp.Trim) or name in functions.RETURN_TEXT

    def _comparison(self, op: str, left: exp.Expr, right: exp.Expr) -> Expr:
        if quantified := quantifier(right):
            word, over = quantified
            if isinstance(over.unnest(), exp.Query | exp.Values):
                query = self._one_column(over)
                return Nested("any" if word == "any" else "all", query, self.bind(left), op)
            type = self.column(left).type if isinstance(left, exp.Column) else None
            return compare_with_array(op, word, self.bind(left), type, over, self.bind)
        if isinstance(left, exp.Tuple):
            if len(left.expressions) != len(right.expressions) or not left.expressions:
                raise QueryError("the two rows that are compared differ in length")
            pairs = zip(left.expressions, right.expressions, strict=True)
            if op not in ("=", "<>"):
                return row_comparison(op, [(self.bind(a), self.bind(b)) for a, b in pairs])
            return Op("and" if op == "=" else "or", tuple(self._comparison(op, *p) for p in pairs))
        for test, flag in ((left, right), (right, left)):
            is_flag = flag.is_number and flag.name in ("0", "1") and op in ("=", "<>")
            if is_flag and geometry.function_name(test) in geometry.PREDICATES:
                holds = geometry.bind_predicate(test, self.bind)
                return holds if (flag.name == "1") == (op == "=") else _negated(holds)
        return Op(op, (self.bind(left), self.bind(right)))

    def _predicate(self, node: exp.Expr) -> Expr:
        escape: tuple[Expr, ...] = ()
        if isinstance(node, exp.Escape):
            node, escape = node.this, (self.bind(node.expression),)
        test: Expr
        match node:
            case exp.Like() | exp.ILike():
                test = Op(node.key, self.each([node.this, node.expression]) + escape)
            case exp.Between():
                allow_only(node, "this", "low", "high", "negate")
                test = Op("between", self.each([node.this, node.args["low"], node.args["high"]]))
            case exp.In():
                test = self._in(node)
            case exp.Is(expression=exp.Null()):
                test = Op("is null", (self.bind(node.this),))
            case exp.Is(expression=exp.Boolean(this=value)):
                test = Op("is true" if value else "is false", (self.bind(node.this),))
            case exp.Is():
                test = self._binary("same", node)
            case _:
                raise unsupported(node)
        return _negated(test) if node.args.get("negate") else test

    def _in(self, node: exp.In) -> Expr:
        allow_only(node, "this", "expressions", "query", "negate")
        if node.args.get("query") and isinstance(node.this, exp.Tuple):

            def rows() -> tree.Derived:
                query = self.query(node.args["query"])
                return tree.Derived(query, self.binder.alias())

            return row_in(node, self.each(node.this.expressions), rows)
        if node.args.get("query"):
            return Nested("in", self._one_column(node.args["query"]), self.bind(node.this))
        if not node.expressions:
            return tree.FALSE
        if isinstance(node.this, exp.Tuple):
            return Op("or", tuple(self._comparison("=", node.this, r) for r in node.expressions))
        return Op("in", self.each([node.this, *node.expressions]))

    def _one_column(self, node: exp.Expr) -> Query:
        query = self.query(node)
        if len(tree.output_names(query)) != 1:
            raise QueryError("a sub-select that stands for a value must return one column")
        return query

    def _case(self, node: exp.Case) -> Expr:
        whens: list[tree.When] = []
        for branch in node.args["ifs"]:
            test = self.bind(branch.this)
            if node.this is not None:
                operand = self.bind(node.this)
                if whens and any(call.name == "random" for call in find(operand, Call)):
                    raise QueryError("draw the random number in a sub-select, then use it in CASE")
                test = Op("=", (operand, test))
            whens.append(tree.When(test, self.bind(branch.args["true"])))
        return tree.Case(tuple(whens), self.optional(node.args.get("default")))

    def _function(self, node: exp.Expr) -> Expr:
        match node:
            case exp.Dot(expression=exp.Anonymous() as call) if isinstance(
                node.this, exp.Identifier | exp.Dot
            ):
                return self._call(call)
            case exp.Anonymous():
                return self._call(node)
            case exp.Filter():
                return replace(self._built_in(node.this), filter=self.bind(node.expression))
            case exp.Window():
                return replace(self._built_in(node.this), window=self._window(node))
            case exp.Extract() if node.name.lower() in built_ins.FIELDS:
                return built_ins.field_of(node.name, self.bind(node.expression))
            case exp.WithinGroup() if geometry.function_name(node.this) == "percentile_cont":
                keys, fractions = self.orders(node.expression), self.each(node.this.expressions)
                if len(keys) == len(fractions) == 1:
                    key = keys[0]
                    return built_ins.percentile(key.expr, *fractions, descending=key.descending)
            case exp.Trim():
                side = str(node.args.get("position")).upper()
                name = {"LEADING": "ltrim", "TRAILING": "rtrim"}.get(side, "trim")
                return Call(name, self.each(list(filter(None, [node.this, node.expression]))))
            case exp.CurrentDate():
                return Call("current_date")
            case exp.CurrentTimestamp() if not node.this:
                return Call("current_timestamp")
        raise unsupported(node)

    def _built_in(self, node: exp.Expr) -> Call:
        call = self._function(node)
        if not isinstance(call, Call):
            raise unsupported("OVER or FILTER on a function that is not built in")
        return call

    def _call(self, node: exp.Anonymous) -> Expr:
        name = geometry.function_name(node)
        if name == "array":
            raise no_arrays()
        if name == "grouping":
            return Call(name, self.each(node.expressions))
        measures = name in ("distance", "sky_distance") and len(node.expressions) > 2
        if (name in SHAPES or measures) and not self._is_declared(name):
            self._check_coordinates(name, node.expressions)
        if name in geometry.FUNCTIONS and not self._is_declared(name):
            return geometry.bind_geometry(node, self.bind)
        if name in functions.YIELDING and self._is_declared(name):
            args = self.arguments(node.expressions)
            return tree.SiteCall(self.site_function(name, args), args)
        arguments, order = list(node.expressions), None
        if arguments and isinstance(arguments[-1], exp.Order):
            order, arguments[-1] = arguments[-1], arguments[-1].this
        distinct = bool(arguments) and isinstance(arguments[0], exp.Distinct)
        if distinct:
            arguments[:1] = arguments[0].expressions
        if name == "isnull" and len(arguments) == 1:
            return Op("is null", self.each(arguments))
        if name == "substring" and any(map(self._is_text, arguments[1:])):
            # With a pattern in place of a position, it is no other name for `substr`.
            return Call(name, self.each(arguments))
        name = functions.SYNONYMS.get(name, name)
        if name == "count" and len(arguments) == 1 and isinstance(arguments[0], exp.Star):
            arguments = []
        args = self.each(arguments) if name in functions.BUILT_INS else self.arguments(arguments)
        if (distinct or order) and name not in functions.AGGREGATES:
            raise unsupported(f"DISTINCT or ORDER BY inside {name}()")
        respelled = built_ins.respelled(name, args, self.binder.dialect)
        if respelled is not None:
            if distinct or order:
                raise unsupported(f"DISTINCT or ORDER BY inside {name}()")
            return respelled
        if name in functions.BUILT_INS:
            built_ins.check_arguments(name, args)
            return Call(name, args, distinct, order_by=self.orders(order))
        return tree.SiteCall(self.site_function(node.name.removeprefix(MARK), args), args)

    def _check_coordinates(self, function: str, arguments: Sequence[exp.Expr]) -> None:
        """SQLite and MariaDB would take `12:30:45` for 12, and find the wrong rows or none."""
        for column in (each.unnest() for each in arguments):
            if isinstance(column, exp.Column) and not column.is_star and self._is_text(column):
                raise QueryError(
                    f"{function.upper()} takes numbers in degrees, and {column.name} is text;"
                    " use a numeric column, or CAST it if it holds degrees",
                    code="text_position",
                )

    def _is_declared(self, name: str) -> bool:
        return any(f.name.lower() == name for f in self.binder.catalogue.functions)

    def _window(self, node: exp.Expr, seen: tuple[str, ...] = ()) -> tree.Window:
        allow_only(node, "this", "alias", "over", "partition_by", "order", "spec")
        base, name = tree.Window(), node.alias.lower()
        if name:
            if name not in self.scope.windows or name in seen:
                raise QueryError(f"unknown window {node.alias}")
            base = self._window(self.scope.windows[name], (*seen, name))
        return tree.Window(
            self.each(node.args.get("partition_by") or []) or base.partition_by,
            self.orders(node.args.get("order")) or base.order_by,
            _frame(node.args["spec"]) if node.args.get("spec") else base.frame,
        )


def _is_default(node: exp.Expr) -> bool:
    plain = isinstance(node, exp.Column) and not node.table and not node.this.args.get("quoted")
    return plain and node.name.lower() == "default"


def _negated(test: Expr) -> Expr:
    return Op("not", (test,))


def _minus(value: Expr) -> Expr:
    is_number = isinstance(value, Literal) and value.kind in ("integer", "decimal", "float")
    if isinstance(value, Literal) and is_number and not value.text.startswith("-"):
        return replace(value, text="-" + value.text)
    return Op("neg", (value,))


def _interval(node: exp.Interval) -> Expr:
    unit = node.text("unit").lower().removesuffix("s")
    if unit not in built_ins.UNITS or not re.fullmatch(r"-?[0-9]{1,9}", node.name):
        raise unsupported(node)
    return tree.Interval(int(node.name), unit)


def _frame(spec: exp.WindowSpec) -> str:
    def bound(side: str) -> str:
        edge = spec.args.get(side) or "CURRENT ROW"
        if not isinstance(edge, str) and not (isinstance(edge, exp.Literal) and edge.is_number):
            raise unsupported("a window frame whose bound is no plain number")
        return f"{edge} {spec.text(f'{side}_side')}".strip().upper()

    allow_only(spec, "kind", "start", "start_side", "end", "end_side")
    return f"{spec.text('kind').upper()} BETWEEN {bound('start')} AND {bound('end')}"
