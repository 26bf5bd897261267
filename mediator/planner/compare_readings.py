"""Whether a site would read a statement's text as the planner has read it."""

from __future__ import annotations

from federation.kinds import SiteKind
from federation.sql import tree
from federation.sql.functions import BUILT_INS
from federation.sql.verbatim import Checked
from federation.sql.walk import walk
from mediator.planner.bind import Binder

#: How PostgreSQL's grammar and its users spell functions that the planner knows by other names.
_SPELLINGS = {"btrim", "ceiling", "character_length", "like_escape", "pow", "strpos", "substring"}


def is_native(binder: Binder, query: tree.Query, checked: Checked, kind: SiteKind) -> bool:
    """Whether it uses none of the mediator's own forms, which have to be rewritten for a site."""
    if kind.is_archive:
        return True
    sites_own = (node for node in walk(query) if type(node) in (tree.SiteCall, tree.FunctionScan))
    declared = {(node.function.schema, node.function.name) for node in sites_own}  # type: ignore[union-attr]
    return all(
        (each.schema, each.name) in declared or each.name in BUILT_INS or each.name in _SPELLINGS
        for each in checked.routines
        if each.kind == "function"
    )
