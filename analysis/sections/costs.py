"""The paper's Tables 1 and 2, and the two yardsticks."""

from __future__ import annotations

from analysis.document import LONG_TABLE, ReportField, ReportTable, Section
from analysis.study import Study
from federation.counts import format_count
from federation.sizes import format_bytes

_BREAKDOWN = (
    ReportField("policy", "policy"),
    ReportField("granularity", "objects"),
    ReportField("cache_size", "cache", "bytes"),
    ReportField("queries", "", "count"),
    ReportField("skipped", "", "count"),
    ReportField("sequence_bytes", "sequence", "bytes"),
    ReportField("bypass_bytes", "bypass", "bytes"),
    ReportField("fetch_bytes", "fetch", "bytes"),
    ReportField("total_bytes", "total", "bytes"),
    ReportField("cache_bytes", "", "bytes"),
    ReportField("used_bytes", "", "bytes"),
    ReportField("saving", "saving", "ratio"),
    ReportField("static_bytes", "", "bytes"),
    ReportField("static_gap", "", "share"),
    ReportField("lower_bound", "", "bytes"),
    ReportField("over_static", "÷ static", "ratio"),
    ReportField("over_bound", "÷ bound", "ratio"),
    ReportField("keep_answers", "keeps", "flag"),
    ReportField("kept_bytes", "", "bytes"),
    ReportField("loaded_bytes", "", "bytes"),
    ReportField("packed_bytes", "", "bytes"),
)


def breakdown(study: Study) -> Section:
    fields, workload = list(_BREAKDOWN), study.workload
    queries = format_count(workload.queries, "query", "queries")
    text = [
        f"{queries}, and {len(study.skipped):,} skipped. Sequence is the cost "
        "with no cache; total is bypass plus fetch; saving is sequence ÷ total."
    ]
    if verified := [r.mismatches for r in study.results if r.mismatches is not None]:
        fields.append(ReportField("mismatches", "", "count"))
        which = "" if len(verified) == len(study.results) else f" in {len(verified)} of the runs"
        wrong = format_count(sum(map(len, verified)), "mismatch", "mismatches")
        text.append(f"Answers{which} were compared with uncached ones: {wrong}.")
    if len(set(workload.cost_per_byte.values())) > 1:
        text.append(
            "Static, the bound and the distances weigh bytes by their site's cost_per_byte."
        )
    if gap := max(result.static.gap for result in study.results):
        text.append(f"The solver was stopped early: static may be up to {gap:.2%} too high.")
    if any(result.run.granularity == "region" for result in study.results):
        text.append("At region granularity static can be beaten, and the bound is a loose one.")
    if any(result.run.keeps or result.run.packed_bytes for result in study.results):
        text.append("Static and the bound neither keep nor pack, so a run that does can beat them.")
    figures = [result.as_dict() for result in study.results]
    rows = [[each.get(field.key) for field in fields] for each in figures]
    return Section("Cost breakdown", text, [ReportTable("breakdown", fields, rows)])


def at_one_size(study: Study) -> Section | None:
    """A sweep's breakdown is too long to take in, so the part that matters comes first."""
    size = study.focus.run.capacity
    figures = [result.as_dict() for result in study.results if result.run.capacity == size]
    if len(study.results) <= LONG_TABLE or len(figures) == len(study.results):
        return None
    figures.sort(key=lambda each: each["total_bytes"])
    rows = [[each[field.key] for field in _BREAKDOWN] for each in figures]
    title = f"Policies at {format_bytes(size)}"
    return Section(title, ["The cheapest first."], [ReportTable("best_size", _BREAKDOWN, rows)])


def hindsight(study: Study) -> Section:
    fields = (
        *_BREAKDOWN[1:3],
        ReportField("static_bytes", "static", "bytes"),
        ReportField("static_saving", "its saving", "ratio"),
        ReportField("static_gap", "solver's gap", "share"),
        ReportField("lower_bound", "lower bound", "bytes"),
    )
    results = {(result.run.granularity, result.run.capacity): result for result in study.results}
    rows = [
        (*key, each.static.run.total_bytes, each.static.run.saving, each.static.gap, each.bound)
        for key, each in sorted(results.items())
    ]
    text = [
        "Static is the best set of objects to load once and keep, their fetch included. A policy "
        "that swaps objects can beat it. The lower bound is static with no limit on size, which "
        "no policy at that granularity can beat by loads alone."
    ]
    if any(granularity == "region" for granularity, _ in results):
        text.append(
            "At region granularity the bound counts every sub-query with a footprint as free, "
            "since a policy may cover it in many ways. It holds, but may be far out of reach."
        )
    return Section("With hindsight", text, [ReportTable("hindsight", fields, rows)])
