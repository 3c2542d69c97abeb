"""Dominant and recessive codings of a dosage d of the effect allele, as in plink2 --glm:

dominant = min(d, 1)        recessive = max(d - (ploidy - 1), 0)
"""

import numpy as np

from ...screening.block import Block
from ...screening.columns import Columns
from ..base import Dataset
from ..concat import Concat
from .dosages import packed


def recode(values: np.ndarray, coding: str, ploidy: int) -> np.ndarray:
    return np.minimum(values, 1) if coding == "dominant" else np.maximum(values - (ploidy - 1), 0)


def frequencies(means: np.ndarray, coding: str, ploidy: int) -> np.ndarray:
    """Of the effect allele. Those behind recoded means assume Hardy-Weinberg proportions."""
    if coding == "additive":
        return means / ploidy
    shares = means.clip(0, 1)
    return 1 - (1 - shares) ** (1 / ploidy) if coding == "dominant" else shares ** (1 / ploidy)


class Recoded(Concat):
    """`swapped` are the ascending columns that count the other allele, and are turned first."""

    def __init__(self, data: Dataset, coding: str, ploidy: int, swapped: np.ndarray) -> None:
        super().__init__([data])
        self.coding, self.ploidy, self.swapped, self.notes = coding, ploidy, swapped, []
        self.genome_map = data.genome_map
        every = Block(np.arange(256, dtype=np.uint8)[:, None], 4).values()
        self.bytes = [packed(recode(v, coding, ploidy))[:, 0] for v in (every, 2 - every)]

    def read_block(self, start: int, stop: int) -> Block:
        return self._recoded(self.parts[0].read(start, stop), np.arange(start, stop))

    def read_columns(self, columns: np.ndarray) -> Block | None:
        block = self.parts[0].read_columns(columns)
        return None if block is None else self._recoded(block, columns)

    def _recoded(self, block: Block, columns: np.ndarray) -> Block:
        turn = np.flatnonzero(np.isin(columns, self.swapped))
        if block.packed:
            values = self.bytes[0].take(block.data)
            values[turn] = self.bytes[1].take(block.data[turn])
        else:
            values = recode(block.data, self.coding, self.ploidy)
            values[turn] = recode(self.ploidy - block.data[turn], self.coding, self.ploidy)
        return Block(values, self.n_samples)

    def mean_dosages(self, start: int, stop: int, rows: np.ndarray) -> np.ndarray:
        columns = Columns(self.parts[0].read(start, stop), rows)
        return np.where(columns.missing < len(rows), columns.means, np.nan)

    def signature(self) -> str:
        return f"{self.parts[0].signature()} {self.coding}"


def recoded(data: Dataset, coding: str, ploidy: int, swapped: np.ndarray | None = None) -> Dataset:
    turned = np.empty(0, np.int64) if swapped is None else swapped
    return data if coding == "additive" else Recoded(data, coding, ploidy, turned)
