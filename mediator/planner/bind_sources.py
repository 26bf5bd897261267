"""Binding a FROM clause: tables, sub-selects, site functions, and the joins between them."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from sqlglot import exp

from federation.catalogue import Table
from federation.errors import QueryError, did_you_mean
from federation.kinds import KINDS
from federation.sql import tree
from federation.sql.tree import Expr, FromItem, Join, JoinKind, Op, Ref
from federation.sql.verbatim import offered_table
from federation.sql.walk import conjunction, free_sources
from mediator.planner.labels import Label, declared
from mediator.planner.parse import allow_only, unsupported
from mediator.planner.scopes import (
    Binding,
    Frame,
    Joined,
    Name,
    RangeEntry,
    Scope,
    column_field,
    relations,
)
from mediator.planner.split_shapes import seen_from_outside
from mediator.planner.tokens import MARK

if TYPE_CHECKING:
    from mediator.planner.bind import Binder, Bound, Ctes

UPLOADS = "tap_upload"
#: The TAP service hands over its metadata as uploads, called `tap_schema.NAME`.
TAP_SCHEMA = "tap_schema"

#: SkyServer's name for its database, as in `BestDR17..PhotoObj`.
_RELEASE = re.compile(r"(?:best)?(dr[0-9]+)", re.IGNORECASE)
_OUTER: dict[str, JoinKind] = {"LEFT": "left", "RIGHT": "right", "FULL": "full"}


@dataclass(slots=True)
class FromBinder:
    binder: Binder
    outer: Scope | None
    ctes: Ctes

    def bind(self, first: exp.Expr, joins: Sequence[exp.Join]) -> tuple[FromItem, Frame]:
        source, frame = self._entry(first, None)
        for index, join in enumerate(joins):
            later = joins[index + 1 :]
            if self._starts_group(join, later, frame):
                # The comma binds more loosely than JOIN, which matters to what is padded.
                right, right_frame = self.bind(join.this, later)
                return Join("inner", source, right), Joined(frame, right_frame)
            source, frame = self._join(source, frame, join)
        return source, frame

    def _starts_group(self, join: exp.Join, later: Sequence[exp.Join], frame: Frame) -> bool:
        comma = not any(value for name, value in join.args.items() if name != "this")
        pads_left = any(other.side in ("RIGHT", "FULL") for other in later)
        return comma and pads_left and not self._left_to_right(frame)

    def _left_to_right(self, frame: Frame) -> bool:
        kinds = self.binder.catalogue.kinds
        return all(KINDS[kinds[r.site]].left_to_right for r in relations(frame) if r.site in kinds)

    def _join(self, left: FromItem, left_frame: Frame, node: exp.Join) -> tuple[FromItem, Frame]:
        allow_only(node, "this", "on", "side", "kind", "using", "method")
        if node.kind not in ("", "INNER", "OUTER", "CROSS") or node.method not in ("", "NATURAL"):
            raise unsupported(f"{node.method or node.kind} JOIN")
        kind = _OUTER.get(node.side, "inner")
        if node.this.args.get("cross_apply") is False:
            kind = "left"
        right, right_frame = self._entry(node.this, left_frame)
        names = [Name.of(name) for name in node.args.get("using") or ()]
        if node.method:
            names = [Name(each.label.name) for each in left_frame.fields()]
            names = [name for name in names if right_frame.named(name)]
        tests: list[Expr | None] = []
        shared = []
        for name in names:
            ours, theirs = (Scope(side).resolve((), name) for side in (left_frame, right_frame))
            tests.append(Op("=", (ours.expr, theirs.expr)))
            either = tree.Call("coalesce", (ours.expr, theirs.expr))
            value = {"right": theirs.expr, "full": either}.get(kind, ours.expr)
            shared.append(replace(ours, expr=value))
        frame = Joined(left_frame, right_frame, shared, self._left_to_right(left_frame))
        expressions = self.binder.expressions(Scope(frame, self.outer), self.ctes)
        tests.append(expressions.optional(node.args.get("on")))
        return Join(kind, left, right, conjunction(tests)), frame

    def _entry(self, node: exp.Expr, before: Frame | None) -> tuple[FromItem, Frame]:
        joins = node.args.get("joins")
        if joins:
            node.set("joins", None)
            try:
                return self.bind(node, joins)
            finally:
                node.set("joins", joins)
        match node:
            case exp.Subquery(this=exp.Table()) if not node.alias:
                return self._entry(node.this, before)
            case exp.Subquery(this=exp.Subquery(args={"joins": [_, *_]})) if not node.alias:
                return self._entry(node.this, before)
            case exp.Subquery() | exp.Values():
                return self._derived(self.binder.query(node, self.outer, self.ctes), node)
            case exp.Table(this=exp.Identifier()):
                allow_only(node, "this", "db", "catalog", "alias", "hints")
                return self._named(node)
            case exp.Lateral(this=exp.Subquery()):
                bound = self.binder.query(node.this, Scope(before, self.outer), self.ctes)
                source, frame = self._derived(bound, node if node.alias else node.this)
                return replace(source, lateral=bool(free_sources(bound.query))), frame
            case exp.Table() | exp.Lateral():
                allow_only(node, "this", "db", "catalog", "alias", "cross_apply")
                call = node.this.expression if isinstance(node.this, exp.Dot) else node.this
                if isinstance(call, exp.Anonymous):
                    return self._function(call, node, before)
        raise unsupported(node)

    def _named(self, node: exp.Table) -> tuple[FromItem, Frame]:
        parts = [part.name for part in node.parts]
        name = parts[-1].lower()
        if len(parts) == 1 and name in self.ctes:
            return self.ctes[name](node)
        alias = self.binder.alias()
        uploads, schema = self.binder.uploads, parts[0].lower() if len(parts) > 1 else ""
        if schema == UPLOADS or (schema == TAP_SCHEMA and f"{schema}.tables" in uploads):
            key = name if schema == UPLOADS else f"{schema}.{name}"
            if key not in uploads:
                where = "was uploaded" if schema == UPLOADS else "is in TAP_SCHEMA"
                message = f"no table {parts[-1]} {where}{did_you_mean(key, uploads)}"
                raise QueryError(message, code="unknown_table")
            fields = [column_field(alias, column) for column in uploads[key]]
            source = tree.Input(f"{UPLOADS}.{key}", alias, uploads[key])
            return source, listed(node, (schema, name), alias, fields)
        table = self._table(parts, Name.of(node.this))
        path = (table.site.lower(), *(part.lower() for part in parts))
        relation = RangeEntry(_path(node, path), alias, table.site, table)
        if node.alias_column_names:
            relation = listed(node, path, alias, relation.fields(), table.site)
        return tree.Scan(table, alias), relation

    def _table(self, parts: list[str], name: Name) -> Table:
        catalogue = self.binder.catalogue
        release = _RELEASE.fullmatch(parts[0]) if self.binder.dialect == "tsql" else None
        sites = [site.lower() for site in catalogue.kinds]
        if release and len(parts) > 1 and parts[0].lower() not in sites:
            parts = [release[1], *parts[1:]] if release[1].lower() in sites else parts[1:]
        return offered_table(catalogue, parts, quoted=name.quoted)

    def _derived(self, bound: Bound, node: exp.Expr) -> tuple[tree.Derived, Frame]:
        return derived(bound, node, "", self.binder.alias())

    def _function(
        self, call: exp.Anonymous, node: exp.Expr, before: Frame | None
    ) -> tuple[FromItem, Frame]:
        expressions = self.binder.expressions(Scope(before, self.outer), self.ctes)
        args = expressions.arguments(call.expressions)
        name = call.name.removeprefix(MARK)
        function = expressions.site_function(name, args)
        alias = self.binder.alias()
        fields = [column_field(alias, column) for column in function.columns]
        relation = listed(node, (name.lower(),), alias, fields, function.site)
        relation.open = not fields
        return tree.FunctionScan(function, args, alias), relation


def derived(bound: Bound, node: exp.Expr, name: str, alias: str) -> tuple[tree.Derived, Frame]:
    relation = listed(node, (name or alias,), alias, fields_of(bound, alias))
    return tree.Derived(bound.query, alias), relation


def fields_of(bound: Bound, alias: str) -> list[Binding]:
    """A query's outputs, as the query around it sees them."""
    names = tree.output_names(bound.query)
    return [
        replace(each, expr=seen_from_outside(each.expr, alias, name))
        for each, name in zip(bound.fields, names, strict=True)
    ]


