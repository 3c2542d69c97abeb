"""A block's products a tile of predictors at a time, for updates that depend on one another."""

from copy import copy
from functools import partial

import numpy as np

from .block import Block
from .kernels import tiles
from .kernels.compiled import compiled
from .products import Standardised

TILE = 128


@compiled
def _add_fourth_powers(values: np.ndarray, out: np.ndarray) -> None:
    for j in range(len(values)):
        total = np.float32(0)
        for i in range(values.shape[1]):
            square = values[j, i] * values[j, i]
            total += square * square
        out[j] += total


class Tiled(Standardised):
    def __init__(self, block: Block, rows: np.ndarray) -> None:
        super().__init__(block, rows)
        self.tiles = [slice(i, min(i + TILE, len(block))) for i in range(0, len(block), TILE)]

    def moments(self, tile: slice) -> tuple[np.ndarray, np.ndarray]:
        """The Gram matrix, and each predictor's kurtosis."""
        which = np.arange(tile.start, tile.stop)
        gram, fourth = np.zeros((len(which), len(which)), np.float32), np.zeros(len(which))
        for first in range(0, len(self.rows), tiles.TILE_SAMPLES):
            values = self._decode(which, self.rows[first : first + tiles.TILE_SAMPLES])
            gram += values @ values.T
            _add_fourth_powers(values, fourth)
        return gram, fourth * len(self.rows)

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
