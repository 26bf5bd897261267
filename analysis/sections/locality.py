"""What a workload reuses: its tables and columns (the paper's Figures 5, 6), and its rows (4)."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from functools import lru_cache, partial
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from analysis.charts import INK, in_units
from analysis.document import Chart, ReportField, ReportTable, Section, printable
from analysis.study import Study
from traces.runs import Share, Workload

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: The sub-queries looked back on, as in the paper's Figure 4.
WINDOW = 300
_BINS, _DRAWN = 150, 30


def schema_locality(study: Study) -> Section | None:
    workload, rows, charts = study.workload, [], []
    namings: dict[str, Callable[[Share], str]] = {
        "tables": lambda share: str(share.table),
        "columns": lambda share: f"{share.table}.{share.column}",
    }
    for what, name in namings.items():
        uses = _uses(workload, name)
        if not uses:
            return None
        counts = np.cumsum([each.sum() for each in uses.values()])
        few = int(np.searchsorted(counts, 0.9 * counts[-1])) + 1
        rows.append((what, len(uses), few, few / len(uses)))
        drawn = dict(list(uses.items())[:_DRAWN])
        caption = f"When the most used {what} were read. Darker is more often."
        draw = partial(_draw_uses, drawn, workload.queries)
        charts.append(Chart(caption, draw, 0.9 + 0.17 * len(drawn)))
    fields = (
        ReportField("objects", "objects"),
        ReportField("read", "read at all", "count"),
        ReportField("busiest", "that take 90% of the reads", "count"),
        ReportField("busiest_share", "as a share", "share"),
    )
    text = "Long rows in the charts mean that a few objects are read again and again."
    return Section(
        "Table and column locality", [text], [ReportTable("locality", fields, rows)], charts
    )


def containment(study: Study) -> Section | None:
    workload = study.workload
    placed, inside = contained(workload)
    if not len(placed):
        return None
    yields = workload.yields[placed]
    row = (len(placed), int(inside.sum()), float(inside.mean()))
    row_bytes = float(yields[inside].sum() / max(1, workload.yields.sum()))
    fields = (
        ReportField("with_footprint", "sub-queries with a footprint", "count"),
        ReportField("contained", "contained", "count"),
        ReportField("contained_share", "as a share", "share"),
        ReportField("contained_bytes_share", "share of all bytes", "share"),
    )
    text = (
        f"A sub-query counts as contained if one of the {WINDOW} with footprints before it read "
        "all its columns, over a box of sky that holds its own. Other filters and LIMITs are not "
        "looked at, so a cache of that many results could serve no more than this."
    )

    def draw(figure: Figure) -> None:
        axes = figure.subplots()
        middles = workload.boxes[placed, :2].mean(axis=1)
        for chosen, colour, label in ((~inside, "#b5b5b5", "new"), (inside, INK, "contained")):
            x, y = workload.statement[placed][chosen], middles[chosen]
            axes.plot(x, y, ".", color=colour, markersize=3, label=label, rasterized=True)
        axes.set(xlabel="queries", ylabel="right ascension (°)")
        in_units(axes.xaxis, "")
        figure.legend(loc="outside lower center", ncols=2, markerscale=3)

    chart = Chart("Where each query looked. Points on one level return to one place.", draw, 3.2)
    table = ReportTable("containment", fields, [(*row, row_bytes)])
    return Section("Query containment", [text], [table], [chart])


@lru_cache(maxsize=1)
def contained(workload: Workload) -> tuple[NDArray[np.intp], NDArray[np.bool_]]:
    """The sub-queries with footprints, and which of them a recent one could have answered."""
    placed = np.flatnonzero(~np.isnan(workload.boxes[:, 0]))
    ra0, ra1, dec0, dec1 = workload.boxes[placed].T.copy()
    access, count = workload.access[placed].astype(np.int64), len(workload.accesses)
    columns = [{(s.table, s.column) for s in each.columns} for each in workload.accesses]
    inside = np.zeros(len(placed), dtype=bool)
    for back in range(1, min(WINDOW + 1, len(placed))):
        now, then = slice(back, None), slice(None, -back)
        within = (ra0[then] <= ra0[now]) & (ra1[now] <= ra1[then]) & ~inside[now]
        found = np.flatnonzero(within & (dec0[then] <= dec0[now]) & (dec1[now] <= dec1[then]))
        pairs, which = np.unique(access[found + back] * count + access[found], return_inverse=True)
        covered = [columns[pair // count] <= columns[pair % count] for pair in pairs.tolist()]
        inside[found + back] = np.array(covered, dtype=bool)[which]
    return placed, inside


def _uses(workload: Workload, name: Callable[[Share], str]) -> dict[str, NDArray[np.int64]]:
    """How often each was read in each stretch of the trace, the most read first."""
    bins = max(1, min(_BINS, workload.queries))
    stretch = workload.statement.astype(np.int64) * bins // max(1, workload.queries)
    counts = np.zeros((len(workload.accesses), bins), dtype=np.int64)
    np.add.at(counts, (workload.access, np.minimum(stretch, bins - 1)), 1)
    uses: dict[str, NDArray[np.int64]] = defaultdict(lambda: np.zeros(bins, dtype=np.int64))
    for access, own in zip(workload.accesses, counts, strict=True):
        for each in dict.fromkeys(map(name, access.columns)):
            uses[each] += own
    return dict(sorted(uses.items(), key=lambda each: -each[1].sum()))


def _draw_uses(uses: dict[str, NDArray[np.int64]], queries: int, figure: Figure) -> None:
    axes, counts = figure.subplots(), np.array(list(uses.values()))
    shades = np.ma.masked_where(counts == 0, np.log1p(counts))
    extent = (0, max(1, queries), len(uses) - 0.5, -0.5)
    low = -0.3 * shades.max()
    axes.imshow(shades, "Blues", aspect="auto", interpolation="nearest", vmin=low, extent=extent)
    axes.set_yticks(range(len(uses)), [printable(name, 44) for name in uses], fontsize=8)
    axes.hlines(np.arange(len(uses)) + 0.5, 0, extent[1], "white", linewidth=1.5)
    axes.set_xlabel("queries")
    in_units(axes.xaxis, "")
