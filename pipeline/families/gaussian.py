"""Quantitative traits: least squares."""

from typing import Any, Self

import numpy as np

from ..solvers.gram import LeastSquares
from .base import Column, Design, Family, NullFit, Scoring, fixed_terms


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

    def describe(self) -> str:
        return "quantitative (gaussian)"

    @staticmethod
    def mean(linear: Any) -> Any:
        return linear

    def deviance(self, linear: np.ndarray) -> float:
        return float(np.sum((self.y - linear) ** 2))

    def null_fit(self, basis: np.ndarray) -> NullFit:
        coef = np.append(self.y.mean(), basis @ (self.y - self.y.mean()) / np.sqrt(len(self.y)))
        return NullFit(basis, coef, self.y - coef @ fixed_terms(basis))

    def scoring(self, null: NullFit, given: np.ndarray, n_kept: int) -> Scoring | None:
        """Partial correlations."""
        given = given / np.sqrt(len(self.y))
        residual = null.residual - (given @ null.residual) @ given
        if (length := np.linalg.norm(residual)) < 1e-6 * np.linalg.norm(null.residual):
            return None
        basis = np.vstack([null.basis, given[:n_kept]]) if n_kept else null.basis
        return Scoring(residual / length, basis)

    def problem(self, design: Design, null: NullFit, rescale: str) -> LeastSquares:
        return LeastSquares(*design.moments(), float(np.mean(null.residual**2)), rescale, null.coef)

    def sampling_variance(self, loss: float, residual_df: float) -> float:
        return loss / max(residual_df, 1)

    @staticmethod
    def gain(scores: np.ndarray) -> np.ndarray:
        return -np.log(np.maximum(1 - scores**2, 1e-16))

    @classmethod
    def chi_square(cls, scores: np.ndarray, n_samples: int, n_covariates: int) -> np.ndarray:
        """Bartlett's form."""
        return (n_samples - n_covariates - 2.5) * cls.gain(scores)

    def tests(self, null: NullFit, scores: np.ndarray, lengths: np.ndarray) -> list[np.ndarray]:
        from scipy.special import stdtr

        df = len(self.y) - len(null.basis) - 2
        t = scores * np.sqrt(df / np.maximum(1 - scores**2, 0))
        return [t, 2 * stdtr(df, -np.abs(t)), scores * np.linalg.norm(null.residual) / lengths]


FAMILY = Gaussian
