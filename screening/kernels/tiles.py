"""Products by BLAS on cache-sized tiles of decoded predictors."""

from collections.abc import Callable, Iterator

import numpy as np

TILE_VALUES = 1 << 17
TILE_SAMPLES = 2048

Decode = Callable[[np.ndarray, np.ndarray], np.ndarray]  # predictors and samples to float32


def _tiles(
    decode: Decode, n_predictors: int, rows: np.ndarray
) -> Iterator[tuple[slice, slice, np.ndarray]]:
    predictors, height = np.arange(n_predictors), TILE_VALUES // min(len(rows), TILE_SAMPLES)
    for first in range(0, len(rows), TILE_SAMPLES):
        for start in range(0, n_predictors, height):
            which, part = slice(start, start + height), slice(first, first + TILE_SAMPLES)
            yield which, part, decode(predictors[which], rows[part])


def add_scores(decode: Decode, rows: np.ndarray, vectors: np.ndarray, out: np.ndarray) -> None:
    """Add Z'V to `out`, (k, predictors), for `vectors` (k, rows)."""
    for which, part, tile in _tiles(decode, out.shape[1], rows):
        out[:, which] += (tile @ vectors[:, part].T).T


def combination(decode: Decode, rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """ZW, (k, rows), for `weights` (k, predictors)."""
    weights = weights.astype(np.float32, copy=False)
    total = np.zeros((len(rows), len(weights)), np.float32)  # BLAS is faster this way round
    for which, part, tile in _tiles(decode, weights.shape[1], rows):
        total[part] += tile.T @ weights[:, which].T
    return total.T
