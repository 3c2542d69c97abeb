"""Information criteria, all on the scale of minus twice a log-likelihood.

For a model of k predictors out of p, with df degrees of freedom:

    AIC  = deviance + 2 df
    BIC  = deviance + df log n
    EBIC = BIC + 2 log C(p, k)                (Chen and Chen 2008, with their gamma at 1)
    GCV  = n log(loss / (1 - df / n)^2)
"""

from dataclasses import dataclass
from functools import lru_cache
from math import lgamma, log

import numpy as np

from .problem import Problem


@dataclass(frozen=True)
class Criterion:
    """`n` is the number of samples less the covariates; `n_candidates` is p before screening."""

    name: str
    n: int
    n_candidates: int
    least_size: int = 0  # a smaller model is charged as if it had one more than this

    def __call__(
        self, problem: Problem, loss: np.ndarray, support: np.ndarray, df: np.ndarray | None = None
    ) -> np.ndarray:
        df = support if df is None else df
        if self.least_size:
            short = support < self.least_size
            df, support = (np.where(short, self.least_size + 1, v) for v in (df, support))
        if self.name == "gcv":
            return self.n * (np.log(loss) - 2 * np.log(np.maximum(1 - df / self.n, 1e-9)))
        value = problem.deviance(loss, self.n) + df * (2.0 if self.name == "aic" else log(self.n))
        if self.name == "ebic":
            value += [2 * log_choose(self.n_candidates, size) for size in support.tolist()]
        return value

    def entry_threshold(self, size: int) -> float:
        """What one more predictor must gain: under EBIC,  log n + 2 log((p - k) / (k + 1))."""
        extended = 2 * log(max((self.n_candidates - size) / (size + 1), 1)) * (self.name == "ebic")
        return extended + (2.0 if self.name in ("aic", "gcv") else log(self.n))

    def is_past_its_best(self, problem: Problem, loss: np.ndarray, support: np.ndarray) -> bool:
        """Whether a path has taken in several more predictors, and the criterion only rose."""
        values = self(problem, loss, support)
        best = values.argmin()
        return bool(support[-1] >= 1.2 * support[best] + 5 and values[-1] > values[best] + 20)


@lru_cache(maxsize=4096)
def log_choose(total: int, size: int) -> float:
    """log C(total, size), held at its peak past the middle so that no term is ever rewarded."""
    size = min(size, total // 2)
    return lgamma(total + 1) - lgamma(size + 1) - lgamma(total - size + 1)


def ridge_df(hessian: np.ndarray, l2: float) -> float:
    """trace(H (H + l2 I)^-1), the degrees of freedom of the active set under a ridge."""
    if l2 == 0:
        return len(hessian)
    if (inverse := _large_inverse(hessian, l2)) is not None:
        return float(len(hessian) - l2 * np.trace(inverse))
    return float(np.trace(np.linalg.solve(hessian + l2 * np.eye(len(hessian)), hessian)))


def sandwich(hessian: np.ndarray, l2: float) -> np.ndarray:
    """diag (H + l2 I)^-1 H (H + l2 I)^-1.

    Times s^2 sigma^2 / n, with s the rescaling factor, these are the coefficients' asymptotic
    variances (Zou and Zhang 2009, Theorem 3.3).
    """
    if (inverse := _large_inverse(hessian, l2)) is not None:
        return inverse.diagonal() - l2 * np.einsum("ij,ij->i", inverse, inverse)
    values, vectors = np.linalg.eigh(hessian)
    values = np.maximum(values, 1e-14)
    return vectors**2 @ (values / (values + l2) ** 2)


def _large_inverse(hessian: np.ndarray, l2: float) -> np.ndarray | None:
    """(H + l2 I)^-1 by Cholesky. None if it is singular, or too small to repay importing scipy."""
    if len(hessian) < 1000:
        return None
    from scipy.linalg.lapack import dpotrf, dpotri

    upper, failed = dpotrf(hessian + l2 * np.eye(len(hessian)), overwrite_a=True)
    if failed or np.any(upper.diagonal() ** 2 < 1e-8 * hessian.diagonal()):
        return None
    inverse = dpotri(upper, overwrite_c=True)[0]
    return np.asarray(inverse + np.triu(inverse, 1).T)
