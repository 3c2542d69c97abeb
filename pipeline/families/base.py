"""All that the rest of sisnet may ask about a kind of trait."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import numpy as np

from ..errors import SisnetError, some
from ..solvers.problem import Path, Problem

FEWEST_FOR_INTERVAL = 5  # samples


@dataclass(frozen=True)
class Column:
    """A trait as read: floats with NaN for missing, or text with "" for missing."""

    name: str
    values: np.ndarray  # of the samples in use
    whole: np.ndarray  # of the whole table
    plink_style: bool
    place: Callable[[int], str]  # where one of `values` is, for a message
    note: Callable[[str], None]

    def refuse_text(self) -> SisnetError:
        labels, first, times = np.unique(self.values, return_index=True, return_counts=True)
        row = first[times.argmin()]
        return SisnetError(
            f"{self.place(row)}: trait {self.name!r} holds text ({self.values[row][:60]!r}, among "
            f"{some(labels)}). A trait must be numbers, or exactly two labels for binomial."
        )


class NullFit(NamedTuple):
    """The intercept and the covariates alone."""

    basis: np.ndarray  # (k, n), orthonormal and orthogonal to a constant
    coef: np.ndarray  # of `fixed_terms(basis)`
    residual: np.ndarray


def fixed_terms(basis: np.ndarray, n_fitted: int | None = None) -> np.ndarray:
    """A constant and the basis, at mean square 1 over the samples that it was fitted to."""
    return np.vstack([np.ones(basis.shape[1]), np.sqrt(n_fitted or basis.shape[1]) * basis])


class Scoring(NamedTuple):
    """The vectors of a `Query`."""

    target: np.ndarray
    basis: np.ndarray
    weights: np.ndarray | None = None


class Accuracy(NamedTuple):
    """With a 95% interval. NaN is what the samples leave undefined."""

    measure: str
    value: float
    low: float = np.nan
    high: float = np.nan


def half_width(variance: float, df: int) -> float:
    """Of a 95% interval by Student's t."""
    from scipy.special import stdtrit

    return float(stdtrit(df, 0.975) * np.sqrt(variance))


class Design(Protocol):
    """Standardised predictors, with the covariates projected out. Each form is built on demand."""

    def features(self) -> np.ndarray: ...

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """Z'Z/n, and Z'r/n for the null fit's residual."""


@dataclass(frozen=True)
class Family(ABC):
    """An instance is one trait's coded values, over the samples in use."""

    y: np.ndarray
    classes: tuple[str, ...] | None = None

    name: ClassVar[str]
    effect: ClassVar[str] = "Coefficient"
    ratio: ClassVar[str | None] = None  # the name of a column of exp(coef)
    weight_type: ClassVar[str] = "beta"  # in the PGS Catalog
    skill: ClassVar[str]  # the name of 1 - deviance / null deviance
    linked: ClassVar[bool]  # a link other than the identity, so no fixed Gram matrix and no rescale
    noise_variance: ClassVar[float] = 1.0  # on the linear scale, beside the polygenic ratio
    least_residual: ClassVar[float]  # of the trait's SD; with less, the covariates explain it

    @classmethod
    def claims(cls, column: Column) -> bool:
        """Whether to choose this family unasked."""
        return False

    @classmethod
    @abstractmethod
    def code(cls, column: Column) -> Self:
        """NaN marks any value that turns out to mean missing."""

    def subset(self, positions: np.ndarray) -> Self:
        return replace(self, y=self.y[positions])

    def ranked(self) -> Self:
        """After a rank-based inverse normal transform, where that has a meaning."""
        return self

    def variances(self, linear: np.ndarray) -> Any:
        """Each sample's weight at a linear score. None if they are equal, and unknown."""
        return None

    def check(self, who: str) -> None:  # noqa: B027
        """Refuse values that cannot be fitted."""

    @abstractmethod
    def describe(self) -> str: ...

    def outcomes(self) -> dict[str, int]:
        return {}

    def strata(self) -> np.ndarray:
        """Labels that folds and half-samples balance."""
        return np.zeros(len(self.y))

    def cautions(self, null: NullFit) -> list[str]:
        return []

    def fit_cautions(self, problem: Any, solved: Path) -> list[str]:
        """About the first step of a path on this family's own `problem`."""
        return []

    @staticmethod
    @abstractmethod
    def mean(linear: Any) -> Any:
        """The inverse link."""

    @abstractmethod
    def deviance(self, linear: np.ndarray) -> float: ...

    def ranking_skill(self, linear: np.ndarray) -> dict[str, float]:
        """Measures of skill besides the deviance; NaN where these samples leave one undefined."""
        return {}

    def accuracy(self, linear: np.ndarray, training_mean: float) -> Accuracy:
        """Of predictions for these samples: R2, against predicting the training mean.

        The interval is by the delta method, on the log of the ratio of the two sums of squares.
        """
        errors, spread = (self.y - self.mean(linear)) ** 2, (self.y - training_mean) ** 2
        ratio = errors.sum() / spread.sum() if spread.any() else np.nan
        if len(errors) < FEWEST_FOR_INTERVAL or not ratio > 0:
            return Accuracy("r2", float(1 - ratio))
        influence = errors / errors.mean() - spread / spread.mean()
        reach = half_width(influence.var(ddof=1) / len(errors), len(errors) - 1)
        return Accuracy("r2", *(1 - ratio * np.exp([0, reach, -reach])).tolist())

    @abstractmethod
    def null_fit(self, basis: np.ndarray) -> NullFit: ...

    @abstractmethod
    def scoring(self, null: NullFit, given: np.ndarray, n_kept: int) -> Scoring | None:
        """Score tests given orthogonal terms of mean square 1, of which the first `n_kept` enter
        the denominator too. None if they leave nothing to explain.
        """

    @abstractmethod
    def problem(self, design: Design, null: NullFit, rescale: str) -> Problem: ...

    @abstractmethod
    def sampling_variance(self, loss: float, residual_df: float) -> float:
        """What turns the inverse of the problem's Hessian into a covariance."""

    @staticmethod
    @abstractmethod
    def gain(scores: np.ndarray) -> np.ndarray:
        """The fall in deviance, for each sample, from a predictor with this score."""

    @classmethod
    def chi_square(cls, scores: np.ndarray, n_samples: int, n_covariates: int) -> np.ndarray:
        return n_samples * cls.gain(scores)

    @abstractmethod
    def tests(self, scores: np.ndarray, units: np.ndarray, df: int) -> list[np.ndarray]:
        """Marginal statistics, log p-values, effects and standard errors. `units` turn a
        correlation into an effect.
        """

    @abstractmethod
    def tail_factors(self, state: np.ndarray, weights: np.ndarray, z: np.ndarray) -> np.ndarray:
        """As `solvers.tails.tail_factors`, for adjusted predictors with these standardised scores.

        `state` is the null hypothesis's linear score under a link, and otherwise its residual.
        """
