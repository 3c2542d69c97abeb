"""Each pick's correlated neighbours, from the data itself and not only from the screen."""

from functools import partial
from typing import NamedTuple

import numpy as np

from ..engine.plan import Plan, ask
from ..null.joint import JointFit, max_unpacked
from ..null.lmm.grm import usable
from ..options import Options
from ..screening.block import Block, stack
from ..screening.products import Standardised
from ..screening.reduction import Reduction
from ..sources.base import Dataset

LEAST_R2 = 0.1
MOST = 3000  # neighbours of one pick
SHOWN = 100  # columns on each side that a regional plot shows, whatever their r2
WHOLE_DATA_BUDGET = 2e9  # multiply-adds; past this, mapped variants are sought only nearby
PLOT_BUDGET = 1e10  # multiply-adds, to whiten the plots' points
NEARBY = 500  # columns on each side; or a thousandth of all, about 3 Mb of a mammal's genome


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
    picks, rows, n_features = joint.picks, joint.trait.rows, data.n_features
    mapped = data.holds_variants()
    whole = 2 * len(picks.column) * len(rows) * n_features <= WHOLE_DATA_BUDGET
    reach = n_features if whole or not mapped else max(NEARBY, n_features // 1000)
    spans = np.column_stack([picks.column - reach, picks.column + reach + 1])
    if whole and data.genome_map:  # other chromosomes would be left out below
        spans = data.genome_map.extents(picks.column)
    units, scores = picks.values / np.sqrt(len(rows)), joint.scores_without()
    own = np.sum(units * scores, axis=1, keepdims=True)
    vectors = np.stack([units, scores / np.where(own == 0, np.inf, own)], axis=1).astype(np.float32)
    most = min(MOST, max_unpacked(joint.trait))
    # Under a polygenic term the rough strengths can be far out, so a plot's points are held too.
    # Many picks in a large cohort would cost too much, and there the rough ones are closer.
    covariance = joint.covariance
    cost = 2 * SHOWN * len(picks.column) * covariance.vectors.size
    hold_all = covariance.ratio > 0 and (covariance.complete or cost <= PLOT_BUDGET)
    fold = partial(_look, rows, options, hold_all, vectors, picks.column, spans, most)
    [found] = yield from ask([Reduction(fold, partial(_merge, most), dict, spans)])
    around = [found[i] for i in range(len(spans))]
    far = any(
        np.any(np.abs(one.column - lead) > NEARBY)
        for one, lead in zip(around, picks.column, strict=True)
    )
    if not (mapped and (far or whole or n_features < 100 * NEARBY)):
        return around
    columns = np.unique(np.concatenate([one.column for one in around]))
    chromosomes = data.chromosomes(columns)
    return [
        one.take(
            chromosomes[np.searchsorted(columns, one.column)]
            == chromosomes[np.searchsorted(columns, lead)]
        )
        for one, lead in zip(around, picks.column, strict=True)
    ]


def _look(
    rows: np.ndarray,
    options: Options,
    hold_all: bool,
    vectors: np.ndarray,
    leads: np.ndarray,
    spans: np.ndarray,
    most: int,
    so_far: Found | None,
    block: Block,
    start: int,
) -> Found:
    found, local = so_far or {}, (spans - start).clip(0, len(block))
    for low, high in {(low, high) for low, high in local.tolist() if low < high}:
        members, part = (
            np.flatnonzero((local == (low, high)).all(axis=1)),
            block.take(slice(low, high)),
        )
        columns, index = Standardised(part, rows), start + np.arange(low, high)
        products = (
            columns.products(vectors[members].reshape(-1, len(rows))).reshape(len(members), 2, -1)
            ** 2
        )
        passing, new = usable(columns, options.maf, options.max_missing), {}
        for i, (r2, strength) in zip(members.tolist(), products, strict=True):
            held = passing & (r2 > LEAST_R2)
            kept = held | (passing & (np.abs(index - leads[i]) <= SHOWN))
            held = kept if hold_all else held
            new[i] = Neighbourhood(
                index[kept], r2[kept], strength[kept], held[kept], part.take(np.flatnonzero(held))
            )
        found = _merge(most, found, new)
    return found


def _merge(most: int, left: Found, right: Found) -> Found:
    merged = left | right
    for i, one in right.items():
        if i in left:
            column, r2, strength, held = map(np.concatenate, zip(left[i][:4], one[:4], strict=True))
            one = Neighbourhood(column, r2, strength, held, stack([left[i].block, one.block]))
        priority = np.where(one.held, np.maximum(one.r2, one.strength), -1)
        cutoff = np.sort(priority)[-most] if len(one.block) > most else 0
        merged[i] = one.take(~one.held | (priority >= cutoff)) if cutoff else one
    return merged
