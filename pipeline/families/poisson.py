"""Counts: Poisson regression with an offset, allowing for overdispersion.

Coefficients maximise the penalised Poisson likelihood, and scans and criteria divide by a
dispersion. The few picks' tests, loci and intervals, and the mixed model, take the negative
binomial's variance instead, which stays right where the means differ widely.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from ..errors import SisnetError, count
from ..solvers.glm import Glm, Likelihood
from ..solvers.problem import Path, Problem
from ..solvers.tails.spa import SMALLEST_Z, Cumulants, ignoring_slight, tail_factors
from .base import Accuracy, Column, NullFit, ScoreTails, TrainingSummary, explained
from .likelihood import LogLinearFamily

MIN_POSITIVE = 3
WIDE_OFFSET, ABSURD_OFFSET = 12.0, 50.0  # ranges


@dataclass(frozen=True)
class Counts(Likelihood):
    """The likelihood of counts with a variance of  mean + excess mean^2."""

    y: np.ndarray
    offset: np.ndarray | float
    excess: float

    @cached_property
    def _logs(self) -> np.ndarray:
        return np.log(np.where(self.y > 0, self.y, 1))

    def deviances(self, linear: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The means, and each sample's deviance (McCullagh and Nelder 1989). With a the excess,

        2 (y log(y / mu) - (y + 1/a) log((1 + a y) / (1 + a mu))),  whose last term tends to y - mu.
        """
        logs = (linear + self.offset).clip(-300, 300)
        means, y, excess = np.exp(logs), self.y, self.excess
        gap = (
            (y + 1 / excess) * (np.log1p(excess * y) - np.log1p(excess * means))
            if excess
            else y - means
        )
        return means, 2 * (y * (self._logs - logs) - gap)

    def evaluate(self, linear: np.ndarray) -> tuple[np.ndarray, float]:
        means, deviances = self.deviances(linear)
        return means, max(float(deviances.mean()), 1e-300)

    def variances(self, fitted: np.ndarray) -> np.ndarray:
        return np.maximum(fitted / (1 + self.excess * fitted) if self.excess else fitted, 1e-10)


