"""Give each expression that only a site can compute to the site that holds its operands.

In `a.id = '7f…'::uuid`, the cast reads no column, so it goes with the comparison to `a`'s site.
"""

from __future__ import annotations

import re
from dataclasses import replace

from sqlglot import exp

from federation.catalogue import Catalogue
from federation.errors import QueryError
from federation.kinds import KINDS, STANDARD
from federation.sql import tree
from federation.sql.site_forms import SiteForm
from federation.sql.tree import Node, Query, SiteCall
from federation.sql.walk import free_sources, map_children, walk
from mediator.planner.bind_geometry import function_name
from mediator.planner.sites import LOCAL, sites_of
from mediator.planner.tokens import SITE_OPERATORS, SUBSCRIPT

_NAME = re.compile(r"[a-z_][a-z0-9_]*")
#: Types whose values are looked up by name, in any schema.
_OBJECT_TYPES = ("reg", "_reg", "pg_", "_pg_", "aclitem", "_aclitem")


def site_form(node: exp.Expr) -> tuple[SiteForm, list[exp.Expr]] | None:
    """An expression as a form that has no site yet, and its operands."""
    name = function_name(node)
    if name == SUBSCRIPT:
        return SiteForm("", "[]", form="subscript"), node.expressions
    if _NAME.fullmatch(name) and name != "array" and not name.startswith(_OBJECT_TYPES[2:]):
        casts = name.startswith("reg") and not name.startswith("regexp_")
        return None if casts else (SiteForm("", name), node.expressions)
    if isinstance(node, exp.Operator) and node.args["operator"] in SITE_OPERATORS:
        return SiteForm("", node.args["operator"], form="operator"), [node.this, node.expression]
    if isinstance(node, exp.AtTimeZone):
        return SiteForm("", "timezone"), [node.args["zone"], node.this]
    if isinstance(node, exp.Cast) and not node.args.get("safe"):
        type = node.to.sql("postgres").lower()
        if _NAME.fullmatch(type) and not type.startswith(_OBJECT_TYPES):
            return SiteForm("", type, form="cast"), [node.this]
    return None


def place_site_forms(query: Query, catalogue: Catalogue) -> Query:
    leaves = {node.alias: node for node in walk(query) if isinstance(node, tree.Leaf)}

    def visit(node: Node, home: frozenset[str]) -> Node:
        if isinstance(node, tree.Expr) and (aliases := free_sources(node)):
            home = frozenset(site for alias in aliases for site in sites_of(leaves[alias]))
        node = map_children(node, lambda child: visit(child, home))
        if not (isinstance(node, SiteCall) and isinstance(node.function, SiteForm)):
            return node
        site = next(iter(home)) if len(home) == 1 else LOCAL
        kind = None if site == LOCAL else KINDS[catalogue.kinds[site]]
        anywhere = node.function.form == "function" or node.function.name in ("->", "->>")
        if kind is None or kind.is_archive or not (anywhere or kind is STANDARD):
            raise QueryError(
                f"{node.function.name} is not supported across sites,"
                " except on the columns of one database",
                code="unsupported",
            )
        return replace(node, function=replace(node.function, site=site))

    return map_children(query, lambda child: visit(child, frozenset()))
