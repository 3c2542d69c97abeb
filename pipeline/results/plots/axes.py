"""Draws a `Chart` with matplotlib. Only `sisnet.plots` imports this."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from .chart import GREY, Bars, Chart, Intervals, Line, Mark, Points, Rule, Skyline, apart, short

_INCHES = {"panel": (5.5, 4), "wide": (10, 3.4), "small": (7, 3.8)}
_SHAPES: dict[str, dict[str, Any]] = {
    "dot": {"marker": "o", "markeredgewidth": 0},
    "ring": {"marker": "o", "markerfacecolor": "none"},
    "diamond": {"marker": "D"},
    "triangle": {"marker": "^", "clip_on": False, "zorder": 5},
}
_LEGENDS: dict[str, dict[str, Any]] = {
    "above": {"loc": "lower right", "bbox_to_anchor": (1, 1), "ncols": 4, "borderaxespad": 0},
    "inside": {"loc": "upper center", "ncols": 4, "frameon": True, "framealpha": 1},
    "right": {"loc": "upper left", "bbox_to_anchor": (1, 1)},
    "clear": {"loc": "best"},
}
_TIGHT: dict[str, Any] = {"frameon": False, "handlelength": 1.2, "columnspacing": 0.8}


def _plain(text: str) -> str:
    """Never read as mathematics."""
    return text.replace("$", r"\$")


def draw(chart: Chart, ax: Axes | None) -> Axes:
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=_INCHES[chart.shape], layout="constrained")[1]
    ax.set_title(_plain(short(chart.title, 60)), loc="left", fontsize=10, y=1.0)
    ax.set(xlabel=_plain(chart.x.label), ylabel=_plain(chart.y.label))
    ax.spines[["top", "right"]].set_visible(False)
    if chart.empty:
        ax.text(0.5, 0.5, chart.empty, ha="center", color=GREY, transform=ax.transAxes)
        ax.set(xticks=[], yticks=[])
        return ax
    for mark in chart.marks:
        _mark(mark, ax)
    _scales(chart, ax)
    if chart.track:
        _track(chart, ax)
    if any(mark.label for mark in chart.marks):
        if chart.legend == "inside":
            low, high = ax.get_ylim()
            ax.set_ylim(low, high + 0.22 * (high - low))
        ax.legend(fontsize=7.5, edgecolor="none", **_TIGHT | _LEGENDS[chart.legend])
    return ax


def _mark(mark: Mark, ax: Axes) -> None:
    style: dict[str, Any] = {"color": mark.colour, "label": _plain(mark.label) or None}
    match mark:
        case Points():
            style |= _SHAPES[mark.shape]
            ax.plot(mark.x, mark.y, linestyle="none", markersize=mark.size, **style)
        case Line():
            style["drawstyle"] = "steps-post" if mark.steps else "default"
            ax.plot(mark.x, mark.y, linewidth=mark.width, **style)
        case Rule():
            across = ax.axvline if mark.axis == "x" else ax.axhline
            across(mark.at, linestyle="--" if mark.dashed else "-", linewidth=0.9, **style)
        case Skyline():
            ax.fill_between(mark.x, np.append(mark.y, 0), step="post", linewidth=0, **style)
        case Bars():
            ax.barh(mark.y, mark.x, **style)
        case Intervals():
            ax.hlines(mark.y, mark.x[0], mark.x[1], linewidth=1, **style)


def _track(chart: Chart, ax: Axes) -> None:
    """Inside the axes, below zero."""
    top = ax.get_ylim()[1]
    ax.set_yticks([tick for tick in ax.get_yticks() if 0 <= tick <= top])
    for gene in chart.track:
        y = -top * (0.06 + 0.11 * gene.row)
        ax.plot([gene.start, gene.end], [y, y], color=gene.colour, linewidth=2.5)
        style: dict[str, Any] = {"color": gene.colour, "fontsize": 7, "style": "italic"}
        ax.text(gene.middle, y - 0.02 * top, _plain(gene.label), ha="center", va="top", **style)
    ax.axhline(0, color=GREY, linewidth=0.5)
    ax.set_ylim(-top * (0.16 + 0.11 * max(gene.row for gene in chart.track)), top)


def _scales(chart: Chart, ax: Axes) -> None:
    for axis, drawn, limit in (chart.x, ax.xaxis, ax.set_xlim), (chart.y, ax.yaxis, ax.set_ylim):
        if axis.names:
            places, names = zip(*axis.names, strict=True)
            if drawn is ax.xaxis:  # about 115 characters fit along it
                letter = np.ptp(axis.limits or places) / 115
                shown = apart(places, [(len(name) + 0.6) * letter for name in names])
                places, names = zip(*(axis.names[i] for i in shown), strict=True)
            small = drawn is ax.yaxis and len(names) > 15
            drawn.set_ticks(places, list(map(_plain, names)), fontsize=7 if small else 8)
        elif axis.integer:
            drawn.set_major_locator(MaxNLocator(integer=True))
            drawn.set_major_formatter("{x:,.0f}")
        elif hasattr(formatter := drawn.get_major_formatter(), "set_useOffset"):
            formatter.set_useOffset(False)
        if axis.limits:
            limit(axis.limits)
        if axis.reverse:
            drawn.set_inverted(True)
