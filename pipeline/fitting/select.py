"""The default fit: screen, tune by a criterion, and rescreen given the model while that helps."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ..errors import SisnetError
from ..options import Options
from ..results.model import Model
from ..screening.query import Query
from ..solvers.tuning import Search
from .describe import copies, describe_fit, describe_screen, empty_model
from .engine import Gathered, Plan, Step, ask
from .queries import conditional_query, marginal_query, screen_size
from .search import WHOLE_POOL, newcomers_that_pay, plan_search, tune_pool
from .trait import Trait
from .workspace import Workspace

MAX_ROUNDS = 10
FEW = 10  # new predictors in a small pool
RUNNERS_UP = 5


@dataclass(frozen=True)
class Job:
    trait: Trait
    options: Options
    n_features: int

    @property
    def size(self) -> int:
        return min(screen_size(self.trait, self.options), self.n_features)

    def first_query(self, overview: bool) -> Query:
        """One more than the screen keeps, to learn whether anything was screened out."""
        return marginal_query(self.trait, self.size + 1, self.options, overview)


@dataclass(frozen=True)
class Round:
    model: Model | None  # None if it did not improve on the last
    search: Search
    screened: bool
    query: Query | None  # for the next round
    strongest: list[tuple[int, float]]  # this pass's best columns and scores
    copies: dict[int, list[int]]


def first_screen(job: Job, gathered: Gathered) -> tuple[np.ndarray, np.ndarray, Model]:
    """The ranked positions and scores, and a model with no predictors that records the screen."""
    order, scores = gathered.ranked()
    model = empty_model(job.trait)
    counts, model.details = describe_screen(gathered, order[: job.size], scores[: job.size])
    model.counts |= counts
    if not len(order):
        raise SisnetError(
            f"trait {job.trait.name!r} has no predictor to use: {counts['constant']:,} are "
            "constant or all missing over its samples, "
            f"{counts['below_maf'] + counts['too_many_missing']:,} fail --maf or --max-missing, "
            f"and {counts['collinear']:,} copy the covariates."
        )
    return order, scores, model


def screen(job: Job) -> Plan[Model]:
    """The first pass alone."""
    [(_, _, model)] = yield from ask([Step(job.first_query(True), partial(first_screen, job))])
    return model


def select(job: Job, overview: bool = True) -> Plan[Model]:
    [(last, record)] = yield from ask([Step(job.first_query(overview), partial(_first_round, job))])
    model, proxies, passes = last.model, last.copies, 1
    stopped = "no predictor was screened out"
    while last.screened:
        if passes == (job.options.rounds or MAX_ROUNDS):
            stopped = "the limit on rounds was reached"
            break
        if last.query is None:
            stopped = "the model fits the trait exactly"
            break
        columns, score = model.columns, model.tuning["criterion_value"]
        solve = partial(_later_round, job, last.search, score)
        [last] = yield from ask([Step(last.query, solve, np.sort(columns))])
        model, proxies, passes = last.model or model, last.copies | proxies, passes + 1
        if set(model.columns) == set(columns):
            stopped = "the criterion stopped improving"
            break
    if (
        len(model.predictors) >= last.search.max_support
        and last.search.max_support < record.counts["screened"]
    ):
        model.warnings.append(
            "The model is as large as the criterion allows for this many samples. For prediction, "
            "try --criterion cv."
        )
    return finish(model, record, proxies, passes, stopped, last.strongest)


def finish(
    model: Model,
    record: Model,
    proxies: dict[int, list[int]],
    passes: int,
    stopped: str,
    strongest: list[tuple[int, float]],
) -> Model:
    """Add the first pass's `record`, and how the search went."""
    model.counts, model.details = record.counts, model.details | record.details
    for predictor in model.predictors:
        predictor["proxy_columns"] = proxies.get(predictor["column"], [])
    inside = set(model.columns.tolist())
    outside = [
        {"column": column, "correlation": score}
        for column, score in strongest
        if column not in inside
    ]
    model.search = {"passes": passes, "stopped": stopped, "strongest_outside": outside[:RUNNERS_UP]}
    return model


def strongest_of(
    gathered: Gathered, order: np.ndarray, scores: np.ndarray
) -> list[tuple[int, float]]:
    return list(zip(gathered.index[order].tolist(), scores.tolist(), strict=True))


def _first_round(job: Job, gathered: Gathered) -> tuple[Round, Model]:
    order, scores, record = first_screen(job, gathered)
    screened, pool = len(order) > job.size, order[: job.size]
    search = plan_search(
        job.trait, job.options, record.counts["distinct_estimate"], len(pool), screened
    )
    space, strongest = _workspace(job, gathered), strongest_of(gathered, order, scores)
    return _fit(job, gathered, space, search, screened, [pool], np.inf, strongest), record


def _later_round(job: Job, search: Search, to_beat: float, gathered: Gathered) -> Round:
    """Small pools are judged apart from the full screen, whose noise can crowd a newcomer out."""
    order, scores = gathered.ranked()
    held, space = gathered.carried, _workspace(job, gathered)
    paying = newcomers_that_pay(space, held, order[: job.size], scores[: job.size], search)
    newcomers = [paying] if len(paying) else []
    newcomers.append(order[: min(FEW, job.size)])
    if FEW < job.size <= WHOLE_POOL or len(paying) > FEW:  # a large screen is dear to tune
        newcomers.append(order[: job.size])
    pools = [np.concatenate([held, new]) for new in newcomers]
    return _fit(
        job, gathered, space, search, True, pools, to_beat, strongest_of(gathered, order, scores)
    )


def _workspace(job: Job, gathered: Gathered) -> Workspace:
    return Workspace(job.trait, gathered.index, gathered.columns, job.options.rescale)


def _fit(
    job: Job,
    gathered: Gathered,
    space: Workspace,
    search: Search,
    screened: bool,
    pools: list[np.ndarray],
    to_beat: float,
    strongest: list[tuple[int, float]],
) -> Round:
    """The best model over the pools, if it beats the last round's."""
    trait, options = job.trait, job.options
    rescreening = screened and options.rounds != 1
    best, tried = None, [set(gathered.carried)] if len(gathered.carried) else []
    for pool in pools:
        # Then the chosen alone, whose weights noise has not shrunk.
        for _ in range(1 + rescreening):
            if not len(pool) or set(pool) in tried:
                break
            tried.append(set(pool))
            tuned = tune_pool(space, pool, search, screened)
            if tuned[0].score < to_beat - 1e-6:
                best = describe_fit(trait, space.scaling(), space.problem(), tuned, search, options)
                to_beat = tuned[0].score
            pool = space.members[tuned[0].final.support]
    query, columns = None, np.empty(0, np.int64) if best is None else best.columns
    if best is not None and rescreening:
        selected = space.standardised(
            np.searchsorted(gathered.index, columns), trait.rows, trait.basis
        )
        query = conditional_query(trait, selected, job.n_features, job.size + len(columns), options)
    assert gathered.candidates is not None
    proxies = copies(gathered.candidates, columns)
    return Round(best, search, screened, query, strongest[: len(columns) + RUNNERS_UP], proxies)
