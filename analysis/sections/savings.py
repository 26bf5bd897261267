"""How the saving came about, and whose it was."""

from __future__ import annotations

from typing import Any

from analysis.document import ReportField, ReportTable, Section
from analysis.study import Study

_KINDS = (
    ReportField("kept_bytes", "kept", "bytes"),
    ReportField("loaded_bytes", "loaded", "bytes"),
    ReportField("packed_bytes", "packed", "bytes"),
)
_SAVED = ReportField("saved_bytes", "saved", "bytes")


def kinds_of_saving(study: Study) -> Section | None:
    """Of the runs at the size that is shown in detail."""
    size = study.focus.run.capacity
    runs = [result.run for result in study.results if result.run.capacity == size]
    if not any(run.keeps or run.packed_bytes for run in runs):
        return None
    fields = (
        ReportField("policy", ""),
        ReportField("run", "policy"),
        ReportField("granularity", "objects"),
        ReportField("cache_size", "cache", "bytes"),
        *_KINDS,
        ReportField("fetch_bytes", "less fetch", "bytes"),
        _SAVED,
    )
    figures: list[dict[str, Any]] = [
        dict(run.totals(), run=run.name) for run in runs if run.name != "none"
    ]
    for each in figures:
        each["saved_bytes"] = each["sequence_bytes"] - each["total_bytes"]
    text = (
        "Kept is what earlier answers spared, loaded what cached columns and cells spared, and "
        "packed what packing took off the results that were shipped."
    )
    rows = [[each[field.key] for field in fields] for each in figures]
    return Section("Kinds of saving", [text], [ReportTable("savings", fields, rows)])


def by_user(study: Study) -> Section | None:
    if not (users := study.focus.run.users):
        return None
    fields = (
        ReportField("user", "user"),
        ReportField("queries", "queries", "count"),
        ReportField("sequence_bytes", "sequence", "bytes"),
        ReportField("total_bytes", "total", "bytes"),
        *_KINDS,
        _SAVED,
    )
    rows = []
    for name, own in sorted(users.items(), key=lambda user: -user[1]["sequence_bytes"]):
        total = own["bypass_bytes"] + own["fetch_bytes"]
        derived = {"total_bytes": total, "saved_bytes": own["sequence_bytes"] - total}
        figures = {**own, **derived, "user": name or "(no name)"}
        rows.append([figures[field.key] for field in fields])
    text = "A load is booked to the user whose query caused it, though others may gain from it."
    return Section("By user", [text], [ReportTable("users", fields, rows, 25)])
