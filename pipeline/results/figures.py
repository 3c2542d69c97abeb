"""The plots that `sisnet.plots` offers, and that the report draws."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, MaxNLocator
from scipy import special

from ..errors import SisnetError
from ..families import family_named
from ..records import TraitResult, peak_edges
from ..screening.candidates import Z_STEP
from . import regional
from .layout import chi_square, inflation
from .view import View

_BLUE, _PALE, _RED, _GREY = "#2b5d8a", "#8fb3d1", "#d1492e", "#777777"
_MOST_ROWS = 30
_TIGHT: dict[str, Any] = {"handlelength": 1.2, "columnspacing": 0.8}


def _axes(
    ax: Axes | None, title: str, xlabel: str, ylabel: str, size: tuple[float, float] = (5.5, 4)
) -> Axes:
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=size, layout="constrained")[1]
    ax.set_title(_label(title, 60), loc="left", fontsize=10, y=1.0)
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _label(text: str, width: int = 22) -> str:
    """A user's text, shortened, and never read as mathematics."""
    text = " ".join(text.split())
    return (text if len(text) <= width else text[: width - 1] + "…").replace("$", r"\$")


def _say(ax: Axes, text: str) -> Axes:
    ax.text(0.5, 0.5, text, ha="center", color=_GREY, transform=ax.transAxes)
    ax.set(xticks=[], yticks=[])
    return ax


def _legend_above(ax: Axes) -> None:
    spacing = _TIGHT | {"borderaxespad": 0}
    ax.legend(
        loc="lower right", bbox_to_anchor=(1, 1), ncols=4, frameon=False, fontsize=7.5, **spacing
    )


def _log_p(model: TraitResult, scores: np.ndarray) -> np.ndarray:
    z = np.sqrt(chi_square(model.family, model.counts, np.asarray(scores, float)))
    return -(special.log_ndtr(-z) + np.log(2)) / np.log(10)


def manhattan(result: View, trait: str | None = None, ax: Axes | None = None) -> Axes:
    """The first pass's tests in column order, with the screening cut and the selected predictors.

    Below the cut, each bar rises to the strongest predictor in its run of columns. A selected
    predictor that a later round found is a triangle on the axis.
    """
    model, run = result._model(trait), result._run
    screen, n_features = result._detail(model.screen, False), run.input.n_features
    edges, variants = peak_edges(len(screen.peaks), n_features), run.input.variants
    xlabel = "Chromosome (variants in file order)" if variants else "Column index"
    ax = _axes(ax, model.trait, xlabel, "\u2212log10 p", (10, 3.4))
    columns, heights = screen.column, _log_p(model, screen.score)
    chroms = np.array(run.names.of(edges, "chrom") if variants else [""] * len(edges))
    starts = np.flatnonzero(np.append(True, chroms[1:] != chroms[:-1]))
    odd = (np.searchsorted(starts, np.arange(len(edges)), "right") - 1) % 2 == 1
    bounds = np.append(edges, n_features)
    bars = np.minimum(_log_p(model, screen.peaks), heights[-1])
    for shade, colour in ((False, _BLUE), (True, _PALE)):
        shown = np.append(bars * (odd == shade), 0)
        ax.fill_between(bounds - 0.5, shown, step="post", color=colour, linewidth=0)
        here = odd[np.searchsorted(edges, columns, "right") - 1] == shade
        ax.plot(columns[here], heights[here], ".", color=colour, markersize=4)
    if model.counts.screened + model.counts.copies_of_screened < model.counts.usable:
        ax.axhline(heights[-1], color="black", linestyle="--", linewidth=0.8, label="screening cut")
    if rate := model.error_rate:
        ax.axhline(rate.neg_log10_p, color=_RED, linewidth=0.8, label=f"error rate {rate.rate:g}")
    chosen, later = (
        np.isin(columns, model.effects.column),
        np.setdiff1d(model.effects.column, columns),
    )
    if chosen.any():
        ax.plot(columns[chosen], heights[chosen], "o", color=_RED, markersize=5, label="selected")
    if len(later):
        style: dict[str, Any] = {"color": _RED, "markersize": 6, "clip_on": False, "zorder": 5}
        ax.plot(later, 0 * later, "^", label="selected in a later round", **style)
    if variants:
        _name_chromosomes(ax, bounds[np.append(starts, len(edges))], chroms[starts])
    else:
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
        ax.xaxis.set_major_formatter("{x:,.0f}")
    ax.set_xlim(-0.5 - 0.005 * n_features, 1.005 * n_features - 0.5)
    ax.set_ylim(0, 1.06 * max(heights[0], rate.neg_log10_p if rate else 0) + 0.1)
    if ax.get_legend_handles_labels()[0]:
        _legend_above(ax)
    return ax


