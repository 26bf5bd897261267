"""The look that all charts share, and their way into SVG."""

from __future__ import annotations

import io
import warnings
from typing import TYPE_CHECKING, Any

from analysis.document import Chart

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure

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


#: A chart's width in inches, on a desk and on a phone.
WIDE, NARROW = 9.0, 3.8


def svg(chart: Chart, width: float = WIDE) -> bytes:
    import matplotlib
    from matplotlib.figure import Figure

    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        # The browser draws the text, with its own fonts.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure((width, chart.height), layout="constrained")
        chart.draw(figure)
        out = io.BytesIO()
        figure.savefig(out, format="svg", dpi=150, metadata={"Date": None, "Creator": None})
    return out.getvalue()


def is_narrow(figure: Figure) -> bool:
    return figure.get_figwidth() < WIDE


def side_by_side(figure: Figure, count: int) -> list[Axes]:
    """Panels with one vertical scale. On a narrow figure they are stacked."""
    if is_narrow(figure):
        figure.set_figheight(0.8 + 2.6 * count)
    shape = (count, 1) if is_narrow(figure) else (1, count)
    return list(figure.subplots(*shape, sharey=True, squeeze=False).flat)


def line(axes: Axes, name: str, x: Any, y: Any, marker: str = "") -> None:
    """`name` is a run's: its policy, and perhaps more."""
    policy = name.split()[0]
    style = "--" if name in ("none", "static") else "-" if name == policy else ":"
    colour = _COLOURS.get(policy, "#999999")
    axes.plot(x, y, style, color=colour, marker=marker, markersize=3.5, linewidth=1.7, label=name)


def legend(figure: Any) -> None:
    """One for all panels."""
    entries = {
        label: handle
        for axes in figure.axes
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    longest = max(map(len, entries), default=1)
    across = max(1, min(len(entries), int(figure.get_figwidth() * 13 / (longest + 5))))
    figure.legend(entries.values(), entries, loc="outside lower center", ncols=across)


def in_units(axis: Axis, unit: str = "B") -> None:
    from matplotlib.ticker import EngFormatter, LogLocator, NullFormatter

    if axis.get_scale() == "log":
        low, high = axis.get_view_interval()
        axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,)))
    axis.set_major_formatter(EngFormatter(unit, sep=" " if unit else ""))
    axis.set_minor_formatter(NullFormatter())
