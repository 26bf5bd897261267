"""The planner's pipeline."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import pyarrow as pa

from federation.catalogue import Catalogue
from federation.errors import QueryError
from federation.sql.tree import Item, Literal, Query, Recursive, Select, number
from mediator.planner.as_written import opaque_statement
from mediator.planner.bind import Uploads
from mediator.planner.find_semi_joins import find_semi_joins
from mediator.planner.parse import dialect_named
from mediator.planner.plan import Plan, SubQuery
from mediator.planner.push_aggregates import Yield, push_aggregates
from mediator.planner.push_limits import push_limits
from mediator.planner.sites import LOCAL
from mediator.planner.split_sites import split_sites
from mediator.planner.statements import Statements


class Planner:
    """Plans statements against one catalogue. It does no I/O, and any thread may call it."""

    def __init__(self, catalogue: Catalogue, *, as_written: bool = False) -> None:
        """With `as_written`, a statement for one site keeps its text, and may be opaque."""
        self.catalogue = catalogue
        self._as_written = as_written
        self._statements = Statements(catalogue, as_written=as_written)

    def plan(
        self,
        sql: str,
        dialect: str | None = None,
        uploads: Uploads | None = None,
        estimate: Yield | None = None,
        max_rows: int | None = None,
        upload_rows: Mapping[str, pa.Table] | None = None,
    ) -> Plan:
        """Without `estimate`, nothing is aggregated early, for that does not always pay."""
        try:
            statement = self._statements.bind(sql, dialect, uploads)
        except QueryError as refusal:
            if not self._as_written:
                raise
            return self._opaque(sql, dialect, refusal, max_rows, upload_rows or {})
        verbatim = statement.verbatim
        if max_rows is not None and (capped := _at_most(statement.query, max_rows)):
            statement = replace(statement, query=capped)
            verbatim = verbatim and replace(verbatim, max_rows=max_rows, query=capped)
        if len(statement.sites) == 1 and LOCAL not in statement.sites:
            (site,) = statement.sites
            whole = SubQuery("q1", site, statement.kind, statement.query, verbatim)
            return Plan(statement.names, whole.query, whole.kind, (whole,), shapes=statement.shapes)
        try:
            plan = split_sites(statement, self.catalogue)
            if estimate is not None:
                plan = push_aggregates(plan, estimate)
            plan = push_limits(plan)
            return replace(find_semi_joins(plan), shapes=statement.shapes)
        except RecursionError:
            raise QueryError("the query is nested too deeply", code="too_large") from None

    def _opaque(
        self,
        sql: str,
        dialect: str | None,
        refusal: QueryError,
        max_rows: int | None,
        uploads: Mapping[str, pa.Table],
    ) -> Plan:
        site, verbatim, read = opaque_statement(
            sql, dialect_named(dialect), self.catalogue, refusal
        )
        if not uploads.keys() >= set(read):
            raise refusal
        verbatim = replace(verbatim, max_rows=max_rows, uploads={n: uploads[n] for n in read})
        stand_in = Select((Item("statement", Literal("text", verbatim.sql)),))
        whole = SubQuery("q1", site, self.catalogue.kinds[site], stand_in, verbatim, refusal)
        return Plan((), stand_in, whole.kind, (whole,))


def _at_most(query: Query, rows: int) -> Query | None:
    """None where its own limit will do."""
    assert not isinstance(query, Recursive)
    fewer = query.limit is not None and int(query.limit.text) <= rows
    return None if fewer else replace(query, limit=number(rows))
