"""The whole-genome model of a large cohort: variational Bayes under mixtures of normals.

    link(E y) = T a + Z b        b_j ~ sum_k(f_k N(0, v_k))

T holds the covariates and the principal components that stand out. Several priors are fitted side
by side, and averaged by their skill in held-out samples. A sweep updates each weight once. It has
a few rounds, in each of which distant segments of the genome are tasks of their own. Their steps
would overshoot if simply added, so the lengths are then chosen together.
"""

from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..engine.plan import Plan, ask
from ..families.base import Family, fixed_terms
from ..null.joint import JointFit
from ..null.lmm.grm import GenotypeGRM, GrmVariants, usable
from ..null.lmm.structure import Structure
from ..screening.products import Standardised, Vectors
from ..screening.spans import Reader, SpanTask
from ..screening.tiled import Tiled
from ..traits.trait import Trait
from . import mixture
from .holdout import N_FOLDS, Score, deal, weights_of_dual
from .spike_slab import widths_of
from .uptake import Uptake, disturbance

N_ROUNDS, MAX_SWEEPS = 4, 40
SEGMENT, FEW_SEGMENTS, MANY_SEGMENTS = 4000, 32, 128  # variants in one; and limits to their number
HELD_OUT = 2_000  # samples that are enough
SETTLED = 0.02  # the root mean square change of the fitted values in a sweep, over the error's SD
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


class _Round(NamedTuple):
    """A vector for each fit."""

    variants: GrmVariants
    residual: Vectors  # the log-likelihood's gradient
    weights: Vectors
    prior: tuple[np.ndarray, np.ndarray, np.ndarray]  # the mean weights, and the mixture
    first: bool


class _Step(NamedTuple):
    """A segment's, with a row for each fit. D is the precision of a normal prior that would shrink
    as much as the mixture does.
    """

    coef: np.ndarray
    fitted: np.ndarray
    curvature: np.ndarray  # step' D step
    slope: np.ndarray  # coef' D step


