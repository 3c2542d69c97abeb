"""A polygenic score from the whole covariance: ridge on everything, and slabs on a shortlist.

Holding a fold out is the same as giving each of its samples a term of its own, so one decomposition
serves every fold. Each draws up its own shortlist and samples its own effects. All that it takes
from the held-out samples is the background's ratio.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..engine.plan import Gathered, Plan, Step, ask, on_worker
from ..families.base import Family
from ..null.joint import JointFit, Picks
from ..null.lmm.grm import GrmVariants, usable
from ..null.reml import Covariance
from ..screening.block import Block
from ..screening.kernels.layout import PANEL
from ..screening.products import Standardised, Vectors
from ..screening.reduction import Reduction
from ..sources.base import Dataset
from ..traits.trait import Trait
from .holdout import N_FOLDS, Score, deal, weights_of_dual
from .spike_slab import Moments, posterior, widths_of

SIZE, SWEEPS, FOLD_SWEEPS = 200, 600, 200
N_DIRECTIONS = 3 * PANEL  # of the covariance, for the denominators that rank predictors
MAX_RATIO, RATIOS = 20.0, np.array([1, 0.8, 0.6, 0.45, 0.3, 0.15, 0.05])  # as shares of ridge's
HELD_OUT = 1000  # with fewer samples, up to three partitions steady the estimates
FIXED_PRECISION = 1e-4  # it keeps a covariate finite whose samples are all held out
TRUST, TRUST_SD = 0.75, 0.25  # the slabs' share of the blend with ridge, before cross-validation


class _Projection:
    """P at one ratio, for rows of coordinates along the covariance's eigenvectors."""

    def __init__(self, covariance: Covariance, ratio: float, terms: np.ndarray) -> None:
        self.covariance = replace(covariance, ratio=ratio)
        self.shrinkage = self.covariance.shrinkage
        white = terms * self.shrinkage
        lower = np.linalg.cholesky(white @ white.T + FIXED_PRECISION * np.eye(len(white)))
        self.inverse = np.linalg.inv(lower)
        self.basis = self.inverse @ white
        self.determinant = 2 * (np.log(lower.diagonal()).sum() - np.log(self.shrinkage).sum())

    def inner(self, rows: np.ndarray, fold: np.ndarray | None = None) -> np.ndarray:
        """Products under P, among the rows and then the indicators of the fold's samples."""
        if fold is not None:
            rows = np.vstack([rows, self.covariance.vectors.take(fold, axis=1).T])
        white = rows * self.shrinkage
        along = white @ self.basis.T
        return white @ white.T - along @ along.T

    def solve(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The fixed terms' coefficients, and P times the rows, by sample."""
        white = rows * self.shrinkage
        along = white @ self.basis.T
        return along @ self.inverse, self.covariance.unwhiten(white - along @ self.basis)


class _Ridge(NamedTuple):
    """Of the standardised trait, times the roots of any weights."""

    terms: np.ndarray  # these two as coordinates
    response: np.ndarray
    scores: np.ndarray  # P y: from all samples, and then without each fold
    errors: np.ndarray  # of the held-out predictions


class _Best(NamedTuple):
    """A row for each vector of scores."""

    column: np.ndarray
    strength: np.ndarray
    n_usable: int


class _Blend(NamedTuple):
    fixed: np.ndarray
    dual: np.ndarray  # the background's fit is K times this
    column: np.ndarray
    coef: np.ndarray
    errors: np.ndarray
    prior: str


def by_shortlist(
    trait: Trait, joint: JointFit, variants: GrmVariants, data: Dataset, seed: int
) -> Plan[Score]:
    """`joint` is the linear mixed model with no picks."""
    n_rows, y, unit = len(trait.rows), joint.response, joint.trait.null.residual.std()
    folds = deal(trait, N_FOLDS * min(-(-HELD_OUT // n_rows), 3), seed)
    ridge = yield from on_worker(_ridge, joint, folds)
    scoring = joint.scoring(N_DIRECTIONS - 1, 0)
    assert scoring.weights is not None
    probes = Vectors(
        np.vstack([ridge.scores, scoring.basis]), trait.rows, data.n_samples, data.packed
    )
    rank = partial(_rank, variants, probes, len(ridge.scores), float(scoring.weights.mean()))
    [best] = yield from ask([Reduction(rank, _better, _Best._make)])
    solve = partial(_blend, joint, ridge, folds, best, seed)
    [blend] = yield from ask([Step(None, solve, np.unique(best.column))])
    weight, mean, sd = yield from weights_of_dual(variants, data, blend.dual)
    weight[blend.column] += blend.coef
    fixed = unit * blend.fixed
    fixed[0] += y.mean()
    held, roots = np.concatenate(folds), joint.covariance.weighted(np.ones(n_rows))
    unseen = y[held] - unit * blend.errors / roots[held]
    return Score(fixed, unit * weight, mean, sd, folds, unseen, blend.prior)


def _ridge(joint: JointFit, folds: list[np.ndarray]) -> _Ridge:
    covariance, null = joint.covariance, joint.trait.null
    terms = joint.weighted_terms()
    y = terms[-1] = terms[-1] / null.residual.std()
    both = terms @ covariance.vectors.T
    projection = _Projection(covariance, covariance.ratio, both[:-1])
    errors = np.zeros((1 + len(folds), len(y)))
    for row, fold in zip(errors[1:], folds, strict=True):
        inner = projection.inner(both[-1:], fold)
        row[fold] = np.linalg.solve(inner[1:, 1:], inner[0, 1:])
    scores = projection.solve((y - errors) @ covariance.vectors.T)[1]
    held = np.concatenate([row[fold] for row, fold in zip(errors[1:], folds, strict=True)])
    return _Ridge(both[:-1], both[-1], scores, held)


def _rank(
    variants: GrmVariants,
    probes: Vectors,
    n_scores: int,
    rest: float,
    so_far: _Best | None,
    block: Block,
    start: int,
) -> _Best:
    columns = Standardised(block, variants.rows)
    kept = np.flatnonzero(usable(columns, variants.maf, variants.max_missing))
    products = columns.scores(probes)[:, kept]
    left = np.maximum(rest - np.sum(products[n_scores:] ** 2, axis=0), 1e-3 * rest)
    strength = (products[:n_scores] ** 2 / left).astype(np.float32)
    found = _Best(np.broadcast_to(start + kept, strength.shape), strength, len(kept))
    return _better(found) if so_far is None else _better(so_far, found)


def _better(*parts: _Best) -> _Best:
    """Columns stay ascending, and the earlier wins a tie."""
    column = np.hstack([part.column for part in parts])
    strength = np.hstack([part.strength for part in parts])
    top = np.sort(np.argsort(-strength, axis=1, kind="stable")[:, :SIZE], axis=1)
    kept = (np.take_along_axis(values, top, 1) for values in (column, strength))
    return _Best(next(kept), next(kept), sum(part.n_usable for part in parts))


def _blend(
    joint: JointFit,
    ridge: _Ridge,
    folds: list[np.ndarray],
    best: _Best,
    seed: int,
    gathered: Gathered,
) -> _Blend:
    trait, covariance, index = joint.trait, joint.covariance, gathered.index
    pool = Picks.of(index, gathered.columns(trait.rows), np.arange(len(index)))
    rotated = covariance.weighted(pool.values) @ covariance.vectors.T
    lists = np.searchsorted(index, best.column)
    projection = partial(_Projection, covariance, terms=ridge.terms)

    def sample(i: int, inners: np.ndarray, determinants: np.ndarray, fold: np.ndarray) -> tuple:
        moments = Moments(inners[:, :-1, :-1], inners[:, -1, :-1], inners[:, -1, -1], determinants)
        values, df = np.delete(pool.values[lists[i]], fold, axis=1), trait.n - 1 - len(fold)
        family = trait.response.subset(np.delete(np.arange(len(trait.rows)), fold))
        caution = _caution(family, values, np.delete(ridge.scores[i], fold), moments, df)
        n_sweeps, rng = FOLD_SWEEPS if i else SWEEPS, np.random.default_rng([seed, 3, i])
        return posterior(moments, df, best.n_usable, *caution, n_sweeps, rng)

    ratios, rows = (
        min(covariance.ratio, MAX_RATIO) * RATIOS,
        np.vstack([rotated[lists[0]], ridge.response]),
    )
    inners, determinants = zip(
        *((p.inner(rows), p.determinant) for p in map(projection, ratios)), strict=True
    )
    coef, chances = sample(0, np.array(inners), np.array(determinants), folds[0][:0])
    background, size, errors = projection(ratio := float(chances @ ratios)), len(rows), []
    for i, fold in enumerate(folds, 1):
        inner = background.inner(np.vstack([rotated[lists[i]], ridge.response]), fold)
        unseen = np.linalg.solve(inner[size:, size:], inner[size:, :size])
        without = inner[:size, :size] - inner[:size, size:] @ unseen
        errors.append(unseen @ np.append(-sample(i, without[None], np.zeros(1), fold)[0], 1))
    gains = ridge.errors - np.concatenate(errors)
    trust = _trust(ridge.errors, gains, np.concatenate(folds))
    fixed, dual = background.solve(rows[-1] - coef @ rows[:-1])
    plain = projection(covariance.ratio).solve(ridge.response)
    return _Blend(
        trust * fixed + (1 - trust) * plain[0],
        trust * ratio * dual + (1 - trust) * covariance.ratio * plain[1],
        best.column[0],
        trust * coef * pool.units[lists[0]],
        ridge.errors - trust * gains,
        f"{trust:.0%} spike and slab over a polygenic background, {1 - trust:.0%} ridge",
    )


def _caution(
    family: Family, values: np.ndarray, score: np.ndarray, moments: Moments, df: int
) -> tuple[np.ndarray, np.ndarray]:
    """The slabs' widths; and handicaps, which leave a predictor the evidence of its true tail."""
    values = values - values.mean(axis=1, keepdims=True)
    squares = values * values
    second, fourth = squares.mean(axis=1), np.einsum("ij,ij->i", squares, squares) / len(score)
    kurtosis = np.where(second > 1e-9, fourth / np.maximum(second, 1e-9) ** 2, len(score))
    own = np.maximum(moments.gram[0].diagonal(), 1e-9)
    z = moments.cov[0] * np.sqrt(max(df, 1) / (own * max(moments.squares[0], 1e-12)))
    handicaps, at = np.zeros(len(z)), np.flatnonzero((z**2 > 6) & (second > 1e-9))
    if len(at):
        roots = family.root_weights()
        factors = family.tail_factors(score / roots, values[at] * roots, z[at])
        handicaps[at] = z[at] ** 2 / 2 * (1 - np.minimum(factors, 1))
    return widths_of(kurtosis, len(score)), handicaps


def _trust(errors: np.ndarray, gains: np.ndarray, samples: np.ndarray) -> float:
    """The slope of ridge's errors on what the slabs change, drawn towards TRUST as far as it is
    uncertain.
    """
    energy = float(gains @ gains)
    if not energy > 1e-12:
        return TRUST
    slope = errors @ gains / energy
    variance = np.sum(np.bincount(samples, gains * (errors - slope * gains)) ** 2) / energy**2
    return float(np.clip(TRUST + (slope - TRUST) / (1 + variance / TRUST_SD**2), 0, 1))
