"""Quantitative traits: least squares, in which a sample may have a weight."""

from dataclasses import replace
from typing import Any, Self

import numpy as np

from ..solvers.gram import LeastSquares
from ..solvers.problem import Path, Problem
from ..solvers.tails.normal import log_correlation_p
from ..solvers.tails.spa import carried_by_few, looks_normal
from .base import Column, Design, Family, NullFit, ScoreTails, Scoring, fixed_terms, mid_ranks

SKEWED, HEAVY_TAILED = 1.5, 6.0  # skewness and excess kurtosis


class Gaussian(Family):
    name, skill, linked, least_residual = "gaussian", "r2", False, 1e-9

    @classmethod
    def claims(cls, column: Column) -> bool:
        return True

    @classmethod
    def code(cls, column: Column) -> Self:
        if column.values.dtype == object and len(column.values):
            raise column.refuse_text()
        return cls(column.values.astype(float))

    def ranked(self) -> Self:
        """The inverse normal transform  Phi^-1((rank - 3/8) / (n + 1/4))  (Blom 1958)."""
        from scipy.special import ndtri

        return replace(self, y=ndtri((mid_ranks(self.y) - 3 / 8) / (len(self.y) + 1 / 4)))

    @classmethod
    def require_weights(cls, who: str, option: str) -> None:
        return None

    def residual(self, linear: np.ndarray) -> np.ndarray:
        return self.y - linear if self.weights is None else self.weights * (self.y - linear)

    def errors(self, null: NullFit) -> np.ndarray:
        return null.residual / self.root_weights()

    def cautions(self, null: NullFit) -> list[str]:
        z = self.errors(null)
        z /= z.std()
        skewness, kurtosis = np.mean(z**3), np.mean(z**4) - 3
        if looks_normal(z) or (abs(skewness) < SKEWED and kurtosis < HEAVY_TAILED):
            return []
        return [
            f"The trait is skewed or has outliers (skewness {skewness:.1f}, excess kurtosis "
            f"{kurtosis:.1f}). That costs power: consider --transform rank."
        ]

    def describe(self) -> str:
        return "quantitative (gaussian)"

    @staticmethod
    def mean(linear: Any) -> Any:
        return linear

    def deviance(self, linear: np.ndarray) -> float:
        return float(np.sum((self.root_weights() * (self.y - linear)) ** 2))

    def null_fit(self, basis: np.ndarray) -> NullFit:
        terms, centred = fixed_terms(basis), self.y - self.y.mean()
        coef = np.append(0, basis @ centred / np.sqrt(len(self.y)))
        if self.weights is not None:
            weighted = terms * self.weights
            coef = np.linalg.solve(weighted @ terms.T, weighted @ centred)
        coef[0] += self.y.mean()
        return NullFit(basis, coef, self.residual(coef @ terms))

    def scoring(self, null: NullFit, given: np.ndarray, n_kept: int) -> Scoring | None:
        """Partial correlations:  x'e / (|e| |x - B'Bx|),  for the residual e and the basis B."""
        if self.weights is not None:
            return self._weighted_scoring(null, given, n_kept)
        given = given / np.sqrt(len(self.y))
        residual = null.residual - (given @ null.residual) @ given
        if (length := np.linalg.norm(residual)) < 1e-6 * np.linalg.norm(null.residual):
            return None
        basis = np.vstack([null.basis, given[:n_kept]]) if n_kept else null.basis
        return Scoring(residual / length, basis)

    def _weighted_scoring(self, null: NullFit, given: np.ndarray, n_kept: int) -> Scoring | None:
        """The same, of vectors that are multiplied by the roots of the weights."""
        roots, terms = self.root_weights(), np.vstack([fixed_terms(null.basis), given])
        basis, before = np.linalg.qr((terms * roots).T)[0].T, null.residual / roots
        residual = before - (basis @ before) @ basis
        if (length := np.linalg.norm(residual)) < 1e-6 * np.linalg.norm(before):
            return None
        basis = np.ascontiguousarray(basis[: len(null.coef) + n_kept] * roots)
        return Scoring(residual * roots / length, basis, self.weights)

    def problem(self, design: Design, null: NullFit, rescale: str) -> LeastSquares:
        total = float(np.mean(self.errors(null) ** 2))
        return LeastSquares(*design.moments(), total, rescale, null.coef)

    def sampling_variance(self, problem: Problem, solved: Path, residual_df: float) -> float:
        return solved.loss[0] / max(residual_df, 1)

    @staticmethod
    def gain(scores: np.ndarray) -> np.ndarray:
        return -np.log(np.maximum(1 - scores**2, 1e-16))

    @staticmethod
    def weakened(scores: np.ndarray, factors: np.ndarray) -> np.ndarray:
        return np.sign(scores) * np.sqrt(-np.expm1(-factors * Gaussian.gain(scores)))

    @classmethod
    def chi_square(cls, scores: np.ndarray, n_samples: int, n_covariates: int) -> np.ndarray:
        """-(n - k - 5/2) log(1 - r^2),  given k covariates  (Bartlett 1947)."""
        return (n_samples - n_covariates - 2.5) * cls.gain(scores)

    def tests(self, scores: np.ndarray, units: np.ndarray, df: int) -> list[np.ndarray]:
        """t = r sqrt(df / (1 - r^2)),  for the partial correlation r."""
        left = np.maximum(1 - scores**2, 1e-16)
        t, errors = scores * np.sqrt(df / left), units * np.sqrt(left / df)
        return [t, log_correlation_p(scores, df), scores * units, errors]

    def score_tails(self, state: np.ndarray) -> ScoreTails | None:
        """The residuals' own  K(t) = log mean(exp(t e))  (Bi et al. 2020)."""
        return None if looks_normal(state) else ScoreTails.empirical(state, self.root_weights())

    def tail_factors(self, state: np.ndarray, weights: np.ndarray, z: np.ndarray) -> np.ndarray:
        """The t test also stands if the residuals look normal with the predictor, when enough
        samples carry it.
        """
        factors, residuals = np.ones(len(z)), (state - state.mean()) / (state.std() or 1)

        def stands(x: np.ndarray) -> bool:
            x = x / (np.linalg.norm(x) or 1)
            return not carried_by_few(x) and looks_normal(residuals - (x @ residuals) * x)

        if len(z) > 1 or (len(z) and not stands(weights[0])):  # of one, that is the quicker to tell
            factors = super().tail_factors(state, weights, z)
            factors[[j for j in np.flatnonzero(factors < 1) if stands(weights[j])]] = 1
        return factors


FAMILY = Gaussian
