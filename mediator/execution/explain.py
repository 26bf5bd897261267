"""A statement's plan, estimates and expected decisions, with nothing run."""

from __future__ import annotations

from contextlib import nullcontext
from typing import Any

from federation.sql.writer import Writer
from federation.trips import Cancellation, Trip
from mediator.decisions import Verdict
from mediator.execution.answer import abridged
from mediator.execution.schedule import Scheduler, source_of
from mediator.execution.sources import Appraisal, offers_for
from mediator.execution.subqueries import Runner
from mediator.planner import Plan, SubQuery
from mediator.planner.plan import KeyLink
from mediator.planner.sites import LOCAL
from mediator.yields.shares import shares_by_width


def explain(plan: Plan, runner: Runner, cancellation: Cancellation) -> dict[str, Any]:
    """Statistics that are not yet known are fetched, and booked with the site's next entry."""
    appraisals: dict[str, Appraisal] = {}
    expected: dict[str, dict[str, Any]] = {}
    for subquery in plan.subqueries:
        if subquery.site != LOCAL:
            with runner.members.errand(subquery.site, cancellation) as trip:
                appraisal = appraisals[subquery.name] = runner.appraise(subquery, trip)
                expected[subquery.name] = _expected(subquery, appraisal, runner, trip)
    estimates = {name: appraisal.estimate for name, appraisal in appraisals.items()}
    subqueries = [
        {
            "name": turn.subquery.name,
            "site": turn.subquery.site,
            **expected[turn.subquery.name],
            "narrowed_by": [
                {
                    "subquery": source_of(link),
                    "by": "key" if isinstance(link, KeyLink) else "position",
                }
                for link in turn.links
            ],
        }
        for turn in Scheduler(plan, estimates, runner.knowledge.statistics).turns()
        if turn.subquery.site != LOCAL
    ]
    return {
        "columns": list(plan.names),
        "subqueries": subqueries,
        "cross_matches": len(plan.matches),
        "combine": plan.combine and abridged(Writer().statement(plan.combine)),
    }


def _expected(
    subquery: SubQuery, appraisal: Appraisal, runner: Runner, trip: Trip
) -> dict[str, Any]:
    offers = offers_for(runner.sources, subquery, appraisal, trip)
    estimate, verdict = appraisal.estimate, Verdict("bypass", appraisal.obstacle)
    if appraisal.translation is not None and all(offer.bytes for offer in offers):
        peers = runner.peers
        with peers.looking(subquery, appraisal, trip) if peers else nullcontext():
            verdict = runner.cache.preview(appraisal.local, estimate.bytes)
    offer = next(iter(offers), None) if verdict.decision == "bypass" else None
    shares = shares_by_width(appraisal.scans, runner.knowledge.width)
    return {
        "sql": abridged(appraisal.sql),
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
