"""The findings of "Bypass Caching: Making Scientific Databases Good Network Citizens", tested."""

from __future__ import annotations

from collections.abc import Mapping

from analysis.document import ReportField, ReportTable, Section, times
from analysis.sections.locality import contained
from analysis.study import ScoredRun, Study
from federation.sizes import format_bytes

PAPER = ("rate-profile", "online-by", "space-eff-by")
#: The share of the federation at which the paper found a cache to be effective.
_SHARE = 0.3

_Results = Mapping[tuple[str, str], ScoredRun]
#: Whether it holds, and the figures; None if the runs that it needs are missing.
_Finding = tuple[bool | None, str] | None
_VERDICTS = {True: "holds", False: "does not hold", None: "not shown"}


def findings(study: Study) -> Section | None:
    sizes = {r.run.capacity for r in study.results if r.run.policy in PAPER}
    if not sizes:
        return None
    whole = study.federation_bytes
    target = _SHARE * whole if whole else study.focus.run.capacity
    size = min(sizes, key=lambda size: abs(size - target))
    results = {
        (r.run.policy, r.run.granularity): r for r in study.results if r.run.capacity == size
    }
    tested = {
        "Bypass-yield caching saves 5× or more": _saving(results),
        "Columns cost less than tables": _columns_ahead(results),
        "In-line GDS costs 5× as much or more": _gds_behind(results),
        "The policies come near static (within 1.5×)": _near_static(results),
        "SpaceEffBY lags the other two": _space_eff_last(results),
        "Few queries are contained in earlier ones (under 10%)": _little_containment(study),
    }
    rows = [
        (claim, _VERDICTS[found[0]], found[1]) if found else (claim, "not tested", "")
        for claim, found in tested.items()
    ]
    share = f" ({100 * size / whole:.3g}% of the federation)" if whole else ""
    text = [
        f"With a cache of {format_bytes(size)}{share}, for the paper's three policies at column "
        "granularity."
    ]
    if None in tested.values():
        text.append("The others need --policy all --granularity table,column, and footprints.")
    fields = (
        ReportField("finding", "finding"),
        ReportField("verdict", "here"),
        ReportField("figures", "figures"),
    )
    return Section("The paper's findings", text, [ReportTable("findings", fields, rows)])


def _paper(results: _Results, granularity: str = "column") -> dict[str, ScoredRun]:
    return {p: results[p, granularity] for p in PAPER if (p, granularity) in results}


def _each(figures: Mapping[str, float]) -> str:
    return ", ".join(f"{policy} {times(ratio)}" for policy, ratio in figures.items())


def _saving(results: _Results) -> _Finding:
    savings = {policy: result.saving for policy, result in _paper(results).items()}
    return (min(savings.values()) >= 5, _each(savings)) if savings else None


def _columns_ahead(results: _Results) -> _Finding:
    tables, columns = _paper(results, "table"), _paper(results)
    ratios = {p: tables[p].cost / max(1.0, columns[p].cost) for p in columns if p in tables}
    return (min(ratios.values()) > 1, f"tables ÷ columns: {_each(ratios)}") if ratios else None


def _gds_behind(results: _Results) -> _Finding:
    gds, paper = results.get(("gds", "column")), _paper(results)
    if gds is None or not paper:
        return None
    ratio = gds.cost / max(1.0, min(result.cost for result in paper.values()))
    return ratio >= 5, f"{times(ratio)} the best of them"


def _near_static(results: _Results) -> _Finding:
    ratios = {policy: result.over_static for policy, result in _paper(results).items()}
    return (max(ratios.values()) <= 1.5, _each(ratios)) if ratios else None


def _space_eff_last(results: _Results) -> _Finding:
    costs = {policy: result.cost for policy, result in _paper(results).items()}
    if len(costs) < len(PAPER):
        return None
    ratio = costs.pop("space-eff-by") / max(1.0, *costs.values())
    return ratio > 1, f"{times(ratio)} the worse of them"


def _little_containment(study: Study) -> _Finding:
    placed, inside = contained(study.workload)
    if not len(placed):
        return None
    # An upper bound can confirm the finding, but not refute it.
    share = float(inside.mean())
    return share < 0.1 or None, f"at most {share:.1%} of those with a footprint"
