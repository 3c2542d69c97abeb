"""Tune a model over gathered predictors, by an information criterion."""

from dataclasses import replace
from math import log
from statistics import NormalDist

import numpy as np

from ..null.model import NullModel
from ..null.workspace import Workspace
from ..solvers.criteria import Criterion
from ..solvers.problem import Problem
from ..solvers.tuning import Fit, Search, Stage, choose_ridge, first_path, paper_gamma, tune
from ..traits.trait import Trait

SMALL_SCREEN = 300  # up to this many predictors, all are in the working set from the start
GROWTH = 96
FIRST_LIMIT = 64
SPARE_SAMPLES = 10  # that a fit of all predictors needs, to give a usable error variance


def support_limit(trait: Trait) -> int:
    """Past 2n / log n, a model picked from more predictors than samples fits noise too well."""
    return max(min(int(2 * trait.n / log(trait.n)), trait.n // 2), 1)


def plan_search(null: NullModel, n_candidates: int, n_kept: int, screened: bool) -> Search:
    """Settle the defaults."""
    trait, options = null.trait, null.options
    name = options.criterion if options.criterion != "auto" else "ebic" if screened else "bic"
    gamma = paper_gamma(len(trait.rows), len(trait.rows) if screened else n_kept)
    roomy = not screened and n_kept + SPARE_SAMPLES < trait.n
    return Search(
        options.penalty,
        Criterion(name, trait.n, n_candidates),
        gamma if options.gamma is None else options.gamma,
        options.offset(len(trait.rows)),
        n_kept if roomy else support_limit(trait),
    )


def tune_whole(problem: Problem, search: Search, screened: bool) -> tuple[Fit, list[Fit]]:
    """The chosen fit, and the best at each l2."""
    if not screened and len(problem.null_gradient) + SPARE_SAMPLES < search.criterion.n:
        problem = problem.with_dispersion(search.criterion.n - 1)
    fits = tune(problem, search)
    return choose_ridge(fits), fits


def tune_candidates(
    space: Workspace, candidates: np.ndarray, search: Search, screened: bool
) -> tuple[Fit, list[Fit]]:
    """As `tune_whole`, with the cost following the model's size and not the screen's.

    The working set grows until the lasso path, and the chosen stage 1, meet their KKT conditions
    over all candidates. The support allowed doubles while the model takes over a third of it.
    """
    space.reset()
    limit = search.max_support
    if not screened and limit == len(candidates):
        space.admit(candidates)
        return tune_whole(space.problem(), search, screened)
    whole = len(candidates) <= SMALL_SCREEN or search.weight_offset
    space.admit(candidates if whole else spread(candidates, 2 * GROWTH))
    search = replace(search, max_support=min(limit, FIRST_LIMIT))
    while True:
        while len(space.members) < len(candidates):
            if not grow(space, candidates, first_path(space.problem(), 0.0, search.max_support)):
                break
        if search.max_support >= len(candidates):  # it cannot bind, and a pilot would only raise it
            search = replace(search, max_support=limit)
        if search.max_support == limit or _support_suffices(space.problem(), search):
            break
        search = replace(search, max_support=min(limit, 2 * search.max_support))
    while True:
        best, fits = tune_whole(space.problem(), search, True)
        if len(space.members) == len(candidates) or not grow(space, candidates, best.first):
            return best, fits


def _support_suffices(problem: Problem, search: Search) -> bool:
    """Judged without a ridge, by the stage whose size the criterion chooses."""
    [pilot] = tune(problem, replace(search, method=replace(search.method, ridged=False)))
    stage = pilot.final if search.criterion.name == "ebic" else pilot.first
    return 3 * len(stage.support) <= search.max_support


def forward_selection(
    space: Workspace, held: np.ndarray, ranked: np.ndarray, scores: np.ndarray, search: Search
) -> np.ndarray:
    """Picks among the ranked predictors, each of which lowers the criterion.

    A path reaches a borderline predictor only together with the noise just behind it, and while
    it is still shrunk. Offered without that company, it is judged at its full worth. To earn that,
    it must also be significant at 5% among all the candidates.
    """
    trait, criterion = space.trait, search.criterion
    significant = NormalDist().inv_cdf(0.025 / criterion.n_candidates) ** 2
    threshold, df = max(criterion.entry_threshold(len(held)), significant), trait.n - len(held) - 2
    gains = df * trait.response.gain(scores)
    ranked = ranked[gains > threshold][:SMALL_SCREEN]
    if len(ranked) < 2:
        return ranked
    z = (np.sign(scores) * np.sqrt(gains))[: len(ranked)]
    gram, k = space.gram_of(np.concatenate([held, ranked])), len(held)
    explained = np.linalg.solve(gram[:k, :k] + 1e-9 * np.eye(k), gram[:k, k:])
    left = gram[k:, k:] - gram[k:, :k] @ explained
    z *= np.sqrt(np.maximum(left.diagonal(), 0))
    picked: list[int] = []
    while True:
        chi_square = z**2 / np.maximum(left.diagonal(), 1e-6)
        best = int(chi_square.round(6).argmax())
        if chi_square[best] <= threshold or best in picked:
            return ranked[picked]
        picked.append(best)
        overlap = left[best] / max(left[best, best], 1e-6)
        z, left = z - overlap * z[best], left - np.outer(overlap, left[best])


def grow(space: Workspace, candidates: np.ndarray, stage: Stage) -> bool:
    """Admit predictors that violate the stage's KKT conditions. False if none does."""
    outside = np.setdiff1d(candidates, space.members)
    gradient = space.gradient(stage)[outside] / stage.l1
    if gradient.max(initial=0) <= 1 + 1e-5:
        return False
    order = np.argsort(-gradient.round(4), kind="stable")
    near = outside[order[gradient[order] > 0.9]]
    space.admit(spread(near, max(GROWTH, len(space.members) // 4)))
    return True


def spread(ranked: np.ndarray, size: int) -> np.ndarray:
    """`size` of the ranked positions, the best of each few neighbours first.

    Neighbouring variants are near copies, and one of them usually satisfies the rest.
    """
    neighbourhood = np.argsort(np.argsort(ranked)) // -(-len(ranked) // size)
    return ranked[np.sort(np.unique(neighbourhood, return_index=True)[1])]
