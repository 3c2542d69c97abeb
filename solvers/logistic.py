"""The logistic likelihood:  loglik = sum(y eta - log(1 + exp(eta))),  for the linear score eta.

With mu = 1 / (1 + exp(-eta)), its gradient is y - mu and its IRLS weights are mu (1 - mu).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from .cholesky import compiled
from .glm import TOLERANCE, Glm, Likelihood, ProximalNewton
from .problem import checked_penalty, warn_unless_converged


def solve_logistic(
    X: ArrayLike,
    y: ArrayLike,
    l1: float,
    l2: float = 0.0,
    weights: ArrayLike | None = None,
    *,
    tol: float = TOLERANCE,
) -> tuple[float, np.ndarray]:
    """Minimise  -loglik(a + Xb)/n + l2 |b|^2 / 2 + l1 sum(weights |b|).  Returns (a, b).

    `X` is (n, p) and is used as given; `y` holds 0 and 1. Weights are as in `solve`.
    """
    features, cases = np.array(np.transpose(X), float, order="C"), np.array(y, dtype=float)
    if features.ndim != 2 or cases.shape != features.shape[1:]:
        raise ValueError(f"X must be n x p and y of length n, not {np.shape(X)} and {cases.shape}")
    if not np.isfinite(features).all():
        raise ValueError("X must be finite: it holds NaN or infinity")
    if set(np.unique(cases)) != {0, 1}:
        raise ValueError("y must hold both 0 and 1, and nothing else")
    l1s = np.array([l1], dtype=float)
    penalty = checked_penalty(l1s, l2, weights, len(features))
    means = features.mean(axis=1)
    problem = Glm(features - means[:, None], np.ones((1, len(cases))), Logistic(cases), np.zeros(1))
    newton = ProximalNewton(problem, problem.null_terms)
    violation = newton.minimise(penalty.thresholds(l1s)[0], penalty.l2, tol)
    warn_unless_converged(np.array(violation), tol)
    return float(newton.values[0] - means @ newton.coef), newton.coef


@dataclass(frozen=True)
class Logistic(Likelihood):
    y: np.ndarray  # 0 or 1

    @cached_property
    def null_variance(self) -> float:
        return float(self.y.var())

    def evaluate(self, linear: np.ndarray) -> tuple[np.ndarray, float]:
        fitted = np.empty(len(self.y))
        return fitted, _evaluate(linear, self.y, fitted)

    def variances(self, fitted: np.ndarray) -> np.ndarray:
        return np.maximum(fitted * (1 - fitted), 1e-10)


@compiled
def _evaluate(linear: np.ndarray, cases: np.ndarray, fitted: np.ndarray) -> float:
    """Fill `fitted`. The mean deviance takes one exponential a sample, and one log to 256."""
    total, product = 0.0, 1.0
    for i in range(len(cases)):
        score, small = linear[i], np.exp(-abs(linear[i]))
        total += max(score, 0.0) - cases[i] * score
        product *= 1 + small
        if i & 255 == 255:
            total, product = total + np.log(product), 1.0
        fitted[i] = (1.0 if score > 0 else small) / (1 + small)
    return 2 * (total + np.log(product)) / len(cases)
