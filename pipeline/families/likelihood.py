"""What the families that are fitted by reweighted least squares share."""

from abc import abstractmethod

import numpy as np

from ..solvers.glm import SATURATED, Glm, Likelihood, fit_unpenalised
from ..solvers.tails import log_p
from .base import Design, Family, NullFit, Scoring, fixed_terms


class LikelihoodFamily(Family):
    skill, linked, least_residual = "deviance_explained", True, 1e-4

    @property
    @abstractmethod
    def likelihood(self) -> Likelihood: ...

    def deviance(self, linear: np.ndarray) -> float:
        return len(self.y) * self.likelihood.evaluate(linear)[1]

    def variances(self, linear: np.ndarray) -> np.ndarray:
        return self.likelihood.variances(self.mean(linear))

    def null_fit(self, basis: np.ndarray) -> NullFit:
        coef = fit_unpenalised(terms := fixed_terms(basis), self.likelihood)
        return NullFit(basis, coef, self.y - self.mean(coef @ terms))

    def scoring(self, null: NullFit, given: np.ndarray, n_kept: int) -> Scoring | None:
        """U / sqrt(n Var U), with U = x'(y - fitted) and Var U = x'Wx - x'WT (T'WT)^-1 T'Wx."""
        terms, fitted = np.vstack([fixed_terms(null.basis), given]), self.y - null.residual
        if len(terms) == 1:  # equal weights cancel
            return Scoring(null.residual / np.linalg.norm(null.residual), null.basis)
        if len(given):
            fitted, loss = self.likelihood.evaluate(fit_unpenalised(terms, self.likelihood) @ terms)
            if loss < SATURATED * self.likelihood.null_variance:
                return None
        roots = np.sqrt(weights := self.likelihood.variances(fitted))
        basis = np.linalg.qr((terms[: 1 + len(null.basis) + n_kept] * roots).T)[0].T * roots
        target = (self.y - fitted) / np.sqrt(len(fitted))
        return Scoring(target, np.ascontiguousarray(basis), weights)

    def problem(self, design: Design, null: NullFit, rescale: str) -> Glm:
        return Glm(design.features(), fixed_terms(null.basis), self.likelihood, null.coef)

    def sampling_variance(self, loss: float, residual_df: float) -> float:
        return 1 / len(self.y)

    @staticmethod
    def gain(scores: np.ndarray) -> np.ndarray:
        return scores**2

    def tests(self, scores: np.ndarray, units: np.ndarray, df: int) -> list[np.ndarray]:
        z, unknown = scores * np.sqrt(len(self.y)), np.full(len(scores), np.nan)
        return [z, log_p(z**2), unknown, unknown]
