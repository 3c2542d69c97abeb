"""The default fit: each round's candidates are tuned by an information criterion."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..records import TraitResult
from ..screening.query import Query
from ..solvers.tuning import Search
from .describe import describe_fit
from .engine import Gathered, Plan, Step, ask
from .null import NullModel
from .rescreen import Sighting, first_screen
from .search import SMALL_SCREEN, forward_selection, plan_search, tune_candidates
from .workspace import Workspace

FEW = 10  # new predictors in a small set of candidates


@dataclass(frozen=True)
class _Round:
    model: TraitResult  # the best so far
    search: Search
    screened: bool
    query: Query | None  # for the next round


class ByCriterion:
    def __init__(self, null: NullModel, overview: bool = True) -> None:
        self.null, self.overview = null, overview
        self.last: _Round | None = None

    def round(self, last: bool) -> Plan[tuple[Sighting, str | None]]:
        if before := self.last:
            solve = partial(_later_round, self.null, replace(before, query=None))
            step = Step(before.query, solve, np.sort(before.model.effects.column))
        else:
            step = Step(self.null.first_query(self.overview), partial(_first_round, self.null))
        [(now, sighting)] = yield from ask([step])
        self.last = now
        if not now.screened:
            return sighting, "no predictor was screened out"
        if before and set(now.model.effects.column) == set(step.carry):
            return sighting, "the criterion stopped improving"
        return sighting, None if last or now.query else "the model fits the trait exactly"

    def model(self) -> Plan[TraitResult]:
        yield from ()
        assert self.last is not None
        model, limit = self.last.model, self.last.search.max_support
        if limit <= len(model.effects.column) and limit < model.counts.screened:
            full = (
                "The model is as large as the criterion allows for this many samples. For "
                "prediction, try --criterion cv."
            )
            return replace(model, warnings=(*model.warnings, full))
        return model


def _first_round(null: NullModel, gathered: Gathered) -> tuple[_Round, Sighting]:
    first, order = first_screen(null, gathered), gathered.ranked[0]
    screened, kept = len(order) > null.size, order[: null.size]
    search = plan_search(null, first.counts.distinct_estimate, len(kept), screened)
    now = _improve(null, null.workspace(gathered), _Round(first, search, screened, None), [kept])
    return now, Sighting.of(gathered, now.model.effects.column, first)


def _later_round(null: NullModel, before: _Round, gathered: Gathered) -> tuple[_Round, Sighting]:
    """Small sets are judged apart from the full screen, whose noise can crowd a predictor out."""
    order, scores = (values[: null.size] for values in gathered.ranked)
    held, space = gathered.carried, null.workspace(gathered)
    forward = forward_selection(space, held, order, scores, before.search)
    additions = [forward] * bool(len(forward)) + [order[:FEW]]
    if FEW < null.size <= SMALL_SCREEN or len(forward) > FEW:  # a large screen is dear to tune
        additions.append(order)
    now = _improve(null, space, before, [np.concatenate([held, new]) for new in additions])
    return now, Sighting.of(gathered, now.model.effects.column, None)


def _improve(null: NullModel, space: Workspace, before: _Round, sets: list[np.ndarray]) -> _Round:
    """The best model over the sets of candidates, if it beats the last round's."""
    best, search, trait = before.model, before.search, null.trait
    rescreening = before.screened and null.options.rounds != 1
    tried = [set(np.searchsorted(space.index, best.effects.column))]
    for candidates in sets:
        for _ in range(
            1 + rescreening
        ):  # then the chosen alone, whose weights noise has not shrunk
            if not len(candidates) or set(candidates) in tried:
                break
            tried.append(set(candidates))
            fit, fits = tune_candidates(space, candidates, search, before.screened)
            if not best.tuning or fit.score < best.tuning.criterion_value - 1e-6:
                model = describe_fit(null, space.scaling(), space.problem(), fit, fits, search)
                best = replace(model, counts=best.counts)
            candidates = space.members[fit.final.support]
    if best is before.model or not rescreening:
        return replace(before, model=best)
    at = np.searchsorted(space.index, best.effects.column)
    query = null.conditional_query(space.standardised(at, trait.rows, trait.null.basis))
    return replace(before, model=best, query=query)
