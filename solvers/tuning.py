"""A method, tuned over its penalties by an information criterion.

Cross-validation walks `grid` instead. A criterion scores each path as it goes, and so can fit its
grids to the data and stop early, whereas folds must all fit the very same points.
"""

from dataclasses import dataclass, replace
from functools import partial
from math import ceil, log

import numpy as np

from .concave import approach, settle, tangent
from .criteria import Criterion, ridge_df
from .gram import LeastSquares
from .methods import METHODS, Method, Slope
from .problem import Path, Penalty, Problem

MAX_GAMMA = 5.0  # the paper's rule at nu = 2/3, the growth rate of d_n
FIRST_SHARES = (1, 2, 4)  # under the extended BIC, stage 1 tries its largest support over these
STEP = 0.09  # between l1 values, in logs
DEPTH = 1e-4  # the last l1 over the first


def paper_gamma(n_samples: int, n_features: int) -> float:
    """gamma = ceil(2 nu / (1 - nu)) + 1,  with nu = log p / log n  (Zou and Zhang 2009).

    It is capped, because it explodes near p = n.
    """
    nu = log(max(n_features, 1)) / log(n_samples)
    return MAX_GAMMA if nu >= 2 / 3 else min(ceil(2 * nu / (1 - nu) - 1e-9) + 1.0, MAX_GAMMA)


@dataclass(frozen=True)
class Search:
    """What to tune over."""

    method: Method
    criterion: Criterion
    gamma: float
    weight_offset: float  # 0 for |b|^-gamma, or 1/n for (|b| + 1/n)^-gamma
    max_support: int


@dataclass(frozen=True)
class Stage:
    """A chosen step on a path over some of the problem's columns."""

    columns: np.ndarray
    penalty: Penalty
    path: Path
    step: int

    @property
    def l1(self) -> float:
        return float(self.path.l1[self.step])

    @property
    def support(self) -> np.ndarray:
        return self.columns[self.path.coefs[self.step] != 0]

    def coefficients(self) -> tuple[np.ndarray, np.ndarray]:
        """The rescaled coefficients of `support`, and the unpenalised ones."""
        coef = self.path.coefs[self.step]
        return coef[coef != 0] * self.path.scale[self.step], self.path.unpenalised[self.step]


@dataclass(frozen=True)
class Fit:
    """A tuned model. For a one-stage method `first` is `final`."""

    first: Stage
    final: Stage
    curve: np.ndarray  # the criterion along the final path, with df the number of non-zeros
    score: float  # the criterion at the chosen step, with the ridge's df
    aic: float  # there, likewise


def tune(problem: Problem, search: Search) -> list[Fit]:
    """The best model at each l2."""
    if slope := search.method.derivative:
        return [_tune_concave(problem, search, slope)]
    fits = []
    shares: tuple[int, ...] = FIRST_SHARES
    for l2 in problem.l2_grid if search.method.ridged else (0.0,):
        fit, share = _tune_l1(problem, search, l2, shares)
        fits.append(fit)
        shares = (share,)  # the first l2 settles how generous stage 1 should be
    return fits


def best_of(fits: list[Fit]) -> Fit:
    """The first of the best; rounding never decides between equal models."""
    lowest = min(fit.score for fit in fits)
    return next(fit for fit in fits if fit.score <= lowest + 1e-6)


def choose_ridge(fits: list[Fit]) -> Fit:
    """The criterion picks the predictors; among the l2 that agree on them, AIC picks the ridge.

    BIC's penalty of log n a degree of freedom is what makes selection consistent. Applied to
    shrinkage too, it buys ever more ridge as n grows, and the bias outweighs the variance saved.
    """
    best = best_of(fits)
    agreeing = [fit for fit in fits if np.array_equal(fit.final.support, best.final.support)]
    return replace(min(agreeing, key=lambda fit: round(fit.aic, 6)), score=best.score)


