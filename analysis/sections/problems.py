"""What went wrong, what was left out, and what was assumed."""

from __future__ import annotations

from analysis.document import ReportField, ReportTable, Section, described
from analysis.study import Study
from federation.counts import format_count

_LINE, _STATEMENT = (
    ReportField("line", "line", "count"),
    ReportField("statement", "statement", "code"),
)


def mismatches(study: Study) -> Section | None:
    rows = [
        (described(result.run), each.line, each.problem, each.statement)
        for result in study.results
        for each in result.mismatches or ()
    ]
    if not rows:
        return None
    fields = (
        ReportField("run", "run"),
        _LINE,
        ReportField("problem", "with the cache"),
        _STATEMENT,
    )
    text = (
        f"{format_count(len(rows), 'answer differs', 'answers differ')} from those with no cache."
    )
    return Section("Mismatches", [text], [ReportTable("mismatches", fields, rows)])


def skipped(study: Study) -> Section | None:
    rows = [(skip.line, skip.reason, skip.statement) for skip in study.skipped]
    if not rows:
        return None
    share = len(rows) / (len(rows) + study.workload.queries)
    text = f"Left out of every figure: {len(rows):,} of the records ({share:.2%})."
    fields = (_LINE, ReportField("reason", "reason"), _STATEMENT)
    return Section("Skipped statements", [text], [ReportTable("skipped", fields, rows, 25)])


def notes(study: Study) -> Section | None:
    return Section("Assumptions", study.notes, listed=True) if study.notes else None
