"""Where genes are, and the tests of their rare variants."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from .base import Record

TESTS = ("burden", "skat", "acatv", "omnibus")
OMNIBUS = TESTS.index("omnibus")


@dataclass(frozen=True)
class GeneTrack(Record):
    """Positions count from 1, and both ends are inside."""

    name: np.ndarray
    chrom: np.ndarray  # as the data names it
    start: np.ndarray
    end: np.ndarray
    strand: np.ndarray
    coding: np.ndarray

    def take(self, which: np.ndarray) -> Self:
        return type(self)(*(values[which] for values in vars(self).values()))

    def within(self, chrom: str, start: float, end: float) -> np.ndarray:
        return np.flatnonzero((self.chrom == chrom) & (self.start <= end) & (self.end >= start))

    def nearest(self, chroms: list[str], positions: list[int]) -> list[tuple[int, int] | None]:
        """Each place's gene and distance. Of genes as near, one that codes for a protein wins."""
        on = {chrom: np.flatnonzero(self.chrom == chrom) for chrom in set(chroms)}

        def find(at: np.ndarray, pos: int) -> tuple[int, int]:
            gaps = np.maximum(self.start[at] - pos, pos - self.end[at]).clip(0)
            best = np.argmin(2 * gaps - self.coding[at])
            return int(at[best]), int(gaps[best])

        places = zip(map(on.__getitem__, chroms), positions, strict=True)
        return [find(at, pos) if len(at) and pos > 0 else None for at, pos in places]


@dataclass(frozen=True)
class GeneTests(Record):
    name: np.ndarray  # these three have a value for each gene that was tested
    chrom: np.ndarray
    pos: np.ndarray
    masks: np.ndarray  # their names
    gene: np.ndarray  # and the next eight for each test
    mask: np.ndarray  # -1 for the omnibus
    test: np.ndarray  # in `TESTS`
    n_variants: np.ndarray
    beta: np.ndarray
    se: np.ndarray
    neg_log10_p: np.ndarray
    conditional: np.ndarray  # the same given the common loci nearby; NaN unless significant
    locus_gene: np.ndarray  # those loci: the gene of each, and its lead's id
    locus: np.ndarray

    def loci(self, gene: int) -> list[str]:
        return list(self.locus[self.locus_gene == gene].tolist())
