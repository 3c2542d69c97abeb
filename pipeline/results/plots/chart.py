"""A plot as data. `svg` draws it for the report, and `axes` draws it with matplotlib.

Sizes are in points. A mark with a label is in the legend. These are named tuples because every
fit imports them, and a frozen dataclass takes several times as long to define.
"""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

BLUE, PALE, RED, GREY, SILVER = "#2b5d8a", "#8fb3d1", "#d1492e", "#777777", "#c4c4c4"
SERIES = "#1f77b4", "#ff7f0e", "#2ca02c", "#9467bd", "#8c564b", "#e377c2", "#17becf", "#bcbd22"


class Points(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    colour: str
    label: str = ""
    size: float = 2.5
    shape: Literal["dot", "ring", "diamond", "triangle"] = "dot"


class Line(NamedTuple):
    """NaN breaks it. With `steps`, each y holds until the next x."""

    x: np.ndarray
    y: np.ndarray
    colour: str
    label: str = ""
    width: float = 1
    steps: bool = False


class Rule(NamedTuple):
    """A line across the whole plot, where one coordinate is `at`."""

    axis: Literal["x", "y"]
    at: float
    colour: str
    label: str = ""
    dashed: bool = False


class _Shapes(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    colour: str
    label: str = ""


class Skyline(_Shapes):
    """Upright bars that touch. `x` holds their edges, so it has one more value than `y`."""


class Bars(_Shapes):
    """Level bars, from zero to `x`, on the rows `y`."""


class Intervals(_Shapes):
    """Level lines on the rows `y`. `x` has a row of low ends and a row of high ends."""


Mark = Points | Line | Rule | Skyline | Bars | Intervals


class Axis(NamedTuple):
    label: str = ""
    limits: tuple[float, float] | None = None  # low and high; by default, around the marks
    names: Sequence[tuple[float, str]] = ()  # in place of numbers
    integer: bool = False  # tick only whole numbers
    reverse: bool = False


class Gene(NamedTuple):
    """In the track under a plot, on its x axis."""

    start: float
    end: float
    middle: float  # of its label
    row: int
    label: str
    colour: str


class Chart(NamedTuple):
    name: str  # its kind, in one word
    title: str
    x: Axis
    y: Axis
    marks: Sequence[Mark] = ()
    empty: str = ""  # said in place of marks
    shape: Literal["panel", "wide", "small"] = "panel"
    legend: Literal["above", "inside", "right", "clear"] = "above"  # in the report, always above
    note: str = ""  # under it, in the report
    track: Sequence[Gene] = ()


def rows(names: Sequence[str]) -> Axis:
    """An upright axis with the first name on top, at 0."""
    return Axis("", (-0.6, len(names) - 0.4), list(enumerate(map(short, names))), reverse=True)


def short(text: str, most: int = 22) -> str:
    """A user's text, on one line."""
    text = " ".join(text.split())
    return text if len(text) <= most else text[: most - 1] + "\u2026"


def apart(places: Sequence[float], widths: Sequence[float], kept: Sequence[int] = ()) -> list[int]:
    """Which labels, centred on these places, do not collide: those `kept`, and others in turn."""
    found = list(kept)
    for i, (place, width) in enumerate(zip(places, widths, strict=True)):
        if all(abs(place - places[j]) > (width + widths[j]) / 2 for j in reversed(found)):
            found.append(i)
    return sorted(found)
