"""A block's products a tile of predictors at a time, for updates that depend on one another."""

from copy import copy
from functools import partial

import numpy as np

from .block import Block
from .compiled import compiled
from .kernels import codes, tiles
from .products import Standardised

TILE = 128
SAMPLES, FEW_CARRIERS = 1024, 10  # that estimate a Gram matrix; and among them


@compiled
def _fill_by_carriers(
    data: np.ndarray, tables: np.ndarray, which: np.ndarray, used: np.ndarray, gram: np.ndarray
) -> None:
    """The rare variants' products with each other. Centred columns sum to zero, so the commonest
    value can be taken off one of each pair, which leaves only its carriers to visit.
    """
    for a in range(len(which)):
        j = which[a]
        major = 0 if abs(tables[j, 0]) < abs(tables[j, 3]) else 3
        for k in which[:a]:
            gram[j, k] = 0
        for byte in range(data.shape[1]):
            if data[j, byte] != 85 * major:
                for place in range(4):
                    code = data[j, byte] >> 2 * place & 3
                    if code != major and code != 1 and used[4 * byte + place]:
                        value = tables[j, code] - tables[j, major]
                        for k in which[:a]:
                            gram[j, k] += value * tables[k, data[k, byte] >> 2 * place & 3]
        for k in which[:a]:
            gram[k, j] = gram[j, k]


class Tiled(Standardised):
    def __init__(self, block: Block, rows: np.ndarray) -> None:
        super().__init__(block, rows)
        self.tiles = [slice(i, min(i + TILE, len(block))) for i in range(0, len(block), TILE)]
        if block.packed:
            self._used = np.zeros(4 * self._data.shape[1], np.uint8)
            self._used[rows] = 1
            at = np.unique(rows[:: max(4 * len(rows) // SAMPLES, 1)] // 4)
            self._few = self._data.take(at, axis=1), np.flatnonzero(self._used.reshape(-1, 4)[at])
            self._few[0].flags.writeable = False

    def moments(self, tile: slice) -> tuple[np.ndarray, np.ndarray]:
        """The correlations, and each predictor's kurtosis. Those of calls are estimates: the
        common variants' from some of the samples, and the kurtosis as 1 / 2pq.
        """
        which = np.arange(tile.start, tile.stop)
        if not self.block.packed:
            gram, fourth = np.zeros((len(which),) * 2, np.float32), np.zeros(len(which))
            for first in range(0, len(self.rows), tiles.TILE_SAMPLES):
                values = self._decode(which, self.rows[first : first + tiles.TILE_SAMPLES])
                gram += values @ values.T
                fourth += np.einsum("ij,ij->i", values := values * values, values)
            return gram, fourth * len(self.rows)
        values = codes.decode(self._few[0], self._tables, which, self._few[1])
        gram, kurtosis = values @ values.T, len(self.rows) * self.scales[tile] ** 2
        rare = FEW_CARRIERS * kurtosis > values.shape[1]
        units = ~rare / np.sqrt(np.maximum(gram.diagonal(), 1e-30))
        gram *= np.outer(units, units)
        _fill_by_carriers(
            self._data[tile], self._tables[tile], np.flatnonzero(rare), self._used, gram
        )
        np.fill_diagonal(gram, 1)
        return gram, kurtosis

    def part(self, tile: slice) -> Standardised:
        """A tile's predictors, without measuring them again."""
        part = copy(self)
        part.block = self.block.take(tile)
        part._decode = partial(self._decode_from, tile.start)
        if self.block.packed:
            part._data, part._tables = self._data[tile], self._tables[tile]
        return part

    def _decode_from(self, first: int, which: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return self._decode(which + first, rows)
