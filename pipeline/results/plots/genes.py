"""The plots of the genes' omnibus tests."""

import numpy as np

from ...records import TraitResult
from ...records.genes import OMNIBUS
from ..genes import significant
from ..view import detail
from .chart import BLUE, GREY, PALE, RED, Axis, Chart, Line, Mark, Points, Rule, short


def manhattan(model: TraitResult) -> Chart:
    tests, rate, (at, echoes) = detail(model.genes), detail(model.error_rate), significant(model)
    heights, size = tests.neg_log10_p[tests.test == OMNIBUS], len(tests.name)
    if not size:
        return Chart("manhattan", model.trait, Axis(), Axis(), empty="No gene was tested")
    changes = np.append(True, tests.chrom[1:] != tests.chrom[:-1])
    ends, odd = np.append(np.flatnonzero(changes), size), np.cumsum(changes) % 2 == 0
    marks: list[Mark] = [
        Points(np.flatnonzero(odd == shade), heights[odd == shade], colour, size=3)
        for shade, colour in ((False, BLUE), (True, PALE))
    ]
    marks.append(Rule("y", rate.neg_log10_p, RED, f"error rate {rate.rate:g}"))
    if len(own := tests.gene[at[~echoes]]):
        marks.append(Points(own, heights[own], RED, "significant", 5))
    if len(own := tests.gene[at[echoes]]):
        marks.append(Points(own, heights[own], "black", "echo of a common locus", 7, "ring"))
    names = [short(name.removeprefix("chr"), 10) for name in tests.chrom[changes].tolist()]
    named = list(zip(((ends[1:] + ends[:-1] - 1) / 2).tolist(), names, strict=True))
    x = Axis("Chromosome (genes in file order)", (-0.5 - size / 200, 1.005 * size - 0.5), named)
    y = Axis("\u2212log10 p", (0, 1.06 * max(heights.max(), rate.neg_log10_p)))
    return Chart("manhattan", model.trait, x, y, marks, shape="wide")


def qq(model: TraitResult) -> Chart:
    tests = detail(model.genes)
    heights = np.sort(tests.neg_log10_p[tests.test == OMNIBUS])[::-1]
    expected = -np.log10((np.arange(len(heights)) + 0.5) / max(len(heights), 1))
    ends = np.array([0, expected.max(initial=1)])
    marks = Line(ends, ends, GREY, width=0.8), Points(expected, heights, BLUE, "", 3)
    x, y = Axis("Expected \u2212log10 p"), Axis("Observed \u2212log10 p")
    return Chart("qq", "The genes' omnibus tests", x, y, marks)
