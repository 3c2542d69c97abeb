"""The whole-genome model of a large cohort: variational Bayes under mixtures of normals.

    link(E y) = T a + Z b        b_j ~ sum_k(f_k N(0, v_k))

T holds the covariates and the principal components that stand out. Several priors are first fitted
side by side without some samples. The two that together predict those best are then fitted to all,
and averaged.
"""

from collections.abc import Callable
from itertools import combinations, pairwise
from typing import NamedTuple

import numpy as np

from ..engine.plan import Plan, ask
from ..families.base import Family, fixed_terms
from ..null.joint import JointFit
from ..null.lmm.grm import GenotypeGRM
from ..null.lmm.structure import Structure
from ..screening.products import Standardised
from ..screening.spans import Reader, SpanTask
from ..traits.trait import Trait
from . import mixture
from .holdout import N_FOLDS, Score, deal, weights_of_dual
from .sweep import Problem, State, segments_of, sweep, weights_at
from .uptake import Uptake, disturbance

MAX_SWEEPS = 40
HELD_OUT = 2_000  # samples that are enough
# The root mean square change of the fitted values in a sweep, over the error's SD: at which the
# priors can be compared, and at which the fit has settled.
COMPARABLE, SETTLED = 0.08, 0.02
UNSETTLED = (
    f"The whole-genome model had not settled after {MAX_SWEEPS} sweeps, so the polygenic score and "
    "the tests that rest on it are approximate."
)


class WholeGenome(NamedTuple):
    """Fitted to all samples, on the scale of the linear score."""

    trait: Trait  # with the principal components among its covariates
    fixed: np.ndarray  # the part of the fit that T spans
    parts: np.ndarray  # the rest, a row for each span that was given
    coef: np.ndarray  # of predictors of unit length
    noise: float  # the variance of such a coefficient's estimate
    uptake: Uptake
    n_sweeps: int
    warnings: tuple[str, ...]
    score: Score


def _n_folds(trait: Trait) -> int:
    """Samples count as far as their strata are balanced."""
    sizes = np.unique(trait.response.strata(), return_counts=True)[1]
    return 1 if len(sizes) * sizes.min() >= N_FOLDS * HELD_OUT else N_FOLDS - 1


def sweep_bytes(trait: Trait, n_features: int) -> int:
    """What the sweeps hold for a trait, and then its tests and its score."""
    return len(mixture.SLABS) * _n_folds(trait) * (12 * n_features + 60 * len(trait.rows))


def _components(joint: JointFit, kinship: GenotypeGRM) -> Plan[tuple[np.ndarray, np.ndarray]]:
    """Each as K times a dual vector, so that it can be turned into weights of predictors."""
    covariance, rows = joint.covariance, joint.trait.rows
    assert covariance.spectrum is not None
    duals = covariance.vectors[: Structure.of(covariance.spectrum).n_components].astype(float)
    duals = duals if covariance.sqrt_weights is None else duals * covariance.sqrt_weights
    return duals, (yield from kinship.times(rows, duals)).astype(float) if len(duals) else duals


def _settle(
    step: Callable[[State], Plan[State]], state: State, mean: Callable, tolerance: float
) -> Plan[tuple[State, int]]:
    """Until each `mean` of the fits stops moving. With the number of sweeps."""
    for n_sweeps in range(1, MAX_SWEEPS + 1):
        before, state = state, (yield from step(state))
        if mean(state.linear - before.linear).std(axis=-1).max() < tolerance:
            return state, n_sweeps
    return state, MAX_SWEEPS + 1


