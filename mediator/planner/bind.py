"""Resolving a statement's names against the catalogue, which gives the query tree."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Literal as OneOf

from sqlglot import exp

from federation.catalogue import Catalogue, Column
from federation.counts import format_count
from federation.errors import QueryError
from federation.kinds import KINDS
from federation.sql import tree
from federation.sql.tree import Expr, FromItem, Item, Literal, Query, Select, SetOp
from federation.sql.walk import (
    conjunction,
    find,
    free_sources,
    is_aggregate,
    is_grouped,
    leaves,
    walk,
)
from mediator.planner import bind_sources
from mediator.planner.bind_casts import postgresql_name
from mediator.planner.bind_expressions import ExpressionBinder
from mediator.planner.bind_geometry import function_name
from mediator.planner.bind_grouping import bind_group_by
from mediator.planner.labels import Label
from mediator.planner.parse import allow_only, parse, unsupported
from mediator.planner.scopes import Binding, Frame, Name, Scope, named
from mediator.planner.sites import is_volatile
from mediator.planner.spell_rows import distinct_on
from mediator.planner.split_shapes import shape_of
from mediator.planner.templates import LexedSql
from mediator.planner.tokens import MARK, SUBSCRIPT

#: Each CTE in scope, as what binds a reference to it.
Ctes = Mapping[str, Callable[[exp.Table], tuple[FromItem, Frame]]]
Uploads = Mapping[str, tuple[Column, ...]]

#: CTEs are written out at each use, so a chain of them could grow without end.
MAX_SOURCES = 1000

_MODIFIERS = ("with_", "order", "limit", "offset")
_SET_OPERATIONS: dict[type, OneOf["union", "intersect", "except"]] = {
    exp.Union: "union",
    exp.Intersect: "intersect",
    exp.Except: "except",
}


@dataclass(frozen=True, slots=True)
class Bound:
    query: Query
    fields: Sequence[Binding]


class Binder:
    """Turns one statement's syntax into a query tree, by resolving its names."""

    def __init__(
        self,
        lexed: LexedSql,
        dialect: str,
        catalogue: Catalogue,
        uploads: Uploads,
        *,
        site_forms: bool = False,
    ) -> None:
        """With `site_forms`, an expression that it cannot model is left for a site to compute."""
        self.site_forms = site_forms
        self.lexed = lexed
        self.dialect = dialect
        self.catalogue = catalogue
        self.uploads = uploads
        #: The slot of the constant that ends at each offset.
        self.slots = {found.end(): slot for slot, found in enumerate(lexed.constants)}
        self.syntax = parse(lexed.sql, dialect, site_forms=site_forms)
        #: Whether a column was found by a name that PostgreSQL would not match with its own.
        self.other_case = False
        #: Whether a name was taken for an alias, though an outer query has such a column.
        self.hidden_outer = False
        #: The nodes that have become a site's forms, and the last error for which none could.
        self.unmodelled: set[int] = set()
        self.refusal: QueryError | None = None
        self._sources = 0

    def statement(self) -> Bound:
        return self.query(self.syntax.tree, None, {})

    def alias(self) -> str:
        self._sources += 1
        if self._sources > MAX_SOURCES:
            message = f"the query reads more than {MAX_SOURCES} tables and sub-selects"
            raise QueryError(message, code="too_large")
        return f"t{self._sources}"

    def expressions(self, scope: Scope, ctes: Ctes) -> ExpressionBinder:
        return ExpressionBinder(self, scope, ctes)

    def query(self, node: exp.Expr, outer: Scope | None, ctes: Ctes) -> Bound:
        ctes = self._with(node.args.get("with_"), outer, ctes)
        match node:
            case exp.Select():
                return self._select(node, outer, ctes)
            case exp.SetOperation():
                allow_only(node, "this", "expression", "distinct", *_MODIFIERS)
                bound = self._combine(self.query(node.this, outer, ctes), node, outer, ctes)
            case exp.Subquery() | exp.Paren():
                allow_only(node, "this", "alias", *_MODIFIERS)
                bound = self.query(node.this, outer, ctes)
            case exp.Values():
                allow_only(node, "expressions", "alias", *_MODIFIERS)
                bound = self._values(node, outer, ctes)
            case _:
                raise unsupported(node)
        return self._order_outputs(bound, node, ctes)

    def _with(self, clause: exp.With | None, outer: Scope | None, ctes: Ctes) -> Ctes:
        if clause:
            allow_only(clause, "expressions", "recursive")
        for cte in clause.expressions if clause else ():
            allow_only(cte, "this", "alias", "materialized")
            name = cte.alias.removeprefix(MARK).lower()
            recursive = bool(clause and clause.recursive) and any(
                table.name.lower() == name and not table.db
                for table in cte.this.find_all(exp.Table)
            )
            use = partial(self._use_cte, cte, name, recursive, outer, ctes, [])
            ctes = {**ctes, name: use}
        return ctes

    def _use_cte(
        self,
        cte: exp.CTE,
        name: str,
        recursive: bool,
        outer: Scope | None,
        ctes: Ctes,
        uses: list[Query],
        reference: exp.Table,
    ) -> tuple[FromItem, Frame]:
        if recursive:
            bound = self._recursive(cte, name, outer, ctes)
        else:
            bound = self.query(cte.this, outer, ctes)
        uses.append(bound.query)
        if len(uses) > 1 and any(call.name == "random" for call in find(bound.query, tree.Call)):
            raise unsupported(f"reading {name}, which calls random(), more than once")
        bound = Bound(bound.query, bind_sources.renamed(cte, bound.fields))
        return bind_sources.derived(bound, reference, name, self.alias())

    def _recursive(self, cte: exp.CTE, name: str, outer: Scope | None, ctes: Ctes) -> Bound:
        body = cte.this
        if not isinstance(body, exp.Union):
            raise QueryError(f"the recursive query {name} must be a UNION")
        allow_only(body, "this", "expression", "distinct")
        start = self.query(body.this, outer, ctes)
        start = Bound(start.query, bind_sources.renamed(cte, start.fields))
        rows = f"r_{self.alias()}"

        def own_rows(reference: exp.Table) -> tuple[FromItem, Frame]:
            alias = self.alias()
            fields = bind_sources.fields_of(start, alias)
            return tree.Input(rows, alias), bind_sources.listed(reference, (name,), alias, fields)

        step = self.query(body.expression, outer, {**ctes, name: own_rows})
        return Bound(tree.Recursive(rows, _set_operation(body, start, step)), start.fields)

    def _combine(self, left: Bound, node: exp.Expr, outer: Scope | None, ctes: Ctes) -> Bound:
        right = node.expression
        if self._runs_left_to_right(right):
            chain = [right.this]
            while isinstance(chain[-1].this, exp.Intersect):
                chain.append(chain[-1].this)
            operands = [(node, chain[-1].this), *((link, link.expression) for link in chain[::-1])]
        else:
            operands = [(node, right)]
        for operation, operand in operands:
            combined = _set_operation(operation, left, self.query(operand, outer, ctes))
            left = Bound(combined, left.fields)
        return left

    def _runs_left_to_right(self, operand: exp.Expr) -> bool:
        """Whether the parser grouped an INTERSECT here, which SQLite would not have."""
        if not (isinstance(operand, exp.Subquery) and isinstance(operand.this, exp.Intersect)):
            return False
        first = operand.this
        while isinstance(first, exp.Intersect):
            first = first.this
        text = self.syntax.items_of(first)[1] if isinstance(first, exp.Select) else None
        at_sites = {KINDS[kind].left_to_right for kind in self.catalogue.kinds.values()}
        in_order = self.dialect == "sqlite" or at_sites == {True}
        return in_order and text is not None and not text.parenthesised

    def _values(self, node: exp.Values, outer: Scope | None, ctes: Ctes) -> Bound:
        expressions = self.expressions(Scope(None, outer), ctes)
        rows = []
        for row in node.expressions:
            values = enumerate(expressions.each(row.expressions), 1)
            fields = [Binding(Label(f"column{number}"), value) for number, value in values]
            rows.append(Bound(Select(_items(fields)), fields))
        union = exp.Union(distinct=False)
        return reduce(lambda a, b: Bound(_set_operation(union, a, b), a.fields), rows)

    def _order_outputs(self, bound: Bound, node: exp.Expr, ctes: Ctes) -> Bound:
        """ORDER BY and LIMIT after a set operation or a parenthesis, which see outputs alone."""
        if not any(node.args.get(clause) for clause in ("order", "limit", "offset")):
            return bound
        query, alias = bound.query, self.alias()
        if isinstance(query, SetOp) and not (query.order_by or query.limit or query.offset):
            outputs = [replace(each, expr=tree.Output(n)) for n, each in enumerate(bound.fields)]
        else:
            outputs = bind_sources.fields_of(bound, alias)
            query = Select(_items(outputs), tree.Derived(query, alias))

        def key(written: exp.Expr) -> Expr:
            found = _output(written, outputs, qualified=True)
            if found is None:
                raise QueryError("after a set operation, ORDER BY takes output names or numbers")
            return found

        expressions = self.expressions(Scope(), ctes)
        limit, offset = _limits(node, expressions)
        order_by = expressions.orders(node.args.get("order"), key)
        return Bound(replace(query, order_by=order_by, limit=limit, offset=offset), bound.fields)

    def _select(self, node: exp.Select, outer: Scope | None, ctes: Ctes) -> Bound:
        clauses = ("expressions", "from_", "joins", "where", "group", "having", "windows")
        allow_only(node, "distinct", *clauses, *_MODIFIERS)
        distinct = node.args.get("distinct")
        if distinct:
            allow_only(distinct, "on")
        source, scope = None, Scope(None, outer)
        if node.args.get("from_"):
            sources = bind_sources.FromBinder(self, outer, ctes)
            source, scope.frame = sources.bind(
                node.args["from_"].this, node.args.get("joins") or ()
            )
        elif node.args.get("joins"):
            raise QueryError("a JOIN needs a FROM clause", code="syntax_error")
        scope.windows = {window.name.lower(): window for window in node.args.get("windows") or ()}
        expressions = self.expressions(scope, ctes)
        scope.outputs = outputs = self._outputs(node, expressions)

        def sort_key(key: exp.Expr) -> Expr:
            return _output(
                key.unnest() if isinstance(key, exp.Paren) else key, outputs
            ) or expressions.bind(key)

        def group_key(key: exp.Expr) -> Expr:
            return sort_key(key) if key.unnest().is_int else expressions.bind(key)

        select = Select(
            _items(outputs),
            source,
            expressions.optional(node.args.get("where")),
            bind_group_by(node.args.get("group"), group_key),
            expressions.optional(node.args.get("having")),
            bool(distinct),
            expressions.orders(node.args.get("order"), sort_key),
            *_limits(node, expressions),
        )
        if select.where and any(map(is_aggregate, walk(select.where, nested=False))) and not outer:
            raise QueryError("an aggregate cannot stand in WHERE; use HAVING")
        select = _having_as_where(select)
        if distinct and distinct.args.get("on"):
            if any(shape_of(each.expr) for each in outputs):
                raise unsupported("selecting a geometry with DISTINCT ON")
            keys = tuple(map(sort_key, distinct.args["on"].expressions))
            first = distinct_on(select, keys, self.alias())
            pairs = zip(outputs, first.items, strict=True)
            return Bound(first, [replace(each, expr=item.expr) for each, item in pairs])
        return Bound(select, outputs)

    def _outputs(self, node: exp.Select, expressions: ExpressionBinder) -> list[Binding]:
        items, text = self.syntax.items_of(node)
        spans = text.spans if text and len(text.spans) == len(items) else []
        outputs: list[Binding] = []
        for index, item in enumerate(items):
            if item.is_star and isinstance(item, exp.Star | exp.Column):
                allow_only(item if isinstance(item, exp.Star) else item.this)
                path = [part.name for part in getattr(item, "parts", [])[:-1]]
                frame = expressions.scope.relation(path) if path else expressions.scope.frame
                fields = bind_sources.star(frame, self.catalogue.open_site)
                outputs += [replace(each, label=Label(origin=each.label)) for each in fields]
            else:
                outputs.append(self._output(item, spans[index] if spans else None, expressions))
        return outputs

    def _output(
        self, node: exp.Expr, span: tuple[int, int] | None, expressions: ExpressionBinder
    ) -> Binding:
        alias = None
        if isinstance(node, exp.Alias):
            node, alias = node.this, Name.of(node.args["alias"])
        elif self.dialect == "tsql" and isinstance(node, exp.EQ) and node.this.name:
            node, alias = node.expression, Name(node.this.name)
        while isinstance(node, exp.Paren):
            node = node.this
        if isinstance(node, exp.Column):
            found = expressions.column(node)
            found = replace(found, label=Label(origin=found.label, written=node.name))
        else:
            anchors = span and (self.lexed.anchor(span[0]), self.lexed.anchor(span[1]))
            label = Label(derived=_derived_name(node), span=anchors)
            found = Binding(label, expressions.bind(node))
        return found if alias is None else replace(found, label=Label(alias.text, alias.quoted))


