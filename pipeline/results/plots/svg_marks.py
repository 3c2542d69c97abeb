"""A chart's marks as SVG, on a grid of whole pixels, without those that would coincide."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .chart import Bars, Intervals, Line, Mark, Points, Rule, Skyline

_PX = 4 / 3  # in a point
_OUTLINES = {  # about the origin, with r for the radius and d for the diameter
    "dot": "M-{r} 0a{r} {r} 0 0 0 {d} 0a{r} {r} 0 0 0-{d} 0",
    "diamond": "M0-{r}L{r} 0 0 {r}-{r} 0z",
    "triangle": "M0-{r}L{r} {r}H-{r}z",
}


class Scale(NamedTuple):
    low: float
    high: float
    length: int
    reverse: bool

    def share(self, value: float) -> float:
        return (self.high - value if self.reverse else value - self.low) / (self.high - self.low)

    def pixels(self, values: np.ndarray) -> np.ndarray:
        """Within the frame, where NaN is at zero."""
        start, sign = (self.high, -1) if self.reverse else (self.low, 1)
        places = (values - start) * (sign * self.length / (self.high - self.low))
        return (np.fmin(np.fmax(places, 0), self.length) + 0.5).astype(np.int64)


def _each(pattern: str, *columns: np.ndarray) -> str:
    """The pattern for every row, filled in at once, which is several times faster than a loop."""
    return pattern * len(columns[0]) % tuple(np.array(columns).T.ravel().tolist())


def _spots(mark: Points, x: Scale, y: Scale) -> tuple[np.ndarray, np.ndarray]:
    """One point of those that lie within a radius."""
    seen, cell = ~np.isnan(mark.x + mark.y), max(round(mark.size * _PX / 2.5), 1)
    xs, ys = x.pixels(mark.x[seen]), y.pixels(mark.y[seen])
    first = np.unique((xs // cell << 16) + ys // cell, return_index=True)[1]
    return xs[first], ys[first]


def _line(mark: Line, x: Scale, y: Scale) -> str:
    across, up = mark.x, mark.y
    if mark.steps:
        across, up = np.repeat(across, 2)[1:], np.repeat(up, 2)[:-1]
    xs, ys, seen = x.pixels(across), y.pixels(up), ~np.isnan(across + up)
    places = (xs << 16) + ys
    starts = np.flatnonzero(seen[:-1] & seen[1:] & (places[:-1] != places[1:]))
    first = np.unique((places[starts] << 32) + places[starts + 1], return_index=True)[1]
    starts = starts[np.sort(first)]  # of the segments that no earlier one has drawn
    if not len(starts):
        return ""
    dx, dy = xs[starts + 1] - xs[starts], ys[starts + 1] - ys[starts]
    joined = np.append(False, places[starts[1:]] == places[starts[:-1] + 1])
    straight = (dx[1:] * dy[:-1] == dy[1:] * dx[:-1]) & (dx[1:] * dx[:-1] + dy[1:] * dy[:-1] > 0)
    turns = np.flatnonzero(~(joined & np.append(False, straight)))
    lifts = ~joined[turns]
    at = starts[turns]
    numbers = np.array([xs[at], ys[at], np.add.reduceat(dx, turns), np.add.reduceat(dy, turns)]).T
    used = np.ones(numbers.shape, bool)
    used[~lifts, :2] = False
    pattern = "".join(["M%d %dl%d %d" if lift else " %d %d" for lift in lifts.tolist()])
    return (pattern % tuple(numbers[used].tolist())).replace(" -", "-")


def _skyline(mark: Skyline, x: Scale, y: Scale) -> str:
    """The tallest bar in each pixel."""
    xs, floor = x.pixels(mark.x), y.pixels(np.zeros(1))[0]
    first = np.flatnonzero(np.diff(xs[:-1], prepend=-1))
    tops = y.pixels(np.fmax.reduceat(np.nan_to_num(mark.y), first))
    changes = np.flatnonzero(np.diff(tops, prepend=-1))
    rises, runs = np.diff(tops[changes], prepend=floor), np.diff(xs[first[changes]], append=xs[-1])
    return f"M{xs[0]} {floor}{_each('v%dh%d', rises, runs)}V{floor}z"


def _outline(mark: Mark, x: Scale, y: Scale) -> str:
    match mark:
        case Points():  # a round cap on a stroke of next to no length
            return _each("M%d %dh.1", *_spots(mark, x, y))
        case Line():
            return _line(mark, x, y)
        case Rule(axis="x"):
            return f"M{x.length * x.share(mark.at):.1f} 0V{y.length}"
        case Rule():
            return f"M0 {y.length * y.share(mark.at):.1f}H{x.length}"
        case Skyline():
            return _skyline(mark, x, y)
        case Bars():
            base, top, foot = x.pixels(0 * mark.x), y.pixels(mark.y - 0.4), y.pixels(mark.y + 0.4)
            return _each("M%d %dH%dV%dH%dz", base, top, x.pixels(mark.x), foot, base)
        case Intervals():
            seen = ~np.isnan(mark.x).any(axis=0)
            low, high = x.pixels(mark.x[:, seen])
            return _each("M%d %dH%d", low, y.pixels(mark.y[seen]), high)


def _paint(mark: Mark) -> str:
    if isinstance(mark, Skyline | Bars):
        return f'fill="{mark.colour}"'
    width = mark.size if isinstance(mark, Points) else mark.width if isinstance(mark, Line) else 1
    paint = f'fill="none" stroke="{mark.colour}" stroke-width="{width * _PX:.1f}"'
    return paint + ' stroke-dasharray="4"' * (isinstance(mark, Rule) and mark.dashed)


def _symbol(mark: Points) -> str:
    radius = round(mark.size * _PX * (0.85 if mark.shape == "diamond" else 0.5), 1)
    outline = _OUTLINES.get(mark.shape, _OUTLINES["dot"]).format(r=radius, d=2 * radius)
    paint = 'fill="none" stroke' if mark.shape == "ring" else "fill"
    return f'<path d="{outline}" {paint}="{mark.colour}"/>'


def layers(marks: Sequence[Mark], x: Scale, y: Scale) -> tuple[str, str]:
    """The paths that stretch with the figure, and above them the symbols, which must not."""
    stretched = pinned = ""
    for mark in marks:
        if not isinstance(mark, Rule) and not len(mark.y):
            continue
        if isinstance(mark, Points) and mark.shape != "dot":
            xs, ys = _spots(mark, x, y)
            pinned += _each(
                f'<svg x="%.2f%%" y="%d">{_symbol(mark)}</svg>', 100 / x.length * xs, ys
            )
        else:
            stretched += f'<path {_paint(mark)} d="{_outline(mark, x, y)}"/>'
    return stretched, pinned


def sample(mark: Mark) -> str:
    """For a legend, in a box of 18 by 12."""
    if isinstance(mark, Points):
        return f'<svg x="9" y="6">{_symbol(mark._replace(size=5.5))}</svg>'
    outline = "M2 1h14v10H2z" if isinstance(mark, Skyline | Bars) else "M0 6h18"
    return f'<path {_paint(mark)} d="{outline}"/>'
