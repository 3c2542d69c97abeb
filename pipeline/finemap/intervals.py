"""95% intervals for the selected effects, which allow for shrinkage and for selection."""

import math
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from ..null.joint import JointFit
from ..records import Effects
from ..solvers.jit.compiled import strict
from ..solvers.tails.normal import Z_975, log_upper_tail, t_975


class Estimates(NamedTuple):
    """Unpenalised, in the input's units. The errors are widened from the normal to Student's t."""

    column: np.ndarray
    coef: np.ndarray
    errors: np.ndarray

    @classmethod
    def of(cls, joint: JointFit) -> Self:
        picks, (coef, errors) = joint.picks, joint.effects
        stretch = 1 if joint.df is None else t_975(max(joint.df, 1)) / Z_975
        return cls(picks.column, coef * picks.units, errors * stretch * picks.units)


def with_intervals(effects: Effects, estimates: Estimates, threshold: float) -> Effects:
    """From the unpenalised refit of the selected predictors.

    A predictor was selected for a chi-square above `threshold`, which exaggerates a borderline
    effect. So the end nearer zero is that of the interval conditional on passing, where that is
    further out: the mean m at which  P(Z > z | |Z| > cutoff) = 0.025  for Z ~ N(m, 1)  (Lee et al.
    2016).
    """
    column, coef, errors = estimates
    z = np.abs(coef / errors)
    _lowest_means(z, float(np.sqrt(threshold)), high := np.empty(len(z)))
    ends = np.sort(np.array([high, z + Z_975]) * np.sign(coef) * errors, axis=0)
    at = np.argsort(column)[np.searchsorted(np.sort(column), effects.column)]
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
