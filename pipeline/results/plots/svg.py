"""Draws a `Chart` as a <figure> for the report, which `report_head.html` styles.

The figure fills any width while its text and dots keep their size: places across it are
percentages, and only the layer of marks stretches. Its words are HTML, so they wrap.
"""

import math
from collections.abc import Iterator, Sequence
from html import escape
from typing import NamedTuple

import numpy as np

from . import svg_marks
from .chart import Axis, Bars, Chart, Mark, Rule, Skyline, apart, short
from .svg_marks import Scale

_SIZES = {"panel": (500, 240), "wide": (999, 240), "small": (300, 150)}  # at their widest, in px
_FIGURE_WIDTHS = 320, 560, 900  # the style sheet shows more names from each of the later ones
_RIGHT, _ROW, _LONGEST, _GENE_ROW = 14, 17, 170, 22
_LETTERS = (
    dict.fromkeys("ABCDGHKNOQRUVXZ", 9.5)
    | dict.fromkeys("\u2212+<=>", 10.1)
    | dict.fromkeys("0123456789abcdeghknopqsuvxyz_EFLPSTY", 7.7)
    | dict.fromkeys(" ,.:;-/()fijlrtIJ", 4.9)
)


class _Tick(NamedTuple):
    place: float
    text: str
    attributes: str = ""


def _width(text: str) -> float:
    """At least its width in px, in the widest of the usual fonts."""
    return sum([_LETTERS.get(letter, 13) for letter in text])


def _fitted(name: str) -> str:
    while _width(name) > _LONGEST:
        name = short(name, len(name) - 1)
    return name


def _limits(axis: Axis, marks: Sequence[Mark], which: str) -> tuple[float, float]:
    if axis.limits:
        return axis.limits
    parts: list[np.ndarray] = [np.empty(0)]
    for mark in marks:
        if isinstance(mark, Rule):
            parts.append(np.array([mark.at] * (mark.axis == which)))
            continue
        parts.append(np.ravel(getattr(mark, which)))
        if isinstance(mark, Bars if which == "x" else Skyline):
            parts.append(np.zeros(1))
    values = np.concatenate(parts)
    values = values[np.isfinite(values)]
    low, high = (float(values.min()), float(values.max())) if len(values) else (0.0, 0.0)
    same = high - low <= 1e-12 * abs(high)
    margin = max(0.5, 0.05 * abs(high)) if same else 0.05 * (high - low)
    return low - margin, high + margin


def _numbers(low: float, high: float, integer: bool) -> Iterator[list[_Tick]]:
    """Sets of round numbers, from about ten down to none or one."""
    first = math.floor(math.log10((high - low) / 10))
    for power in range(max(first, 0) if integer else first, max(first, 0) + 3):
        for step in 10.0**power, 2 * 10.0**power, 5 * 10.0**power:
            if (high - low) / step > 10:
                continue
            values = [step * i for i in range(math.ceil(low / step), math.floor(high / step) + 1)]
            style = f",.{max(-power, 0)}f" if -5 < power < 7 else ".10g"
            yield [_Tick(v, format(v, style).replace("-", "\u2212")) for v in values]


def _y_ticks(axis: Axis, low: float, high: float, height: int) -> list[_Tick]:
    if axis.names:
        return [_Tick(place, _fitted(name)) for place, name in axis.names]
    return next(ticks for ticks in _numbers(low, high, axis.integer) if len(ticks) <= height / 30)


def _x_ticks(axis: Axis, low: float, high: float, margins: int) -> list[_Tick]:
    """Numbers that fit on a phone, or names, of which a wider figure shows more."""
    if not axis.names:
        unit = (_FIGURE_WIDTHS[0] - margins) / (high - low)
        return next(
            ticks
            for ticks in _numbers(low, high, axis.integer)
            if len(ticks) < 2
            or (ticks[1].place - ticks[0].place) * unit
            > max(_width(ticks[0].text), _width(ticks[-1].text)) + 10
        )
    places, widths = [place for place, _ in axis.names], [_width(n) + 5 for _, n in axis.names]
    found: dict[int, _Tick] = {}
    for tier, width in enumerate(_FIGURE_WIDTHS):
        unit = (width - margins) / (high - low)
        for i in apart([place * unit for place in places], widths, list(found)):
            found.setdefault(i, _Tick(*axis.names[i], f' class="w{tier}"' * bool(tier)))
    return [found[i] for i in sorted(found)]