@dataclass(frozen=True)
class Poisson(LogLinearFamily):
    """`extra` is the offset, which no `linear` score here includes."""

    excess: float | None = None  # of the negative binomial, once `widened`

    name, effect, ratio, weight_type = "poisson", "Log rate ratio", "rate_ratio", "log(RR)"
    second_column, dispersed = "offset", True

    @classmethod
    def code(cls, column: Column) -> Self:
        counts = column.not_negative("a count", "For other numbers, give --family gaussian.")
        if broken := np.count_nonzero(counts % 1):
            column.note(
                f"Trait {column.name!r} has {count(broken, 'fractional value')}, used as given, "
                "like an average of counts."
            )
        return cls(counts)

    def with_second_column(self, column: Column) -> Self:
        offset = column.numbers("the offset")
        if len(offset) and max(np.ptp(offset), np.abs(offset).max() / 2) > ABSURD_OFFSET:
            raise SisnetError(
                f"the offset {column.name!r} runs from {offset.min():g} to {offset.max():g}. It is "
                "added to the log of the expected count, so give the log of the exposure."
            )
        return replace(self, extra=offset)

    @cached_property
    def likelihood(self) -> Counts:
        return Counts(self.y, 0.0 if self.extra is None else self.extra, self.excess or 0.0)

    def check(self, who: str) -> None:
        if (positive := np.count_nonzero(self.y)) < MIN_POSITIVE:
            raise SisnetError(
                f"{who} has {count(positive, 'count')} above zero: too few. A fit needs at least "
                f"{MIN_POSITIVE}."
            )

    def describe(self) -> str:
        offset = ", and an offset" * (self.extra is not None)
        return f"a count (poisson), with a mean of {self.y.mean():.4g}{offset}"

    def cautions(self, null: NullFit) -> list[str]:
        found, offset = super().cautions(null), self.extra
        if offset is None or offset.min() < 0:
            return found
        if np.ptp(offset) > WIDE_OFFSET:
            why = "which is wide for a logarithm"
        elif offset.min() > 0 and self._misfit(offset) > 2 * self._misfit(np.log(offset)) + 1:
            why = "and its log fits the counts far better"
        else:
            return found
        span = f"The offset runs from {offset.min():g} to {offset.max():g}"
        return [*found, f"{span}, {why}. If it is the exposure itself, give its log."]

    def _misfit(self, offset: np.ndarray) -> float:
        """The mean deviance of one rate, with this offset."""
        family = Poisson(self.y, extra=offset)
        return family.likelihood.evaluate(np.full(len(offset), family.first_intercept()))[1]

    def fitted(self, linear: np.ndarray | float) -> np.ndarray:
        return self.mean(linear + np.broadcast_to(self.likelihood.offset, self.y.shape))

    def baseline(self) -> float:
        """The rate at an offset of zero."""
        return float(self.y.sum() / self.fitted(0.0).sum())

    def first_intercept(self) -> float:
        return float(np.log(self.baseline()))

    def residual(self, linear: np.ndarray) -> np.ndarray:
        means = self.fitted(linear)
        return (self.y - means) / (1 + self.likelihood.excess * means)

    def dispersion(self, fitted: np.ndarray, n_terms: int) -> float:
        """phi = n / (n - k) sum((y - mu)^2) / sum(mu),  and at least 1.

        That is Pearson's (Wedderburn 1974), but with each sample weighted by its mean, as it is in
        a score. So scores get the right variance however that grows with the mean.
        """
        size, ratio = len(fitted), float(np.sum((self.y - fitted) ** 2) / fitted.sum())
        return max(ratio * size / max(size - n_terms, 1), 1.0)

    def widened(self, linear: np.ndarray, n_terms: int) -> Self:
        """The excess a, by the method of moments, as a fixed point of

        sum((n / (n - k) (y - mu)^2 - mu - a mu^2) / (1 + a mu)^2) = 0
        """
        means, size, excess = self.fitted(linear), len(self.y), 0.0
        squares = (self.y - means) ** 2 * (size / max(size - n_terms, 1))
        for _ in range(100):
            weights = (1 + excess * means) ** -2
            before, excess = excess, max(weights @ (squares - means) / (weights @ means**2), 0.0)
            if abs(excess - before) <= 1e-6 * excess:
                break
            excess = (excess + before) / 2
        return replace(self, excess=float(excess))

    def rescaled(self, linear: np.ndarray, factor: float) -> Self:
        step = (factor - 1) / float(self.variances(linear).mean())
        return replace(self, excess=max(self.likelihood.excess + step, 0.0))

    def noise_variance(self) -> float:
        """log(1 + 1 / mean + excess),  the log-normal approximation (Nakagawa et al. 2017)."""
        return float(np.log1p(1 / self.y.mean() + self.likelihood.excess))

    def sampling_variance(self, problem: Problem, solved: Path, residual_df: float) -> float:
        """A mixed model's problem has the overdispersion in its weights."""
        if not isinstance(problem, Glm):
            return 1 / len(self.y)
        fitted = self.fitted(problem.linear(solved, 0))
        return self.dispersion(fitted, round(len(self.y) - residual_df)) / len(self.y)

    def score_tails(self, state: np.ndarray) -> ScoreTails:
        """By the distribution of Pearson's residuals."""
        roots = np.sqrt(self.variances(state))
        return ScoreTails.empirical(self.residual(state) / roots, roots)

    def tail_factors(self, state: np.ndarray, weights: np.ndarray, z: np.ndarray) -> np.ndarray:
        """By the residuals' own distribution, since counts may have any tail."""
        residuals, variances = self.residual(state), self.variances(state)
        centred = weights - weights.mean(axis=1, keepdims=True)
        typical = (
            variances.mean() if self.excess is None else max(variances.mean(), residuals.var())
        )
        shares = weights**2 @ variances / np.maximum(typical * np.sum(centred**2, axis=1), 1e-300)
        if np.ptp(residuals) > 0:
            cumulants = Cumulants.empirical((residuals - residuals.mean()) / residuals.std())
            shares *= tail_factors(centred, z * np.sqrt(shares), cumulants, np.zeros(len(state)))
        return ignoring_slight(np.where(np.abs(z) >= SMALLEST_Z, 1 - shares, 0))

    def accuracy(self, linear: np.ndarray, training_mean: float) -> Accuracy:
        """1 - deviance / that of the training rate and the offset (Cameron and Windmeijer 1996)."""
        scores = linear, np.full(len(linear), np.log(training_mean))
        return explained(self.skill, *(self.likelihood.deviances(score)[1] for score in scores))

    def training_summary(self, linear: np.ndarray, n_terms: int) -> TrainingSummary:
        """The expected counts add up to the observed, which a mixed fit's would fall short of."""
        shift = float(np.log(self.y.sum() / self.fitted(linear).sum()))
        return TrainingSummary(
            shift, {"dispersion": self.dispersion(self.fitted(linear + shift), n_terms)}
        )


FAMILY = Poisson
