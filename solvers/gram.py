"""Least squares, from its Gram matrix."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from .kernel import trace_path
from .problem import Path, Penalty, Stop, checked_penalty, warn_unless_converged

TOLERANCE = 1e-10
MAX_ITERATIONS = 10_000


def solve(
    G: ArrayLike,
    c: ArrayLike,
    l1: float,
    l2: float = 0.0,
    weights: ArrayLike | None = None,
    *,
    tol: float = TOLERANCE,
    max_iter: int = MAX_ITERATIONS,
) -> np.ndarray:
    """Minimise  b'Gb/2 - c'b + l2 |b|^2 / 2 + l1 sum(weights |b|),  with no rescaling.

    `G` is X'X/n, (p, p), and `c` is X'y/n, (p,). A zero weight leaves a predictor out of the L1
    term, and an infinite one holds it at zero. The solve ends when the largest KKT violation is
    at most `tol` times the largest |c|, and raises a `ConvergenceWarning` if it ends sooner.
    """
    return solve_path(G, c, [l1], l2, weights, tol=tol, max_iter=max_iter)[0]


def solve_path(
    G: ArrayLike,
    c: ArrayLike,
    l1s: ArrayLike,
    l2: float = 0.0,
    weights: ArrayLike | None = None,
    *,
    tol: float = TOLERANCE,
    max_iter: int = MAX_ITERATIONS,
) -> np.ndarray:
    """`solve` at each of `l1s`, best given in falling order. Returns (len(l1s), p)."""
    gram, cov = np.require(G, float, ["C", "W"]), np.require(c, float, ["C", "W"])
    if cov.ndim != 1 or gram.shape != (len(cov), len(cov)):
        raise ValueError(f"G must be p x p and c of length p, not {gram.shape} and {cov.shape}")
    if not (np.isfinite(gram).all() and np.isfinite(cov).all()):
        raise ValueError("G and c must be finite: they hold NaN or infinity")
    diagonal = gram.diagonal()
    if np.any(diagonal < 0) or np.any(np.abs(gram - gram.T) > 1e-5 * diagonal.max(initial=0)):
        raise ValueError("G must be symmetric and positive semi-definite, as X'X/n is")
    grid = np.array(l1s, dtype=float)
    penalty = checked_penalty(grid, l2, weights, len(cov))
    start = np.zeros(len(cov))
    coefs, _, violations = trace_path(
        gram, cov, penalty.thresholds(grid), penalty.l2, start, len(cov), float(tol), max_iter
    )
    if not np.isfinite(coefs).all():
        raise ValueError("the objective has no minimum: G is not positive semi-definite")
    warn_unless_converged(violations, tol)
    return coefs


@dataclass(frozen=True)
class LeastSquares:
    """G = Z'Z/n with a unit diagonal, c = Z'y/n and y'y/n."""

    gram: np.ndarray
    null_gradient: np.ndarray
    null_loss: float
    rescale: str
    unpenalised: np.ndarray = field(default_factory=lambda: np.empty(0))  # projected out already
    noise: float | None = None  # the error variance, where a fit of all predictors gives one

    l2_grid = (0.0, 0.01, 0.05, 0.1, 0.2, 0.4, 1.0)
    coarseness = 1.0
    null_hessian = 1.0

    def subset(self, columns: np.ndarray) -> Self:
        gram = self.gram.take(columns, 0).take(columns, 1)
        return replace(self, gram=gram, null_gradient=self.null_gradient[columns])

    def path(
        self, l1s: np.ndarray, penalty: Penalty, max_support: int, stop: Stop | None = None
    ) -> Path:
        return self.path_from(np.zeros(len(self.gram)), l1s, penalty, max_support)

    def path_from(
        self, start: np.ndarray, l1s: np.ndarray, penalty: Penalty, max_support: int
    ) -> Path:
        """Each minimiser b is rescaled to s b, with a loss of  y'y/n - 2 s c'b + s^2 b'Gb.

        The paper's s is 1 + l2 (Zou and Zhang 2009). The calibrated s is the least-squares scalar
        c'b / b'Gb, held between 1 and that.
        """
        cov, thresholds = self.null_gradient, penalty.thresholds(l1s)
        coefs, squares, violations = self._trace(thresholds, penalty.l2, start, max_support)
        cross = coefs @ cov
        scale = np.full(len(coefs), 1 + penalty.l2 if self.rescale == "paper" else 1.0)
        if self.rescale == "calibrated":
            np.divide(cross, squares, out=scale, where=squares > 0)
            scale = np.minimum(np.maximum(scale, 1), 1 + penalty.l2)
        loss = self.null_loss - 2 * scale * cross + scale**2 * squares
        loss = np.maximum(loss, 1e-12 * self.null_loss)
        fixed = self.unpenalised[None].repeat(len(coefs), 0)
        return Path(l1s[: len(coefs)], coefs, scale, fixed, loss, violations)

    def _trace(
        self, thresholds: np.ndarray, l2: float, start: np.ndarray, max_support: int
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        cov, limits = self.null_gradient, (max_support, TOLERANCE, MAX_ITERATIONS)
        found = trace_path(self.gram, cov, thresholds, l2, start, *limits)
        warn_unless_converged(found[2], 100 * TOLERANCE)
        return found

    def polish(self, path: Path, step: int, penalty: Penalty) -> Path:
        return path.between(step, step + 1)

    def deviance(self, loss: np.ndarray, n: int) -> np.ndarray:
        """n log(RSS / n); or RSS / sigma^2, given an estimate of the error variance."""
        return n * (np.log(loss) if self.noise is None else loss / self.noise)

    def hessian(self, path: Path, step: int) -> np.ndarray:
        [active] = path.coefs[step].nonzero()
        return self.gram.take(active, 0).take(active, 1)

    def with_dispersion(self, n: int) -> Self:
        """Add an estimate of the error variance that no selection has biased.

        It comes from the ridge fit of all predictors that GCV prefers. With many more samples than
        predictors that is least squares, and with few to spare it is much steadier. The criteria
        divide by it, so the divisor is the one that makes its inverse unbiased. With that fit's hat
        matrix H,

            sigma^2 = RSS / (n - trace(2H - H^2) - 2)
        """
        values, vectors = np.linalg.eigh(self.gram)
        values = np.maximum(values, 1e-10)
        explained = (self.null_gradient @ vectors) ** 2 / values
        hat = values / (values + np.append(0, np.geomspace(1e-4, 1, 40))[:, None])
        losses = np.maximum(self.null_loss - (2 * hat - hat**2) @ explained, 1e-8 * self.null_loss)
        best = np.argmin(losses / (n - hat.sum(axis=1)) ** 2)
        df = n - np.sum(2 * hat[best] - hat[best] ** 2)
        return replace(self, noise=float(losses[best] * n / (df - 2)))
