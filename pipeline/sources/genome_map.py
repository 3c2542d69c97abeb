"""Which chromosome each variant is on, as runs of columns."""

from collections.abc import Iterable
from typing import NamedTuple, Self

import numpy as np


class GenomeMap(NamedTuple):
    edges: np.ndarray  # each run's first column, and the number of columns last
    names: np.ndarray

    @classmethod
    def of(cls, batches: Iterable[tuple[int, dict[str, np.ndarray]]]) -> Self:
        starts: list[int] = []
        names: list[str] = []
        for first, batch in batches:
            own, stop = batch["chrom"], first + len(batch["chrom"])
            changes = np.append(names[-1:] != [own[0]], own[1:] != own[:-1])
            starts += (first + np.flatnonzero(changes)).tolist()
            names += own[changes].tolist()
        return cls(np.array([*starts, stop]), np.array(names, object))

    def chromosomes(self, columns: np.ndarray) -> np.ndarray:
        return self.names[np.searchsorted(self.edges, columns, "right") - 1]

    def extents(self, columns: np.ndarray) -> np.ndarray:
        """(columns, 2): the first and the stop column of each one's chromosome."""
        runs = [np.flatnonzero(self.names == name) for name in self.chromosomes(columns)]
        return self.edges[np.array([(own[0], own[-1] + 1) for own in runs], np.intp)]
