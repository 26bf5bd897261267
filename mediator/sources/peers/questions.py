"""A sub-query as a question to a peer.

It travels as SQL, which the peer plans as it would a user's. Both sides then write down what they
would send to the site, and the peer answers only if that is the same.
"""

from __future__ import annotations

from dataclasses import replace

from federation.catalogue import Catalogue
from federation.errors import QueryError
from federation.sql import tree
from federation.sql.tree import Node, Query
from federation.sql.walk import find, map_children
from federation.sql.writer import Writer
from mediator.planner import Planner, SubQuery
from mediator.sites.registry import SiteRegistry
from mediator.sites.snapshots import digest

#: Characters. Beyond this a list of keys costs more to plan twice than its rows do to borrow.
_LONGEST = 200_000


class Questions:
    def __init__(self, registry: SiteRegistry) -> None:
        self._registry = registry
        self._planners: dict[str, tuple[Catalogue, Planner]] = {}

    def put(self, query: Query, site: str) -> tuple[str, str] | None:
        """Its SQL and its digest; None if the planner would not make the same of that SQL."""
        try:
            sql, word = Writer().query(query), self._digest(query, site)
        except QueryError:
            return None
        return (sql, word) if self.read(sql, word, site) else None

    def read(self, sql: str, word: str, site: str) -> SubQuery | None:
        if len(sql) > _LONGEST:
            return None
        try:
            plan = self._planner(site).plan(sql)
            if plan.combine is None and self._digest(plan.subqueries[0].query, site) == word:
                return plan.subqueries[0]
        except QueryError:
            pass
        return None

    def _planner(self, site: str) -> Planner:
        """One that knows this site alone, so that no table needs the site's name."""
        whole = self._registry.catalogue
        if site not in self._planners or self._planners[site][0] is not whole:
            tables = [table for table in whole.tables.values() if table.site == site]
            functions = [function for function in whole.functions if function.site == site]
            alone = Catalogue(tables, {site: whole.kinds[site]}, functions)
            self._planners[site] = whole, Planner(alone)
        return self._planners[site][1]

    def _digest(self, query: Query, site: str) -> str:
        plain = _plain(query, {})
        assert isinstance(plain, Query)
        sql = self._registry.sites[site].write(plain)
        # A view that is read from its table means what this mediator last saw it defined as.
        views = [scan.table.selection for scan in find(plain, tree.Scan) if scan.table.selection]
        return digest([sql, views] if views else sql)


def _plain(node: Node, aliases: dict[str, str]) -> Node:
    """With aliases numbered as they appear, and conditions joined by AND once each, in order."""

    def renamed(alias: str) -> str:
        return aliases.setdefault(alias, f"t{len(aliases)}")

    node = map_children(node, lambda child: _plain(child, aliases))
    match node:
        case tree.Ref(source, name):
            return tree.Ref(renamed(source), name)
        case tree.Scan() | tree.Derived() | tree.FunctionScan() | tree.Input():
            return replace(node, alias=renamed(node.alias))
        case tree.Op("and", args):
            nested = (a.args if isinstance(a, tree.Op) and a.op == "and" else (a,) for a in args)
            terms = {Writer().expr(term): term for each in nested for term in each}
            return tree.Op("and", tuple(terms[text] for text in sorted(terms)))
    return node
