"""What the families that are fitted by reweighted least squares share."""

from abc import abstractmethod
from dataclasses import replace
from typing import Any

import numpy as np

from ..solvers.glm import SATURATED, Glm, Information, Likelihood, fit_unpenalised
from ..solvers.problem import Path, Problem
from ..solvers.tails.spa import log_p
from .base import Design, Family, NullFit, Scoring, fixed_terms


class LikelihoodFamily(Family):
    skill, linked, least_residual = "deviance_explained", True, 1e-4
    heritability_scale = ", on the scale of the linear score"
    idle_options = ("rescale", "transform")
    evens_weights = False  # whether a rescan that is too large for any condition takes their mean

    @property
    @abstractmethod
    def likelihood(self) -> Likelihood: ...

    def deviance(self, linear: np.ndarray) -> float:
        return len(self.y) * self.likelihood.evaluate(linear)[1]

    def fitted(self, linear: np.ndarray) -> np.ndarray:
        """As the likelihood's `evaluate` gives them."""
        return self.mean(linear)

    def residual(self, linear: np.ndarray) -> np.ndarray:
        return self.likelihood.y - self.fitted(linear)

    def variances(self, linear: np.ndarray) -> np.ndarray:
        return self.likelihood.variances(self.fitted(linear))

    def information(self, linear: np.ndarray) -> Information:
        return Information(self.variances(linear), self.likelihood.coupling(linear))

    def dispersion(self, fitted: np.ndarray, n_terms: int) -> float:
        """What the scan's chi-squares are divided by."""
        return 1.0

    def first_intercept(self) -> float:
        """Where fits start."""
        return 0.0

    def null_fit(self, basis: np.ndarray) -> NullFit:
        coef = fit_unpenalised(terms := fixed_terms(basis), self.likelihood, self.first_intercept())
        return NullFit(basis, coef, self.residual(coef @ terms))

    def scoring(self, null: NullFit, given: np.ndarray, n_kept: int) -> Scoring | None:
        """The score test (Rao 1948), as  U / sqrt(n Var U).  Given the terms T,

            U = x'(y - fitted),    Var U = dispersion (x'Wx - x'WT (T'WT)^-1 T'Wx)

        W is diagonal, so for a `coupled` family the scores are a little too small.
        """
        likelihood, terms = self.likelihood, np.vstack([fixed_terms(null.basis), given])
        fitted, unit = likelihood.y - null.residual, max(likelihood.null_variance, 1)
        if len(given):
            coef = fit_unpenalised(terms, likelihood, self.first_intercept())
            fitted, loss = likelihood.evaluate(coef @ terms)
            if loss < SATURATED * likelihood.null_variance / unit:
                return None
        dispersion = self.dispersion(fitted, len(terms))
        if len(terms) == 1 and self.extra is None:  # equal weights cancel
            squares = dispersion * fitted.sum() if self.dispersed else null.residual @ null.residual
            return Scoring(null.residual / np.sqrt(squares), null.basis)
        if len(given) and not n_kept and self.evens_weights:
            length = np.sqrt(dispersion * fitted.sum())
            return Scoring((likelihood.y - fitted) / length, null.basis)
        sqrt_w = np.sqrt(weights := likelihood.variances(fitted) / unit)
        basis = np.linalg.qr((terms[: 1 + len(null.basis) + n_kept] * sqrt_w).T)[0].T * sqrt_w
        target = (likelihood.y - fitted) / np.sqrt(len(fitted) * dispersion * unit)
        return Scoring(target, np.ascontiguousarray(basis), weights)

    def problem(self, design: Design, null: NullFit, rescale: str) -> Glm:
        return Glm(design.features(), fixed_terms(null.basis), self.likelihood, null.coef)

    def sampling_variance(self, problem: Problem, solved: Path, residual_df: float) -> float:
        return 1 / len(self.y)

    @staticmethod
    def gain(scores: np.ndarray) -> np.ndarray:
        return scores**2

    def tests(self, scores: np.ndarray, units: np.ndarray, df: int) -> list[np.ndarray]:
        """The score test, with the effect of one Newton step."""
        z = scores * (root := np.sqrt(len(self.y)))
        return [z, log_p(z**2), scores * units, np.where(np.isnan(z), np.nan, units / root)]


class LogLinearFamily(LikelihoodFamily):
    """The linear score is the log of a rate."""

    evens_weights = True

    @staticmethod
    def mean(linear: Any) -> Any:
        return np.exp(linear.clip(-700, 700))

    def fitted(self, linear: np.ndarray) -> np.ndarray:
        return self.likelihood.evaluate(linear)[0]

    def problem(self, design: Design, null: NullFit, rescale: str) -> Glm:
        """Paths need only be right to a fraction of the gradient's own standard error."""
        fitted, loss = self.likelihood.evaluate(null.coef @ fixed_terms(null.basis))
        dispersion = self.dispersion(fitted, len(null.coef))
        return replace(
            super().problem(design, null, rescale),
            dispersion_per_loss=dispersion / loss if self.dispersed else 0.0,
            slack=0.15 * np.sqrt(dispersion / len(self.y)),
        )

    def spread(self) -> float:
        return float(np.sqrt(self.likelihood.null_variance))

    def cautions(self, null: NullFit) -> list[str]:
        if np.ptp(null.coef @ fixed_terms(null.basis)) < 16:
            return []
        return [
            "A covariate separates some samples perfectly, such as a category in which nothing "
            "happened. Its coefficient is not meaningful."
        ]
