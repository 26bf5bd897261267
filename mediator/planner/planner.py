"""The planner's pipeline."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace

import pyarrow as pa

from federation.catalogue import Catalogue
from federation.errors import QueryError
from federation.kinds import KINDS
from federation.semantics import GUARD, NotIdenticalError, semantics_of
from federation.sql.tree import Item, Literal, Query, Recursive, Select, number
from mediator.planner.as_written import opaque_statement
from mediator.planner.bind import Uploads
from mediator.planner.find_semi_joins import find_semi_joins
from mediator.planner.leave_to_archives import archives_own
from mediator.planner.parse import dialect_named, unsupported
from mediator.planner.plan import Plan, SubQuery
from mediator.planner.push_aggregates import Yield, push_aggregates
from mediator.planner.push_limits import push_limits
from mediator.planner.sites import LOCAL, is_volatile
from mediator.planner.split_sites import split_sites
from mediator.planner.statements import Statement, Statements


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
        dialect, rows = dialect_named(dialect), upload_rows or {}
        try:
            statement = self._statements.bind(sql, dialect, uploads)
        except QueryError as refusal:
            if not self._as_written:
                raise
            try:
                return self._opaque(sql, dialect, refusal, max_rows, rows)
            except QueryError as error:
                statement = self._with_site_forms(sql, dialect, uploads, refusal, error)
        doubt = self._as_written and (
            statement.misread
            or _needs_a_site(statement)
            or archives_own(statement, sql, self.catalogue, rows)
        )
        if doubt:
            with suppress(QueryError):
                return self._opaque(sql, dialect, unsupported(doubt), max_rows, rows, statement)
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

    def _with_site_forms(
        self,
        sql: str,
        dialect: str,
        uploads: Uploads | None,
        refusal: QueryError,
        error: QueryError,
    ) -> Statement:
        """For a statement that no one site takes. `error` says why not, and may be `refusal`."""
        if (
            error is not refusal
            or refusal.code in ("read_only", "too_large")
            or dialect in ("adql", "tsql")
        ):
            raise error
        try:
            statement = self._statements.bind(sql, dialect, uploads, site_forms=True)
        except QueryError:
            raise refusal from None
        if len(statement.sites) < 2:
            raise refusal
        return statement

    def _opaque(
        self,
        sql: str,
        dialect: str,
        refusal: QueryError,
        max_rows: int | None,
        uploads: Mapping[str, pa.Table],
        misread: Statement | None = None,
    ) -> Plan:
        """The planner's own reading, if it has one, is shipped should the site reject the text."""
        kinds = [misread.kind] if misread else []
        site, verbatim, read = opaque_statement(sql, dialect, self.catalogue, refusal, kinds)
        if not uploads.keys() >= set(read):
            raise refusal
        verbatim = replace(verbatim, max_rows=max_rows, uploads={n: uploads[n] for n in read})
        fallback = None
        if misread and not misread.shapes and LOCAL not in misread.sites:
            capped = None if max_rows is None else _at_most(misread.query, max_rows)
            fallback = capped or misread.query, misread.names
        stand_in, kind = (
            Select((Item("statement", Literal("text", sql)),)),
            self.catalogue.kinds[site],
        )
        whole = SubQuery("q1", site, kind, stand_in, verbatim, refusal, fallback)
        return Plan((), stand_in, kind, (whole,))


def _needs_a_site(statement: Statement) -> str:
    """Why the mediator cannot vouch for its own answer to a statement that reads no table."""
    if statement.sites or not statement.verbatim or KINDS[statement.kind].is_archive:
        return ""
    if is_volatile(statement.query):
        return ""
    try:
        guarded = GUARD in semantics_of(statement.kind).translate(statement.query).sql
    except NotIdenticalError:
        guarded = True
    return "computing this without a site" if guarded else ""


def _at_most(query: Query, rows: int) -> Query | None:
    """None where its own limit will do."""
    assert not isinstance(query, Recursive)
    fewer = query.limit is not None and int(query.limit.text) <= rows
    return None if fewer else replace(query, limit=number(rows))
