"""A locus's effect in each trial."""

import numpy as np

from ...errors import SisnetError
from ...records import Names, TraitResult
from .chart import BLUE, GREY, Axis, Chart, Intervals, Points, Rule, rows, short

_MAX_ROWS = 40


def by_trial(model: TraitResult, names: Names, lead: int) -> Chart:
    if not model.trials:
        raise SisnetError(f"this plot needs a fit with --trial, which {model.trait!r} had not.")
    own = [one for one in model.trials if one.column == lead and one.coef is not None]
    title, x = short(names.of([lead])[0]), Axis("Effect, with 95% interval")
    if not own:
        return Chart("trials", title, x, Axis(), empty="It varies within no trial")
    if (height := own[0].equality_neg_log10_p) is not None:
        title += (
            f": test of equality, p = {10**-height:.2g}"
            if height < 300
            else ": test of equality, p < 1e-300"
        )
    coef, reach = np.array([[one.coef, one.se] for one in own], float).T * [[1], [1.96]]
    at, labels = np.arange(len(own)), [one.trial for one in own]
    marks = (
        Intervals(np.array([coef - reach, coef + reach]), at, BLUE),
        Points(coef, at, BLUE, size=4.5),
        Rule("x", 0, GREY),
    )
    y = rows(labels)
    return Chart("trials", title, x, y._replace(names=y.names[:: -(-len(own) // _MAX_ROWS)]), marks)
