"""Starting a session's query, and saying what its result will be. Both block."""

from __future__ import annotations

import json
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import UTC

import pyarrow as pa

from federation.errors import QueryError, SiteError
from federation.types import empty_batch
from mediator.core import Mediator
from mediator.server.admission import AdmissionControl, QueryRequest
from mediator.server.postgres import types
from mediator.server.postgres.catalog.engine import SessionView
from mediator.server.postgres.catalog.translation import catalog_query
from mediator.server.postgres.cursors import QueryRows
from mediator.server.postgres.databases import DIALECT, Database, Description
from mediator.server.postgres.errors import unsupported
from mediator.server.postgres.parameters import Template
from mediator.server.postgres.syntax import depends_on_zone, on_search_path
from mediator.server.postgres.types import ResultColumn, WireType
from mediator.server.slots import Slot

PLAN_COLUMNS = (ResultColumn("QUERY PLAN", WireType(types.TEXT)),)

#: Values to plan a statement with, before it has its parameters.
_SAMPLES = {
    **dict.fromkeys((*types.INTEGERS, *types.FLOATS, types.NUMERIC, types.OID), "1"),
    **dict.fromkeys((types.DATE, types.TIMESTAMP), "2000-01-01"),
    types.TIMESTAMPTZ: "2000-01-01 00:00+00",
    types.TIME: "00:00",
    types.BOOL: "t",
    **dict.fromkeys((types.TEXT, types.VARCHAR, types.BPCHAR), "1"),
}


@dataclass(frozen=True, slots=True)
class Queries:
    """Takes each query to the mediator or to the catalogue, under the session's settings."""

    mediator: Mediator
    admission: AdmissionControl
    database: Database
    session: SessionView

    def start(self, sql: str, slot: Slot, max_rows: int | None = None) -> QueryRows:
        database = self.database
        if (query := catalog_query(sql)) is not None:
            columns, table = database.catalog.run(query, self.session, slot.cancellation)
            return QueryRows(columns, iter(table.to_batches() or [empty_batch(table.schema)]))
        sql = self._under_settings(sql)
        # Asked first: a site may have no second connection to spare while its rows stream.
        expected = None
        # Its error is left to the query itself, so that the query log has it.
        with suppress(QueryError, SiteError):
            expected = database.columns_of(sql, slot.cancellation)
        request = QueryRequest(sql, DIALECT, max_rows=max_rows, site=database.site)
        answer = self.admission.answer(request, slot)
        known = dict(enumerate(column.type for column in expected or ()))
        columns = [
            ResultColumn(field.name, types.result_type(field, known.get(place)))
            for place, field in enumerate(answer.schema)
        ]
        return QueryRows(columns, answer, answer)

    def explain(self, sql: str, slot: Slot) -> QueryRows:
        sql, site = self._under_settings(sql), self.database.site
        found = self.mediator.explain(sql, DIALECT, cancellation=slot.cancellation, site=site)
        return text_rows(PLAN_COLUMNS, json.dumps(found, indent=2).splitlines())

    def describe(self, sql: str, oids: Sequence[int], slot: Slot) -> Description:
        """`oids` has the type that the client gave each parameter, or 0."""
        database, cancellation = self.database, slot.cancellation
        at_site = oids and catalog_query(sql) is None
        if at_site and (found := database.described(self._on_path(sql), oids, cancellation)):
            told = zip(oids, found.parameters, strict=True)
            return Description(tuple(own or theirs for own, theirs in told), found.columns)
        template = Template(sql, sql, database.catalogue)
        expected = template.expected_types() + [0] * len(oids)
        known = [own or guess for own, guess in zip(oids, expected, strict=False)]
        sample = template.with_values([_sample(oid) for oid in known], known)
        columns = None
        if catalog_query(sample) is None:
            columns = database.columns_of(self._under_settings(sample), cancellation)
        if columns is None:
            rows = replace(self, session=replace(self.session, live=False)).start(sample, slot, 0)
            columns = tuple(rows.columns)
            for _ in rows.batches:
                pass
        return Description(tuple(oid or types.TEXT for oid in known), columns)

    def _on_path(self, sql: str) -> str:
        path = self.session.variables.search_path
        return sql if path is None else on_search_path(sql, path, self.database.catalogue)

    def _under_settings(self, sql: str) -> str:
        variables = self.session.variables
        if variables.zone is not UTC and depends_on_zone(sql, self.database.catalogue):
            zone = variables["timezone"]
            raise unsupported(
                f"this query's answer may depend on the time zone {zone}, and sites are asked in "
                "UTC; SET TIME ZONE 'UTC' first, or give each time its offset"
            )
        return self._on_path(sql)


def text_rows(columns: Sequence[ResultColumn], *values: Sequence[str]) -> QueryRows:
    arrays = [pa.array(each, pa.string()) for each in values]
    return QueryRows(columns, iter([pa.record_batch(arrays, [column.name for column in columns])]))


def _sample(oid: int) -> str | None:
    element = _SAMPLES.get(types.ELEMENTS.get(oid, 0))
    return f'{{"{element}"}}' if element else _SAMPLES.get(oid)
