"""Data sets that show another one, a little changed."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..screening.block import Block
from ..tables.table import Samples, Table
from .base import Dataset, Features


class View(Dataset):
    def __init__(self, whole: Dataset, location: str) -> None:
        super().__init__(location, *whole.shape, whole.dtype)
        self.whole, self.format, self.files = whole, whole.format, whole.files
        self.in_memory, self.has_names = whole.in_memory, whole.has_names
        self.block_features = whole.block_features
        self.notes = [note.replace(whole.location, location) for note in whole.notes]

    def boundaries(self) -> np.ndarray:
        return self.whole.boundaries()

    def read_block(self, start: int, stop: int) -> Block:
        return self.whole.read_block(start, stop)

    def read_samples(self) -> Samples | None:
        return self.whole.samples

    def read_features(self, columns: np.ndarray) -> Features:
        return self.whole.read_features(columns)

    def feature_batches(self) -> Iterator[tuple[int, Features]]:
        return self.whole.feature_batches()

    def phenotypes(self) -> Table | None:
        return self.whole.phenotypes()


class Blanked(View):
    """Some predictors are all missing, so are never kept, and the rest keep their columns."""

    def __init__(self, whole: Dataset, columns: np.ndarray) -> None:
        super().__init__(whole, whole.location)
        self.columns = columns

    def read_block(self, start: int, stop: int) -> Block:
        block = super().read_block(start, stop)
        here = self.columns[(self.columns >= start) & (self.columns < stop)]
        if not len(here):
            return block
        data = block.data.copy()
        data[here - start] = 0b01010101 if block.packed else np.nan
        return Block(data, self.n_samples)

    def origins(self) -> list[Any]:
        return [self.whole]

    def signature(self) -> str:
        return f"{self.whole.signature()} without {self.columns.tolist()}"
