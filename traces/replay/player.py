"""One pass of a trace through one mediator, with every byte of its ledger accounted for."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, TypeVar

import pyarrow as pa

from federation.errors import BypassYieldError, QueryError
from federation.sql.tree import Select
from mediator.ledger import Cost
from mediator.objects import ObjectId
from traces.logs import Log, Record, Skip
from traces.replay.recording import as_measured, is_cacheable, measured_loads
from traces.runs import REPLAYED, Run, RunBuilder, WorkloadBuilder, contents_of

if TYPE_CHECKING:
    from mediator.core import Mediator
    from mediator.execution.answer import Outcome

T = TypeVar("T")

#: Is given each record with its answer, or with why there is none.
Witness = Callable[[Record, "pa.Table | BypassYieldError"], None]

_NO_TABLE = Select(())


@dataclass(frozen=True)
class Played:
    run: Run
    #: The statements that ran, with what was measured.
    records: Sequence[Record]


def play(
    mediator: Mediator,
    log: Log,
    witness: Witness | None = None,
    advance: Callable[[], None] = lambda: None,
) -> Played:
    """The mediator must be new and sequential. With no `witness`, no answer is kept in memory."""
    recorder = _RunRecorder(mediator)
    skipped, records = list(log.skipped), list[Record]()
    for record in log.records:
        result: pa.Table | BypassYieldError
        try:
            with in_any_dialect(mediator.query, record) as answer:
                batches = [batch for batch in answer if witness]
            result = pa.Table.from_batches(batches, answer.schema)
        except BypassYieldError as error:
            skipped.append(Skip(record.line, error.message, record.statement))
            result = error
        else:
            for outcome in answer.subqueries:
                recorder.enter(len(records), outcome)
            records.append(as_measured(record, answer))
        recorder.balance(max(0, len(records) - 1))
        if witness:
            witness(record, result)
        advance()
    skipped.sort(key=lambda skip: skip.line)
    store = mediator.cache.store
    workload = recorder.workload.build(len(records), skipped, log.notes)
    run = recorder.run.build(workload, contents_of([*store.objects(), *store.objects(spare=True)]))
    return Played(replace(run, cubes=mediator.stats().get("cubes", {})), records)


def in_any_dialect(use: Callable[[str, str | None], T], record: Record) -> T:
    """A log's dialect is a guess, so a statement that does not parse is tried in others."""
    errors = []
    for dialect in dict.fromkeys((record.dialect, None, "tsql")):
        try:
            return use(record.statement, dialect)
        except QueryError as error:
            if error.code != "syntax_error":
                raise
            errors.append(error)
    raise errors[0]


class _RunRecorder:
    """Builds a workload and a run from a mediator's answers and its ledger."""

    def __init__(self, mediator: Mediator) -> None:
        self.workload = WorkloadBuilder(mediator.catalogue, mediator.site_stats, REPLAYED)
        self.run = RunBuilder(mediator.settings.cache, mediator.capacity)
        self._ledger = mediator.ledger
        self._entered: dict[str, Cost] = {}

    def enter(self, statement: int, outcome: Outcome) -> None:
        cost = outcome.cost
        loads = [(id, load.size or 0, load.fetch) for id, load in measured_loads(outcome)]
        self.workload.add(
            statement,
            outcome.site,
            outcome.query or _NO_TABLE,
            cost.sequence_bytes,
            outcome.estimate,
            outcome.rows,
            cacheable=is_cacheable(outcome),
        )
        self._add(outcome.decision, cost, loads)
        self._entered[outcome.site] = self._entered.get(outcome.site, Cost()) + cost

    def balance(self, statement: int) -> None:
        """Enter what belongs to no answer: reading the catalogue, and statements that failed."""
        for site, (_, booked) in self._ledger.totals()[1].items():
            entered = self._entered.get(site, Cost())
            if booked != entered:
                cost = booked - entered
                self.workload.add(statement, site, _NO_TABLE, cost.sequence_bytes, cacheable=False)
                self._add("bypass", cost, [])
                self._entered[site] = booked

    def _add(self, decision: str, cost: Cost, loads: Sequence[tuple[ObjectId, int, int]]) -> None:
        other = cost.fetch_bytes - sum(fetch for _, _, fetch in loads)
        moved = (cost.bypass_bytes, cost.cache_bytes, loads, other)
        self.run.add(decision, *moved, kept=cost.kept_bytes, packed=cost.packed_bytes)
