"""What tuning needs from a family: a penalty goes in, a path comes out."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Protocol, Self

import numpy as np
from numpy.typing import ArrayLike

Stop = Callable[[np.ndarray, np.ndarray], bool]


class ConvergenceWarning(UserWarning):
    """A solve stopped before its optimality conditions held."""


@dataclass(frozen=True)
class Penalty:
    """All of a penalty but l1. The weights multiply the L1 term only; infinity excludes."""

    l2: float
    weights: np.ndarray  # (predictors,), or (steps, predictors) where they change along the path

    def weights_at(self, step: int) -> np.ndarray:
        return self.weights if self.weights.ndim == 1 else self.weights[step]

    def thresholds(self, l1s: np.ndarray) -> np.ndarray:
        """l1 times the weights, (steps, predictors). An excluded predictor stays so at l1 = 0."""
        if not (excluded := np.isinf(self.weights)).any():
            return l1s[:, None] * self.weights
        return np.where(excluded, np.inf, l1s[:, None] * np.where(excluded, 0, self.weights))


@dataclass(frozen=True)
class Path:
    """Solutions along a falling l1. Each array has one row a step."""

    l1: np.ndarray
    coefs: np.ndarray  # the minimisers, before rescaling
    scale: np.ndarray  # the rescaling factor
    unpenalised: np.ndarray  # coefficients of the intercept and the covariates
    loss: np.ndarray  # residual sum of squares or deviance, over n, after rescaling
    violation: np.ndarray

    @cached_property
    def support(self) -> np.ndarray:
        return (self.coefs != 0).sum(axis=1)

    def between(self, start: int, stop: int) -> "Path":
        return Path(*(getattr(self, field.name)[start:stop] for field in fields(self)))


class Problem(Protocol):
    """A smooth loss over standardised predictors."""

    @property
    def null_gradient(self) -> np.ndarray:
        """Minus the gradient at zero: its largest entry is the l1 at which the path starts."""

    @property
    def l2_grid(self) -> tuple[float, ...]:
        """The ridge penalties worth trying."""

    @property
    def rescale(self) -> str:
        """How the ridge's shrinkage is undone: "paper", "calibrated" or "none"."""

    @property
    def coarseness(self) -> float:
        """How many times wider than the least-squares grids this family's l1 steps are."""

    @property
    def null_hessian(self) -> float:
        """The Hessian's diagonal at zero."""

    def subset(self, columns: np.ndarray) -> Self: ...

    def path(
        self, l1s: np.ndarray, penalty: Penalty, max_support: int, stop: Stop | None = None
    ) -> Path:
        """A family whose steps are dear may end early, once `stop(losses, supports)` is true."""

    def polish(self, path: Path, step: int, penalty: Penalty) -> Path:
        """That step alone, solved to full accuracy."""

    def deviance(self, loss: np.ndarray, n: int) -> np.ndarray:
        """Minus twice the log-likelihood, up to a constant."""

    def with_dispersion(self, n: int) -> Self:
        """With any unknown error variance estimated from all predictors. Needs n > p + 2."""

    def hessian(self, path: Path, step: int) -> np.ndarray:
        """The loss's Hessian over that step's non-zeros, unpenalised terms profiled out."""


def warn_unless_converged(violations: np.ndarray, tolerance: float) -> None:
    if not (violations <= tolerance).all():
        warnings.warn(
            f"the solver stopped early: its KKT violation is {np.max(violations):.2g}, above the "
            f"tolerance {tolerance:.2g}. Allow more iterations, or add a ridge penalty.",
            ConvergenceWarning,
            stacklevel=3,
        )


def checked_penalty(l1s: np.ndarray, l2: float, weights: ArrayLike | None, size: int) -> Penalty:
    """Validate a user's penalties for `size` predictors."""
    if l1s.ndim != 1 or not np.all(np.isfinite(l1s) & (l1s >= 0)) or not 0 <= l2 < np.inf:
        raise ValueError("l1 and l2 must be finite and not negative")
    values = np.ones(size) if weights is None else np.array(weights, dtype=float)
    if values.shape != (size,):
        raise ValueError(f"weights has shape {values.shape}, but there are {size} predictors")
    if not np.all(values >= 0):
        raise ValueError("weights must be zero, positive or infinite, and not NaN")
    return Penalty(float(l2), values)
