"""Unequal residual variances beside a polygenic term, by AI-REML (Gilmour et al. 1995):

    V = s_g K + sum_k(s_k D_k) + D_known
    gradient_k = y'P D_k P y - tr P D_k        information_kl = y'P D_k P D_l P y

Each step starts from a fit with the weights so far, in which REML has settled s_g and a common
factor f of the rest. The step takes f to 1.
"""

import numpy as np

from ...traits.variances import Residuals, bounded_step
from ..joint import JointFit

SETTLED = 0.02  # the largest change in the log of a weight, against the others'


def improved(joint: JointFit, now: Residuals, share: float) -> tuple[Residuals, float, bool]:
    """After this share of a step. With s_g, and whether the fit's weights were already right."""
    covariance, unit, total = joint.covariance, joint.dispersion, now.total()
    factor, score = unit * np.mean(1 / total), joint.score / unit
    own = np.vstack([now.derivatives(), now.known])
    polygenic = (joint.linear - joint.coef @ joint.design) / (unit * (covariance.ratio or np.inf))
    white = covariance.whiten(np.vstack([own * score, polygenic]))
    along = white @ joint.white[0].T
    information = (white @ white.T - along @ joint.inverse @ along.T) / unit
    gradient = np.append(own @ (score**2 - _diagonal(joint) / unit), 0)
    gradient -= information[:, -2] * (1 - factor)
    free = np.delete(np.arange(len(gradient)), -2)
    start = np.append(factor * now.variances, unit * covariance.ratio)
    step = bounded_step(
        start, gradient[free], information[np.ix_(free, free)], np.append(now.least, 0)
    )
    ahead = start + share * step
    if not now.known.any():  # from too high a start, Newton's method overshoots
        ahead[:-1] = np.maximum(ahead[:-1], start[:-1] / 4)
    now = now._replace(variances=ahead[:-1])
    return now, float(ahead[-1]), bool(np.ptp(np.log(now.total() / total)) < share * SETTLED)


def _diagonal(joint: JointFit) -> np.ndarray:
    """Of P. Without all eigenvectors, V^-1 has about  w / (1 + c w)  there, with the c that gives
    its trace (Silverstein and Bai 1995).
    """
    covariance = joint.covariance
    weights = covariance.weighted(np.ones(len(joint.response))) ** 2
    solved = covariance.unwhiten(joint.white[0])
    fitted = np.sum(joint.inverse @ solved * solved, axis=0)
    if covariance.complete:
        vectors = covariance.vectors
        return weights * np.einsum("k,ki,ki->i", covariance.shrinkage**2, vectors, vectors) - fitted
    assert covariance.spectrum is not None
    (nodes, mass), c = covariance.spectrum, 0.0
    trace = mass @ (1 / (1 + covariance.ratio * nodes)) * len(weights) / mass.sum()
    while (gap := (shares := 1 / (1 + c * weights)).sum() - trace) > 1e-6 * trace:
        c += gap / (weights @ shares**2)  # convex, so Newton's method rises to the root
    return weights * shares - fitted
