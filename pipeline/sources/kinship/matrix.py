"""A ready kinship matrix."""

from dataclasses import dataclass

import numpy as np
import psutil

from ...errors import SisnetError, size_text
from ...tables.ids import Samples


@dataclass
class Matrix:
    location: str
    samples: Samples | None
    values: np.ndarray
    files: tuple[str, ...] = ()
    by_pairs: bool = False  # estimated a pair at a time, or cut at a threshold
    relatives_only: bool = False  # a list of close pairs, which has no line for the unrelated

    def add_unrelated(self, more: int) -> None:
        size, values = len(self.values), zeros(self.location, len(self.values) + more)
        np.fill_diagonal(values, self.values.diagonal().mean())
        values[:size, :size], self.values = self.values, values


def zeros(location: str, size: int) -> np.ndarray:
    if (needed := 8 * size**2) > psutil.virtual_memory().available:
        raise SisnetError(
            f"{location}: a matrix of {size:,} samples needs {size_text(needed)} of memory, which "
            "is more than there is. Give the genotypes to --kinship instead, which needs no matrix."
        )
    return np.zeros((size, size))