def _having_as_where(select: Select) -> Select:
    """MySQL's users filter on an output's alias with HAVING, in a query that has no groups."""
    if select.having is None or is_volatile(select.having):
        return select
    own = {leaf.alias for leaf in leaves(select.source)}
    aggregates = is_grouped(replace(select, having=None)) or any(
        map(is_aggregate, walk(select.having))
    )
    if aggregates or not own & free_sources(select.having):
        return select
    return replace(select, where=conjunction([select.where, select.having]), having=None)


def _items(fields: Sequence[Binding]) -> tuple[Item, ...]:
    taken: set[str] = set()
    items = []
    for number, each in enumerate(fields, 1):
        name = each.label.name
        # Names go to the sites too, which cut long ones short and refuse odd ones.
        if not (name.isidentifier() and name.isascii() and len(name) < 50):
            name = f"c{number}"
        while name.lower() in taken:
            name += f"_{number}"
        taken.add(name.lower())
        items.append(Item(name, each.expr))
    return tuple(items)


def _output(key: exp.Expr, outputs: Sequence[Binding], *, qualified: bool = False) -> Expr | None:
    """The output that a sort key names or numbers, if it does."""
    if isinstance(key, exp.Literal) and key.is_number and key.name.isdigit():
        if not 1 <= int(key.name) <= len(outputs):
            width = format_count(len(outputs), "column")
            raise QueryError(f"there is no position {key.name} in a result of {width}")
        return outputs[int(key.name) - 1].expr
    if not isinstance(key, exp.Column) or (key.table and not qualified):
        return None
    found = named(outputs, Name.of(key.this))
    found = [each for each in found if each.label.alias][:1] or found
    if any(each.expr != found[0].expr for each in found) and not qualified:
        raise QueryError(f"ORDER BY {key.name} is ambiguous", code="ambiguous_name")
    return found[0].expr if found else None