def _name_chromosomes(ax: Axes, bounds: np.ndarray, names: np.ndarray) -> None:
    ticks, labels, free = [], [], -np.inf
    for centre, name in zip((bounds[1:] + bounds[:-1]) / 2, names, strict=True):
        label = _label(name.removeprefix("chr"), 10)
        half = (len(label) + 0.6) * bounds[-1] / 230
        if centre - half > free:
            ticks.append(centre)
            labels.append(label)
            free = centre + half
    ax.set_xticks(ticks, labels, fontsize=8)


def qq(result: View, trait: str | None = None, ax: Axes | None = None) -> Axes:
    """The first pass's p-values against uniform ones, with the inflation factor."""
    screen = result._detail((model := result._model(trait)).screen, False)
    title = f"Inflation factor {inflation(model):.2f}"
    ax = _axes(ax, title, "Expected \u2212log10 p", "Observed \u2212log10 p")
    counts, root = screen.histogram, np.sqrt(model.counts.samples)
    at_least, filled = np.cumsum(counts[::-1])[::-1], np.flatnonzero(counts[:-1])
    scores, ranks = (filled + 0.5) * Z_STEP / root, at_least[filled] - counts[filled] / 2
    top = np.abs(screen.score)
    top = top[top * root >= (len(counts) - 1) * Z_STEP]  # beyond the histogram's last edge
    scores = np.append(scores, top)
    ranks = np.append(ranks, (np.arange(len(top)) + 0.5) * max(counts[-1] / max(len(top), 1), 1))
    expected = -np.log10(ranks / at_least[0])
    ax.plot([0, expected.max()], [0, expected.max()], color=_GREY, linewidth=0.8)
    ax.plot(expected, _log_p(model, scores), ".", color=_BLUE, markersize=4)
    return ax


def locus(result: View, locus: str | int, trait: str | None = None, ax: Axes | None = None) -> Axes:
    """One locus: p-values given the other loci, by position, coloured by r2 with the lead.

    `locus` is its name in `result.loci`, or its place among the loci, from 0.
    """
    result._require_fit()
    names, models = result._run.names, result._run.traits
    holders = [m.trait for m in models if m.loci and locus in names.of(m.loci.leads)]
    model = result._model(holders[0] if trait is None and len(holders) == 1 else trait)
    lead = regional.lead_named(model, names, locus)
    result._detail(model.regions)
    one = regional.region(model, names, lead)
    ax = _axes(ax, f"{model.trait}: {one.title}", _label(one.xlabel, 60), "\u2212log10 p", (7, 3.8))
    for name, colour in regional.band_labels().items():
        here = one.colours == colour
        ax.plot(one.x[here], one.y[here], "o", color=colour, markersize=4, label=f"r\u00b2 {name}")
    ring: dict[str, Any] = {"markerfacecolor": "none", "markeredgecolor": "black"}
    ax.plot(one.x[one.inside], one.y[one.inside], "o", markersize=7, label="95% set", **ring)
    ax.plot(one.x[one.lead], one.y[one.lead], "D", color="#8e2fb0", markersize=6, label="lead")
    ax.set_ylim(0, 1.08 * one.y.max() + 0.1)
    ax.ticklabel_format(axis="x", useOffset=False)
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize=7.5, **_TIGHT)
    return ax


def path(result: View, trait: str | None = None, ax: Axes | None = None) -> Axes:
    """The last stage's standardised coefficients as l1 falls, with the selected in colour."""
    model = result._model(trait)
    paths, tuning = result._detail(model.path), result._detail(model.tuning)
    ax = _axes(ax, "Coefficient paths", "log10 l1", "Standardised coefficient")
    if not paths.coef.size:
        return _say(ax, "No predictor entered the path")
    steps, values = np.log10(paths.l1), paths.coef / paths.unit
    chosen = np.isin(paths.column, model.effects.column)
    for group, colour, label in ((~chosen, "#c4c4c4", "not selected"), (chosen, _BLUE, "selected")):
        if group.any():  # one line, broken by NaN, draws much faster than many
            broken = np.vstack([values[:, group], np.full(group.sum(), np.nan)]).T.ravel()
            repeated = np.tile(np.append(steps, np.nan), group.sum())
            ax.plot(repeated, broken, color=colour, linewidth=0.9, label=label)
    ax.axvline(np.log10(tuning.l1), color=_RED, linestyle="--", linewidth=1, label="chosen")
    ax.invert_xaxis()
    _legend_above(ax)
    return ax


