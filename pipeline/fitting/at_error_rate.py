"""A joint fit whose picks are the loci's leads."""

from dataclasses import replace

from ..engine.plan import Plan
from ..finemap.intervals import Estimates, with_intervals
from ..finemap.loci import find_loci
from ..records import TraitResult
from ..selection.rescreen import rescreen
from ..selection.significance import BySignificance
from ..solvers.subsets import constant
from ..sources.base import Dataset


def fit_at_error_rate(tuner: BySignificance, data: Dataset) -> Plan[TraitResult]:
    choice, history = yield from rescreen(tuner, tuner.null.options.rounds)
    assert choice.joint is not None
    threshold = constant(cutoff := tuner.threshold())
    joint, (loci, plots, copies) = yield from find_loci(tuner.null, choice.joint, threshold, data)
    model = history.finish((yield from tuner.describe(joint)), copies)
    return replace(with_intervals(model, Estimates.of(joint, cutoff)), loci=loci, plots=plots)
