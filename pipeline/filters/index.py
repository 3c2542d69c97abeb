"""Where a data set's variants are, and which have some ids, from one look through its names."""

from collections import defaultdict
from collections.abc import Container, Iterable
from functools import cached_property

import numpy as np

from ..sources.base import Dataset, labels


class Index:
    """`named` has the columns of those of `ids` that the data has. One without an id goes by
    chrom:pos:other:effect.
    """

    def __init__(self, data: Dataset, ids: Container[str] = ()) -> None:
        self.named: dict[str, list[int]] = {}
        codes: dict[str, int] = defaultdict(lambda: len(codes))
        self.code, self.pos = (np.zeros(data.n_features, kind) for kind in (np.int32, np.int64))
        for start, batch in data.feature_batches():
            if not start:
                self.examples: list[str] = labels(batch)[:4].tolist()
            for column, name in enumerate(labels(batch).tolist() if ids else (), start):
                if name in ids:
                    self.named.setdefault(name, []).append(column)
            if "chrom" in batch:
                run = slice(start, start + len(batch["pos"]))
                self.code[run] = list(map(codes.__getitem__, batch["chrom"].tolist()))
                self.pos[run] = batch["pos"]
        self.chromosomes = list(codes)

    def columns(self, ids: Iterable[str]) -> list[int]:
        return [column for name in ids for column in self.named.get(name, ())]

    @cached_property
    def _sorted(self) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        order = np.lexsort((self.pos, self.code))
        runs = np.split(order, np.flatnonzero(np.diff(self.code[order])) + 1)
        return {self.chromosomes[self.code[run[0]]]: (self.pos[run], run) for run in runs}

    def between(self, chrom: str, start: int, end: int) -> np.ndarray:
        """The columns from one position to another, both included, by position."""
        positions, columns = self._sorted[chrom]
        return columns[positions.searchsorted(start) : positions.searchsorted(end, "right")]
