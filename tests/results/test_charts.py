"""The two renderers of a chart. The SVG is read back and compared with the numbers."""

import re
from xml.etree import ElementTree

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.spatial import cKDTree

from sisnet.results.plots import axes, svg
from sisnet.results.plots.chart import (
    Axis,
    Bars,
    Chart,
    Intervals,
    Line,
    Points,
    Rule,
    Skyline,
    rows,
)

UNIT = Axis("label", (0, 1))


def parsed(*marks, x=UNIT, y=UNIT, title="title"):
    return ElementTree.fromstring(svg.figure(Chart("test", title, x, y, marks)))


def strokes(mark, **scales):
    """Each unbroken run of the mark's path, as shares of the frame from its bottom left."""
    layer = parsed(mark, **scales).find(".//svg[@class='marks']")
    size, runs = np.array(layer.get("viewBox").split()[2:], float), []
    for command, text in re.findall(r"([A-Za-z])([^A-Za-z]*)", layer[-1].get("d")):
        numbers = [float(number) for number in re.findall(r"-?[\d.]+", text)]
        if command == "M":
            runs.append([np.array(numbers)])
        elif command == "l":
            runs[-1] += list(runs[-1][-1] + np.cumsum(np.reshape(numbers, (-1, 2)), axis=0))
        elif command != "z":
            point, i = runs[-1][-1].copy(), "hv".index(command.lower())
            point[i] = numbers[0] + point[i] * command.islower()
            runs[-1].append(point)
    return [np.abs(np.array(run) / size - [0, 1]) for run in runs]


def test_points_are_thinned_but_none_is_lost():
    points = np.random.default_rng(0).random((50_000, 2)) ** 12
    drawn = np.array([run[0] for run in strokes(Points(*points.T, "red", size=4))])
    assert len(drawn) < len(points) / 10
    for these, those in (points, drawn), (drawn, points):
        assert cKDTree(those * [500, 240]).query(these * [500, 240])[0].max() < 2.5  # the radius


def test_lines_break_step_and_reverse():
    x, y = np.array([0, 0.1, 0.2, 0.5, np.nan, 0.6, 1]), np.array([1, 1, 1, 0.5, 0, 0.25, 0])
    first, second = strokes(Line(x, y, "red"))
    np.testing.assert_allclose(first, [[0, 1], [0.2, 1], [0.5, 0.5]])
    np.testing.assert_allclose(second, [[0.6, 0.25], [1, 0]])
    steps = Line(x[:4], y[:4], "red", "high risk", steps=True)
    [run] = strokes(steps, x=UNIT._replace(reverse=True))
    np.testing.assert_allclose(run, [[1, 1], [0.5, 1], [0.5, 0.5]])
    assert "high risk" in parsed(steps).find("div[@class='legend']").itertext()
    ax = axes.draw(Chart("test", "", UNIT, UNIT, [steps]), Figure().add_subplot())
    assert ax.lines[0].get_drawstyle() == "steps-post"
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["high risk"]


def test_bars_intervals_and_rules_end_at_their_values():
    heights = np.where(np.arange(5000) == 4000, 0.75, 0.25)
    [outline] = strokes(Skyline(np.linspace(0, 1, 5001), heights, "red"))
    assert len(outline) < 10 and set(outline[:, 1]) == {0, 0.25, 0.75}
    np.testing.assert_allclose(outline[outline[:, 1] == 0.75, 0], 0.8, atol=0.003)
    top, bottom = strokes(Bars(np.array([0.2, 0.9]), np.arange(2), "red"), y=rows(["a", "b"]))
    assert [top[:, 0].max(), bottom[:, 0].max()] == [0.2, 0.9]
    assert top[:, 1].min() > bottom[:, 1].max()
    [run] = strokes(Intervals(np.array([[0.1, np.nan], [0.4, 1]]), np.array([0.5, 1]), "red"))
    np.testing.assert_allclose(run, [[0.1, 0.5], [0.4, 0.5]])
    np.testing.assert_allclose(strokes(Rule("y", 0.25, "red")), [[[0, 0.25], [1, 0.25]]])
    np.testing.assert_allclose(strokes(Rule("x", 0.3, "red")), [[[0.3, 1], [0.3, 0]]])


@pytest.mark.parametrize("centre", [0, -3, 123.456, 5e6])
@pytest.mark.parametrize("spread", [1e-9, 1e-3, 0.7, 40, 1e7, 1e15])
def test_ticks_say_where_they_are(centre, spread):
    spread = max(spread, 1e-7 * abs(centre))
    low, high = centre - spread / 3, centre + spread
    ticks = parsed(x=Axis("", (low, high))).findall(".//g[line]/text")
    assert len(ticks) >= 2
    for tick in ticks:
        value = float(tick.text.replace(",", "").replace("\u2212", "-"))
        assert 100 * (value - low) / (high - low) == pytest.approx(
            float(tick.get("x")[:-1]), abs=0.1
        )


@pytest.mark.parametrize("values", [[], [0], [7, 7], [np.nan], [1, np.inf]])
def test_degenerate_values_still_draw(values):
    values = np.array(values, float)
    marks = Points(values, values, "red"), Line(values, values, "red")
    figure = parsed(*marks, x=Axis(integer=True), y=Axis())
    assert figure.findall(".//text") and not re.search(b"nan|inf", ElementTree.tostring(figure))


def test_every_text_is_escaped():
    text = '"><b>&%d$x^$'
    axis, mark = Axis(text, (-1, 1), [(0, text)]), Rule("x", 0, "red", text)
    figure = parsed(mark, x=axis, y=axis, title=text)
    assert list(figure.itertext()) == [text] * 6 and not figure.findall(".//b")
    axes.draw(
        Chart("test", text, axis, axis, [mark]), Figure().add_subplot()
    ).figure.draw_without_rendering()
