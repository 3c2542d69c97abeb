"""Least squares to a looser tolerance, for comparing models of thousands of predictors.

The exact solver keeps a Cholesky factor, whose cost grows with the cube of the model. This is
coordinate descent (Friedman, Hastie and Tibshirani 2010) on a Gram matrix of either precision. It
moves only the coefficients that violate their KKT conditions, each by soft thresholding:

    b_j = sign(u) (|u| - threshold_j)+ / (1 + l2),    u = (c - Gb)_j + b_j
"""

from dataclasses import dataclass

import numpy as np

from .gram import LeastSquares
from .jit.compiled import compiled
from .problem import Path, Penalty, warn_unless_converged

# On the KKT conditions, as a share of the trait's standard deviation.
FOLD_TOLERANCE, REFIT_TOLERANCE = 1e-4, 1e-6
MAX_SWEEPS = 10_000


@dataclass(frozen=True)
class CoordinateDescent(LeastSquares):
    tolerance: float = FOLD_TOLERANCE

    def polish(self, path: Path, step: int, penalty: Penalty) -> Path:
        exact = LeastSquares(**{k: v for k, v in vars(self).items() if k != "tolerance"})
        penalty = Penalty(penalty.l2, penalty.weights_at(step))
        return exact.path_from(path.coefs[step], path.l1[[step]], penalty, len(self.gram))

    def _trace(
        self, thresholds: np.ndarray, l2: float, start: np.ndarray, max_support: int
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        cov, unit = self.null_gradient, np.sqrt(self.null_loss)
        coef, gradient, rows = start.copy(), cov.copy(), []
        gradient -= start[start != 0] @ self.gram[start != 0]
        for row in thresholds:
            worst = _descend(
                self.gram, row, float(l2), float(self.tolerance * unit), coef, gradient
            )
            if np.count_nonzero(coef) > max_support:
                break
            rows.append((coef.copy(), coef @ (cov - gradient), worst / unit))
        coefs = np.array([row[0] for row in rows]).reshape(len(rows), len(cov))
        squares, violations = (np.array([row[i] for row in rows]) for i in (1, 2))
        warn_unless_converged(violations, 100 * FOLD_TOLERANCE)
        return coefs, squares, violations


@compiled
def _descend(
    gram: np.ndarray,
    thresholds: np.ndarray,
    l2: float,
    tolerance: float,
    coef: np.ndarray,
    gradient: np.ndarray,
) -> float:
    """Returns the largest violation. Each sweep takes only those within a factor of the last
    one's worst, so that few predictors enter just to leave again.
    """
    cutoff, worst = np.inf, 0.0  # a sweep that moves nothing measures the violation exactly
    for _ in range(MAX_SWEEPS):
        worst = 0.0
        for j in range(len(coef)):
            unshrunk = gradient[j] + coef[j]
            size = abs(unshrunk) - thresholds[j]
            new = np.copysign(size, unshrunk) / (1 + l2) if size > 0 else 0.0
            change = new - coef[j]
            gap = abs(change) * (1 + l2)
            worst = gap if gap > worst else worst
            if gap > cutoff:
                coef[j], row = new, gram[j]
                for i in range(len(gradient)):
                    gradient[i] -= change * row[i]
        if worst <= tolerance and worst <= cutoff:
            break
        cutoff = (
            worst / 4 if worst > 2 * tolerance else tolerance / 2 if worst > tolerance else np.inf
        )
    return worst
