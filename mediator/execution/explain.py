"""A statement's plan, estimates and expected decisions, with nothing run."""

from __future__ import annotations

from typing import Any

from federation.sql.writer import Writer
from federation.trips import Cancellation
from mediator.decisions import Verdict
from mediator.execution.answer import abridged
from mediator.execution.schedule import Scheduler, source_of
from mediator.execution.subqueries import Appraisal, Runner
from mediator.planner import Plan
from mediator.planner.plan import KeyLink
from mediator.planner.sites import LOCAL
from mediator.yields.shares import shares_by_width


def explain(plan: Plan, runner: Runner, cancellation: Cancellation) -> dict[str, Any]:
    """Statistics that are not yet known are fetched, and booked with the site's next entry."""
    appraisals: dict[str, Appraisal] = {}
    for subquery in plan.subqueries:
        if subquery.site != LOCAL:
            with runner.members.errand(subquery.site, cancellation) as trip:
                appraisals[subquery.name] = runner.appraise(subquery, trip)
    estimates = {name: appraisal.estimate for name, appraisal in appraisals.items()}
    subqueries = [
        {
            "name": turn.subquery.name,
            "site": turn.subquery.site,
            **_expected(appraisals[turn.subquery.name], runner),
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


def _expected(appraisal: Appraisal, runner: Runner) -> dict[str, Any]:
    estimate, verdict = appraisal.estimate, Verdict("bypass", appraisal.obstacle)
    if appraisal.translation is not None:
        verdict = runner.cache.preview(appraisal.local, estimate.bytes)
    shares = shares_by_width(appraisal.scans, runner.knowledge.width)
    return {
        "sql": abridged(appraisal.sql),
        "decision": verdict.decision,
        "reason": verdict.reason,
        "estimated_rows": round(estimate.rows),
        "estimated_bytes": round(estimate.bytes),
        "basis": estimate.basis,
        "shares": {f"{table}.{column}": share for (table, column), share in shares.items()},
        "loads": {str(id): size for id, size in verdict.loads.items()},
        "evictions": [str(id) for id in verdict.evictions],
    }
