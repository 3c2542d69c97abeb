"""Any smooth likelihood of a linear score, by proximal Newton steps (IRLS) over the Gram solver.

    minimise  deviance(T'a + X'b) / 2n + l2 |b|^2 / 2 + sum(threshold_j |b_j|)

With D the terms T stacked on X, and v = (a, b), each step solves the same problem for the quadratic
model at v (Friedman, Hastie and Tibshirani 2010; for Cox's model, Simon et al. 2011):

    G = D W D' / n,    c = G v + D (y - fitted) / n

W is the information in the linear score. A family supplies only its `Likelihood`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from .cholesky import compiled, subtract_scaled
from .kernel import kkt_violation, trace_path
from .problem import Path, Penalty, Stop, warn_unless_converged

TOLERANCE = 1e-9
TUNING_TOLERANCE = 2e-4  # for paths; the chosen step is then solved in full
MAX_ITERATIONS = 2_000
SMALL_PROBLEM = 80  # predictors, which with `slack` are quicker to take at once than as they enter
SATURATED = 0.01  # a path ends when this share of the null deviance is left
FIXED_RIDGE = 1e-10  # keeps the unpenalised terms finite when they separate the classes
Coupling = Callable[[np.ndarray], np.ndarray]


class Likelihood(ABC):
    y: np.ndarray

    @cached_property
    def null_variance(self) -> float:
        """The mean of `variances` with an intercept alone. For counts of events, that of y."""
        return float(self.y.mean())

    @abstractmethod
    def evaluate(self, linear: np.ndarray) -> tuple[np.ndarray, float]:
        """The fitted means, so that the score is y less them, and the mean deviance."""

    @abstractmethod
    def variances(self, fitted: np.ndarray) -> np.ndarray: ...

    def coupling(self, linear: np.ndarray) -> Coupling | None:
        """Rows times C', if the Hessian is diag(variances) - C'C and not just the diagonal.

        Such a likelihood compares samples with each other, so a constant drops out of it.
        """
        return None


class Information(NamedTuple):
    """Minus a log-likelihood's Hessian in the linear score:  W = diag(weights) - C'C."""

    weights: np.ndarray
    coupling: Coupling | None

    def between(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """A W B'."""
        inner = left @ (right * self.weights).T
        return inner - self.coupling(left) @ self.coupling(right).T if self.coupling else inner

    def squares(self, rows: np.ndarray) -> np.ndarray:
        return self.squares_and_between(rows, rows[:0])[0]

    def squares_and_between(
        self, rows: np.ndarray, others: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """diag(A W A') and A W B', which share the coupling of A."""
        own, inner = rows**2 @ self.weights, rows @ (others * self.weights).T
        if self.coupling:
            coupled = self.coupling(rows)
            own -= np.einsum("ij,ij->i", coupled, coupled)
            inner -= coupled @ self.coupling(others).T
        return own, inner

    def inverse(self, design: np.ndarray, ridge: np.ndarray) -> np.ndarray:
        """Over a design whose first row is the constant, which stays put if it drops out."""
        inner = self.between(design, design) + np.diag(ridge)
        inner[0, 0] += self.weights.sum() * bool(self.coupling)
        return np.linalg.inv(inner)


@compiled
def _add_rows(design: np.ndarray, values: np.ndarray, linear: np.ndarray) -> None:
    for j in range(len(values)):
        if values[j] != 0:
            subtract_scaled(linear, design[j], -values[j])


def fit_unpenalised(
    terms: np.ndarray, likelihood: Likelihood, intercept: float = 0.0
) -> np.ndarray:
    """Maximum-likelihood coefficients of `terms`, (k, n), each of about unit size.

    The first is the constant, and its coefficient starts at `intercept`.
    """
    start = intercept * np.eye(1, len(terms))[0]
    newton = ProximalNewton(Glm(terms[:0], terms, likelihood, start), start)
    newton.minimise(np.empty(0), 0.0, TOLERANCE)
    return newton.values


@dataclass(frozen=True)
class Glm:
    """Predictors (d, n) and unpenalised terms (k, n), under a likelihood.

    Nothing is rescaled. The factor 1 + l2 undoes a ridge against a unit Gram diagonal, and this
    Hessian has none: it changes with the fit.
    """

    features: np.ndarray
    terms: np.ndarray
    likelihood: Likelihood
    null_terms: np.ndarray  # from `fit_unpenalised`, as a warm start
    dispersion_per_loss: float = 0.0  # the dispersion is this times the loss, or at least 1
    slack: float = 0.0  # the violation that a path may leave, once a step has been taken

    coarseness = 4.0
    rescale = "none"

    @cached_property
    def null_hessian(self) -> float:
        return self.likelihood.null_variance

    @cached_property
    def null_gradient(self) -> np.ndarray:
        return self.features @ ProximalNewton(self, self.null_terms).residual / self.terms.shape[1]

    @property
    def l2_grid(self) -> tuple[float, ...]:
        return (0.0, 0.02 * self.null_hessian, 0.2 * self.null_hessian)

    def subset(self, columns: np.ndarray) -> Self:
        return replace(self, features=self.features[columns])

    def path(
        self, l1s: np.ndarray, penalty: Penalty, max_support: int, stop: Stop | None = None
    ) -> Path:
        newton = ProximalNewton(self, self.null_terms)
        small = len(self.features) <= SMALL_PROBLEM
        if self.slack and small and np.isfinite(penalty.weights).all():
            newton.admit(np.arange(len(self.features)))
        return self._follow(newton, l1s, penalty, max_support, TUNING_TOLERANCE, stop)

    def polish(self, path: Path, step: int, penalty: Penalty) -> Path:
        newton = ProximalNewton(self, path.unpenalised[step], path.coefs[step])
        penalty = replace(penalty, weights=penalty.weights_at(step))
        return self._follow(newton, path.l1[[step]], penalty, len(self.features), TOLERANCE)

    def _follow(
        self,
        newton: "ProximalNewton",
        l1s: np.ndarray,
        penalty: Penalty,
        limit: int,
        tolerance: float,
        stop: Stop | None = None,
    ) -> Path:
        steps: list[tuple[np.ndarray, np.ndarray, float, float]] = []
        supports, slack = [], min(self.slack, 50 * tolerance) * (tolerance > TOLERANCE)
        for thresholds in penalty.thresholds(l1s):
            violation = newton.minimise(thresholds, penalty.l2, tolerance, slack)
            if steps and np.count_nonzero(newton.coef) > limit:
                break
            steps.append((newton.coef, newton.values[: len(self.terms)], newton.loss, violation))
            supports.append(np.count_nonzero(steps[-1][0]))
            losses = np.array([step[2] for step in steps])
            saturated = losses[-1] < SATURATED * min(losses[0], 2)
            if saturated or (stop and stop(losses, np.array(supports))):
                break
        coefs, fixed, losses, violations = map(np.array, zip(*steps, strict=True))
        warn_unless_converged(violations, 100 * tolerance)
        return Path(l1s[: len(steps)], coefs, np.ones(len(steps)), fixed, losses, violations)

    def deviance(self, loss: np.ndarray, n: int) -> np.ndarray:
        """Each fall in the loss is divided by the dispersion there, as it is in n log RSS."""
        if slope := self.dispersion_per_loss:
            loss = np.minimum(loss, 1 / slope) + np.log(np.maximum(slope * loss, 1)) / slope
        return self.terms.shape[1] * loss

    def linear(self, path: Path, step: int) -> np.ndarray:
        return path.unpenalised[step] @ self.terms + path.coefs[step] @ self.features

    def with_dispersion(self, n: int) -> Self:
        return self

    def hessian(self, path: Path, step: int) -> np.ndarray:
        """The Schur complement  H_bb - H_ba H_aa^-1 H_ab."""
        newton, k = ProximalNewton(self, path.unpenalised[step], path.coefs[step]), len(self.terms)
        newton.reweight()
        full = newton.hessian
        return full[k:, k:] - full[k:, :k] @ np.linalg.solve(full[:k, :k], full[:k, k:])


class ProximalNewton:
    """Proximal Newton on a growing working set: the unpenalised terms, then `members`.

    The gradient is always exact. The weighted Gram matrix costs far more, so it is kept for as
    long as each step still shrinks the violation well.
    """

    def __init__(self, problem: Glm, fixed: np.ndarray, coef: np.ndarray | None = None) -> None:
        """Start from these coefficients of the terms and of the predictors, by default none."""
        self.problem, coef = problem, np.zeros(len(problem.features)) if coef is None else coef
        self.n_terms, self.n_samples = problem.terms.shape
        self.members = np.flatnonzero(coef)
        self.scratch = np.empty((self.n_terms + len(coef), self.n_samples))  # touched as it fills
        self.design = self.scratch[: self.n_terms + len(self.members)]
        self.design[: self.n_terms] = self.problem.terms
        self.design[self.n_terms :] = self.problem.features[self.members]
        self.hessian = np.empty((0, 0))
        values = np.concatenate([fixed, coef[self.members]])
        self._accept(values, *self._evaluate(values))

    @property
    def coef(self) -> np.ndarray:
        coef = np.zeros(len(self.problem.features))
        coef[self.members] = self.values[self.n_terms :]
        return coef

    def _evaluate(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        _add_rows(self.design, values, linear := np.zeros(self.n_samples))
        return linear, *self.problem.likelihood.evaluate(linear)

    def _accept(
        self, values: np.ndarray, linear: np.ndarray, fitted: np.ndarray, loss: float
    ) -> None:
        self.values, self.linear, self.fitted, self.loss = values, linear, fitted, loss
        self.residual = self.problem.likelihood.y - self.fitted
        self.gradient = self.design @ self.residual / self.n_samples
        self.gradient[: self.n_terms] -= FIXED_RIDGE * values[: self.n_terms]
        self.full_gradient: np.ndarray | None = None

    def reweight(self) -> None:
        self.row_weights = self.problem.likelihood.variances(self.fitted) / self.n_samples
        weighted = self.design * np.sqrt(self.row_weights)
        self.hessian = weighted @ weighted.T
        self.hessian[np.diag_indices(self.n_terms)] += FIXED_RIDGE
        self.coupling = self.problem.likelihood.coupling(self.linear)
        if self.coupling:
            self.coupled = self.coupling(self.design)
            self.hessian -= self.coupled @ self.coupled.T / self.n_samples
            self.hessian[0, 0] += self.problem.null_hessian  # the intercept stays where it is

    def admit(self, columns: np.ndarray) -> None:
        added, old = self.problem.features[columns], len(self.design)
        self.members = np.concatenate([self.members, columns])
        self.design = self.scratch[: old + len(columns)]
        self.design[old:] = added
        self.values = np.concatenate([self.values, np.zeros(len(columns))])
        self.gradient = np.concatenate([self.gradient, added @ self.residual / self.n_samples])
        if len(self.hessian):
            edge = self.design @ (added * self.row_weights).T
            if self.coupling:
                self.coupled = np.vstack([self.coupled, self.coupling(added)])
                edge -= self.coupled @ self.coupled[old:].T / self.n_samples
            self.hessian = np.block([[self.hessian, edge[:old]], [edge.T]])

    def minimise(
        self, thresholds: np.ndarray, l2: float, tolerance: float, slack: float = 0.0
    ) -> float:
        """Returns the KKT violation reached, relative to the outcome's standard deviation."""
        unit = np.sqrt(self.problem.null_hessian)
        violation = None
        while True:
            if len(entering := self._entering(thresholds, tolerance * unit)):
                self.admit(entering)
            elif violation is not None:
                return violation / unit
            violation = self._iterate(thresholds[self.members], l2, tolerance * unit, slack * unit)

    def _entering(self, thresholds: np.ndarray, tolerance: float) -> np.ndarray:
        """The worst violators outside the working set."""
        if len(self.members) == len(thresholds):
            return self.members[:0]
        if self.full_gradient is None:
            self.full_gradient = self.problem.features @ self.residual / self.n_samples
        gaps = np.abs(self.full_gradient) - thresholds
        gaps[self.members] = 0
        entering = np.flatnonzero(gaps > tolerance)
        return entering[np.argsort(-gaps[entering])[: 16 + len(self.members)]]

    def _iterate(self, thresholds: np.ndarray, l2: float, tolerance: float, slack: float) -> float:
        thresholds = np.concatenate([np.zeros(self.n_terms), thresholds])
        ridge = np.where(np.arange(len(thresholds)) < self.n_terms, 0.0, l2)
        ones, previous = np.ones(len(thresholds)), np.inf
        for _ in range(MAX_ITERATIONS):
            gradient = self.gradient - ridge * self.values
            violation = kkt_violation(gradient, self.values, 0.0, thresholds, ones)
            if violation <= tolerance or (violation <= slack and previous < np.inf):
                break
            fresh = violation > 0.3 * previous or not len(self.hessian)
            if fresh:
                self.reweight()
            previous = violation
            gram, start = self.hessian + np.diag(ridge), self.values
            cov = gradient + gram @ start
            target = trace_path(gram, cov, thresholds[None], 0.0, start, len(cov), 1e-12, 100)
            if not self._step_towards(target[0][0], thresholds, ridge) and fresh:
                break
        return violation

    def _step_towards(self, target: np.ndarray, thresholds: np.ndarray, ridge: np.ndarray) -> bool:
        """Halve the step until the objective does not rise. False if no step will do."""

        def objective(values: np.ndarray, loss: float) -> float:
            squares = ridge @ values**2 + FIXED_RIDGE * np.sum(values[: self.n_terms] ** 2)
            return (loss + squares) / 2 + thresholds @ np.abs(values)

        rounding = 1e-14 * max(10 * (self.loss + self.problem.null_hessian - 2), 1)
        ceiling = objective(self.values, self.loss) + rounding
        for _ in range(40):
            linear, fitted, loss = self._evaluate(target)
            if objective(target, loss) <= ceiling:
                self._accept(target, linear, fitted, loss)
                return True
            target = (target + self.values) / 2
        return False
