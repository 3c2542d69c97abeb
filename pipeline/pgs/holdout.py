"""What the two ways of learning a polygenic score share: folds, weights and their outcome."""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..engine.plan import Plan, ask
from ..screening.block import Block
from ..screening.reduction import Reduction
from ..traits.trait import Trait

N_FOLDS = 5


class Score(NamedTuple):
    """A linear model of the trait's values, and its predictions of samples that it had not seen."""

    fixed: np.ndarray  # of `fixed_terms`
    weight: np.ndarray  # per unit of each column
    mean: np.ndarray
    sd: np.ndarray
    folds: list[np.ndarray]  # the positions held out in each
    unseen: np.ndarray  # the predictions, fold after fold
    prior: str


def deal(trait: Trait, n_folds: int, seed: int) -> list[np.ndarray]:
    """Random fifths of the samples, balanced in cases. Every five make a partition."""
    rng, size = np.random.default_rng([seed, 2]), len(trait.rows)
    orders = [trait.shuffled(rng, size) for _ in range(0, n_folds, N_FOLDS)]
    return [np.sort(orders[i // N_FOLDS][i % N_FOLDS :: N_FOLDS]) for i in range(n_folds)]


def each_block(function: Callable[[Block, int], Any]) -> Plan[list[Any]]:
    """One pass: the function's result for each block and its first column, in order."""
    [found] = yield from ask([Reduction(partial(_append, function), operator.add, list)])
    return found


def _append(function: Callable[[Block, int], Any], so_far: Any, block: Block, start: int) -> list:
    return [*(so_far or ()), function(block, start)]


def spreads(scales: np.ndarray, n_rows: int) -> np.ndarray:
    """Standard deviations, from what brings centred predictors to unit length."""
    return np.divide(n_rows**-0.5, scales, out=np.zeros(len(scales)), where=scales > 0)
