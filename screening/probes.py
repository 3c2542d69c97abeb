"""Queries laid out for the kernels, so that one sweep of a block answers them all."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from . import dense, packed
from .block import Block, InfiniteValueError, pack_codes
from .packed import GROUP_SAMPLES, interleave
from .query import Query


@dataclass(frozen=True)
class Slot:
    """Where one query's mask and vectors are."""

    mask: int
    target: int
    basis: list[int]
    weights: int | None


class Probes:
    """Queries with the same rows share a mask, and equal vectors under it are stored once."""

    def __init__(self, queries: Sequence[Query], n_samples: int, is_packed: bool) -> None:
        self.n_samples, self.packed = n_samples, is_packed
        groups: dict[bytes, list[int]] = {}
        for position, query in enumerate(queries):
            groups.setdefault(query.rows.tobytes(), []).append(position)
        width = -(-n_samples // GROUP_SAMPLES) * GROUP_SAMPLES if is_packed else n_samples
        masks = np.zeros((len(groups), width), np.uint8)
        self.spans = np.zeros((len(groups), 3), np.int64)  # start, start of weights, stop
        placed: list[tuple[np.ndarray, np.ndarray]] = []
        seen: dict[tuple[int, bool, bytes], int] = {}

        def place(vector: np.ndarray, squared: bool = False) -> int:
            index = seen.setdefault((mask, squared, vector.tobytes()), len(placed))
            if index == len(placed):
                placed.append((rows, vector))
            return index

        slots = {}
        for mask, members in enumerate(groups.values()):
            rows, start = queries[members[0]].rows, len(placed)
            masks[mask, rows] = 1
            linear = [[place(v) for v in (queries[i].target, *queries[i].basis)] for i in members]
            middle = len(placed)
            for i, (target, *basis) in zip(members, linear, strict=True):
                weights = queries[i].weights
                where = None if weights is None else place(weights, squared=True)
                slots[i] = Slot(mask, target, basis, where)
            self.spans[mask] = start, middle, len(placed)
        self.slots = [slots[i] for i in range(len(queries))]
        self.sizes = masks.sum(axis=1, dtype=np.int64)
        self.vectors = np.zeros((len(placed), width), np.float32)
        for index, (rows, vector) in enumerate(placed):
            self.vectors[index, rows] = vector
        self.masks = _bit_planes(masks) if is_packed else masks
        if is_packed:
            self.vectors = interleave(self.vectors)

    def measure(self, block: Block) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Products (vectors, predictors), then means and missing counts (masks, predictors).

        Under each mask a predictor is centred, imputed and scaled to unit length, and squared
        before it meets a weights vector. A constant one has products of zero and a NaN mean.
        """
        self._check(block)
        self._prepare()
        kernel = packed.products if self.packed else dense.products
        products, means, missing = kernel(
            block.data, self.masks, self.sizes, self.spans, self.vectors
        )
        if not self.packed and np.isinf(means).any():
            mask, feature = np.argwhere(np.isinf(means))[0]
            sizes = np.where(self.masks[mask], np.abs(block.data[feature]), 0)
            raise InfiniteValueError(int(np.nanargmax(sizes)), int(feature))
        return products, means, missing

    def fingerprints(self, block: Block, mask: int, which: np.ndarray) -> np.ndarray:
        self._check(block)
        kernel = packed.fingerprints if self.packed else dense.fingerprints
        return kernel(block.data, which, self.masks[mask])

    def _check(self, block: Block) -> None:
        if (block.n_samples, block.packed) != (self.n_samples, self.packed):
            raise ValueError("the source returned a block of another shape or encoding")

    def _prepare(self) -> None:
        """Put the vectors on cache lines; a copy that came over the network may be anywhere."""
        if self.vectors.ctypes.data % 64 or not self.vectors.flags.writeable:
            n_rows, width = self.vectors.shape
            aligned = packed.aligned_zeros(n_rows, 4 * width).view(np.float32)
            aligned[:] = self.vectors
            self.vectors = aligned


def _bit_planes(masks: np.ndarray) -> np.ndarray:
    """The layout of `packed.split_planes`."""
    first, second = np.split(pack_codes(masks).data.view(np.uint64), 2, axis=1)
    return first | second << np.uint64(1)
