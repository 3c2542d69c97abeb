"""Each pick's correlated neighbours, from the data itself and not only from the screen."""

from functools import partial
from typing import NamedTuple

import numpy as np

from ..association.threshold import nearby
from ..engine.plan import Plan, ask
from ..null.joint import JointFit
from ..null.lmm.grm import usable
from ..options import Options
from ..screening.block import Block, stack
from ..screening.products import Standardised
from ..screening.reduction import Reduction
from ..sources.base import Dataset

LEAST_R2 = 0.1
SHOWN = 100  # columns on each side that a regional plot shows, whatever their r2
PLOT_BUDGET = 1e10  # multiply-adds, to whiten the plots' points


class Neighbourhood(NamedTuple):
    """`strength` is a score given the other picks, roughly, as a share of the pick's own."""

    column: np.ndarray
    r2: np.ndarray
    strength: np.ndarray
    held: np.ndarray  # whether its values are in `block`
    block: Block

    def take(self, which: np.ndarray) -> "Neighbourhood":
        """By a mask."""
        block = self.block.take(np.flatnonzero(which[self.held]))
        return Neighbourhood(
            self.column[which], self.r2[which], self.strength[which], self.held[which], block
        )


Found = dict[int, Neighbourhood]


def neighbourhoods(joint: JointFit, options: Options, data: Dataset) -> Plan[list[Neighbourhood]]:
    """On a pick's own chromosome, as far out as there is LD. Without a map, anywhere."""
    leads, mapped = joint.picks.column, data.holds_variants()
    reach = nearby(data.n_features) if mapped else data.n_features
    # Under a polygenic term the rough strengths can be far out, so a plot's points are held too.
    # Many picks in a large cohort would cost too much, and there the rough ones are closer.
    covariance, vectors = joint.covariance, probes(joint)
    cost = 2 * SHOWN * len(leads) * covariance.vectors.size
    hold_all = covariance.ratio > 0 and (covariance.complete or cost <= PLOT_BUDGET)
    spans = np.column_stack([leads - reach, leads + reach + 1]).clip(0, data.n_features)
    found, todo = dict[int, Neighbourhood](), np.arange(len(leads))
    while len(todo):
        fold = partial(_look, joint.trait.rows, options, hold_all, vectors, leads, spans, todo)
        [new] = yield from ask([Reduction(fold, _merge, dict, spans[todo])])
        found |= _on_own_chromosome(new, leads, data) if mapped else new
        linked = [found[i].column[found[i].r2 > LEAST_R2] for i in range(len(leads))]
        ends = np.array([(own.min() - reach // 2, own.max() + reach // 2) for own in linked])
        short = (ends.clip(0, data.n_features) - spans) * [-1, 1] > 0
        todo, reach = np.flatnonzero(short.any(axis=1)), 2 * reach
        spans = (spans + short * [-reach, reach]).clip(0, data.n_features)
    return [found[i] for i in range(len(leads))]


def _on_own_chromosome(found: Found, leads: np.ndarray, data: Dataset) -> Found:
    columns = np.unique(np.concatenate([one.column for one in found.values()]))
    names = data.chromosomes(columns)
    own = names[np.searchsorted(columns, leads[list(found)])]
    return {
        i: one.take(names[np.searchsorted(columns, one.column)] == name)
        for (i, one), name in zip(found.items(), own, strict=True)
    }


def probes(joint: JointFit) -> np.ndarray:
    """(picks, 2, samples): a predictor's squared products with them are its r2 and `strength`."""
    units, scores = joint.picks.values / np.sqrt(len(joint.trait.rows)), joint.scores_without()
    own = np.sum(units * scores, axis=1, keepdims=True)
    return np.stack([units, scores / np.where(own == 0, np.inf, own)], axis=1).astype(np.float32)


def _look(
    rows: np.ndarray,
    options: Options,
    hold_all: bool,
    vectors: np.ndarray,
    leads: np.ndarray,
    spans: np.ndarray,
    todo: np.ndarray,
    so_far: Found | None,
    block: Block,
    start: int,
) -> Found:
    found, local = so_far or {}, (spans[todo] - start).clip(0, len(block))
    for low, high in {(low, high) for low, high in local.tolist() if low < high}:
        members, part = todo[(local == (low, high)).all(axis=1)], block.take(slice(low, high))
        columns, index = Standardised(part, rows), start + np.arange(low, high)
        products = columns.products(vectors[members].reshape(-1, len(rows))) ** 2
        passing, new = usable(columns, options.maf, options.max_missing), {}
        for i, r2, strength in zip(members.tolist(), products[::2], products[1::2], strict=True):
            held = passing & (r2 > LEAST_R2)
            kept = held | (passing & (np.abs(index - leads[i]) <= SHOWN))
            held = kept if hold_all else held
            new[i] = Neighbourhood(
                index[kept], r2[kept], strength[kept], held[kept], part.take(np.flatnonzero(held))
            )
        found = _merge(found, new)
    return found


def _merge(left: Found, right: Found) -> Found:
    merged = left | right
    for i in left.keys() & right.keys():
        column, r2, strength, held = map(
            np.concatenate, zip(left[i][:4], right[i][:4], strict=True)
        )
        merged[i] = Neighbourhood(
            column, r2, strength, held, stack([left[i].block, right[i].block])
        )
    return merged
