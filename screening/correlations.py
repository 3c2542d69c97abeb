"""The correlations among thousands of predictors, nearly exact, and several times faster than BLAS.

Calls become bytes, with the mean rounded to a 63rd of an allele for a missing one, and their
products are summed in integers. Floats are multiplied in float32.
"""

from collections.abc import Iterator

import numpy as np

from .block import Block
from .compiled import vectorised
from .kernels import codes
from .kernels.layout import GRAM_TILE as TILE
from .kernels.layout import aligned_zeros, widened
from .products import Standardised

ALLELE, SAMPLES = 63, 4096


def correlations(block: Block, rows: np.ndarray) -> np.ndarray:
    """(predictors, predictors) in float32, over `rows`. None of them may be constant."""
    columns, size = Standardised(block, rows), len(block)
    if not block.packed:
        total = np.zeros((size, size), np.float32)
        for run in _runs(rows):
            values = columns.values(slice(None), run)
            total += values @ values.T
        return total
    signs = np.where(columns.means > 1, -1, 1)  # count the minor allele, whose sums stay small
    fills = np.rint(ALLELE * (1 + signs * (columns.means - 1)))
    tables = (ALLELE * (1 + np.outer(signs, [1, 0, 0, -1])) - fills[:, None]).astype(np.float32)
    data, sums, padded = widened(block.data), np.zeros(size), -(-size // TILE) * TILE
    total = np.zeros((padded, padded), np.float32)
    tiles = [slice(first, min(first + TILE, size)) for first in range(0, size, TILE)]
    for run in _runs(rows):
        calls = aligned_zeros((padded, (-(-len(run) // TILE) | 1) * TILE), np.uint8)
        for tile in tiles:
            values = codes.decode(data, tables, np.arange(tile.start, tile.stop), run)
            calls[tile, : len(run)] = values + fills[tile, None].astype(np.float32)
        sums += calls[:size].sum(axis=1, dtype=np.uint32)
        add_products(calls, total)
    means = sums / len(rows)
    scales = signs / np.sqrt(total.diagonal()[:size] - sums * means)
    out = total.reshape(-1)[: size * size].reshape(size, size)  # in place, row by row
    for tile in tiles:
        upper = total[tile, tile.start : size] - np.outer(sums[tile], means[tile.start :])
        out[tile, tile.start :] = upper * scales[tile, None] * scales[tile.start :]
    for tile in tiles:
        out[tile.stop :, tile] = out[tile, tile.stop :].T
    return out


def _runs(rows: np.ndarray) -> Iterator[np.ndarray]:
    return (rows[first : first + SAMPLES] for first in range(0, len(rows), SAMPLES))


@vectorised("simd_gram")
def add_products(calls: np.ndarray, total: np.ndarray) -> None:
    """Add the rows' products to the tiles on and above the diagonal, at least."""
    values = calls.astype(np.float32)
    total += values @ values.T
