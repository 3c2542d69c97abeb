"""The bookkeeping on a block's scores, compiled so that it does not hold the GIL."""

import numpy as np

from .block import Block
from .candidates import TALLIES, Z_BINS, Z_STEP
from .compiled import strict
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


def check_dosages(block: Block) -> None:
    """Imputation may overshoot 0 or 2 a little, but -1 or 3 is another coding."""
    if not block.packed and (np.any(block.data < -0.5) or np.any(block.data > 2.5)):
        raise NotDosagesError


@strict
def _filter(
    scores: np.ndarray,
    means: np.ndarray,
    missing: np.ndarray,
    least_minor: float,
    most_missing: float,
    tallies: np.ndarray,
) -> None:
    for j in range(len(scores)):
        if np.isnan(means[j]):
            kind = _CONSTANT
        elif missing[j] > most_missing:
            kind = _SPARSE
        elif min(means[j], 2 - means[j]) < least_minor:
            kind = _RARE
        else:
            kind = _COLLINEAR if np.isnan(scores[j]) else _USABLE
        tallies[kind] += 1
        if kind == _USABLE:
            tallies[_IMPUTED] += int(missing[j])
        else:
            scores[j] = np.nan


def summarise(
    scores: np.ndarray, start: int, edges: np.ndarray, n_samples: int
) -> tuple[np.ndarray, np.ndarray]:
    """`Candidates.peaks` and `histogram`, for the block whose first column is `start`."""
    peaks, histogram = np.zeros(len(edges), np.float32), np.zeros(Z_BINS, np.int64)
    _summarise(scores, start, edges, np.sqrt(n_samples) / Z_STEP, peaks, histogram)
    return peaks, histogram


@strict
def _summarise(
    scores: np.ndarray,
    start: int,
    edges: np.ndarray,
    stretch: float,
    peaks: np.ndarray,
    histogram: np.ndarray,
) -> None:
    run = 0
    for j in range(len(scores)):
        while run + 1 < len(edges) and edges[run + 1] <= start + j:
            run += 1
        strength = abs(scores[j])
        if strength >= 0:
            peaks[run] = max(peaks[run], strength)
            histogram[int(min(strength * stretch, Z_BINS - 1))] += 1