def _set_operation(node: exp.Expr, left: Bound, right: Bound) -> SetOp:
    op = _SET_OPERATIONS[type(node)]
    if len(left.fields) != len(right.fields):
        counts = f"{len(left.fields)} and {len(right.fields)}"
        raise QueryError(f"the two sides of {op.upper()} have {counts} columns")
    return SetOp(op, not node.args.get("distinct"), left.query, right.query)


def _limits(node: exp.Expr, expressions: ExpressionBinder) -> tuple[Literal | None, Literal | None]:
    def count(clause: exp.Expr | None) -> Literal | None:
        if clause is None:
            return None
        options = clause.args.get("limit_options")
        if options and (options.args.get("percent") or options.args.get("with_ties")):
            raise unsupported("a limit with PERCENT or WITH TIES")
        written = clause.args.get("count") or clause.args.get("expression")
        if written is None:
            return tree.number(1) if isinstance(clause, exp.Fetch) else None
        if written.name.upper() == "ALL":
            return None
        value = expressions.bind(written)
        if not (isinstance(value, Literal) and value.kind == "integer" and value.text.isdigit()):
            raise QueryError("TOP, LIMIT and OFFSET take a whole number that is not negative")
        return value

    return count(node.args.get("limit")), count(node.args.get("offset"))


