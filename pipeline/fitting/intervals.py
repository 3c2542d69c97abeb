"""95% intervals for the selected effects, which allow for shrinkage and for selection."""

from dataclasses import replace

import numpy as np

from ..records import Effects
from ..solvers.normal import Z_975, log_cdf, t_975
from .working import Working


def with_intervals(effects: Effects, working: Working, threshold: float) -> Effects:
    """From the unpenalised refit of `working`, which holds the selected predictors.

    A predictor was selected for a chi-square above `threshold`, which exaggerates a borderline
    effect. So the end nearer zero is that of the interval conditional on passing, where that is
    further out.
    """
    picks, (coef, errors) = working.picks, working.effects
    if working.df is not None:
        errors = errors * t_975(max(working.df, 1)) / Z_975
    z = np.abs(coef / errors)
    cut, low, high = np.minimum(np.sqrt(threshold), z), np.full(len(z), -2.0) - z, z - Z_975
    for _ in range(40):  # the mean at which passing scores exceed z 2.5% of the time
        mean = (low + high) / 2
        passing = np.logaddexp(log_cdf(mean - cut), log_cdf(-mean - cut))
        above = log_cdf(mean - z) - passing > np.log(0.025)
        low, high = np.where(above, low, mean), np.where(above, mean, high)
    ends = np.sort(np.array([high, z + Z_975]) * np.sign(coef) * errors * picks.units, axis=0)
    at = np.array([picks.column.tolist().index(column) for column in effects.column], np.intp)
    return replace(effects, ci_low=ends[0, at], ci_high=ends[1, at])
