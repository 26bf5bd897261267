"""What other mediators spared a service."""

from __future__ import annotations

import numpy as np

from analysis.document import ReportField, ReportTable, Section
from analysis.study import Study
from traces.runs import DECISIONS

_FIELDS = (
    ReportField("site", "site"),
    ReportField("subqueries", "sub-queries", "count"),
    ReportField("spared_bytes", "yield spared", "bytes"),
    ReportField("peer_bytes", "on peers' links", "bytes"),
)


def peers(study: Study) -> Section | None:
    run = study.focus.run
    if not run.peer_bytes:
        return None
    sites = np.array([access.site for access in run.workload.accesses])[run.workload.access]
    answered = run.decisions == DECISIONS.index("peer")
    rows = []
    for site, moved in sorted(run.peer_bytes.items()):
        own = answered & (sites == site)
        rows.append((site, int(own.sum()), int(run.cache[own].sum()), moved))
    text = [
        "The sub-queries that peers' caches answered, wholly or in part. Bytes on the peers' links "
        "include searches and copies, and are no part of the total.",
        "Static and the lower bound know of no peers, so a service that has some can beat them.",
    ]
    return Section("Peers", text, [ReportTable("peers", _FIELDS, rows)])
