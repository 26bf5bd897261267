"""How far the yields that decisions were made on lay from the measured ones."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from analysis.charts import INK, in_units
from analysis.document import Chart, ReportField, ReportTable, Section
from analysis.study import Study

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TITLE = "The estimator's error"
#: Added to both sides, so that an empty result is no infinite error.
_FLOOR = 100


def estimator_error(study: Study) -> Section:
    workload = study.workload
    real = workload.rows >= 0
    measured, expected = workload.yields[real], workload.estimates[real]
    if np.array_equal(measured, expected):
        return Section(_TITLE, ["Nothing was estimated: each yield was known before its decision."])
    errors = np.exp(np.abs(np.log((expected + _FLOOR) / (measured + _FLOOR))))
    fields = (
        ReportField("subqueries", "sub-queries", "count"),
        ReportField("median_error", "median error", "ratio"),
        ReportField("p90_error", "90th percentile", "ratio"),
        ReportField("within_2x", "within 2×", "share"),
        ReportField("bias", "estimated ÷ measured, in all", "ratio"),
    )
    spread = np.percentile(errors, [50, 90]).tolist()
    bias = float(expected.sum() / max(1, measured.sum()))
    row = (len(errors), *spread, float((errors <= 2).mean()), bias)

    def draw(figure: Figure) -> None:
        axes, x, y = figure.subplots(), measured + _FLOOR, expected + _FLOOR
        axes.loglog(x, y, ".", color=INK, alpha=0.35, markersize=3.5, rasterized=True)
        axes.plot(ends := [_FLOOR, max(x.max(), y.max())], ends, "--", color="#444444", linewidth=1)
        axes.set(xlabel="measured yield", ylabel="estimated yield")
        in_units(axes.xaxis)
        in_units(axes.yaxis)

    text = (
        "The error is the larger of the estimated and the measured yield over the smaller, "
        f"with {_FLOOR} bytes added to each."
    )
    chart = Chart("Each sub-query. Those on the line were estimated exactly.", draw, 3.4)
    return Section(_TITLE, [text], [ReportTable("estimator", fields, [row])], [chart])