def listed(
    node: exp.Expr, path: tuple[str, ...], alias: str, fields: Sequence[Binding], site: str = ""
) -> RangeEntry:
    return RangeEntry(_path(node, path), alias, site, listed=renamed(node, fields))


def renamed(node: exp.Expr, fields: Sequence[Binding]) -> list[Binding]:
    """The fields under the names of `AS t(a, b)`."""
    names = [Name.of(name) for name in node.args["alias"].columns] if node.alias else []
    if len(names) > len(fields):
        raise QueryError(f"{node.alias.removeprefix(MARK)} names more columns than it has")
    labels = [Label(name.text, name.quoted) for name in names]
    given = [replace(each, label=label) for each, label in zip(fields, labels, strict=False)]
    return given + list(fields[len(given) :])


def star(frame: Frame | None, open_site: str | None) -> list[Binding]:
    if frame is None:
        raise QueryError("SELECT * needs a FROM clause")
    unknown = [relation for relation in relations(frame) if relation.open]
    if unknown and open_site is None:
        message = f"the site does not tell the columns of {unknown[0].path[-1]}; name them"
        raise QueryError(message, code="unknown_column")
    # In a simulation, one column of unknown width stands for all of the function's.
    return frame.fields() + [Binding(declared("row"), Ref(each.alias, "row")) for each in unknown]


def _path(node: exp.Expr, own: tuple[str, ...]) -> tuple[str, ...]:
    return (node.alias.removeprefix(MARK).lower(),) if node.alias else own
