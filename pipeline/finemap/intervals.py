"""95% intervals for the selected effects, which allow for shrinkage and for selection."""

import math
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from ..errors import count
from ..null.joint import JointFit
from ..records import TraitResult
from ..solvers.jit.compiled import strict
from ..solvers.tails.normal import Z_975, log_upper_tail, t_975
from .profile import Profile

SEPARATED = 0.7  # Wald's chi-square over the score test's, under which the likelihood is used
MANY = 10  # picks
BY_LIKELIHOOD = (
    "For {}, some outcomes are all but certain, so Wald's error would mislead. The interval "
    "is from Firth's penalised likelihood, and se is a quarter of its width."
)


class Estimates(NamedTuple):
    """From the unpenalised refit of the selected predictors, in the input's units."""

    column: np.ndarray
    coef: np.ndarray
    low: np.ndarray
    high: np.ndarray
    pivot: np.ndarray  # under separation, the predictor's value where the outcome is most in doubt

    @classmethod
    def of(cls, joint: JointFit, threshold: float) -> Self:
        """A predictor was selected for a chi-square above `threshold`, which exaggerates a
        borderline effect. So the end nearer zero is that of the interval conditional on passing,
        where that is further out: the mean m at which  P(Z > z | |Z| > cutoff) = 0.025  for
        Z ~ N(m, 1)  (Lee et al. 2016). Errors are widened from the normal to Student's t.
        """
        picks, (coef, errors) = joint.picks, joint.effects
        errors = errors * (1 if joint.df is None else t_975(max(joint.df, 1)) / Z_975)
        z, coef, pivots = np.abs(coef / errors), coef.copy(), np.full(len(coef), np.nan)
        ends = np.array([_lowest(z, threshold), z + Z_975]) * np.sign(coef) * errors
        for j in _separating(joint):
            profile = Profile(joint, j)
            coef[j], pivots[j], sign = profile.estimate, profile.pivot, np.sign(profile.estimate)
            root = abs(profile.root(0.0))
            near = root - _lowest(np.array([root]), threshold)[0]
            ends[:, j] = profile.at(-sign * near), profile.at(sign * Z_975)
        low, high = np.sort(ends, axis=0) * picks.units
        return cls(picks.column, coef * picks.units, low, high, picks.means + pivots / picks.units)

    def over(self, share: float) -> Self:
        """If the fit saw only this share of each effect."""
        return self._replace(coef=self.coef / share, low=self.low / share, high=self.high / share)


def with_intervals(model: TraitResult, estimates: Estimates) -> TraitResult:
    """Under separation only a penalty bounds an effect. One that it leaves beyond the interval
    takes Firth's estimate, with the linear score held at the pivot.
    """
    effects, order = model.effects, np.argsort(estimates.column)
    at = order[np.searchsorted(estimates.column[order], effects.column)]
    _, firth, low, high, pivot = (values[at] for values in estimates)
    separated = ~np.isnan(pivot)
    beyond = separated & (np.abs(effects.coef) > np.maximum(-low, high))
    coef = np.where(beyond, firth, effects.coef)
    errors = np.where(separated, (high - low) / (2 * Z_975), effects.se)
    notes = [BY_LIKELIHOOD.format(count(int(separated.sum()), "predictor"))] * bool(separated.any())
    return replace(
        model,
        effects=replace(effects, coef=coef, se=errors, ci_low=low, ci_high=high),
        intercept=model.intercept + float((effects.coef - coef)[beyond] @ pivot[beyond]),
        notes=(*model.notes, *notes),
    )


def _separating(joint: JointFit) -> list[int]:
    """Many picks can separate any outcomes between them, and then no interval means much."""
    family, size = joint.trait.response, len(joint.picks.column)
    if joint.df is not None or not size:
        return []
    if size > MANY and family.deviance(joint.linear) < family.deviance(joint.trait.null_linear) / 5:
        return []
    return list(np.flatnonzero(joint.tests.wald < SEPARATED * joint.tests.nominal).tolist())


def _lowest(z: np.ndarray, threshold: float) -> np.ndarray:
    _lowest_means(z, float(np.sqrt(threshold)), out := np.empty(len(z)))
    return out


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
