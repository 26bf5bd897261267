"""A statement's plan, estimates and expected decisions, with nothing run."""

from __future__ import annotations

from typing import Any

from federation.io_context import Cancellation, IOContext
from federation.sql.writer import Writer
from mediator.execution.answer import Outcome, Traffic, abridged
from mediator.execution.router import Router
from mediator.execution.runner import Runner
from mediator.execution.schedule import Scheduler, source_of
from mediator.execution.sources import Offer, Services
from mediator.ledger import Cost, Entry
from mediator.planner import Plan
from mediator.planner.plan import KeyEdge
from mediator.planner.sites import LOCAL
from mediator.prepared import PreparedSubQuery
from mediator.yields.shares import shares_by_width


def explain(plan: Plan, runner: Runner, cancellation: Cancellation) -> dict[str, Any]:
    """Statistics that are not yet known are fetched, and booked with the site's next entry."""
    prepared_by_name: dict[str, PreparedSubQuery] = {}
    expected: dict[str, dict[str, Any]] = {}
    for subquery in plan.subqueries:
        if subquery.site != LOCAL:
            with runner.services.registry.background(subquery.site, cancellation) as io:
                prepared = prepared_by_name[subquery.name] = runner.prepare(subquery, io)
                expected[subquery.name] = _expected(prepared, runner.services, io)
    estimates = {name: prepared.estimate for name, prepared in prepared_by_name.items()}
    subqueries = [
        {
            "name": turn.subquery.name,
            "site": turn.subquery.site,
            **expected[turn.subquery.name],
            "narrowed_by": [
                {
                    "subquery": source_of(edge),
                    "by": "key" if isinstance(edge, KeyEdge) else "position",
                }
                for edge in turn.edges
            ],
        }
        for turn in Scheduler(plan, estimates, runner.services.site_stats.statistics).turns()
        if turn.subquery.site != LOCAL
    ]
    return {
        "columns": list(plan.names),
        "subqueries": subqueries,
        "cross_matches": len(plan.matches),
        "combine": plan.combine and abridged(Writer().statement(plan.combine)),
    }


def _expected(prepared: PreparedSubQuery, services: Services, io: IOContext) -> dict[str, Any]:
    subquery, estimate = prepared.subquery, prepared.estimate
    outcome = Outcome(subquery.site, subquery.name, 0, Traffic(io.cancellation))

    def expect(offer: Offer) -> Offer:
        offer.expect(outcome)
        return offer

    try:
        offer = Router(services.sources.values(), prepared).route(outcome, io, expect)
    finally:
        if count := outcome.traffic.peer.bytes:
            services.ledger.book(Entry(0, subquery.site, "probe", Cost(peer_bytes=count)))
    shares, advice = shares_by_width(prepared.scans, services.site_stats.width), outcome.advice
    return {
        "sql": abridged(outcome.sql or prepared.sql),
        "decision": outcome.decision.value,
        "reason": outcome.reason,
        "reads": list(offer.reads),
        "estimated_rows": round(estimate.rows),
        "estimated_bytes": round(estimate.bytes),
        "basis": estimate.basis,
        "shares": {f"{table}.{column}": share for (table, column), share in shares.items()},
        "loads": {str(id): size for id, size in advice.loads.items()} if advice else {},
        "evictions": [str(id) for id in advice.evictions] if advice else [],
    }
