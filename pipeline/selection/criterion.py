"""The default fit: each round's candidates are tuned by an information criterion."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..engine.plan import Gathered, Plan, Step, ask
from ..errors import count
from ..null.joint import JointFit, Picks, max_unpacked
from ..null.model import NullModel
from ..null.workspace import Workspace
from ..records import TraitResult
from ..screening.query import Query
from ..solvers.tails.spa import carried_by_few
from ..solvers.tuning import Fit, Search
from .describe import describe_fit, describe_unselected
from .rescreen import Choice, ScanSummary, first_screen
from .search import SMALL_SCREEN, forward_selection, plan_search, tune_candidates

SMALL_SET = 10  # new predictors in a small set of candidates


@dataclass(frozen=True)
class _Round:
    model: TraitResult  # the best so far
    search: Search
    screened: bool
    picks: Picks
    query: Query | None = None  # for the next round
    barred: frozenset[int] = frozenset()  # columns whose evidence is a few outlying samples


class ByCriterion:
    def __init__(self, null: NullModel, overview: bool = True) -> None:
        self.null, self.overview = null, overview
        self.last: _Round | None = None

    def round(self, last: bool) -> Plan[tuple[ScanSummary, str | None]]:
        if before := self.last:
            solve = partial(
                _later_round, self.null, replace(before, query=None, picks=before.picks.take([]))
            )
            step = Step(before.query, solve, np.sort(before.model.effects.column))
        else:
            step = Step(self.null.first_query(self.overview), partial(_first_round, self.null))
        [(now, summary)] = yield from ask([step])
        self.last = (
            replace(now, picks=before.picks)
            if before and len(now.picks.column) < len(now.model.effects.column)
            else now
        )
        if not now.screened:
            return summary, "no predictor was screened out"
        if before and set(now.model.effects.column) == set(step.carry):
            return summary, "the criterion stopped improving"
        return summary, None if last or now.query else "the model fits the trait exactly"

    def model(self) -> Plan[Choice]:
        yield from ()
        assert self.last is not None
        model, limit = self.last.model, self.last.search.max_support
        if limit <= len(model.effects.column) and limit < model.counts.screened:
            full = (
                "The model is as large as the criterion allows for this many samples. For "
                "prediction, try --criterion cv."
            )
            model = replace(model, warnings=(*model.warnings, full))
        if barred := self.last.barred:
            note = (
                f"Passed over {count(len(barred), 'predictor')} whose evidence rests on a few "
                "outlying samples."
            )
            model = replace(model, notes=(note,))
        return Choice(model, self.last.picks)


def _first_round(null: NullModel, gathered: Gathered) -> tuple[_Round, ScanSummary]:
    first, order = first_screen(null, gathered), gathered.ranked[0]
    screened, kept = len(order) > null.size, order[: null.size]
    search = plan_search(null, first.counts.distinct_estimate, len(kept), screened)
    empty = _Round(first, search, screened, Picks.none(null.trait))
    now = _improve(null, null.workspace(gathered), empty, [kept])
    return now, ScanSummary.of(gathered, now.model.effects.column, first)


def _later_round(null: NullModel, before: _Round, gathered: Gathered) -> tuple[_Round, ScanSummary]:
    """Small sets are judged apart from the full screen, whose noise can crowd a predictor out."""
    allowed = ~np.isin(gathered.index[gathered.ranked[0]], list(before.barred))
    order, scores = (values[allowed][: null.size] for values in gathered.ranked)
    held, space = gathered.carried, null.workspace(gathered)
    forward = forward_selection(space, held, order, scores, before.search)
    additions = [forward] * bool(len(forward)) + [order[:SMALL_SET]]
    affordable = SMALL_SET < null.size <= SMALL_SCREEN  # a large screen is dear to tune
    if affordable or len(forward) > SMALL_SET:
        additions.append(order)
    now = _improve(null, space, before, [np.concatenate([held, new]) for new in additions])
    return now, ScanSummary.of(gathered, now.model.effects.column, None)


def _improve(null: NullModel, space: Workspace, before: _Round, sets: list[np.ndarray]) -> _Round:
    """The best model over the sets of candidates, if it beats the last round's."""
    best, search, trait = before.model, before.search, null.trait
    rescreening = before.screened and null.options.rounds != 1
    tried, barred = [set(np.searchsorted(space.index, best.effects.column))], set(before.barred)
    for candidates in sets:
        alone = rescreening  # then the chosen alone, whose weights noise has not shrunk
        while len(candidates := candidates[~np.isin(space.index[candidates], list(barred))]):
            if set(candidates) in tried:
                break
            tried.append(set(candidates))
            fit, fits = tune_candidates(space, candidates, search, before.screened)
            if not best.tuning or fit.score < best.tuning.criterion_value - 1e-6:
                if failing_spa := _failing_spa(space, fit, candidates, search):
                    barred |= failing_spa
                    continue
                model = describe_fit(null, space.scaling(), space.problem(), fit, fits, search)
                best = replace(model, counts=best.counts)
            if not alone:
                break
            candidates, alone = space.members[fit.final.support], False
    now = replace(before, model=best, barred=frozenset(barred))
    if not best.tuning:
        return replace(
            now, model=replace(describe_unselected(null), counts=best.counts), screened=False
        )
    if best is before.model:
        return now
    at = np.searchsorted(space.index, best.effects.column)
    now = replace(now, picks=Picks.of(space.index, space.columns, at))
    if not rescreening:
        return now
    return replace(
        now, query=null.conditional_query(space.standardised(at, trait.rows, trait.null.basis))
    )


def _failing_spa(space: Workspace, fit: Fit, candidates: np.ndarray, search: Search) -> set[int]:
    """Picks that the criterion takes only because it trusts normal tails; and if there are any,
    the other candidates that would take their place on the same grounds.
    """
    picks = Picks.of(space.index, space.columns, space.members[fit.final.support])
    joint = JointFit.fit(space.trait, picks)
    cutoff = search.criterion.entry_threshold(len(picks.column))
    failing = (joint.tests.true < joint.tests.nominal) & (joint.tests.true < cutoff)
    if not (failing := failing & _tail_may_fail(joint, picks)).any():
        return set()
    joint = JointFit.fit(space.trait, picks.take(np.flatnonzero(~failing)))
    others = Picks.of(space.index, space.columns, candidates[: max_unpacked(space.trait)])
    gains = joint.regression(others.values, []).additions([]) * _tail_may_fail(joint, others)
    return {
        *picks.column[failing].tolist(),
        *others.column[joint.failing_spa(others.values, gains, cutoff)].tolist(),
    }


def _tail_may_fail(joint: JointFit, picks: Picks) -> np.ndarray:
    """Under a link the criterion takes the likelihood ratio, whose tail fails only if rare."""
    return carried_by_few(picks.values) | (joint.df is not None)