def _derived_name(node: exp.Expr, *, sure: bool = False) -> str:
    """PostgreSQL's name for an expression; if `sure`, only a column's or a function's."""
    match node:
        case exp.Column():
            return node.name if node.this.args.get("quoted") else node.name.lower()
        case exp.Paren() | exp.Window() | exp.Filter() | exp.Collate() | exp.Subquery():
            return _derived_name(node.this, sure=sure)
        case exp.Anonymous() if function_name(node) == SUBSCRIPT:
            return _derived_name(node.expressions[0], sure=sure)
        case exp.AtTimeZone():
            return "timezone"
        case exp.WithinGroup():
            return function_name(node.this)
        case exp.Select():
            first = node.expressions[0]
            return first.alias.lower() or _derived_name(first)
        case exp.Cast():
            return _derived_name(node.this, sure=True) or ("" if sure else postgresql_name(node.to))
        case exp.Case():
            default = node.args.get("default")
            return (default and _derived_name(default, sure=True)) or ("" if sure else "case")
        case exp.Dot():
            return function_name(node.expression)
        case exp.Trim():
            side = node.text("position").upper()
            return {"LEADING": "ltrim", "TRAILING": "rtrim"}.get(side, "btrim")
        case exp.Exists() | exp.Extract() | exp.Interval():
            return node.key
        case exp.CurrentDate() | exp.CurrentTimestamp():
            return node.sql_name().lower()
    return function_name(node)
