"""95% intervals for the selected effects, which allow for shrinkage and for selection."""

import math
from dataclasses import replace

import numpy as np

from ..null.joint import JointFit
from ..records import Effects
from ..solvers.jit.compiled import strict
from ..solvers.tails.normal import Z_975, log_upper_tail, t_975


def with_intervals(effects: Effects, joint: JointFit, threshold: float) -> Effects:
    """From the unpenalised refit of `joint`, which holds the selected predictors.

    A predictor was selected for a chi-square above `threshold`, which exaggerates a borderline
    effect. So the end nearer zero is that of the interval conditional on passing, where that is
    further out: the mean m at which  P(Z > z | |Z| > cutoff) = 0.025  for Z ~ N(m, 1)  (Lee et al.
    2016).
    """
    picks, (coef, errors) = joint.picks, joint.effects
    if joint.df is not None:
        errors = errors * t_975(max(joint.df, 1)) / Z_975
    z = np.abs(coef / errors)
    _lowest_means(z, float(np.sqrt(threshold)), high := np.empty(len(z)))
    ends = np.sort(np.array([high, z + Z_975]) * np.sign(coef) * errors * picks.units, axis=0)
    at = np.array([picks.column.tolist().index(column) for column in effects.column], np.intp)
    return replace(effects, ci_low=ends[0, at], ci_high=ends[1, at])


@strict
def _lowest_means(z: np.ndarray, cutoff: float, out: np.ndarray) -> None:
    """By bisection: the mean at which scores that pass the cutoff exceed z 2.5% of the time."""
    for j in range(len(z)):
        cut, low, high = z[j] if z[j] < cutoff else cutoff, -2 - z[j], z[j] - Z_975
        for _ in range(40):
            mean = (low + high) / 2
            up, down = log_upper_tail(cut - mean), log_upper_tail(cut + mean)
            passing = (up if up > down else down) + math.log1p(math.exp(-abs(up - down)))
            if log_upper_tail(z[j] - mean) - passing > math.log(0.025):
                high = mean
            else:
                low = mean
        out[j] = high
