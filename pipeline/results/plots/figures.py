"""The plots of a trait, each described once as a `Chart`.

To add one, write a function like these, name it in `of_scan` for the report, and give it a front
in `sisnet.plots`.
"""

from collections.abc import Iterator
from itertools import cycle

import numpy as np

from ...errors import SisnetError, count
from ...families import family_named
from ...records import Run, Screen, TraitResult, peak_edges
from ...screening.candidates import Z_STEP
from ..layout import chi_square, inflation
from ..view import detail
from . import genes
from .chart import (
    BLUE,
    GREY,
    PALE,
    RED,
    SERIES,
    SILVER,
    Axis,
    Bars,
    Chart,
    Intervals,
    Line,
    Mark,
    Points,
    Rule,
    Skyline,
    rows,
    short,
)

_MAX_ROWS = 30
_CRITERIA = {"cv": "Cross-validated loss", "ebic": "Extended BIC", "gcv": "n log GCV"}
_RISK_GROUPS = {
    1: {"all": BLUE},
    2: {"lower risk": BLUE, "higher risk": RED},
    3: {"low risk": BLUE, "middle": GREY, "high risk": RED},
}


def of_scan(run: Run, model: TraitResult) -> Iterator[Chart]:
    """Those that the report shows, besides the loci's."""
    yield manhattan(run, model)
    yield qq(run, model)
    if model.stability:
        yield stability(run, model)
    if model.tuning:
        yield coefficients(run, model)
    if model.survival:
        yield survival(run, model)
    if model.tuning and not model.error_rate:
        yield path(run, model)
        yield criterion(run, model)


def _heights(model: TraitResult, scores: np.ndarray) -> np.ndarray:
    from ...solvers.tails.spa import neg_log10_p

    return neg_log10_p(chi_square(model.family, model.counts, np.asarray(scores, float)))


def _whole_scan(model: TraitResult) -> Screen:
    if model.cis:
        raise SisnetError("a fit in cis has no genome-wide scan to plot. Plot one of its loci.")
    return detail(model.screen)


def manhattan(run: Run, model: TraitResult) -> Chart:
    if model.genes:
        return genes.manhattan(model)
    screen, n_features, counts = _whole_scan(model), run.input.n_features, model.counts
    edges, variants = peak_edges(len(screen.peaks), n_features), run.input.variants
    columns, heights = screen.column, _heights(model, screen.shown)
    chroms = np.array(run.names.of(edges, "chrom") if variants else [""] * len(edges))
    starts = np.flatnonzero(np.append(True, chroms[1:] != chroms[:-1]))
    odd = (np.searchsorted(starts, np.arange(len(edges)), "right") - 1) % 2 == 1
    bounds = np.append(edges, n_features)
    bars = np.minimum(_heights(model, screen.peaks), heights[-1])
    marks: list[Mark] = []
    for shade, colour in (False, BLUE), (True, PALE):
        here = odd[np.searchsorted(edges, columns, "right") - 1] == shade
        marks.append(Skyline(bounds - 0.5, bars * (odd == shade), colour))
        marks.append(Points(columns[here], heights[here], colour, size=3))
    if counts.screened + counts.copies_of_screened < counts.usable:
        marks.append(Rule("y", heights[-1], "black", "screening cut", dashed=True))
    if rate := model.error_rate:
        marks.append(Rule("y", rate.neg_log10_p, RED, f"error rate {rate.rate:g}"))
    if (chosen := np.isin(columns, model.effects.column)).any():
        marks.append(Points(columns[chosen], heights[chosen], RED, "selected", 6))
    if len(later := np.setdiff1d(model.effects.column, columns)):
        marks.append(Points(later, 0 * later, RED, "selected in a later round", 6, "triangle"))
    x = Axis("Column index", (-0.5 - 0.005 * n_features, 1.005 * n_features - 0.5), integer=True)
    if variants:
        ends = bounds[np.append(starts, len(edges))]
        names = [short(name.removeprefix("chr"), 10) for name in chroms[starts].tolist()]
        named = list(zip(((ends[1:] + ends[:-1]) / 2).tolist(), names, strict=True))
        x = Axis("Chromosome (variants in file order)", x.limits, named)
    top = 1.06 * max(heights[0], rate.neg_log10_p if rate else 0) + 0.1
    return Chart("manhattan", model.trait, x, Axis("\u2212log10 p", (0, top)), marks, shape="wide")


def qq(run: Run, model: TraitResult) -> Chart:
    if model.genes:
        return genes.qq(model)
    screen = _whole_scan(model)
    counts, root = screen.histogram, np.sqrt(model.counts.samples)
    at_least, filled = np.cumsum(counts[::-1])[::-1], np.flatnonzero(counts[:-1])
    scores, ranks = (filled + 0.5) * Z_STEP / root, at_least[filled] - counts[filled] / 2
    top = np.abs(screen.shown)
    top = top[top * root >= (len(counts) - 1) * Z_STEP]  # beyond the histogram's last edge
    scores = np.append(scores, top)
    ranks = np.append(ranks, (np.arange(len(top)) + 0.5) * max(counts[-1] / max(len(top), 1), 1))
    expected = -np.log10(ranks / at_least[0])
    ends = np.array([0, expected.max()])
    marks = (
        Line(ends, ends, GREY, width=0.8),
        Points(expected, _heights(model, scores), BLUE, "", 3),
    )
    x, y = Axis("Expected \u2212log10 p"), Axis("Observed \u2212log10 p")
    about, shown = model.heritability, inflation(model)
    title = f"Inflation factor {shown:.2f}"
    if about and about.inflation_after and shown and abs(shown - about.inflation_after) > 0.005:
        title += f" (LOCO; else {about.inflation_after:.2f})"
    return Chart("qq", title, x, y, marks)


