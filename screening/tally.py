"""The bookkeeping on a block's scores, compiled so that it does not hold the GIL."""

import numpy as np

from .block import Block
from .candidates import TALLIES, Z_BINS, Z_STEP
from .compiled import compiled
from .query import NotDosagesError, Query

_USABLE, _CONSTANT, _SPARSE, _RARE, _COLLINEAR, _IMPUTED = range(_N_TALLIES := len(TALLIES))


def apply_filters(
    query: Query, scores: np.ndarray, means: np.ndarray, missing: np.ndarray
) -> np.ndarray:
    """Make unusable predictors' scores NaN, and count them by reason. A NaN mean is constant."""
    if query.maf and np.any(np.abs(means - 1) > 1):
        raise NotDosagesError
    least = 2 * query.maf - 1e-6 if query.maf else -np.inf  # float32 sums must not tip a tie
    most, tallies = query.max_missing * len(query.rows) + 1e-9, np.zeros(_N_TALLIES, np.int64)
    _filter(scores, means, missing, least, most, tallies)
    return tallies


def check_dosages(block: Block, ploidy: int = 2) -> None:
    """Imputation may overshoot 0 or 2 a little, but -1 or 3 is another coding."""
    if not block.packed and (np.any(block.data < -0.5) or np.any(block.data > ploidy + 0.5)):
        raise NotDosagesError


@compiled
def _filter(
    scores: np.ndarray,
    means: np.ndarray,
    missing: np.ndarray,
    min_minor: float,
    max_missing: float,
    tallies: np.ndarray,
) -> None:
    usable = constant = sparse = rare = 0
    imputed = 0.0
    for j in range(len(scores)):  # without branches, so that it vectorises
        varies, score = means[j] == means[j], scores[j]
        called = varies & (missing[j] <= max_missing)
        common = called & (means[j] >= min_minor) & (2 - means[j] >= min_minor)
        used = common & (score == score)
        constant, sparse = constant + (not varies), sparse + (varies != called)
        rare, usable = rare + (called != common), usable + used
        imputed += missing[j] if used else 0.0
        scores[j] = score if used else np.nan
    tallies[_USABLE], tallies[_CONSTANT], tallies[_SPARSE] = usable, constant, sparse
    tallies[_RARE], tallies[_IMPUTED] = rare, imputed
    tallies[_COLLINEAR] = len(scores) - usable - constant - sparse - rare


def summarise(
    scores: np.ndarray, start: int, edges: np.ndarray, n_samples: int
) -> tuple[np.ndarray, np.ndarray]:
    """`Candidates.peaks` and `histogram`, for the block whose first column is `start`."""
    peaks, histogram = np.zeros(len(edges), np.float32), np.zeros(Z_BINS, np.int64)
    _summarise(scores, start, edges, np.sqrt(n_samples) / Z_STEP, peaks, histogram)
    return peaks, histogram


@compiled
def _summarise(
    scores: np.ndarray,
    start: int,
    edges: np.ndarray,
    stretch: float,
    peaks: np.ndarray,
    histogram: np.ndarray,
) -> None:
    j = 0
    for run in range(len(edges)):
        stop, peak = edges[run + 1] - start if run + 1 < len(edges) else len(scores), 0.0
        while j < stop and j < len(scores):
            strength, j = abs(scores[np.uint64(j)]), j + 1
            if strength >= 0:
                peak, z = strength if strength > peak else peak, strength * stretch
                histogram[np.uint32(z if z < Z_BINS - 1 else Z_BINS - 1)] += 1
        peaks[run] = peak
