"""A polygenic score without the kinship matrix: variational sweeps under mixtures of normals.

Every pass updates each weight once, for eight priors, with all samples and without each of a few
folds. Chains of blocks run side by side from the same residuals. Their steps would overshoot if
simply added, so the lengths are then chosen together, with the last sweep's step as momentum.
"""

import operator
from functools import partial
from typing import NamedTuple

import numpy as np

from ..engine.plan import Plan, ask
from ..families.base import fixed_terms
from ..null.joint import JointFit
from ..null.lmm.grm import MAX_PREDICTORS, GrmVariants, usable
from ..screening.block import Block
from ..screening.products import Standardised, Vectors
from ..screening.reduction import Reduction
from ..screening.tiled import TILE, Tiled
from ..sources.base import Dataset
from ..traits.trait import Trait
from . import mixture
from .holdout import N_FOLDS, Score, deal, each_block, spreads
from .spike_slab import widths_of

N_CHAINS = 4
MAX_SWEEPS = 25
HELD_OUT, MAX_WEIGHTS = 2_000, 1 << 24  # samples that are enough; and weights, over all the fits
SETTLED = 0.02  # the root mean square change of the fitted values, over the trait's SD, twice


class _Part(NamedTuple):
    """What the sweeps need of a block's predictors."""

    at: np.ndarray  # the positions in use
    widths: np.ndarray
    grams: list[np.ndarray]  # each tile's, below the diagonal


class _Sweep(NamedTuple):
    """A row for each fit."""

    parts: dict[int, tuple[int, _Part]]  # by first column, with the first of its weights
    residual: Vectors
    training: Vectors  # 1 or 0
    prior: tuple[np.ndarray, np.ndarray, np.ndarray]  # shares of the samples, and the mixture
    coef: np.ndarray
    first: bool


class _Chain(NamedTuple):
    residual: Vectors
    coef: list[np.ndarray]  # a block each
    precision: list[np.ndarray]


