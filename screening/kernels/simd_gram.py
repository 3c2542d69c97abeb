"""The vector kernel of `correlations`: products of rows of bytes, a few by a few in registers."""

import numpy as np

from ..compiled import compiled
from .layout import GRAM_TILE as TILE
from .simd import FLOAT, WORD, Code, Memory, Variable, has_byte_products, vector_code


@vector_code
def _add_products(code: Code, calls: Memory, total: Memory) -> None:
    (size, width), (step, height) = calls.shape, (64, 4) if has_byte_products() else (32, 2)
    for tile in code.range(0, size, TILE):
        for j in code.range(tile, size, 4):
            for i in code.range(tile, tile + TILE, height):
                sums = {key: Variable(code.zeros(step // 4, WORD)) for key in np.ndindex(height, 4)}
                for at in code.range(0, width, step):
                    left = [calls.load((i + a) * width + at, step) for a in range(height)]
                    right = [calls.load((j + b) * width + at, step) for b in range(4)]
                    for (a, b), own in sums.items():
                        own.set(code.dot_bytes(own.get(), left[a], right[b]))
                for (a, b), own in sums.items():
                    total.add((i + a) * size + j + b, own.get().sum().to(FLOAT))


@compiled
def add_products(calls: np.ndarray, total: np.ndarray) -> None:
    _add_products((calls, total))
