"""Plots of a result. Each draws on `ax`, or on a new figure, and returns the axes.

`trait` may be left out when the result has only one.
"""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator

from .errors import SisnetError
from .results.plots import figures, regional
from .results.plots.axes import draw
from .results.plots.chart import GREY, Axis, Chart
from .results.plots.trials import by_trial
from .results.result import Result
from .results.view import model_named

__all__ = [
    "coefficients",
    "criterion",
    "locus",
    "manhattan",
    "path",
    "qq",
    "simulation",
    "stability",
    "survival",
    "trials",
]


def manhattan(result: Result, trait: str | None = None, ax: Axes | None = None) -> Axes:
    """The first pass's tests in column order, with the screening cut and the selected predictors.

    Below the cut, each bar rises to the strongest predictor in its run of columns. A selected
    predictor that a later round found is a triangle on the axis.
    """
    return draw(figures.manhattan(result._run, model_named(result._run, trait)), ax)


def qq(result: Result, trait: str | None = None, ax: Axes | None = None) -> Axes:
    """The first pass's p-values against uniform ones, with the inflation factor."""
    return draw(figures.qq(result._run, model_named(result._run, trait)), ax)


def locus(
    result: Result, locus: str | int, trait: str | None = None, ax: Axes | None = None
) -> Axes:
    """One locus: p-values given the other loci, by position, coloured by r2 with the lead.

    `locus` is its name in `result.loci`, or its place among the loci, from 0.
    """
    names, models = result._fit.names, result._fit.traits
    holders = [m.trait for m in models if m.loci and locus in names.of(m.loci.leads)]
    model = model_named(result._run, holders[0] if trait is None and len(holders) == 1 else trait)
    chart = regional.region(model, names, regional.lead_named(model, names, locus))
    return draw(chart._replace(title=f"{model.trait}: {chart.title}"), ax)


def trials(
    result: Result, locus: str | int = 0, trait: str | None = None, ax: Axes | None = None
) -> Axes:
    """One locus's effect in each trial, with the test of their equality.

    `locus` is its name in `result.loci`, or its place among the loci, from 0.
    """
    names, model = result._fit.names, model_named(result._run, trait)
    return draw(by_trial(model, names, regional.lead_named(model, names, locus)), ax)


def path(result: Result, trait: str | None = None, ax: Axes | None = None) -> Axes:
    """The last stage's standardised coefficients as l1 falls, with the selected in colour."""
    return draw(figures.path(result._run, model_named(result._fit, trait)), ax)


def criterion(result: Result, trait: str | None = None, ax: Axes | None = None) -> Axes:
    """The lowest value of the criterion at each model size, a line for each l2."""
    return draw(figures.criterion(result._run, model_named(result._fit, trait)), ax)


def coefficients(result: Result, trait: str | None = None, ax: Axes | None = None) -> Axes:
    """The largest effects, with their 95% intervals."""
    return draw(figures.coefficients(result._run, model_named(result._fit, trait)), ax)


def stability(result: Result, trait: str | None = None, ax: Axes | None = None) -> Axes:
    """The most often selected groups of correlated predictors, each named by its lead."""
    return draw(figures.stability(result._run, model_named(result._run, trait)), ax)


def survival(result: Result, trait: str | None = None, ax: Axes | None = None) -> Axes:
    """Kaplan-Meier curves of the training samples, by thirds of a Cox model's sparse score.

    The score was fitted to these samples, so the curves lie further apart than in new ones.
    """
    return draw(figures.survival(result._run, model_named(result._fit, trait)), ax)


def simulation(table: Any, ax: Axes | None = None) -> Axes:
    """From `sisnet.simulate`: our MSE against the published one, with 2 standard errors."""
    if "published_mse" not in table:
        raise SisnetError("this plot needs one of the paper's tables, from `sisnet.simulate`.")
    title = "Below the line is better than published"
    ax = draw(Chart("simulation", title, Axis("Published MSE"), Axis("sisnet MSE")), ax)
    for (method, rows), marker in zip(
        table.groupby("method", sort=False), "osD^vPX*" * 10, strict=False
    ):
        points = rows["published_mse"], rows["mse"], 2 * rows["mse_se"]
        ax.errorbar(*points, fmt=marker, markersize=4, linewidth=0.8, label=method)
    both = table[["mse", "published_mse"]].to_numpy()
    ends = [0.8 * np.nanmin(both), 1.25 * np.nanmax(both)]
    ax.plot(ends, ends, color=GREY, linewidth=0.8)
    ax.set(xscale="log", yscale="log")
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter("")
    ax.legend(frameon=False, fontsize=8)
    return ax
