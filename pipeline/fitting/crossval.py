"""Tuning by cross-validation, with the screen repeated inside every fold.

The folds and the full data go down the same l1 grid together, a stretch each round. Each keeps
the predictors that its paths have used, and screens for more against its own residual, so a
working set can outgrow one screen. Held-out rows never take part in a fold's screening.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..errors import SisnetError, count
from ..results.model import Model
from ..screening.columns import Columns
from ..screening.query import Query
from ..solvers.grid import Grid, Point
from ..solvers.logistic import deviances
from ..solvers.tuning import ADAPTIVE
from .describe import copies, describe
from .engine import Gathered, Plan, Step, ask
from .queries import residual_query
from .select import MAX_ROUNDS, RUNNERS_UP, Job, finish, first_screen, strongest_of
from .trait import Trait
from .workspace import Workspace, coefficients

STEPS_A_ROUND = 8  # l1 falls to 0.4 of itself
LAST_STEP = 64
WORTHWHILE = 1e-3  # share of the null loss that a round must gain for another to follow


@dataclass(frozen=True)
class _Round:
    """One fold's round, or the full data's."""

    top: float  # the l1 at which its paths start
    pool: np.ndarray
    carry: np.ndarray
    query: Query
    points: list[Point]
    sizes: np.ndarray
    losses: np.ndarray  # summed over the held-out samples, for each point
    aucs: np.ndarray
    strongest: list[tuple[int, float]]
    copies: dict[int, list[int]]
    record: Model | None


def assign_folds(trait: Trait, n_folds: int, seed: int, groups: np.ndarray | None) -> np.ndarray:
    """Each sample's fold: by its label, or at random and balanced in cases."""
    rng = np.random.default_rng(seed)
    if groups is None:
        if n_folds > len(trait.y):
            raise SisnetError(
                f"trait {trait.name!r} has {count(len(trait.y), 'sample')}, too few for {n_folds} "
                "folds."
            )
        order = rng.permutation(len(trait.y))
        if trait.binomial:
            order = order[np.argsort(trait.y[order], kind="stable")]
        return np.argsort(order) % n_folds
    labels = groups[trait.rows]
    if n_absent := np.count_nonzero(labels == ""):
        raise SisnetError(
            f"trait {trait.name!r}: no fold is given for {count(n_absent, 'sample')}. Give every "
            "sample one."
        )
    _, group, sizes = np.unique(labels.astype(str), return_inverse=True, return_counts=True)
    if len(sizes) < 2:
        raise SisnetError(
            f"trait {trait.name!r}: all its samples are in one fold. Give at least two."
        )
    if len(sizes) <= 20:
        return group
    fold_of, filled = np.empty(len(sizes), int), np.zeros(n_folds, int)  # families, dealt whole
    shuffled = rng.permutation(len(sizes))
    for i in shuffled[np.argsort(-sizes[shuffled], kind="stable")]:
        fold_of[i] = filled.argmin()
        filled[fold_of[i]] += sizes[i]
    return fold_of[group]


def cross_validate(job: Job, groups: np.ndarray | None) -> Plan[Model]:
    trait, options = job.trait, job.options
    fold = assign_folds(trait, options.folds, options.seed, groups)
    masks = [fold == k for k in np.unique(fold)]
    trains = [trait.subset(~mask).check(", with one fold held out,") for mask in masks]
    jobs = [*(replace(job, trait=train) for train in trains), job]
    held = [*(trait.subset(mask) for mask in masks), None]
    null = np.array(
        [
            _losses(test, train.null_coef @ train.fixed_terms(test.covariates))
            for train, test in zip(trains, held, strict=False)
            if test
        ]
    )
    offset = 1 / len(trait.y) if options.weight_form == "offset" else 0.0
    max_rounds = options.rounds or MAX_ROUNDS

    history: list[list[_Round]] = []
    stopped, lowest, reached = "the limit on rounds was reached", np.inf, -1
    while len(history) < max_rounds:
        whole = len(history) + 1 == max_rounds or job.size >= job.n_features
        grid = Grid(
            options.method,
            options.gamma,
            offset,
            reached + 1,
            LAST_STEP if whole else max(reached, 0) + STEPS_A_ROUND,
        )
        steps = [
            Step(last.query, partial(_fit_round, member, test, grid, last.top), last.carry)
            if last
            else Step(
                member.first_query(test is None), partial(_fit_round, member, test, grid, None)
            )
            for member, test, last in zip(
                jobs, held, history[-1] if history else [None] * len(jobs), strict=True
            )
        ]
        history.append((yield from ask(steps)))
        loss, reached = (
            np.sum([one.losses for one in history[-1][:-1]], axis=0).min(),
            grid.last_step,
        )
        if len(history) > 1 and loss > lowest - WORTHWHILE * null.sum():
            stopped = "the cross-validated error stopped improving"
            break
        if reached >= LAST_STEP:
            stopped = stopped if len(history) == max_rounds else "the penalty grid was used up"
            break
        lowest = loss

    losses, aucs, sizes = (
        np.hstack([[getattr(one, name) for one in rounds[:-1]] for rounds in history])
        for name in ("losses", "aucs", "sizes")
    )
    places = [(rounds[-1], point) for rounds in history for point in rounds[0].points]
    full, point = places[_lowest(losses.sum(axis=0))]
    [model] = yield from ask([Step(None, partial(_refit, job, grid, full.top, point), full.pool)])

    model.validation = _validation(trait, trains, masks, losses, aucs, null)
    model.tuning |= {
        "criterion": "cv",
        "criterion_value": float(losses.sum(axis=0).min() / len(fold)),
    }
    model.details |= {
        "curve_l2": np.array(
            [point.ridge * (trait.y.var() if trait.binomial else 1) for _, point in places]
        ),
        "curve_gamma": np.array([point.gamma for _, point in places]),
        "curve_size": sizes.mean(axis=0),
        "curve_value": losses.sum(axis=0) / len(fold),
    }
    proxies = {
        column: same for rounds in reversed(history) for column, same in rounds[-1].copies.items()
    }
    record = history[0][-1].record
    assert record is not None
    return finish(model, record, proxies, len(history), stopped, history[-1][-1].strongest)