def whole_genome(
    joint: JointFit, kinship: GenotypeGRM, edges: list[int], seed: int
) -> Plan[WholeGenome]:
    """`joint` is the mixed model with no picks. The fit is kept apart between the `edges`."""
    size, (duals, components) = edges[-1], (yield from _components(joint, kinship))
    trait, segments, unit = joint.trait.given(components), segments_of(edges), joint.dispersion**0.5
    rows, family, terms = trait.rows, trait.response, fixed_terms(trait.null.basis)
    noise, n_priors = 1 / float(weights_at(family, trait.null_linear).mean()), len(mixture.SLABS)
    priors, sd = mixture.priors(joint.covariance.ratio, noise, len(rows), size), unit * noise**0.5

    def step_of(held_out: list, prior: np.ndarray, moving: np.ndarray) -> Callable:
        problem = Problem(rows, family, terms, unit, held_out, np.take(priors, prior, 1), moving)
        return lambda state: sweep(kinship, segments, problem, state)

    folds = deal(trait, _n_folds(trait), seed)
    prior = np.tile(np.arange(n_priors), len(folds))
    held_out, moving = [f for f in folds for _ in mixture.SLABS], np.ones(len(segments), bool)
    step = step_of(held_out, prior, np.tile(moving, (len(prior), 1)))
    start = np.tile(trait.null_linear, (len(prior), 1)), np.zeros((len(prior), size), np.float32)
    state, n_first = yield from _settle(
        step, State(*start), lambda x: x.reshape(len(folds), n_priors, -1).mean(1), COMPARABLE * sd
    )
    by_fold = zip(state.linear.reshape(len(folds), n_priors, -1), folds, strict=True)
    unseen = np.hstack([linear[:, fold] for linear, fold in by_fold])
    chosen, blend = _best_pair(family.subset(np.concatenate(folds)), unseen)

    # Each is fitted again with a tenth of the genome held at `d`, for `Uptake`.
    moving[min(5, len(segments) - 1) :: 10] = False
    tenth, twice = segments[~moving], np.tile(chosen, 2)
    d = sd * (yield from disturbance(trait, tenth, seed))
    state = State(state.linear[twice], state.coef[twice])
    [own] = yield from _fitted(rows, unit * state.coef[: len(chosen)], [tenth])
    state.linear[len(chosen) :] += d - own
    masks = np.repeat([moving | True, moving], len(chosen), axis=0)
    step = step_of([folds[0][:0]] * len(twice), twice, masks)
    state, n_second = yield from _settle(
        step, state, lambda x: blend @ x.reshape(2, len(chosen), -1), SETTLED * sd
    )
    linear, disturbed = blend @ state.linear.reshape(2, len(chosen), -1)
    coef = unit * blend @ state.coef[: len(chosen)]

    spans = [segments[(a <= segments[:, 0]) & (segments[:, 1] <= b)] for a, b in pairwise(edges)]
    parts = (yield from _fitted(rows, coef[None], [*spans, tenth]))[:, 0]
    fixed, weighted = linear - parts[:-1].sum(axis=0), terms * weights_at(family, linear)
    parts -= np.linalg.solve(weighted @ terms.T, weighted @ parts.T).T @ terms
    uptake = Uptake.of(np.diff(tenth).sum() / size, disturbed - linear, d, parts[-1], weighted[0])
    weights = yield from _weights(joint.trait, kinship, coef, fixed, duals, components)
    score = Score(*weights, folds, blend @ unseen[chosen], _words(chosen[blend.argmax()]))
    warnings = (UNSETTLED,) * (n_second > MAX_SWEEPS)
    about = sd**2, uptake, n_first + n_second, warnings, score
    return WholeGenome(trait, linear - parts[:-1].sum(axis=0), parts[:-1], coef, *about)


def _fitted(rows: np.ndarray, coef: np.ndarray, parts: list[np.ndarray]) -> Plan[np.ndarray]:
    """(parts, fits, samples): Z b within each part, which is a list of spans."""
    tasks = []
    for spans in parts:
        columns = np.concatenate([np.arange(*span) for span in spans])
        own = columns, coef[:, columns]
        tasks.append(SpanTask(_combination, spans[0, 0], spans[-1, 1], rows, own))
    return np.array((yield from ask(tasks)))


def _combination(reader: Reader, rows: np.ndarray, own: tuple[np.ndarray, ...]) -> np.ndarray:
    (wanted, coef), total = own, np.zeros((len(own[1]), len(rows)))
    for column, block in reader.pieces(wanted):
        total += Standardised(block, rows).combination(coef[:, np.searchsorted(wanted, column)])
    return total


def _weights(
    trait: Trait,
    kinship: GenotypeGRM,
    coef: np.ndarray,
    fixed: np.ndarray,
    duals: np.ndarray,
    components: np.ndarray,
) -> Plan[tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]]:
    """The first fields of a `Score`. New samples come without principal components, so the
    components' part of the `fixed` fit goes into the predictors' weights.
    """
    terms, lengths = fixed_terms(trait.null.basis), np.linalg.norm(components, axis=1)
    both = np.vstack([terms, components / lengths[:, None]])
    of_terms, of_components = np.split(np.linalg.lstsq(both.T, fixed, rcond=1e-7)[0], [len(terms)])
    variants, dual = kinship.variants(trait.rows)[0], of_components / lengths @ duals
    weight, mean, sd = yield from weights_of_dual(variants, kinship.data, dual)
    weight += np.divide(coef, sd * len(fixed) ** 0.5, out=np.zeros(len(sd)), where=sd > 0)
    return of_terms, weight, mean, sd


def _best_pair(held: Family, unseen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The priors, and the shares, of the average whose held-out errors e are least (stacking;
    Breiman 1996). Under a link they are those of the working response, at the plain average.

        the first's share = e_2'(e_2 - e_1) / |e_2 - e_1|^2,  from 0 to 1
    """
    weights, options = weights_at(held, mean := unseen.mean(axis=0)), []
    errors = (mean - unseen) * weights**0.5 + held.residual(mean) / weights**0.5
    errors /= np.linalg.norm(errors[0])
    for a, b in combinations(range(len(errors)), 2):
        gap = errors[b] - errors[a]
        share = np.clip((errors[b] @ gap + 1e-6) / (gap @ gap + 2e-6), 0, 1)
        options.append((np.sum((errors[b] - share * gap) ** 2), (a, b), (share, 1 - share)))
    pair, shares = map(np.array, min(options)[1:])
    return pair[shares > 0], shares[shares > 0]


def _words(prior: int) -> str:
    frequency, share = mixture.SLABS[prior]
    chiefly = (
        f"{frequency:.1%} of the predictors holding {share:.0%} of the genetic variance"
        if frequency
        else "ridge with a few large effects"
    )
    return f"a blend of normal mixtures, chiefly {chiefly}"
