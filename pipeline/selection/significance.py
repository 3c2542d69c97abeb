"""Selection at an error rate: every pick must pass a calibrated test, given all the others.

Each round proposes picks by a subset search among the screen's best, refits the null model with
them, and drops those that fail. The method then sets the coefficients of the picks that remain.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ..association.threshold import independent_share, threshold_at
from ..engine.plan import Gathered, Plan, Step, ask, on_worker
from ..null.joint import JointFit, Picks, max_unpacked
from ..null.model import NullModel
from ..null.workspace import Scaling
from ..options import USUAL_RATE
from ..records import ErrorRate, Heritability, TraitResult
from ..screening.candidates import inflation
from ..solvers.criteria import Criterion
from ..solvers.problem import Problem
from ..solvers.subsets import Threshold
from ..solvers.tails.spa import neg_log10_p
from .describe import describe_fit, describe_unselected
from .rescreen import Choice, ScanSummary, first_screen
from .search import plan_search, spread, support_limit, tune_whole

FINALISTS = 200  # at the least; and all within half of the threshold


def first_steps(null: NullModel, joint: JointFit, solve: partial, overview: bool) -> list[Step]:
    """The first scan; with a polygenic term, beside one without it, to compare their inflation."""
    steps = [Step(null.query_given(joint, overview), solve)]
    if overview and joint.covariance.spectrum:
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


def screen(null: NullModel, joint: JointFit | None = None) -> Plan[TraitResult]:
    """The first pass alone. `joint` is the fit with no picks."""
    joint = joint or (yield from null.fit(Picks.none(null.trait)))
    solve = partial(_screen, null, joint)
    first, *plain = yield from ask(first_steps(null, joint, solve, True))
    return replace(first, heritability=with_inflation(null, null.heritability(joint), first, plain))


def _screen(null: NullModel, joint: JointFit, gathered: Gathered) -> TraitResult:
    return first_screen(null, gathered, null.ranked(joint, gathered))


def significant(
    null: NullModel, picks: Picks, threshold: Threshold, known: JointFit | None = None
) -> Plan[JointFit]:
    """The fit of those picks that pass. Failures that may mask each other go one at a time.

    `known` is a fit that has passed already.
    """
    while True:
        if known and set(picks.column) == set(known.picks.column):
            return known
        joint = yield from null.fit(picks)
        chi_squares = joint.tests.true
        failing = np.flatnonzero(chi_squares < (cutoff := threshold(len(chi_squares) - 1)))
        if not len(failing):
            return (yield from _standing_alone(null, joint, threshold))
        failing = failing[np.argsort(chi_squares[failing], kind="stable")]
        clear = chi_squares[failing] < 0.95 * cutoff  # a near miss may pass once those have gone
        failing = failing[clear] if clear.any() else failing
        inverse = joint.inverse[np.ix_(*[joint.n_fixed + failing] * 2)]
        correlated = inverse**2 > 0.04 * np.outer(inverse.diagonal(), inverse.diagonal())
        dropped = failing[~np.tril(correlated, -1).any(axis=1)]
        picks = picks.take(np.delete(np.arange(len(chi_squares)), dropped))


def _standing_alone(null: NullModel, joint: JointFit, threshold: Threshold) -> Plan[JointFit]:
    """With few samples, borderline picks can lift each other over the cutoff by using up the
    residual variance. So the weakest are removed in turn, and stay out if together they gain too
    little. Any polygenic variance is held, or it would take the place of true loci, one by one.
    """
    now, surplus = joint, 0.0
    while len(chi_squares := now.tests.held) and now.df is not None:
        cutoff = threshold(len(chi_squares) - 1)
        borderline = np.sum(chi_squares[chi_squares < 2 * cutoff])
        if now is joint and (borderline < 2 * cutoff or borderline < 0.1 * now.df):
            break
        if surplus + chi_squares.min() > 1.5 * cutoff:
            break
        surplus += chi_squares.min() - cutoff
        others = np.delete(np.arange(len(chi_squares)), chi_squares.argmin())
        now = replace(now, picks=now.picks.take(others))
        if surplus < 0:
            return (yield from significant(null, now.picks, threshold))
    return joint


class BySignificance:
    """`empty` is the fit with no picks, if it is known. `proposer` adds to the first round's picks,
    given the threshold.
    """

    def __init__(
        self,
        null: NullModel,
        overview: bool = True,
        empty: JointFit | None = None,
        proposer: Callable[[Picks, float], Plan[Picks]] | None = None,
    ) -> None:
        self.empty, self.proposer = empty, proposer
        self.null, self.overview, self.rate = null, overview, null.options.rate or USUAL_RATE
        self.joint: JointFit | None = None
        self.heritability: Heritability | None = None
        self.share = self.n_tests = 1.0
        self.seen: set[frozenset[int]] = set()  # near ties can swap back and forth

    def threshold(self, size: int = 0) -> float:
        return threshold_at(self.rate, self.n_tests)

    def round(self, last: bool) -> Plan[tuple[ScanSummary, str | None]]:
        null = self.null
        if before := self.joint:
            if not (query := null.query_given(before, False)):
                return ScanSummary([], {}, None), "the model fits the trait exactly"
            solve = partial(_propose, null, before, self.rate, self.share, self.n_tests)
            [(picks, summary)] = yield from ask([Step(query, solve, np.sort(before.picks.column))])
        else:
            before = self.empty or (yield from null.fit(Picks.none(null.trait)))
            about, query = null.heritability(before), null.null_query(before)
            self.share = yield from independent_share(
                query, null.n_features, self.rate, null.options.seed
            )
            solve = partial(_propose, null, before, self.rate, self.share, None)
            (picks, summary), *plain = yield from ask(
                first_steps(null, before, solve, self.overview)
            )
            self.n_tests = self.share * summary.first_screen.counts.usable
            self.heritability = with_inflation(null, about, summary.first_screen, plain)
            if self.proposer:
                picks = yield from self.proposer(picks, self.threshold())
        held, self.joint = set(before.picks.column), before
        if set(picks.column) != held:
            self.joint = yield from significant(null, picks, self.threshold, before)
        self.seen.add(frozenset(held))
        settled = frozenset(self.joint.picks.column) in self.seen
        return summary, "nothing more is significant" if settled else None

    def model(self) -> Plan[Choice]:
        yield from ()
        assert self.joint is not None
        return Choice(None, self.joint.picks, self.joint)

    def describe(self, joint: JointFit) -> Plan[TraitResult]:
        model = yield from on_worker(shrunk, self.null, joint)
        about, now = self.heritability, self.null.heritability(joint)
        if about and now:
            about = replace(about, kinship_passes=now.kinship_passes, given_selected=now.value)
        return replace(model, heritability=about, error_rate=error_rate(self.rate, self.n_tests))


def error_rate(rate: float, n_tests: float) -> ErrorRate:
    return ErrorRate(rate, float(neg_log10_p(threshold_at(rate, n_tests))), max(n_tests, 1))


def _propose(
    null: NullModel,
    joint: JointFit,
    rate: float,
    share: float,
    n_tests: float | None,
    gathered: Gathered,
) -> tuple[Picks, ScanSummary]:
    trait, first, (order, scores) = null.trait, None, gathered.ranked
    if n_tests is None:
        order, scores = null.ranked(joint, gathered)
        first = first_screen(null, gathered, (order, scores))
        n_tests = share * first.counts.usable
    cutoff, order = null.relaxation * threshold_at(rate, n_tests), order[: null.size]
    scanned = trait.response.chi_square(scores[: null.size], len(trait.rows), len(trait.null.basis))
    order = order[: max(FINALISTS, np.count_nonzero(scanned > cutoff / 2))]
    if len(order) > max_unpacked(trait):
        order = spread(order, max_unpacked(trait))
    tests, held = joint.tests, joint.picks
    free = np.flatnonzero(tests.wald >= tests.nominal / 2).tolist()
    new = Picks.of(gathered.index, gathered.columns(trait.rows), np.sort(order))
    pool, start = held.take(free).join(new), list(range(len(free)))
    regression = joint.regression(pool.values, free)
    regression.allowed[joint.failing_spa(pool.values, regression.additions(start), cutoff)] = False
    first_cutoff = cutoff * null.relaxation  # the best new one gets the benefit of more doubt
    members = regression.search(
        start,
        lambda size: cutoff if size > len(start) else first_cutoff,
        support_limit(trait),
        pairs=False,
    )
    picks = held.take(np.delete(np.arange(len(held.column)), free)).join(pool.take(members))
    return picks, ScanSummary.of(gathered, picks.column, first)


def shrunk(null: NullModel, joint: JointFit) -> TraitResult:
    if not len(joint.picks.column):
        return describe_unselected(null, joint.coef)
    return shrink(null, *null.penalised(joint), joint.picks.units)


def shrink(null: NullModel, scaling: Scaling, problem: Problem, units: np.ndarray) -> TraitResult:
    """The picks have earned their places, so by default the criterion is the plain BIC, and if it
    would leave one out, only the models that hold them all compete. `units` are 1 / SD.
    """
    size, name = len(scaling.column), null.options.criterion.replace("auto", "bic")
    search = replace(plan_search(null, null.n_features, size, True), max_support=size)
    if null.options.criterion == "auto":
        search = replace(search, criterion=Criterion(name, null.trait.n, size))
    best, fits = tune_whole(problem, search, True)
    if len(best.final.support) < size:
        search = replace(search, criterion=replace(search.criterion, least_size=size))
        best, fits = tune_whole(problem, search, True)
    model = describe_fit(null, scaling, problem, best, fits, search)
    at = np.argsort(scaling.column)[np.searchsorted(np.sort(scaling.column), model.effects.column)]
    return replace(model, effects=replace(model.effects, sd=1 / units[at]))
