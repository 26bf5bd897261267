"""A statement's plan, estimates and expected decisions, with nothing run."""

from __future__ import annotations

from contextlib import nullcontext
from typing import Any

from federation.io_context import Cancellation, IOContext
from federation.sql.writer import Writer
from mediator.decisions import Verdict
from mediator.execution.answer import abridged
from mediator.execution.schedule import Scheduler, source_of
from mediator.execution.sources import PreparedSubQuery, offers_for
from mediator.execution.subqueries import Runner
from mediator.planner import Plan, SubQuery
from mediator.planner.plan import KeyEdge
from mediator.planner.sites import LOCAL
from mediator.yields.shares import shares_by_width


def explain(plan: Plan, runner: Runner, cancellation: Cancellation) -> dict[str, Any]:
    """Statistics that are not yet known are fetched, and booked with the site's next entry."""
    prepared_by_name: dict[str, PreparedSubQuery] = {}
    expected: dict[str, dict[str, Any]] = {}
    for subquery in plan.subqueries:
        if subquery.site != LOCAL:
            with runner.registry.background(subquery.site, cancellation) as io:
                prepared = prepared_by_name[subquery.name] = runner.prepare(subquery, io)
                expected[subquery.name] = _expected(subquery, prepared, runner, io)
    estimates = {name: prepared.estimate for name, prepared in prepared_by_name.items()}
    subqueries = [
        {
            "name": turn.subquery.name,
            "site": turn.subquery.site,
            **expected[turn.subquery.name],
            "narrowed_by": [
                {
                    "subquery": source_of(link),
                    "by": "key" if isinstance(link, KeyEdge) else "position",
                }
                for link in turn.links
            ],
        }
        for turn in Scheduler(plan, estimates, runner.site_stats.statistics).turns()
        if turn.subquery.site != LOCAL
    ]
    return {
        "columns": list(plan.names),
        "subqueries": subqueries,
        "cross_matches": len(plan.matches),
        "combine": plan.combine and abridged(Writer().statement(plan.combine)),
    }


def _expected(
    subquery: SubQuery, prepared: PreparedSubQuery, runner: Runner, io: IOContext
) -> dict[str, Any]:
    offers = offers_for(runner.sources, subquery, prepared, io)
    estimate, verdict = prepared.estimate, Verdict("bypass", prepared.obstacle)
    if prepared.translation is not None and all(offer.bytes for offer in offers):
        peers = runner.peers
        with peers.looking(subquery, prepared, io) if peers else nullcontext():
            verdict = runner.cache.preview(prepared.local, estimate.bytes)
    offer = next(iter(offers), None) if verdict.decision == "bypass" else None
    shares = shares_by_width(prepared.scans, runner.site_stats.width)
    return {
        "sql": abridged(prepared.sql),
        "decision": (offer or verdict).decision,
        "reason": (offer or verdict).reason,
        "reads": list(offer.reads) if offer else [],
        "estimated_rows": round(estimate.rows),
        "estimated_bytes": round(estimate.bytes),
        "basis": estimate.basis,
        "shares": {f"{table}.{column}": share for (table, column), share in shares.items()},
        "loads": {str(id): size for id, size in verdict.loads.items()},
        "evictions": [str(id) for id in verdict.evictions],
    }
