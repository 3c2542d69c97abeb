"""Which chromosome each variant is on, as runs of columns."""

from collections.abc import Iterable
from typing import NamedTuple, Self

import numpy as np

from .chromosomes import common_names, plain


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
        same = np.array(list(map(plain, names)), object)
        new = np.append(True, same[1:] != same[:-1])
        return cls(np.append(np.array(starts)[new], stop), same[new])

    def named_like(self, other: "GenomeMap") -> Self:
        """With the other map's name for each chromosome that both have, as X for PLINK's 23."""
        ours, theirs = common_names(set(self.names), set(other.names))
        spelt = {shared: name for name, shared in theirs.items() if shared}
        names = [name if name in theirs else spelt.get(ours[name], name) for name in self.names]
        return self._replace(names=np.array(names, object))

    def spans(self, names: np.ndarray) -> np.ndarray:
        """(runs, 2): the first and the stop column of each run of these chromosomes."""
        at = np.flatnonzero(np.isin(self.names, names))
        return np.column_stack([self.edges[at], self.edges[at + 1]])

    def chromosomes(self, columns: np.ndarray) -> np.ndarray:
        return self.names[np.searchsorted(self.edges, columns, "right") - 1]
