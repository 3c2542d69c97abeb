"""The variants of a region, with their missing calls imputed from each other.

The mean would make a cause look worse than a neighbour that happens to be better called. So a
missing value gets its best linear prediction from the variants N that correlate most with it:

    x_j = G_jN (G_NN + ridge I)^-1 x_N        (Wen and Stephens 2010)
"""

import numpy as np

from ..null.joint import Picks
from ..screening.block import Block
from ..screening.columns import Columns
from ..screening.products import Standardised

RUN, MARGIN = 96, 32  # variants imputed together, and those on each side that they may draw on
N_PREDICTORS, RIDGE = 8, 0.01
LEAST_R2 = 0.1  # of a variant that helps to predict another


class Pool:
    """Rows of mean square 1, which are decoded when asked for."""

    def __init__(
        self, column: np.ndarray, block: Block, rows: np.ndarray, impute: bool = True
    ) -> None:
        self.column, self.columns, self.root = column, Columns(block, rows), np.sqrt(len(rows))
        self.fills: dict[int, tuple[np.ndarray, np.ndarray]] = {}  # samples, and their values
        for first in range(0, len(column) * impute, RUN):
            if self.columns.missing[first : first + RUN].any():
                low = max(first - MARGIN, 0)
                variant, sample, value = _imputed(
                    block.take(slice(low, first + RUN + MARGIN)), rows
                )
                own = np.arange(first, min(first + RUN, len(column)) + 1)
                cuts = np.searchsorted(variant, own - low)
                for j, a, b in zip(own.tolist(), cuts, cuts[1:], strict=False):
                    self.fills[j] = sample[a:b], value[a:b]

    def __len__(self) -> int:
        return len(self.column)

    def __getitem__(self, which: np.ndarray | slice | list[int]) -> np.ndarray:
        which = np.arange(len(self))[which]
        values = self.columns.decode(which)
        for row, j in zip(values, which.tolist(), strict=True):
            if j in self.fills:
                row[self.fills[j][0]] = self.fills[j][1]
        values *= self.root
        return values

    def picks(self, which: list[int]) -> Picks:
        means, units = self.columns.means[which], self.columns.scales[which] * self.root
        return Picks(self.column[which], self[which], means, units)


def _missing(block: Block, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each missing value's variant, ascending, and its place in `rows`."""
    if not block.packed:
        variant, sample = np.nonzero(np.isnan(block.data[:, rows]))
        return variant, sample
    marks = (block.data & ~(block.data >> 1) & 0x55).ravel()  # the low bit of each code 01
    at = np.flatnonzero(marks != 0)
    byte, bit = np.nonzero(marks[at, None] & np.array([1, 4, 16, 64], np.uint8))
    variant, sample = np.divmod(4 * at[byte] + bit, 4 * block.data.shape[1])
    places = np.full(4 * block.data.shape[1], -1)
    places[rows] = np.arange(len(rows))
    used = places[sample] >= 0
    return variant[used], places[sample[used]]


def _imputed(block: Block, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`_missing`, and the values. A second round draws on what the first filled in."""
    values, (variant, sample) = Standardised(block, rows).values(slice(None)), _missing(block, rows)
    absent = np.zeros_like(values)
    absent[variant, sample] = 1
    together, size = absent @ absent.T, len(values)
    helpful = together < 0.5 * together.diagonal()[:, None]  # not missing in the same samples
    called = 1 - together.diagonal()[:, None] / len(rows)
    low, high = values.min(axis=1)[variant], values.max(axis=1)[variant]
    for share in called, 1.0:
        gram = (values @ values.T).astype(float)
        r2 = helpful * gram**2 / np.maximum(np.outer(gram.diagonal(), gram.diagonal()), 1e-30)
        near = np.argsort(-r2.round(5), axis=1, kind="stable")[:, :N_PREDICTORS]
        used = np.take_along_axis(r2, near, 1) > LEAST_R2
        among = gram[near[:, :, None], near[:, None]] * used[:, :, None] * used[:, None]
        among += RIDGE * np.eye(min(size, N_PREDICTORS))
        target = used * np.take_along_axis(gram, near, 1) / np.maximum(share, 1e-3)
        slopes = np.linalg.solve(among, target[..., None])[..., 0]
        fills = np.einsum("ij,ij->i", slopes[variant], values[near[variant], sample[:, None]])
        values[variant, sample] = fills = fills.clip(low, high)
    return variant, sample, fills
