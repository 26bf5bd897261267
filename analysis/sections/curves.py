"""Cost as the trace goes on (the paper's Figures 7 and 8) and as the cache grows (9 and 10)."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from analysis.charts import in_units, legend, line, side_by_side
from analysis.document import Chart, ReportField, ReportTable, Section
from analysis.study import Study
from federation.sizes import format_bytes
from traces.runs import Run

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_POINTS = 200
#: A policy that loses by more than this would flatten all the others.
_HEADROOM = 1.5

Curves = Mapping[str, Mapping[str, tuple[list[int], list[int]]]]


def cumulative_cost(study: Study) -> Section:
    capacity = study.focus.run.capacity
    curves: dict[str, dict[str, tuple[list[int], list[int]]]] = {}
    for result in study.results:
        if result.run.capacity == capacity:
            panel = curves.setdefault(result.run.granularity, {"none": _curve(result.run, True)})
            panel["static"] = _curve(result.static.run)
            panel[result.run.name] = _curve(result.run)
    rows = [
        (name.split()[0], granularity, capacity, *point, name)
        for granularity, panel in curves.items()
        for name, curve in panel.items()
        for point in zip(*curve, strict=True)
    ]
    keys = ("policy", "granularity", "cache_size", "queries", "total_bytes", "run")
    top = _HEADROOM * max(1, int(study.workload.yields.sum()))
    caption = f"Wide-area bytes so far, with a cache of {format_bytes(capacity)}. A step is a load."
    if any(row[4] > top for row in rows):
        caption += " A line that leaves the chart costs far more than no cache."

    def draw(figure: Figure) -> None:
        for axes in _panels(figure, curves, "", "queries"):
            axes.set_ylim(0, min(top, 1.05 * max(1, *(row[4] for row in rows))))
            axes.margins(x=0)
            in_units(axes.xaxis, "")
            in_units(axes.yaxis)

    table = ReportTable("cumulative", [ReportField(key, "") for key in keys], rows, most=0)
    return Section("Cumulative cost", tables=[table], charts=[Chart(caption, draw)])


def cost_against_size(study: Study) -> Section | None:
    if len({result.run.capacity for result in study.results}) < 2:
        return None
    points: dict[str, dict[str, dict[int, int]]] = {}
    for result in sorted(study.results, key=lambda result: result.run.capacity):
        run, panel = result.run, points.setdefault(result.run.granularity, {})
        panel.setdefault("none", {})[run.capacity] = max(1, int(run.workload.yields.sum()))
        for each in (result.static.run, run):
            panel.setdefault(each.name, {})[run.capacity] = max(1, each.total_bytes)
    curves = {
        granularity: {policy: (list(at), list(at.values())) for policy, at in panel.items()}
        for granularity, panel in points.items()
    }
    sizes = [result.run.capacity for result in study.results]

    def draw(figure: Figure) -> None:
        for axes in _panels(figure, curves, "o", "cache size"):
            axes.set_yscale("log")
            if 0 < 300 * min(sizes) < max(sizes):
                axes.set_xscale("log")
            else:
                axes.locator_params(axis="x", nbins=4)
            in_units(axes.xaxis)
            in_units(axes.yaxis)

    caption = "Total wide-area bytes, on a logarithmic scale. Lower is better."
    return Section("Cost against cache size", charts=[Chart(caption, draw)])


def _curve(run: Run, uncached: bool = False) -> tuple[list[int], list[int]]:
    workload = run.workload
    so_far = np.append(0, np.cumsum(workload.yields if uncached else run.bypass + run.fetch))
    marks = np.unique(np.linspace(0, workload.queries, _POINTS + 1).round().astype(int))
    return marks.tolist(), so_far[np.searchsorted(workload.statement, marks)].tolist()


def _panels(figure: Figure, curves: Curves, marker: str, label: str) -> list[Axes]:
    panels = side_by_side(figure, len(curves))
    for axes, (granularity, panel) in zip(panels, curves.items(), strict=True):
        for policy, (x, y) in panel.items():
            line(axes, policy, x, y, marker)
        axes.set(title=f"{granularity} granularity", xlabel=label)
        axes.grid(axis="y")
    legend(figure)
    return panels