def local_linear_step(
    problem: Problem, method: Method, penalty: Penalty, path: Path, max_support: int
) -> tuple[Penalty, Path]:
    """For a concave penalty, the path again, weighted by its derivative at each solution."""
    if method.derivative is None:
        return penalty, path
    penalty = tangent(problem, method.derivative, path.coefs, path.l1)
    return penalty, problem.path(path.l1, penalty, max_support)


def l1_grid(problem: Problem, weights: np.ndarray, step: float, depth: float) -> np.ndarray:
    """From the l1 that leaves the model empty, max |gradient_j| / w_j, down to `depth` times it."""
    top = (np.abs(problem.null_gradient) / weights).max(initial=1e-100) * (1 + 1e-9)
    return top * np.exp(-step * np.arange(round(-log(depth) / step) + 1))


def adaptive_weights(first: Stage, gamma: float, offset: float) -> tuple[np.ndarray, np.ndarray]:
    """The columns that stage 2 may use, and their weights, scaled so that the smallest is 1.

    w_j = (|b_j| + offset)^-gamma,  with b the elastic-net's estimate  (Zou and Zhang 2009).
    """
    sizes = np.abs(first.path.coefs[first.step]) * (1 + first.penalty.l2) + offset
    kept = np.flatnonzero(sizes)
    logs = gamma * np.log(sizes.max(initial=0) / sizes[kept])
    return first.columns[kept], np.exp(np.minimum(logs, 300))


def first_path(problem: Problem, l2: float, max_support: int) -> Stage:
    """The elastic-net path, at its last step."""
    columns = np.arange(len(problem.null_gradient))
    penalty = Penalty(l2, np.ones(len(columns)))
    l1s = l1_grid(problem, penalty.weights, STEP * problem.coarseness**0.5, DEPTH)

    def settled(loss: np.ndarray, support: np.ndarray) -> bool:
        return (
            len(loss) > 1
            and support[-2] == len(columns)
            and loss[-1] > loss[-2] - 0.02 * (loss[0] - loss[-1]) / len(columns)
        )

    path = problem.path(l1s, penalty, max_support, settled)
    return Stage(columns, penalty, path, len(path.l1) - 1)


def _tune_l1(
    problem: Problem, search: Search, l2: float, shares: tuple[int, ...]
) -> tuple[Fit, int]:
    deepest = first_path(problem, l2, search.max_support)
    penalty, path = deepest.penalty, deepest.path
    support = path.support
    if not search.method.adaptive:
        return _choose(problem, search.criterion, deepest.columns, penalty, path, None), 1
    if search.criterion.name != "ebic":
        step = int(np.argmin(search.criterion(problem, path.loss, support)))
        return _adapt(problem, search, replace(deepest, step=step)), 1
    # The extended term would empty stage 1 on real traits, since it charges for shrunken
    # coefficients in full. So stage 2 chooses among a few generous supports.
    fits: list[Fit] = []
    for share in shares:
        limit = support.max() // share
        if fits and limit < 1.5 * len(fits[-1].final.support):
            break
        step = int(np.flatnonzero(support <= limit)[-1])
        fits.append(_adapt(problem, search, replace(deepest, step=step)))
    return min(zip(fits, shares, strict=False), key=lambda pair: round(pair[0].score, 6))


def _concave_start(problem: Problem, search: Search) -> np.ndarray:
    """The tuned elastic-net's predictors, refitted under its ridge alone.

    A concave penalty spares what starts large, so the start must not carry the L1 term's shrinkage.
    """
    if isinstance(problem, LeastSquares):
        problem = replace(problem, rescale="calibrated")
    criterion = search.criterion
    if criterion.name == "ebic":  # which would empty the start, as it would stage 1
        criterion = replace(criterion, name="bic")
    net = best_of(tune(problem, replace(search, method=METHODS["enet"], criterion=criterion))).final
    start, size = np.zeros(len(net.columns)), len(net.support)
    if size:
        ridge = Penalty(net.penalty.l2, np.zeros(size))
        refit = problem.subset(net.support).path(np.zeros(1), ridge, size)
        start[net.support] = refit.coefs[0] * refit.scale[0]
    return start


