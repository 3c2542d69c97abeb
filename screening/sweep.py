"""The work of one scan task: a block in, each query's candidates out."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from .block import Block, InfiniteValueError
from .candidates import Candidates, Floor, merge, peak_edges, strongest
from .columns import Columns
from .probes import Probes
from .query import Query, combine
from .tally import apply_filters, check_dosages, summarise

FLOAT32_SHARE = 0.02  # with less variance left than this, cancellation calls for float64


class Sweep:
    """A pass's queries, ready for any block of one source."""

    def __init__(
        self, queries: Sequence[Query], n_samples: int, n_features: int, packed: bool
    ) -> None:
        self.queries, self.peak_edges = list(queries), peak_edges(n_features)
        self.probes = Probes(queries, n_samples, packed)
        self.floors = [Floor(query.size) for query in queries]

    def __call__(self, block: Block, start: int) -> list[Candidates]:
        try:
            products, means, missing = self.probes.measure(block)
        except InfiniteValueError as error:
            raise InfiniteValueError(error.args[0], start + error.args[1]) from None
        if any(query.maf for query in self.queries):
            check_dosages(block)
        found = []
        for query, slot, floor in zip(self.queries, self.probes.slots, self.floors, strict=True):
            scores, mean = products[slot.target].copy(), means[slot.mask]
            if slot.basis or slot.weights is not None:
                squares = 1.0 if slot.weights is None else products[slot.weights]
                scores, share = combine(scores, squares, products[slot.basis])
                delicate = np.flatnonzero((share < FLOAT32_SHARE) & ~np.isnan(mean))
                if len(delicate):
                    scores[delicate] = Columns(block.take(delicate), query.rows).scores(query)[0]
            tallies = apply_filters(query, scores, mean, missing[slot.mask])
            hashing = partial(self.probes.fingerprints, block, slot.mask)
            kept, hashes = strongest(scores, query.size, hashing, floor.value)
            floor.note(scores[kept], hashes)
            overview = (
                summarise(scores, start, self.peak_edges, len(query.rows))
                if query.overview
                else (np.empty(0), np.empty(0))
            )
            found.append(Candidates(start + kept, scores[kept], hashes, tallies, *overview))
        return found


def merge_all(sizes: Sequence[int], *parts: list[Candidates]) -> list[Candidates]:
    """`merge`, for each query."""
    return [merge(same, size) for size, *same in zip(sizes, *parts, strict=True)]
