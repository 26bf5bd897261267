"""Estimates the yields that a log lacks, from the tables' statistics."""

from __future__ import annotations

from dataclasses import replace
from functools import lru_cache

from federation.counts import format_count
from federation.errors import BypassYieldError
from mediator.planner import localise
from mediator.planner.statements import Statements
from mediator.yields.selectivity import Sizing
from traces.logs.record import Log, Record
from traces.replay.player import in_any_dialect
from traces.schema_folder import Schema


def with_estimates(log: Log, schema: Schema) -> Log:
    """Each record with neither rows nor bytes gets estimated rows, and a note counts them."""
    statements = Statements(schema.catalogue)

    @lru_cache(maxsize=50_000)
    def rows(statement: str, dialect: str | None) -> int | None:
        try:
            bound = in_any_dialect(statements.bind, Record(0, statement, dialect=dialect))
            query = localise(bound.query, schema.catalogue)
        except BypassYieldError:
            return None
        return max(1, round(Sizing(lambda table: schema.statistics[table.id]).size(query)[0]))

    records, count = [], 0
    for record in log.records:
        if record.rows is None and record.bytes is None and "subqueries" not in record.extra:
            record = replace(record, rows=rows(record.statement, record.dialect))
            count += record.rows is not None
        records.append(record)
    if not count:
        return log
    note = (
        f"the log has no size for {format_count(count, 'statement')} of {len(records):,}, so their"
        " rows are estimated from the sites' statistics and may be far off; replay measures them"
    )
    return replace(log, records=records, notes=(*log.notes, note))
