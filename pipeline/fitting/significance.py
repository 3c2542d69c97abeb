"""Selection at an error rate: every pick must pass a calibrated test, given all the others.

Each round proposes picks by a subset search among the screen's best, refits the null model with
them, and drops those that fail. The method then sets the coefficients of the picks that remain.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from ..options import USUAL_RATE
from ..records import ErrorRate, Heritability, TraitResult
from ..screening.candidates import inflation
from ..solvers.criteria import Criterion
from ..solvers.subsets import Threshold
from ..solvers.tails import neg_log10_p
from .describe import describe_fit, describe_unselected
from .engine import Gathered, Plan, Step, ask, on_worker
from .null import NullModel
from .rescreen import Choice, Sighting, first_screen
from .search import plan_search, spread, support_limit, tune_whole
from .threshold import independent_share, threshold_at
from .working import Picks, Working, room

FINALISTS = 200  # at the least; and all within half of the threshold


def first_steps(null: NullModel, working: Working, solve: partial, overview: bool) -> list[Step]:
    """The first scan; with a polygenic term, beside one without it, to compare their inflation."""
    steps = [Step(null.query_given(working, overview), solve)]
    if overview and working.covariance.spectrum:
        steps.append(Step(replace(null.first_query(True), size=1), _histogram))
    return steps


def _histogram(gathered: Gathered) -> np.ndarray:
    return gathered.found.histogram


def with_inflation(
    null: NullModel, about: Heritability | None, first: TraitResult, plain: list[np.ndarray]
) -> Heritability | None:
    if not (about and plain and first.screen):
        return about
    trait = null.trait
    convert = partial(
        trait.response.chi_square, n_samples=len(trait.rows), n_covariates=len(trait.null.basis)
    )
    before, after = (
        inflation(h, len(trait.rows), convert) for h in (plain[0], first.screen.histogram)
    )
    return replace(about, inflation_before=before, inflation_after=after)


def screen(null: NullModel) -> Plan[TraitResult]:
    """The first pass alone."""
    working = yield from null.fit(Picks.none(null.trait))
    solve = partial(_screen, null, working)
    first, *plain = yield from ask(first_steps(null, working, solve, True))
    return replace(
        first, heritability=with_inflation(null, null.heritability(working), first, plain)
    )


def _screen(null: NullModel, working: Working, gathered: Gathered) -> TraitResult:
    return first_screen(null, gathered, null.ranked(working, gathered))


def significant(
    null: NullModel, picks: Picks, threshold: Threshold, known: Working | None = None
) -> Plan[Working]:
    """The fit of those picks that pass. Failures that may mask each other go one at a time.

    `known` is a fit that has passed already.
    """
    while True:
        if known and set(picks.column) == set(known.picks.column):
            return known
        working = yield from null.fit(picks)
        chi_squares = working.tests.true
        failing = np.flatnonzero(chi_squares < threshold(len(chi_squares) - 1))
        if not len(failing):
            return (yield from _standing_alone(null, working, threshold))
        failing = failing[np.argsort(chi_squares[failing], kind="stable")]
        inverse = working.inverse[np.ix_(*[working.n_fixed + failing] * 2)]
        linked = inverse**2 > 0.04 * np.outer(inverse.diagonal(), inverse.diagonal())
        dropped = failing[~np.tril(linked, -1).any(axis=1)]
        picks = picks.take(np.delete(np.arange(len(chi_squares)), dropped))


def _standing_alone(null: NullModel, working: Working, threshold: Threshold) -> Plan[Working]:
    """With few samples, borderline picks can lift each other over the bar by using up the residual
    variance. So the weakest are removed in turn, and stay out if together they gain too little.
    """
    now, surplus = working, 0.0
    while len(chi_squares := now.tests.true) and now.df is not None:
        bar = threshold(len(chi_squares) - 1)
        borderline = np.sum(chi_squares[chi_squares < 2 * bar])
        if now is working and (borderline < 2 * bar or borderline < 0.03 * now.df):
            break
        if chi_squares.min() > 2 * bar:
            break
        surplus += chi_squares.min() - bar
        now = yield from null.fit(
            now.picks.take(np.delete(np.arange(len(chi_squares)), chi_squares.argmin()))
        )
        if surplus < 0:
            return (yield from significant(null, now.picks, threshold))
    return working


class BySignificance:
    def __init__(self, null: NullModel, overview: bool = True) -> None:
        self.null, self.overview, self.rate = null, overview, null.options.rate or USUAL_RATE
        self.working: Working | None = None
        self.heritability: Heritability | None = None
        self.share = self.n_tests = 1.0

    def threshold(self, size: int = 0) -> float:
        return threshold_at(self.rate, self.n_tests)

    def round(self, last: bool) -> Plan[tuple[Sighting, str | None]]:
        null = self.null
        if before := self.working:
            if not (query := null.query_given(before, False)):
                return Sighting([], {}, None), "the model fits the trait exactly"
            solve = partial(_propose, null, before, self.rate, self.share, self.n_tests)
            [(picks, sighting)] = yield from ask([Step(query, solve, np.sort(before.picks.column))])
        else:
            before = yield from null.fit(Picks.none(null.trait))
            about, query = null.heritability(before), null.null_query(before)
            self.share = yield from independent_share(
                query, null.n_features, self.rate, null.options.seed
            )
            solve = partial(_propose, null, before, self.rate, self.share, None)
            (picks, sighting), *plain = yield from ask(
                first_steps(null, before, solve, self.overview)
            )
            self.n_tests = self.share * sighting.first_screen.counts.usable
            self.heritability = with_inflation(null, about, sighting.first_screen, plain)
        held, self.working = set(before.picks.column), before
        if set(picks.column) != held:
            self.working = yield from significant(null, picks, self.threshold, before)
        return sighting, "nothing more is significant" if set(
            self.working.picks.column
        ) == held else None

    def model(self) -> Plan[Choice]:
        yield from ()
        assert self.working is not None
        return Choice(None, self.working.picks, self.working)

    def describe(self, working: Working) -> Plan[TraitResult]:
        model = yield from on_worker(_shrink, self.null, working)
        rate = ErrorRate(self.rate, float(neg_log10_p(self.threshold())), max(self.n_tests, 1))
        about, now = self.heritability, self.null.heritability(working)
        if about and now:
            about = replace(about, kinship_passes=now.kinship_passes, given_selected=now.value)
        return replace(model, heritability=about, error_rate=rate)


def _propose(
    null: NullModel,
    working: Working,
    rate: float,
    share: float,
    n_tests: float | None,
    gathered: Gathered,
) -> tuple[Picks, Sighting]:
    trait, first, (order, scores) = null.trait, None, gathered.ranked
    if n_tests is None:
        order, scores = null.ranked(working, gathered)
        first = first_screen(null, gathered, (order, scores))
        n_tests = share * first.counts.usable
    bar, order = null.relaxation * threshold_at(rate, n_tests), order[: null.size]
    rough = trait.response.chi_square(scores[: null.size], len(trait.rows), len(trait.null.basis))
    order = order[: max(FINALISTS, np.count_nonzero(rough > bar / 2))]
    if len(order) > room(trait):
        order = spread(order, room(trait))
    tests, held = working.tests, working.picks
    free = np.flatnonzero(tests.wald >= tests.nominal / 2).tolist()
    new = Picks.of(gathered.index, gathered.columns(trait.rows), np.sort(order))
    pool, start = held.take(free).join(new), list(range(len(free)))
    regression = working.regression(pool.values, free)
    regression.allowed[working.fragile(pool.values, regression.additions(start), bar)] = False
    first_bar = bar * null.relaxation  # the best new one gets the benefit of more doubt
    members = regression.search(
        start,
        lambda size: bar if size > len(start) else first_bar,
        support_limit(trait),
        pairs=False,
    )
    picks = held.take(np.delete(np.arange(len(held.column)), free)).join(pool.take(members))
    return picks, Sighting.of(gathered, picks.column, first)


def _shrink(null: NullModel, working: Working) -> TraitResult:
    """The picks have earned their places, so by default the criterion is the plain BIC."""
    if not (size := len(working.picks.column)):
        return describe_unselected(null, working.coef)
    (scaling, problem), criterion = null.penalised(working), null.options.criterion
    search = replace(plan_search(null, null.n_features, size, True), max_support=size)
    if criterion == "auto":
        search = replace(search, criterion=Criterion("bic", null.trait.n, size))
    return describe_fit(null, scaling, problem, *tune_whole(problem, search, True), search)