class _Fits:
    """Each prior with all samples; with all, but with a tenth of the genome held, for `Uptake`; and without each
    fold of samples. `unit` is the error's SD, if the family leaves that open.
    """

    def __init__(self, trait: Trait, folds: list[np.ndarray], unit: float, size: int) -> None:
        everyone, self.n_priors = np.arange(len(trait.rows)), len(mixture.SLABS)
        samples = [everyone, everyone, *(np.delete(everyone, fold) for fold in folds)]
        families = [trait.response.subset(at) for at in samples]
        self.sets = [one for one in zip(samples, families, strict=True) for _ in mixture.SLABS]
        self.terms, self.unit = fixed_terms(trait.null.basis), unit
        self.fixed = np.tile(trait.null.coef, (len(self.sets), 1))
        self.linear = np.tile(trait.null_linear, (len(self.sets), 1))
        self.coef = np.zeros((len(self.sets), size), np.float32)  # in units of `unit`

    def working(self) -> tuple[np.ndarray, np.ndarray]:
        """The residuals and the weights, which are zero for held-out samples."""
        residuals, weights = np.zeros((2, *self.linear.shape), np.float32)
        for i, (at, family) in enumerate(self.sets):
            residuals[i, at] = family.residual(linear := self.linear[i, at]) / self.unit
            weights[i, at] = _weights(family, linear)
        return residuals, weights

    def lengths(
        self, i: int, steps: list[_Step], residual: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        """Take a Newton step in the lengths t and the fixed terms, halved until it lowers

        deviance(linear + t'fitted) + sum(2 t slope + t^2 curvature)
        """
        (at, family), k = self.sets[i], len(self.terms)
        moves = np.vstack([self.terms, *(step.fitted[i] for step in steps)])
        curvature, slope = np.pad([[s[j][i] for s in steps] for j in (2, 3)], [(0, 0), (k, 0)])
        hessian = (moves * weights) @ moves.T + np.diag(curvature)
        hessian += np.diag(1e-8 * hessian.diagonal() + 1e-6)
        lengths, before = np.linalg.solve(hessian, moves @ residual - slope), self.linear[i, at]
        change, allowed = self.unit * lengths @ moves, family.deviance(before) / self.unit**2 + 1e-3
        for _ in range(30):
            penalty = lengths @ (2 * slope + lengths * curvature)
            if family.deviance(before + change[at]) / self.unit**2 + penalty <= allowed:
                break
            lengths, change = lengths / 2, change / 2
        self.linear[i] += change
        self.fixed[i] += self.unit * lengths[:k]
        return lengths[k:]

    def by_set(self) -> np.ndarray:
        return self.linear.reshape(-1, self.n_priors, self.linear.shape[1])


def _weights(family: Family, linear: np.ndarray) -> np.ndarray:
    weights = family.variances(linear)
    return np.ones(len(linear)) if weights is None else weights


def _n_folds(trait: Trait) -> int:
    """Samples count as far as their strata are balanced."""
    sizes = np.unique(trait.response.strata(), return_counts=True)[1]
    return 1 if len(sizes) * sizes.min() >= N_FOLDS * HELD_OUT else N_FOLDS - 1


def sweep_bytes(trait: Trait, n_features: int) -> int:
    """What the sweeps hold."""
    n_fits, at_once = len(mixture.SLABS) * (2 + _n_folds(trait)), _n_segments(n_features) // 2
    return n_fits * (5 * n_features + (60 + 4 * at_once) * len(trait.rows))


def _n_segments(n_features: int) -> int:
    return int(np.clip(n_features // SEGMENT, FEW_SEGMENTS, MANY_SEGMENTS))


def _components(joint: JointFit, kinship: GenotypeGRM) -> Plan[tuple[np.ndarray, np.ndarray]]:
    """Each as K times a dual vector, so that it can be turned into weights of predictors."""
    covariance, rows = joint.covariance, joint.trait.rows
    assert covariance.spectrum is not None
    duals = covariance.vectors[: Structure.of(covariance.spectrum).n_components].astype(float)
    duals = duals if covariance.sqrt_weights is None else duals * covariance.sqrt_weights
    return duals, (yield from kinship.times(rows, duals)).astype(float) if len(duals) else duals


def whole_genome(
    joint: JointFit, kinship: GenotypeGRM, edges: list[int], seed: int
) -> Plan[WholeGenome]:
    """`joint` is the mixed model with no picks. The fit is kept apart between the `edges`."""
    data, (duals, components) = kinship.data, (yield from _components(joint, kinship))
    trait, n_rows = joint.trait.given(components), len(joint.trait.rows)
    folds, unit = deal(trait, _n_folds(trait), seed), np.sqrt(joint.dispersion)
    fits, variants = _Fits(trait, folds, unit, data.n_features), kinship.variants(trait.rows)[0]
    most, n_priors = -(-data.n_features // _n_segments(data.n_features)), fits.n_priors
    segments = [
        (part, span)
        for part, (start, stop) in enumerate(pairwise(edges))
        for span in pairwise(
            np.linspace(start, stop, 1 - (start - stop) // most, dtype=int).tolist()
        )
    ]
    tenth = range(min(5, len(segments) - 1), len(segments), 10)
    parts = np.zeros((len(edges), n_priors, n_rows), np.float32)  # and lastly of that tenth
    noise = 1 / float(_weights(trait.response, trait.null_linear).mean())
    normals = mixture.priors(joint.covariance.ratio, noise, n_rows, data.n_features)
    mixtures = [np.tile(values, (2 + len(folds), 1)) for values in normals]
    lay_out = partial(Vectors, rows=trait.rows, n_samples=data.n_samples, packed=data.packed)
    held, warnings = trait.response.subset(np.concatenate(folds)), [UNSETTLED]
    held_at = yield from disturbance(trait, [segments[j][1] for j in tenth], seed)
    fits.linear[n_priors : 2 * n_priors] += (held_at := held_at * unit * noise**0.5)
    for sweep in range(MAX_SWEEPS):
        before = fits.by_set().copy()
        for turn in range(min(N_ROUNDS, len(segments))):
            residuals, weights = fits.working()
            prior = weights.mean(axis=1, dtype=float), mixtures[0], mixtures[1]
            shared = _Round(variants, lay_out(residuals), lay_out(weights), prior, sweep == 0)
            members, tasks = range(turn, len(segments), N_ROUNDS), []
            for j in members:
                span, moving = segments[j][1], np.ones(len(residuals), bool)
                moving[n_priors : 2 * n_priors] = j not in tenth
                own = span[0], fits.coef[:, slice(*span)], moving
                tasks.append(SpanTask(_update, *span, shared, own))
            steps = yield from ask(tasks)
            pairs = enumerate(zip(residuals, weights, strict=True))
            lengths = np.array([fits.lengths(i, steps, *pair) for i, pair in pairs], np.float32)
            for j, step, length in zip(members, steps, lengths.T[:, :, None], strict=True):
                fits.coef[:, slice(*segments[j][1])] += length * step.coef
                parts[[segments[j][0], *[-1] * (j in tenth)]] += (length * step.fitted)[:n_priors]
        now = fits.by_set()
        unseen = np.hstack([one[:, fold] for one, fold in zip(now[2:], folds, strict=True)])
        blend = _stacked(held, unseen)
        if (blend @ (now - before)).std(axis=1).max() < SETTLED * unit * noise**0.5:
            warnings = []
            break

    coef, fixed = unit * blend @ fits.coef[:n_priors], blend @ fits.fixed[:n_priors] @ fits.terms
    linear, weighted = blend @ now[0], fits.terms * _weights(trait.response, blend @ now[0])
    parts = unit * blend @ parts
    parts -= np.linalg.solve(weighted @ fits.terms.T, weighted @ parts.T).T @ fits.terms
    by_part, of_tenth = parts[:-1], parts[-1]
    share = np.diff([segments[j][1] for j in tenth]).sum() / data.n_features
    uptake = Uptake.of(share, blend @ now[1] - linear, held_at, of_tenth, weighted[0])
    terms = fixed_terms(joint.trait.null.basis)
    both = np.vstack([terms, components / np.linalg.norm(components, axis=1, keepdims=True)])
    of_terms, of_components = np.split(np.linalg.lstsq(both.T, fixed, rcond=1e-7)[0], [len(terms)])
    dual = of_components / np.linalg.norm(components, axis=1) @ duals
    weight, mean, sd = yield from weights_of_dual(variants, data, dual)
    weight += np.divide(coef, sd * n_rows**0.5, out=np.zeros(len(sd)), where=sd > 0)
    score = Score(of_terms, weight, mean, sd, folds, blend @ unseen, _words(blend))
    about = noise * unit**2, uptake, sweep + 1, tuple(warnings)
    return WholeGenome(trait, linear - by_part.sum(axis=0), by_part, coef, *about, score)


def _update(reader: Reader, shared: _Round, own: tuple[int, np.ndarray, np.ndarray]) -> _Step:
    (first, old, moving), (rows, maf, max_missing, *_) = own, shared.variants
    step, sums = np.zeros_like(old), np.zeros((2, len(old)))
    fitted, seen = shared.residual.zeros(), shared.residual.zeros()
    for start, block in reader.span(first, first + old.shape[1]):
        at = np.flatnonzero(usable(Standardised(block, rows), maf, max_missing))
        if not len(at):
            continue
        columns = Tiled(block if len(at) == len(block) else block.take(at), rows)
        for tile in columns.tiles:
            mixture.subtract_weighted(*(v.data.ravel() for v in (*shared[1:3], fitted, seen)))
            predictors, places = columns.part(tile), start - first + at[tile]
            scores, (gram, kurtosis) = predictors.scores(seen), columns.moments(tile)
            coef = np.ascontiguousarray(old[:, places], float)
            new, precision = coef.copy(), np.empty_like(coef)
            # The first to be updated takes a shared signal, so that should be the strongest.
            order = np.argsort(-np.abs(scores) * shared.first, axis=1, kind="stable")
            widths = widths_of(kurtosis, len(rows))
            mixture.update_tile(gram, widths, order, *shared.prior, scores, new, precision)
            step[:, places] = change = (new - coef) * moving[:, None]
            predictors.accumulate(change, fitted)
            sums += np.sum(precision * change * [change, coef], axis=2)
    return _Step(step, fitted.array(), *sums)


def _stacked(held: Family, unseen: np.ndarray) -> np.ndarray:
    """The weighted average of the priors whose held-out errors are least (Breiman 1996). Under a
    link they are those of the working response, at the plain average.
    """
    from scipy.optimize import nnls

    weights = _weights(held, mean := unseen.mean(axis=0))
    errors = (mean - unseen) * weights**0.5 + held.residual(mean) / weights**0.5
    errors /= np.linalg.norm(errors[0])
    rows = np.vstack([errors.T, 1e-3 * np.eye(len(errors)), np.ones(len(errors))])
    shares = nnls(rows, np.append(np.zeros(len(rows) - 1), 1), maxiter=1000)[0]
    return shares / shares.sum()


def _words(blend: np.ndarray) -> str:
    frequency, share = mixture.SLABS[int(blend.argmax())]
    chiefly = (
        f"{frequency:.1%} of the predictors holding {share:.0%} of the genetic variance"
        if frequency
        else "ridge with a few large effects"
    )
    return f"a blend of normal mixtures, chiefly {chiefly}"
