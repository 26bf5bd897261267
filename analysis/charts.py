"""The look that all charts share, and their way into SVG."""

from __future__ import annotations

import io
import warnings
from typing import TYPE_CHECKING, Any

from analysis.document import Chart

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

#: Okabe and Ito's colours, which stay apart for colour-blind readers.
_COLOURS = {
    "none": "#444444",
    "rate-profile": "#E69F00",
    "online-by": "#009E73",
    "space-eff-by": "#CC79A7",
    "gds": "#D55E00",
    "bundle-by": "#0072B2",
    "static": "#56B4E9",
}
INK = _COLOURS["bundle-by"]

_STYLE: Any = {
    "font.size": 9.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#888888",
    "axes.titlesize": 10.5,
    "grid.color": "#e6e6e6",
    "axes.axisbelow": True,
    "legend.frameon": False,
    "svg.fonttype": "none",
    "svg.hashsalt": "bypass-yield",
    # A name may hold a dollar sign.
    "text.parse_math": False,
}


def svg(chart: Chart) -> bytes:
    import matplotlib
    from matplotlib.figure import Figure

    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        # The browser draws the text, with its own fonts.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure((9, chart.height), layout="constrained")
        chart.draw(figure)
        out = io.BytesIO()
        figure.savefig(out, format="svg", dpi=150, metadata={"Date": None, "Creator": None})
    return out.getvalue()


def line(axes: Axes, policy: str, x: Any, y: Any, marker: str = "") -> None:
    style = "--" if policy in ("none", "static") else "-"
    colour = _COLOURS.get(policy, "#999999")
    axes.plot(x, y, style, color=colour, marker=marker, markersize=3.5, linewidth=1.7, label=policy)


def legend(figure: Any) -> None:
    """One for all panels."""
    entries = {
        label: handle
        for axes in figure.axes
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    figure.legend(entries.values(), entries, loc="outside lower center", ncols=max(1, len(entries)))


def in_units(axis: Axis, unit: str = "B") -> None:
    from matplotlib.ticker import EngFormatter, LogLocator, NullFormatter

    if axis.get_scale() == "log":
        low, high = axis.get_view_interval()
        axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,)))
    axis.set_major_formatter(EngFormatter(unit, sep=" " if unit else ""))
    axis.set_minor_formatter(NullFormatter())
