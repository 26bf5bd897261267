"""What each cube's fragments saved."""

from __future__ import annotations

from analysis.document import ReportField, ReportTable, Section, described
from analysis.study import Study

_FIGURES = (
    ReportField("policy", "policy"),
    ReportField("queries", "queries", "count"),
    ReportField("hits", "hits", "count"),
    ReportField("partial_hits", "partial", "count"),
    ReportField("fragments", "fragments", "count"),
    ReportField("used_bytes", "cached", "bytes"),
    ReportField("dcsr", "DCSR", "share"),
)


def cubes(study: Study) -> Section | None:
    rows = [
        (described(result.run), name, *(figures[field.key] for field in _FIGURES))
        for result in study.results
        for name, figures in result.run.cubes.items()
    ]
    if not rows:
        return None
    text = [
        "DCSR is the share of a cube's cost, in bytes and time, that the cache saved. The site's "
        "time for a query that it was not sent is an estimate.",
        "Static and the lower bound know only columns, so a run with fragments can beat them.",
    ]
    fields = (ReportField("run", "run"), ReportField("cube", "cube"), *_FIGURES)
    return Section("Cubes", text, [ReportTable("cubes", fields, rows)])
