"""The cached cells, on a map of the sky."""

from __future__ import annotations

from collections import Counter
from typing import TYPE_CHECKING, Any

import numpy as np

from analysis.charts import INK, is_narrow
from analysis.document import Chart, ReportField, ReportTable, Section, described
from analysis.study import Study
from federation.counts import format_count
from federation.sizes import format_bytes
from mediator.cache.regions.cells import area, bounds
from mediator.objects import Cell
from traces.runs import Run

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_CLOSE_UP = 8


def sky_map(study: Study) -> Section | None:
    runs = [study.focus.run, *(r.run for r in sorted(study.results, key=lambda r: r.cost))]
    runs.sort(key=lambda run: run.policy == "static")
    run = next((run for run in runs if _cells(run)), None)
    if run is None:
        return None
    cells = _cells(run)
    patches = np.array([bounds(cell) for cell in cells])
    boxes = run.workload.boxes[~np.isnan(run.workload.boxes[:, 0])]

    def panel(axes: Axes, title: str) -> None:
        from matplotlib.collections import PolyCollection

        middles = boxes[:, :2].mean(axis=1), boxes[:, 2:].mean(axis=1)
        axes.plot(*middles, ".", color="#b5b5b5", markersize=2.5, zorder=1, rasterized=True)
        corners = patches[:, [[0, 2], [1, 2], [1, 3], [0, 3]]]
        # The outline keeps a cell visible that is smaller than a pixel.
        look: Any = {"facecolors": f"{INK}55", "edgecolors": INK, "linewidths": 0.8}
        axes.add_collection(PolyCollection(list(corners), rasterized=True, zorder=2, **look))
        axes.set(title=title, xlabel="right ascension (°)", aspect="equal")

    def draw(figure: Figure) -> None:
        if is_narrow(figure):
            figure.set_figheight(5.4)
            whole, near = figure.subplots(2, 1, height_ratios=(2, 3))
        else:
            whole, near = figure.subplots(1, 2, width_ratios=(2, 1))
        panel(whole, "the whole sky")
        whole.set(xlim=(360, 0), ylim=(-90, 90), ylabel="declination (°)")
        whole.set(xticks=range(0, 361, 60), yticks=range(-90, 91, 30))
        whole.grid()
        panel(near, "where cells are densest")
        squares = (patches[:, [0, 2]] // _CLOSE_UP).astype(int)
        busiest = Counter(map(tuple, squares.tolist())).most_common(1)[0][0]
        own = patches[(squares == busiest).all(axis=1)]
        ra, dec = (own[:, 0].min() + own[:, 1].max()) / 2, (own[:, 2].min() + own[:, 3].max()) / 2
        half = 0.6 * max(np.ptp(own[:, :2]), np.ptp(own[:, 2:]))
        near.set(xlim=(ra + half, ra - half), ylim=(dec - half, dec + half))
        near.locator_params(nbins=4)

    keys = ("level", "ra0", "ra1", "dec0", "dec1", "bytes")
    rows = [(cell.level, *bounds(cell), size) for cell, size in cells.items()]
    text = (
        f"At the end, {described(run)} held {format_bytes(cells.total())} in "
        f"{format_count(len(cells), 'cell')}, with a total area of "
        f"{sum(area(*patch) for patch in patches):,.1f} square degrees."
    )
    chart = Chart("Cached cells in blue, and where queries looked in grey.", draw, 3.6)
    table = ReportTable("cells", [ReportField(key, "") for key in keys], rows, most=0)
    return Section("Cached sky", [text], [table], [chart])


def _cells(run: Run) -> Counter[Cell]:
    sizes: Counter[Cell] = Counter()
    for id, size in run.contents.items():
        if id.extent.cell and id.extent.cell.level >= 0:
            sizes[id.extent.cell] += size
    return sizes