def _plot(chart: Chart) -> tuple[str, int]:
    """The <svg>, and the margin that it needs on its left."""
    width, height = _SIZES[chart.shape]
    if rows := len(chart.y.names):
        height = max(_ROW * rows + 4, min(40 * rows + 20, height))
    across, up = _limits(chart.x, chart.marks, "x"), _limits(chart.y, chart.marks, "y")
    x, y = Scale(*across, width, chart.x.reverse), Scale(*up, height, not chart.y.reverse)
    y_ticks = _y_ticks(chart.y, *up, height)
    left = round(max((_width(t.text) for t in y_ticks), default=0)) + 9 + 20 * bool(chart.y.label)
    words = []
    for tick in _x_ticks(chart.x, *across, left + _RIGHT):
        at = f"{100 * x.share(tick.place):.1f}%"
        space = (1 - x.share(tick.place)) * (_FIGURE_WIDTHS[0] - left - _RIGHT) + _RIGHT
        over = round(_width(tick.text) / 2 - space + 0.5)
        nudge = f' dx="{-over}"' * (over > 0)
        words.append(
            f'<g{tick.attributes}><line x1="{at}" x2="{at}" y1="{height}" y2="{height + 4}"/>'
            f'<text x="{at}" y="{height + 17}"{nudge}>'
            f"{escape(tick.text)}</text></g>"
        )
    levels = [round(height * y.share(tick.place)) for tick in y_ticks]
    words += [
        '<path class="frame" d="',
        *(f"M0 {level}h-4" for level in levels),
        '"/><g class="y">',
    ]
    words += [
        f'<text x="-7" y="{level + 4}">{escape(tick.text)}</text>'
        for tick, level in zip(y_ticks, levels, strict=True)
    ]
    words.append("</g>")
    if chart.y.label:
        place = f'transform="rotate(-90)" x="{-height // 2}" y="{13 - left}"'
        words.append(f"<text {place}>{escape(chart.y.label)}</text>")
    stretched, pinned = svg_marks.layers(chart.marks, x, y)
    about = escape(f"{chart.title}: {chart.y.label or 'predictors'} against {chart.x.label}")
    return (
        f'<svg height="{height}" role="img" aria-label="{about}">'
        f'<svg class="marks" viewBox="0 0 {width} {height}" preserveAspectRatio="none">'
        f'<path class="frame" d="M0 0V{height}H{width}"/>{stretched}</svg>'
        f"{pinned}{''.join(words)}</svg>"
    ), left


def _track(chart: Chart) -> str:
    if not (chart.track and chart.x.limits):
        return ""
    x, parts = Scale(*chart.x.limits, 100, False), []
    for gene in chart.track:
        start, end, middle = (f"{100 * x.share(place):.1f}%" for place in gene[:3])
        top = 6 + _GENE_ROW * gene.row
        parts.append(
            f'<g color="{gene.colour}"><line x1="{start}" x2="{end}" y1="{top}" y2="{top}"/>'
            f'<text x="{middle}" y="{top + 13}">{escape(gene.label)}</text></g>'
        )
    height = _GENE_ROW * (1 + max(gene.row for gene in chart.track))
    return (
        f'<svg class="track" height="{height}" role="img" aria-label="Genes">{"".join(parts)}</svg>'
    )


def legend(chart: Chart) -> str:
    entries = "".join(
        f'<span><svg width="18" height="12" aria-hidden="true">{svg_marks.sample(mark)}</svg>'
        f"{escape(mark.label)}</span>"
        for mark in chart.marks
        if mark.label
    )
    return entries and f'<div class="legend">{entries}</div>'


def figure(chart: Chart, with_legend: bool = True) -> str:
    if chart.empty:
        body = f'<p class="empty">{escape(chart.empty)}</p>'
    else:
        plot, left = _plot(chart)
        body = legend(chart) if with_legend else ""
        body += f'<div class="plot" style="margin:8px {_RIGHT}px 0 {left}px">{plot}'
        body += f"{escape(chart.x.label)}{_track(chart)}</div>"
    body += chart.note and f'<p class="note">{escape(chart.note)}</p>'
    return (
        f'<figure class="{chart.shape}" data-plot="{chart.name}">'
        f"<figcaption>{escape(short(chart.title, 60))}</figcaption>{body}</figure>"
    )
