"""Penalised quasi-likelihood (PQL; Breslow and Clayton 1993): a mixed model under a link.

At a linear score eta, with the family's residuals u and weights W, the working response

    z = eta + u / W        var(z) = W^-1 + ratio K

follows a linear mixed model. `MixedModel.fit` alternates between that model's REML and a new eta.
"""

from dataclasses import replace

import numpy as np

from ...errors import SisnetError
from ...solvers.lapack import inverse_root
from ...traits.trait import Trait
from ..joint import SETTLED, JointFit, Picks
from ..reml import Covariance

MAX_PQL_RATIO = 20.0
MAX_LINEARISATIONS, DAMPED_FROM = 60, 8


def unsettled(trait: Trait) -> SisnetError:
    return SisnetError(
        f"trait {trait.name!r}: its mixed model did not converge in {MAX_LINEARISATIONS} steps of "
        "PQL, so no locus could be trusted. Merge the levels of a covariate in which the trait "
        "never varies, or fit its values with --family gaussian."
    )


def damping(step: int) -> float:
    """The share of a step that is taken. A fit that is slow to settle swings to and fro."""
    return 1.0 if step < DAMPED_FROM else 0.5 if step < 3 * DAMPED_FROM else 0.25


def refit(trait: Trait, grm: np.ndarray, linear: np.ndarray, ratio: float) -> JointFit:
    """Under another GRM, from a fit that is near. Each step takes a Cholesky factor and no
    eigenvectors, and moves the ratio by average information (AI-REML; Gilmour et al. 1995):

        ratio += (z'PKPz - tr PK) / z'PKPKPz
    """
    n_rows = len(grm)
    for turn in range(MAX_LINEARISATIONS):
        start = JointFit.at(trait, Picks.none(trait), linear)
        roots = np.asarray(start.covariance.sqrt_weights)
        weighted = grm * np.outer(roots, roots).astype(np.float32)
        root = inverse_root(np.float32(ratio) * weighted + np.eye(n_rows, dtype=np.float32))
        covariance = Covariance(roots, root.astype(float), np.zeros(n_rows), ratio)
        joint = replace(start, covariance=covariance)
        solved = np.vstack([covariance.unwhiten(joint.white[0]), joint.score])
        *terms, genetic = solved.astype(np.float32) @ grm
        trace = float(weighted.trace())
        if ratio * trace > 1e-3 * n_rows:  # tr V^-1 K = (n - tr V^-1) / ratio
            trace = (n_rows - np.vdot(covariance.vectors, covariance.vectors)) / ratio
        trace -= np.sum(joint.inverse * (terms @ solved[:-1].T))
        information = replace(joint, response=genetic).residual
        step = (genetic @ joint.score - trace) / max(information @ information, 1e-12)
        ahead = float(np.clip(ratio + step, 0, min(2 * ratio + 1, MAX_PQL_RATIO)))
        share = damping(turn)
        if joint.distance_from(linear) < SETTLED and abs(ahead - ratio) < 0.03 * ratio + 1e-3:
            return joint
        linear = linear + share * (conditional_mode(joint) - linear)
        ratio += share * (ahead - ratio)
    raise unsettled(trait)


def error_variance(joint: JointFit) -> float:
    """By REML, together with the ratio. It is 1 if the weights have the right overdispersion."""
    covariance, df = joint.covariance, max(len(joint.response) - len(joint.design), 1)
    ratio = joint.reml(df).best(MAX_PQL_RATIO)
    free = replace(joint, covariance=replace(covariance, ratio=ratio))
    return float(np.clip(free.residual @ free.residual / df, 0.25, 4))


def conditional_mode(joint: JointFit) -> np.ndarray:
    """Towards the penalised likelihood's maximum, with the ratio and the weights held.

    It minimises  deviance(X b + g) + g'(ratio K)^-1 g,  where (ratio K)^-1 g is the fit's `score`.
    These steps need no new decomposition. They start from the working model's solution, or from
    g = 0 if that is better, as it is when a pick all but separates the outcomes.
    """
    family, sqrt_weights = joint.trait.response, joint.covariance.sqrt_weights
    assert sqrt_weights is not None

    def loss(linear: np.ndarray, coef: np.ndarray, score: np.ndarray) -> float:
        return (
            family.deviance(linear) + (linear - coef @ joint.design) @ score + joint.ridge @ coef**2
        )

    plain = JointFit.maximised(joint.trait, joint.picks, 0.0)
    starts = (joint.linear, joint.coef, joint.score), (plain.linear, plain.coef, 0 * joint.score)
    now = starts[int(not loss(*starts[0]) <= loss(*starts[1]))]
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
