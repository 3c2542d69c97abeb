"""Posterior means of a few hundred candidates' effects, beside a Gaussian background.

An effect is zero or from one of several normal slabs. A Gibbs sampler draws the slabs' frequencies,
the background's ratio and the error variance along with the effects, so that nothing is tuned.

    y = X b + g + e        b_j ~ f_0 delta_0 + sum_k(f_k N(0, v_k))        (BSLMM; Zhou et al. 2013)
"""

from typing import NamedTuple

import numpy as np

from ..solvers.jit.compiled import compiled

SLABS = np.array([0.002, 0.01, 0.05, 0.25])  # variances, as shares of the trait's
EXPECTED = np.array([30.0, 6.0, 1.0, 0.1])  # predictors in each: the means of exponential priors
WARM_UP = 0.2  # of the sweeps
NORMAL_KURTOSIS, ENOUGH_CARRIERS = 3.0, 100.0


class Moments(NamedTuple):
    """X'PX, X'Py, y'Py and the restricted likelihood's log determinant, at each of some ratios."""

    gram: np.ndarray
    cov: np.ndarray
    squares: np.ndarray
    determinant: np.ndarray


def widths_of(kurtosis: np.ndarray, n_samples: int) -> np.ndarray:
    """What narrows the slabs of a predictor that rests on a few samples, such as a rare variant.

    n / kurtosis is its effective number of carriers.
    """
    return np.minimum(max(NORMAL_KURTOSIS, n_samples / ENOUGH_CARRIERS) / kurtosis, 1) ** 1.5


def posterior(
    moments: Moments,
    df: int,
    n_predictors: int,
    widths: np.ndarray,
    handicaps: np.ndarray,
    n_sweeps: int,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """The mean effects, and each ratio's probability.

    The trait and the predictors have variance 1, and the candidates are the best of `n_predictors`.
    Each has its slabs' variances multiplied by its width, and its log odds lowered by its handicap.
    """
    size, df = len(widths), max(df, 1)
    rates = 1 / (n_predictors * (1 + 1 / np.minimum(EXPECTED, n_predictors / 8)))
    slabs, favour = np.outer(widths, SLABS), np.exp(-handicaps)
    coef, member = np.zeros(size), np.zeros(size, np.int64)
    effects, chances = np.zeros(size), np.zeros(len(moments.gram))
    at, rss, means = 0, moments.squares.copy(), np.empty(size)
    gram, cov = np.ascontiguousarray(moments.gram), np.ascontiguousarray(moments.cov)
    uniform, normal = rng.random((n_sweeps, size + 1)), rng.standard_normal((n_sweeps, size))
    left, scratch = cov.copy(), np.empty((2, len(SLABS)))
    for sweep, noise in enumerate(rng.chisquare(df, n_sweeps)):
        members = np.bincount(member, minlength=len(SLABS) + 1)[1:]
        odds = rates * [rng.standard_gamma(1.0 + k) for k in members.tolist()]
        draws = uniform[sweep], normal[sweep]
        prior = slabs, odds, favour
        _sweep(gram, at, rss[at] / noise, *prior, *draws, left, coef, member, means, scratch)
        rss = np.maximum(moments.squares - (cov + left) @ coef, 1e-9 * moments.squares)
        if len(rss) > 1:
            deviances = moments.determinant + df * np.log(rss)
            weights = np.exp((deviances.min() - deviances) / 2).cumsum()
            at = int(weights.searchsorted(uniform[sweep, size] * weights[-1]))
        if sweep >= WARM_UP * n_sweeps:
            effects += means
            chances[at] += 1
    return effects / chances.sum(), chances / chances.sum()


@compiled
def _sweep(
    grams: np.ndarray,
    at: int,
    variance: float,
    slabs: np.ndarray,
    odds: np.ndarray,
    favour: np.ndarray,
    uniform: np.ndarray,
    normal: np.ndarray,
    left: np.ndarray,
    coef: np.ndarray,
    member: np.ndarray,
    means: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """`left` is X'P(y - Xb) at every ratio. `means` get each effect's mean given the others."""
    size, n_slabs = slabs.shape
    for j in range(size):
        own = grams[at, j, j]
        score = left[at, j] + own * coef[j]
        half = 0.5 * score * score / variance
        top = half / (own + variance / slabs[j, n_slabs - 1])
        spike = np.exp(-top)
        total, mean = spike, 0.0
        for k in range(n_slabs):
            inverse = 1 / (own + variance / slabs[j, k])
            factor = np.sqrt(inverse * variance / slabs[j, k]) * np.exp(half * inverse - top)
            scratch[0, k], scratch[1, k] = odds[k] * favour[j] * factor, inverse
            total += scratch[0, k]
            mean += scratch[0, k] * score * inverse
        draw, k, new = uniform[j] * total - spike, 0, 0.0
        while draw > 0 and k < n_slabs:
            draw -= scratch[0, k]
            k += 1
        if k:
            new = score * scratch[1, k - 1] + normal[j] * np.sqrt(variance * scratch[1, k - 1])
        change = new - coef[j]
        if change != 0:
            for r in range(len(grams)):
                for i in range(size):
                    left[r, i] -= change * grams[r, j, i]
        coef[j], member[j], means[j] = new, k, mean / (total + 1e-300)