def _lowest(losses: np.ndarray) -> int:
    return int(np.argmax(losses <= losses.min() * (1 + 1e-9)))


def _validation(
    trait: Trait,
    trains: list[Trait],
    masks: list[np.ndarray],
    losses: np.ndarray,
    aucs: np.ndarray,
    null: np.ndarray,
) -> dict[str, float | None]:
    """Score each fold at the tuning that the other folds prefer: the grid's minimum flatters."""
    picks = np.arange(len(masks)), [_lowest(losses.sum(axis=0) - own) for own in losses]
    total = 0.0
    for train, mask in zip(trains, masks, strict=True):
        mean = train.y.mean()
        total += _losses(trait.subset(mask), np.log(mean / (1 - mean)) if trait.binomial else mean)
    name = "deviance_explained" if trait.binomial else "r2"
    scores: dict[str, float | None] = {
        "folds": len(masks),
        name: float(1 - losses[picks].sum() / total),
    }
    if trait.terms:
        scores[f"{name}_of_covariates"] = float(1 - null.sum() / total)
    if trait.binomial:
        defined = aucs[picks][~np.isnan(aucs[picks])]
        scores["auc"] = float(defined.mean()) if len(defined) else None
    return scores


def _losses(held: Trait, linear: np.ndarray) -> float:
    return float(np.sum(deviances(linear, held.y) if held.binomial else (held.y - linear) ** 2))


def _auc(held: Trait, linear: np.ndarray) -> float:
    cases, controls = linear[held.y == 1], np.sort(linear[held.y == 0])
    if not (held.binomial and len(cases) and len(controls)):
        return np.nan
    below = np.searchsorted(controls, cases, "left") + np.searchsorted(controls, cases, "right")
    return float(below.mean() / (2 * len(controls)))


def _fit_round(
    job: Job, held: Trait | None, grid: Grid, top: float | None, gathered: Gathered
) -> _Round:
    trait = job.trait
    order, scores, record = (
        first_screen(job, gathered) if top is None else (*gathered.ranked(), None)
    )
    space = Workspace(trait, gathered.index, gathered.columns, job.options.rescale)
    space.admit(np.sort(np.concatenate([gathered.carried, order[: job.size]])))
    problem = space.problem()
    top = top or float(np.abs(problem.null_gradient).max() * (1 + 1e-9) + 1e-100)
    if held is not None:
        terms = trait.fixed_terms(held.covariates)
        features = space.standardised(space.members, held.rows, terms[1:] / np.sqrt(len(trait.y)))
    points, rows, deepest = [], [], {}
    # The full data needs only stage 1 here, to know what to screen for next.
    for point, first, final in (grid if held else replace(grid, gamma=0.0)).walk(
        problem, top, trait.n
    ):
        deepest[point.ridge] = first
        if held is not None:
            coef, fixed = coefficients(final, trait)
            linear = fixed @ terms + coef @ features[final.support]
            points.append(point)
            rows.append((len(coef), _losses(held, linear), _auc(held, linear)))
    used = np.any([stage.path.coefs.any(axis=0) for stage in deepest.values()], axis=0)
    carry = gathered.index[space.members[used]]
    query = residual_query(trait, space.residual(deepest[0.0]), job.size + len(carry), job.options)
    pool = gathered.index[space.members]
    assert gathered.candidates is not None
    proxies = {} if held else copies(gathered.candidates, pool)
    strongest = [] if held else strongest_of(gathered, order, scores)[: len(carry) + RUNNERS_UP]
    sizes, losses, aucs = np.array(rows).reshape(-1, 3).T
    return _Round(top, pool, carry, query, points, sizes, losses, aucs, strongest, proxies, record)


def _refit(job: Job, grid: Grid, top: float, point: Point, gathered: Gathered) -> Model:
    trait = job.trait
    space = Workspace(
        trait, gathered.index, Columns(gathered.block, trait.rows), job.options.rescale
    )
    space.admit(gathered.carried)
    problem = space.problem()
    walk = replace(grid, first_anchor=0).walk(problem, top, trait.n, only=point)
    first, final = next(stages for found, *stages in walk if found == point)
    model = describe(trait, space.scaling(), problem, first, final, job.options)
    model.tuning["gamma"] = point.gamma if job.options.method in ADAPTIVE else None
    return model
