"""Unequal residual variances, and the REML of records with an independent effect of each line:

    y = X b + Z u + e        var u = s_line I        var e = s_level / weight

Weights, variance groups, repeated records and trials are all this one model.
"""

from typing import NamedTuple, Self

import numpy as np

from ..errors import SisnetError
from ..families.base import fixed_terms

MAX_STEPS, TOLERANCE = 200, 1e-7  # the last is a gain in twice the restricted log-likelihood
FEW = 20  # records, from which a level may have less than the pooled variance
LEAST_SHARE = 1e-4  # of a level's whole variance, that its residual keeps


class Residuals(NamedTuple):
    """Each sample's residual variance, as  known + variances[level] scale."""

    known: np.ndarray
    scale: np.ndarray
    level: np.ndarray
    variances: np.ndarray
    least: np.ndarray  # bounds on the `variances`

    def take(self, at: np.ndarray) -> Self:
        return self._replace(known=self.known[at], scale=self.scale[at], level=self.level[at])

    def total(self) -> np.ndarray:
        return self.known + self.variances[self.level] * self.scale

    def derivatives(self) -> np.ndarray:
        """Of `total` in each of the `variances`."""
        return np.equal.outer(np.arange(len(self.variances)), self.level) * self.scale


def bounded_step(
    now: np.ndarray, gradient: np.ndarray, information: np.ndarray, least: np.ndarray
) -> np.ndarray:
    """The Newton step, with each variance that it would take under its bound held there."""
    from scipy.optimize import nnls

    units = np.sqrt(np.maximum(information.diagonal(), 1e-12 / (now + now.mean()) ** 2))
    lower = np.linalg.cholesky(information / np.outer(units, units) + 1e-6 * np.eye(len(now)))
    target = np.linalg.solve(lower, gradient / units) + lower.T @ ((now - least) * units)
    return least + nnls(lower.T, target, maxiter=100 * len(now))[0] / units - now


class RecordFit:
    """Generalised least squares at given variances. With r = 1 / var e, within each line

    V^-1 = diag r - c r r'        c = s_line / (1 + s_line sum r)        (Sherman and Morrison)
    """

    def __init__(
        self, terms: np.ndarray, y: np.ndarray, line: np.ndarray, own: Residuals, of_line: float
    ) -> None:
        self.line, self.residuals, self.line_variance = line, own, of_line
        self.precision = 1 / own.total()
        self.line_precision = np.bincount(line, self.precision)
        self._shrinkage = of_line / (1 + of_line * self.line_precision)
        solved = self._solve(terms)
        lower = np.linalg.cholesky(solved @ terms.T)
        root = np.linalg.inv(lower)
        self._basis = root @ solved  # P = V^-1 - basis'basis
        self.coef = root.T @ (self._basis @ y)
        self._score = self._project((y - self.coef @ terms)[None])[0]
        # log|V| + log|X'V^-1 X| + y'Py        (Patterson and Thompson 1971)
        self.deviance = np.log1p(of_line * self.line_precision).sum() - np.log(self.precision).sum()
        self.deviance += 2 * np.log(lower.diagonal()).sum() + (y - self.coef @ terms) @ self._score

    def sums(self, rows: np.ndarray) -> np.ndarray:
        """Of each row, by line."""
        size = len(self.line_precision)
        return np.array([np.bincount(self.line, row, size) for row in rows]).reshape(-1, size)

    def line_means(self, rows: np.ndarray) -> np.ndarray:
        return self.sums(rows * self.precision) / self.line_precision

    def _solve(self, rows: np.ndarray) -> np.ndarray:
        shared = self.sums(rows * self.precision) * self._shrinkage
        return (rows - shared[:, self.line]) * self.precision

    def _project(self, rows: np.ndarray) -> np.ndarray:
        return self._solve(rows) - rows @ self._basis.T @ self._basis

    def slopes(self) -> tuple[np.ndarray, np.ndarray]:
        """In the levels' variances and then the lines', with D the derivative of V in each:

        gradient = y'P D P y - tr P D        information = y'P D P D P y      (Gilmour et al. 1995)
        """
        own, r, total = self.residuals.derivatives(), self.precision, self.line_precision
        diagonal = r - r**2 * self._shrinkage[self.line] - np.sum(self._basis**2, axis=0)
        of_lines = total @ (1 - total * self._shrinkage) - np.sum(self.sums(self._basis) ** 2)
        moved = np.vstack([own * self._score, self.sums(self._score[None])[:, self.line]])
        gradient = moved @ self._score - np.append(own @ diagonal, of_lines)
        return gradient, self._project(moved) @ moved.T


def fit_records(
    who: str,
    y: np.ndarray,
    basis: np.ndarray,
    line: np.ndarray,
    level: np.ndarray,
    weights: np.ndarray,
) -> RecordFit:
    """By average-information REML. Lines with one record each have no variance of their own."""
    terms, sizes, repeats = fixed_terms(basis), np.bincount(level), line.max() + 1 < len(y)
    squares = weights * (y - y.mean() - basis @ y @ basis) ** 2
    pooled = squares.sum() / (len(y) - len(terms))
    whole = (np.bincount(level, squares) + 1e-6 * pooled) / sizes
    own = Residuals(0 * y, 1 / weights, level, whole, LEAST_SHARE * whole)
    free = len(sizes) + repeats

    def at(values: np.ndarray) -> RecordFit:
        residuals = own._replace(variances=values[: len(sizes)])
        return RecordFit(terms, y, line, residuals, float(values[len(sizes) :].sum()))

    if len(sizes) > 1 and sizes.min() < FEW:  # by chance, a few would get a very large weight
        common = fit_records(who, y, basis, line, 0 * level, weights).residuals.variances
        own = own._replace(least=np.where(sizes < FEW, common, own.least))
    least = np.append(own.least, 0)[:free]
    now = np.maximum(np.append(whole, pooled / weights.mean())[:free] / (1 + repeats), least)
    fit = at(now)
    for _ in range(MAX_STEPS):
        gradient, information = fit.slopes()
        step = bounded_step(now, gradient[:free], information[:free, :free], least)
        step *= 0.9 / max(np.max(-step[: len(sizes)] / now[: len(sizes)]), 0.9)
        while (gain := gradient[:free] @ step) > TOLERANCE:
            if (ahead := at(now + step)).deviance < fit.deviance:
                break
            step /= 2
        if gain <= TOLERANCE:
            return fit
        now, fit = now + step, ahead
    raise SisnetError(
        f"{who}: its residual variances did not converge in {MAX_STEPS} steps. Merge the levels "
        "that have few records."
    )
