"""Penalised quasi-likelihood (PQL; Breslow and Clayton 1993): a mixed model under a link.

At a linear score eta, with the family's residuals u and weights W, the working response

    z = eta + u / W        var(z) = W^-1 + ratio K

follows a linear mixed model. `MixedModel.fit` alternates between that model's REML and a new eta.
"""

from dataclasses import replace

import numpy as np

from ..joint import JointFit
from ..reml import Reml

MAX_PQL_RATIO = 20.0


def weighted_terms(joint: JointFit) -> np.ndarray:
    """The design and then the centred response, times the roots of the weights."""
    both = np.vstack([joint.design, joint.response - joint.response.mean()])
    return both if joint.covariance.sqrt_weights is None else both * joint.covariance.sqrt_weights


def error_variance(joint: JointFit) -> float:
    """By REML, together with the ratio. It is 1 if the weights have the right overdispersion."""
    covariance, df = joint.covariance, max(len(joint.response) - len(joint.design), 1)
    assert covariance.spectrum is not None
    coordinates = weighted_terms(joint) @ covariance.vectors.T
    reml = Reml(coordinates, covariance.values, covariance.spectrum, joint.ridge, df)
    free = replace(joint, covariance=replace(covariance, ratio=reml.best(MAX_PQL_RATIO)))
    return float(np.clip(free.residual @ free.residual / df, 0.25, 4))


def conditional_mode(joint: JointFit) -> np.ndarray:
    """Towards the penalised likelihood's maximum, with the ratio and the weights held.

    It minimises  deviance(X b + g) + g'(ratio K)^-1 g,  where (ratio K)^-1 g is the fit's `score`.
    These steps need no new decomposition.
    """
    family, sqrt_weights = joint.trait.response, joint.covariance.sqrt_weights
    assert sqrt_weights is not None

    def loss(linear: np.ndarray, coef: np.ndarray, score: np.ndarray) -> float:
        return (
            family.deviance(linear) + (linear - coef @ joint.design) @ score + joint.ridge @ coef**2
        )

    now = joint.linear, joint.coef, joint.score
    for _ in range(25):
        ahead = replace(joint, response=now[0] + family.residual(now[0]) / sqrt_weights**2)
        steps = [b - a for a, b in zip(now, (ahead.linear, ahead.coef, ahead.score), strict=True)]
        trials = [
            tuple(a + t * step for a, step in zip(now, steps, strict=True))
            for t in (0, 0.1, 0.3, 1, 2, 4)
        ]
        losses = [loss(*trial) for trial in trials]
        now = trials[int(np.nanargmin(losses))]  # type: ignore[assignment]
        if losses[0] - np.nanmin(losses) < 0.02:
            break
    return now[0]