def criterion(result: View, trait: str | None = None, ax: Axes | None = None) -> Axes:
    """The lowest value of the criterion at each model size, a line for each l2."""
    model = result._model(trait)
    curve, name = result._detail(model.curve), result._detail(model.tuning).criterion
    ylabel = {"cv": "Cross-validated loss", "ebic": "Extended BIC", "gcv": "n log GCV"}.get(
        name, name.upper()
    )
    ax = _axes(ax, "Tuning", "Predictors in the model", ylabel)
    if not len(curve.value):
        return _say(ax, "There was nothing to tune")
    for l2 in np.unique(curve.l2):
        sizes, values = curve.size[curve.l2 == l2], curve.value[curve.l2 == l2]
        groups = np.round(6 * np.log1p(sizes)) if name == "cv" else sizes
        best = [
            np.flatnonzero(groups == group)[values[groups == group].argmin()]
            for group in np.unique(groups)
        ]
        ax.plot(sizes[best], values[best], ".-", markersize=3, linewidth=1, label=f"l2 = {l2:.2g}")
    ax.axvline(len(model.effects.column), color=_RED, linestyle="--", linewidth=1, label="chosen")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    low, high = ax.get_ylim()
    ax.set_ylim(low, high + 0.22 * (high - low))
    ax.legend(loc="upper center", ncols=4, fontsize=7, framealpha=1, edgecolor="none", **_TIGHT)
    return ax


def _rows(ax: Axes, names: list[str]) -> np.ndarray:
    ax.set_yticks(
        range(len(names)), [_label(name) for name in names], fontsize=7 if len(names) > 15 else 8
    )
    ax.set_ylim(len(names) - 0.4, -0.6)
    return np.arange(len(names))


def coefficients(result: View, trait: str | None = None, ax: Axes | None = None) -> Axes:
    """The largest effects, with their 95% intervals."""
    result._require_fit()
    model = result._model(trait)
    effects, unit = model.effects, family_named(model.family).effect
    size = len(effects.column)
    title = f"Largest {_MOST_ROWS} of {size:,} effects" if size > _MOST_ROWS else "Effects"
    ax = _axes(
        ax, title, f"{unit}, with {'unadjusted ' * (effects.ci_low is None)}95% interval", ""
    )
    if not size:
        return _say(ax, "Nothing was selected")
    rows = _rows(ax, result._run.names.of(effects.column[:_MOST_ROWS]))
    low = effects.coef - 1.96 * effects.se if effects.ci_low is None else effects.ci_low
    high = effects.coef + 1.96 * effects.se if effects.ci_high is None else effects.ci_high
    ax.hlines(rows, low[rows], high[rows], color=_BLUE, linewidth=1)
    ax.plot(effects.coef[rows], rows, "o", color=_BLUE, markersize=3.5)
    ax.axvline(0, color=_GREY, linewidth=0.8)
    return ax


def stability(result: View, trait: str | None = None, ax: Axes | None = None) -> Axes:
    """The most often selected groups of correlated predictors, each named by its lead."""
    about = result._model(trait).stability
    if not about:
        raise SisnetError("this plot needs the result of `sisnet.stability`.")
    ax = _axes(ax, "Stability", "Share of half-samples that select it", "")
    order = np.argsort(-about.group_frequency, kind="stable")
    leads = order[(about.column == about.group_column)[order]][:_MOST_ROWS]
    if not len(leads):
        return _say(ax, "No half-sample selected anything")
    rows = _rows(ax, result._run.names.of(about.column[leads]))
    ax.barh(rows, about.group_frequency[leads], color=_PALE, label="its group")
    ax.barh(rows, about.frequency[leads], color=_BLUE, label="the predictor")
    ax.axvline(about.threshold, color=_RED, linestyle="--", linewidth=1, label="threshold")
    ax.set_xlim(0, 1)
    _legend_above(ax)
    return ax


def simulation(table: Any, ax: Axes | None = None) -> Axes:
    """From `sisnet.simulate`: our MSE against the published one, with 2 standard errors."""
    if "published_mse" not in table:
        raise SisnetError("this plot needs one of the paper's tables, from `sisnet.simulate`.")
    ax = _axes(ax, "Below the line is better than published", "Published MSE", "sisnet MSE")
    for (method, rows), marker in zip(
        table.groupby("method", sort=False), "osD^vPX*" * 10, strict=False
    ):
        points = rows["published_mse"], rows["mse"], 2 * rows["mse_se"]
        ax.errorbar(*points, fmt=marker, markersize=4, linewidth=0.8, label=method)
    both = table[["mse", "published_mse"]].to_numpy()
    ends = [0.8 * np.nanmin(both), 1.25 * np.nanmax(both)]
    ax.plot(ends, ends, color=_GREY, linewidth=0.8)
    ax.set(xscale="log", yscale="log")
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter("")
    ax.legend(frameon=False, fontsize=8)
    return ax
