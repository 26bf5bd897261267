"""The planner's pipeline."""

from __future__ import annotations

from dataclasses import replace

from federation.catalogue import Catalogue
from federation.errors import QueryError
from federation.sql.tree import Query, Recursive, number
from mediator.planner.bind import Uploads
from mediator.planner.find_semi_joins import find_semi_joins
from mediator.planner.plan import Plan, SubQuery
from mediator.planner.push_aggregates import Yield, push_aggregates
from mediator.planner.push_limits import push_limits
from mediator.planner.sites import LOCAL
from mediator.planner.split_sites import split_sites
from mediator.planner.statements import Statements


class Planner:
    """Plans statements against one catalogue. It does no I/O, and any thread may call it."""

    def __init__(self, catalogue: Catalogue) -> None:
        self.catalogue = catalogue
        self._statements = Statements(catalogue)

    def plan(
        self,
        sql: str,
        dialect: str | None = None,
        uploads: Uploads | None = None,
        estimate: Yield | None = None,
        max_rows: int | None = None,
    ) -> Plan:
        """Without `estimate`, nothing is aggregated early, for that does not always pay."""
        statement = self._statements.bind(sql, dialect, uploads)
        if max_rows is not None:
            statement = replace(statement, query=_at_most(statement.query, max_rows))
        if len(statement.sites) == 1 and LOCAL not in statement.sites:
            (site,) = statement.sites
            whole = SubQuery("q1", site, statement.kind, statement.query)
            return Plan(statement.names, whole.query, whole.kind, (whole,), shapes=statement.shapes)
        try:
            plan = split_sites(statement, self.catalogue)
            if estimate is not None:
                plan = push_aggregates(plan, estimate)
            plan = push_limits(plan)
            return replace(find_semi_joins(plan), shapes=statement.shapes)
        except RecursionError:
            raise QueryError("the query is nested too deeply", code="too_large") from None


def _at_most(query: Query, rows: int) -> Query:
    assert not isinstance(query, Recursive)
    fewer = query.limit is not None and int(query.limit.text) <= rows
    return query if fewer else replace(query, limit=number(rows))