def _tune_concave(problem: Problem, search: Search, slope: Slope) -> Fit:
    """A local linear step from one start at every l1; then more, if the method is stationary."""
    start, criterion = _concave_start(problem, search), search.criterion
    columns, gradient = np.arange(len(start)), np.abs(problem.null_gradient)
    l1s = l1_grid(problem, np.ones(len(start)), STEP * problem.coarseness**0.5, DEPTH)
    # The start lightens the penalty, so it takes a larger l1 than the lasso's to empty the model.
    l1s *= max(np.max(gradient + problem.null_hessian * np.abs(start), initial=0) / l1s[0], 1)
    penalty = tangent(problem, slope, start, l1s)
    path = problem.path(
        l1s, penalty, search.max_support, partial(criterion.is_past_its_best, problem)
    )
    path = path.between(0, _useful_steps(problem, criterion, path))
    if not search.method.stationary:
        return _choose(problem, criterion, columns, penalty, path, None)
    penalty, path = approach(problem, slope, penalty, path, search.max_support)
    settled = set()
    while True:  # settling a solution moves its score, which can change the choice
        fit = _choose(problem, criterion, columns, penalty, path, None)
        if fit.final.step in settled:
            return fit
        settled.add(fit.final.step)
        penalty, path = settle(problem, slope, penalty, path, fit.final.step)


def _useful_steps(problem: Problem, criterion: Criterion, path: Path) -> int:
    """How many steps it takes to be well past the best of the whole path."""
    loss, support = path.loss, path.support
    ends = range(int(criterion(problem, loss, support).argmin()) + 1, len(loss))
    past = (end for end in ends if criterion.is_past_its_best(problem, loss[:end], support[:end]))
    return next(past, len(loss))


def _adapt(problem: Problem, search: Search, first: Stage) -> Fit:
    columns, weights = adaptive_weights(first, search.gamma, search.weight_offset)
    problem, penalty = problem.subset(columns), replace(first.penalty, weights=weights)
    # A predictor enters near l1 = |b|^(1 + gamma), so the grid has to span the weights.
    depth = max(1e-2 / weights.max(initial=1), 1e-3 ** (1 + search.gamma), 1e-200)
    l1s = l1_grid(problem, weights, STEP * problem.coarseness * (1 + search.gamma / 3), depth)
    shrinkage = (
        np.append(0, np.cumsum(np.sort(weights.clip(max=1e100)) ** 2)) / problem.null_hessian
    )

    def past_its_best(loss: np.ndarray, support: np.ndarray) -> bool:
        """Like effects enter together, and cost more than they gain until their shrinkage eases.
        So the last step is also judged without it, as if its predictors were uncorrelated.
        """
        spared = min(l1s[len(loss) - 1] ** 2 * shrinkage[support[-1]], loss[-1] / 2)
        return all(
            search.criterion.is_past_its_best(problem, losses, support)
            for losses in (loss, np.append(loss[:-1], loss[-1] - spared))
        )

    path = problem.path(l1s, penalty, search.max_support, past_its_best)
    return _choose(problem, search.criterion, columns, penalty, path, first)


def _choose(
    problem: Problem,
    criterion: Criterion,
    columns: np.ndarray,
    penalty: Penalty,
    path: Path,
    first: Stage | None,
) -> Fit:
    support = path.support
    curve = criterion(problem, path.loss, support)
    step = int(np.argmax(curve <= curve.min() + 1e-6))
    df = ridge_df(problem.hessian(path, step), penalty.l2) if penalty.l2 else support[step]
    chosen = path.loss[[step]], support[[step]], np.array([df * path.scale[step]])
    score, aic = (rule(problem, *chosen)[0] for rule in (criterion, replace(criterion, name="aic")))
    final = Stage(columns, penalty, path, step)
    return Fit(first or final, final, curve, float(score), float(aic))