class _Fits:
    """Each prior with all samples, and then without each fold. The fixed terms are profiled out."""

    def __init__(self, trait: Trait, y: np.ndarray, folds: list[np.ndarray], size: int) -> None:
        self.terms, self.n_priors = fixed_terms(trait.null.basis), len(mixture.SLABS)
        masks = np.ones((1 + len(folds), len(y)))
        for mask, fold in zip(masks[1:], folds, strict=True):
            mask[fold] = 0
        ridge = 1e-6 * np.eye(len(self.terms))
        self.inverses = [np.linalg.inv((self.terms * m) @ self.terms.T + ridge) for m in masks]
        self.training = np.repeat(masks, self.n_priors, axis=0)
        self.left = np.tile(y, (len(self.training), 1))  # y - Z coef
        self.coef = np.zeros((len(self.training), size), np.float32)
        self.step, self.moved = np.zeros_like(self.coef), np.zeros_like(self.left)

    def fixed(self, fit: int, values: np.ndarray) -> np.ndarray:
        return (values * self.training[fit]) @ self.terms.T @ self.inverses[fit // self.n_priors]

    def adjusted(self, fit: int, values: np.ndarray) -> np.ndarray:
        return values - self.fixed(fit, values) @ self.terms

    def residuals(self) -> np.ndarray:
        """At every sample, held out or not."""
        return np.array([self.adjusted(i, left) for i, left in enumerate(self.left)])

    def advance(self, before: np.ndarray, chains: list[_Chain]) -> None:
        """`before` are the residuals that the chains started from."""
        chains = [chain for chain in chains if chain.coef]
        moves = [before - chain.residual.array() for chain in chains]
        ends = np.cumsum([0, *(sum(part.shape[1] for part in chain.coef) for chain in chains)])
        for i, coef in enumerate(self.coef):
            steps = np.zeros((len(chains) + 1, len(coef)))
            for step, chain, low, high in zip(steps, chains, ends, ends[1:], strict=False):
                step[low:high] = np.concatenate([part[i] for part in chain.coef]) - coef[low:high]
            steps[-1], moved = self.step[i], np.array([*(move[i] for move in moves), self.moved[i]])
            precision = np.concatenate([part[i] for chain in chains for part in chain.precision])
            seen = self.adjusted(i, np.vstack([self.left[i], moved])) * self.training[i]
            lengths = mixture.step_lengths(seen[0], seen[1:], coef, steps, precision)
            move, last = lengths @ seen[1:], seen[-1]
            if move @ last < -0.5 * np.linalg.norm(move) * np.linalg.norm(last):
                lengths /= 2  # the chains are taking a signal up and dropping it in turn
            self.step[i], self.moved[i] = lengths @ steps, lengths @ moved
        self.coef = self.coef + self.step
        self.left -= self.moved


def _n_folds(trait: Trait, n_predictors: int) -> int:
    """Samples count as far as their strata are balanced. An odd number fills the panels."""
    sizes = np.unique(trait.response.strata(), return_counts=True)[1]
    wanted = -(-N_FOLDS * HELD_OUT // int(len(sizes) * sizes.min())) | 1
    affordable = (MAX_WEIGHTS // (len(mixture.SLABS) * n_predictors) - 2) | 1
    return max(min(wanted, affordable, N_FOLDS), 1)


def sweep_bytes(trait: Trait, n_features: int) -> int:
    """What the sweeps hold."""
    size = min(n_features, MAX_PREDICTORS)
    n_fits = len(mixture.SLABS) * (1 + _n_folds(trait, size))
    return size * (TILE + 20 * n_fits) + 100 * n_fits * len(trait.rows)


def by_sweeps(
    trait: Trait,
    joint: JointFit,
    variants: GrmVariants,
    data: Dataset,
    seed: int,
    selected: np.ndarray,
) -> Plan[Score]:
    """`joint` is the linear mixed model with no picks. The `selected` are never thinned out."""
    n_rows, y, ratio = len(trait.rows), joint.response, joint.covariance.ratio
    folds = deal(trait, _n_folds(trait, data.n_features // variants.stride), seed)
    found = yield from each_block(partial(_survey, variants, selected))
    starts, parts, means, scales = zip(*found, strict=True)
    column = np.concatenate([start + part.at for start, part in zip(starts, parts, strict=True)])
    firsts = np.cumsum([0, *(len(part.at) for part in parts)]).tolist()
    by_start = dict(zip(starts, zip(firsts, parts, strict=False), strict=True))

    unit = np.sqrt(joint.dispersion)
    fits = _Fits(trait, (y - y.mean()) / unit, folds, len(column))
    lay_out = partial(Vectors, rows=trait.rows, n_samples=data.n_samples, packed=data.packed)
    normals = (np.tile(v, (1 + len(folds), 1)) for v in mixture.priors(ratio, n_rows, len(column)))
    prior = fits.training.mean(axis=1), next(normals), next(normals)
    training, residuals, held = lay_out(fits.training), fits.residuals(), np.concatenate(folds)
    spread, changes = residuals[0].std(), [np.inf]
    for i in range(MAX_SWEEPS):
        sweep = _Sweep(by_start, lay_out(residuals), training, prior, fits.coef, i == 0)
        reduction = Reduction(partial(_update, sweep), operator.add, list, chains=N_CHAINS)
        [chains] = yield from ask([reduction])
        fits.advance(before := residuals, chains)
        residuals = fits.residuals()
        by_fold = residuals.reshape(1 + len(folds), fits.n_priors, n_rows)
        errors = np.hstack([r[:, fold] for r, fold in zip(by_fold[1:], folds, strict=True)])
        blend = _stacked(errors)
        change = blend @ (residuals - before).reshape(by_fold.shape)
        changes.append(change.std(axis=1).max())
        if max(changes[-2:]) < SETTLED * spread:
            break

    scale, weight = np.concatenate(scales), np.zeros(data.n_features)
    weight[column] = unit * (blend @ fits.coef[: fits.n_priors]) * scale[column]
    fixed = unit * fits.fixed(0, blend @ fits.left[: fits.n_priors])
    fixed[0] += y.mean()
    moments = np.nan_to_num(np.concatenate(means)), spreads(scale, n_rows)
    return Score(fixed, weight, *moments, folds, y[held] - unit * blend @ errors, _words(blend))


def _survey(variants: GrmVariants, selected: np.ndarray, block: Block, start: int) -> tuple:
    whole, index = Standardised(block, variants.rows), start + np.arange(len(block))
    wanted = (index % variants.stride == 0) | np.isin(index, selected)
    at = np.flatnonzero(wanted & usable(whole, variants.maf, variants.max_missing))
    grams, kurtosis = [], np.empty(len(at))
    if len(at):
        columns = _in_use(block, at, variants.rows)
        for tile in columns.tiles:
            gram, kurtosis[tile] = columns.moments(tile)
            grams.append(gram[np.tri(len(gram), k=-1, dtype=bool)].astype(np.float16))
    part = _Part(at, widths_of(kurtosis, len(variants.rows)), grams)
    return start, part, whole.means, whole.scales


def _in_use(block: Block, at: np.ndarray, rows: np.ndarray) -> Tiled:
    return Tiled(block if len(at) == len(block) else block.take(at), rows)


def _update(sweep: _Sweep, so_far: list[_Chain] | None, block: Block, start: int) -> list[_Chain]:
    [chain], (first, part) = so_far or [_Chain(sweep.residual, [], [])], sweep.parts[start]
    if not len(part.at):
        return [chain]
    columns = _in_use(block, part.at, sweep.residual.rows)
    residual, seen = chain.residual.zeros(), chain.residual.zeros()
    residual.data[...] = chain.residual.data
    coef = sweep.coef[:, first : first + len(part.at)].copy()
    precision = np.empty_like(coef)
    for tile, triangle in zip(columns.tiles, part.grams, strict=True):
        np.multiply(residual.data, sweep.training.data, out=seen.data)
        predictors, new = columns.part(tile), coef[:, tile].astype(float)
        scores, found = predictors.scores(seen), np.empty_like(new)
        gram = np.zeros((new.shape[1],) * 2, np.float32)
        gram[np.tri(len(gram), k=-1, dtype=bool)] = triangle
        # The first to be updated takes a shared signal, so that should be the strongest.
        order = np.argsort(-np.abs(scores) * sweep.first, axis=1, kind="stable")
        mixture.update_tile(
            gram + gram.T, part.widths[tile].copy(), order, *sweep.prior, scores, new, found
        )
        predictors.accumulate(coef[:, tile] - new, residual)
        coef[:, tile], precision[:, tile] = new, found
    return [_Chain(residual, [*chain.coef, coef], [*chain.precision, precision])]


def _stacked(errors: np.ndarray) -> np.ndarray:
    """The weighted average of the priors whose held-out errors are least."""
    from scipy.optimize import nnls

    scaled = errors / np.linalg.norm(errors[0])
    rows = np.vstack([scaled.T, 1e-3 * np.eye(len(errors)), np.ones(len(errors))])
    weights = nnls(rows, np.append(np.zeros(len(rows) - 1), 1), maxiter=1000)[0]
    return weights / weights.sum()


def _words(blend: np.ndarray) -> str:
    frequency, share = mixture.SLABS[best := int(blend.argmax())]
    chiefly = (
        f"{frequency:.1%} of the predictors holding {share:.0%} of the genetic variance"
        if frequency
        else "ridge" + " with a few large effects" * (best > 0)
    )
    return f"a blend of normal mixtures, chiefly {chiefly}"