def path(run: Run, model: TraitResult) -> Chart:
    paths, tuning = detail(model.path), detail(model.tuning)
    x, y = Axis("log10 l1", reverse=True), Axis("Standardised coefficient")
    chart = Chart("path", "Coefficient paths", x, y)
    if not paths.coef.size:
        return chart._replace(empty="No predictor entered the path")
    steps, values = np.log10(paths.l1), paths.coef / paths.unit
    chosen = np.isin(paths.column, model.effects.column)
    marks: list[Mark] = []
    for group, colour, label in (~chosen, SILVER, "not selected"), (chosen, BLUE, "selected"):
        if group.any():  # one line, broken by NaN, draws much faster than many
            broken = np.vstack([values[:, group], np.full(group.sum(), np.nan)]).T.ravel()
            repeated = np.tile(np.append(steps, np.nan), group.sum())
            marks.append(Line(repeated, broken, colour, label, 0.9))
    marks.append(Rule("x", np.log10(tuning.l1), RED, "chosen", dashed=True))
    return chart._replace(marks=marks)


def criterion(run: Run, model: TraitResult) -> Chart:
    curve, name = detail(model.curve), detail(model.tuning).criterion
    x, y = Axis("Predictors in the model", integer=True), Axis(_CRITERIA.get(name, name.upper()))
    chart = Chart("criterion", "Tuning", x, y, legend="inside")
    if not len(curve.value):
        return chart._replace(empty="There was nothing to tune")
    marks: list[Mark] = []
    for l2, colour in zip(np.unique(curve.l2), cycle(SERIES)):
        sizes, values = curve.size[curve.l2 == l2], curve.value[curve.l2 == l2]
        groups = np.round(6 * np.log1p(sizes)) if name == "cv" else sizes
        order = np.lexsort((values, groups))
        best = order[np.unique(groups[order], return_index=True)[1]]
        marks.append(Line(sizes[best], values[best], colour, f"l2 = {l2:.2g}"))
        marks.append(Points(sizes[best], values[best], colour))
    marks.append(Rule("x", len(model.effects.column), RED, "chosen", dashed=True))
    return chart._replace(marks=marks)


def coefficients(run: Run, model: TraitResult) -> Chart:
    effects, unit = model.effects, family_named(model.family).effect
    size = len(effects.column)
    title = f"Largest {_MAX_ROWS} of {size:,} effects" if size > _MAX_ROWS else "Effects"
    x = Axis(f"{unit}, with {'unadjusted ' * (effects.ci_low is None)}95% interval")
    if not size:
        return Chart("coefficients", title, x, Axis(), empty="Nothing was selected")
    shown = np.arange(min(size, _MAX_ROWS))
    low = effects.coef - 1.96 * effects.se if effects.ci_low is None else effects.ci_low
    high = effects.coef + 1.96 * effects.se if effects.ci_high is None else effects.ci_high
    marks = (
        Intervals(np.array([low[shown], high[shown]]), shown, BLUE),
        Points(effects.coef[shown], shown, BLUE, size=4.5),
        Rule("x", 0, GREY),
    )
    return Chart("coefficients", title, x, rows(run.names.of(effects.column[shown])), marks)


def survival(run: Run, model: TraitResult) -> Chart:
    if "events" not in model.counts.outcomes:
        raise SisnetError(
            f"this plot needs a survival time, and {model.trait!r} is {model.family}."
        )
    curves, marks = detail(model.survival), []
    for i, (name, colour) in enumerate(_RISK_GROUPS[len(curves.samples)].items()):
        label = f"{name}: {count(int(curves.events[i]), 'event')} in {curves.samples[i]:,}"
        at = curves.group == i
        marks.append(Line(curves.time[at], curves.share[at], colour, label, 1.4, steps=True))
    x = Axis(short(model.trait, 40), (0, 1.02 * float(curves.time.max())))
    y = Axis("Share without an event", (0, 1.02))
    if len(marks) == 1:
        title, note = "Survival", "The Kaplan-Meier curve. The model gives every sample one risk."
    else:
        parts = ["selected predictors"] * bool(len(model.effects.column))
        parts += ["covariates"] * bool(model.covariates)
        title = "Survival by risk group, in the training samples"
        note = (
            f"Kaplan-Meier curves, by thirds of the score from the {' and '.join(parts)}; equal "
            "scores stay together. The score was fitted to these same samples, so the curves lie "
            "further apart than they would in new ones."
        )
    return Chart("survival", title, x, y, marks, legend="clear", note=note)


def stability(run: Run, model: TraitResult) -> Chart:
    if not (about := model.stability):
        raise SisnetError("this plot needs the result of `sisnet.stability`.")
    x = Axis("Share of half-samples that select it", (0, 1))
    order = np.argsort(-about.group_frequency, kind="stable")
    leads = order[(about.column == about.group_column)[order]][:_MAX_ROWS]
    if not len(leads):
        return Chart("stability", "Stability", x, Axis(), empty="No half-sample selected anything")
    marks = (
        Bars(about.group_frequency[leads], np.arange(len(leads)), PALE, "its group"),
        Bars(about.frequency[leads], np.arange(len(leads)), BLUE, "the predictor"),
        Rule("x", about.threshold, RED, "threshold", dashed=True),
    )
    return Chart("stability", "Stability", x, rows(run.names.of(about.column[leads])), marks)
