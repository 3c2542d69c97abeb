"""Traits that each lack some samples share a pass, over all the samples that any of them has.

A predictor is standardised once, as z, over those. Over one trait's own samples it is then

    z_own = stretch z + a constant

but for its missing values, which take the mean of all the samples and not of those alone.
"""

from collections.abc import Hashable, Sequence

import numpy as np

from .kernels.layout import PANEL
from .products import Standardised

LEAST_SHARE = 0.7  # of a group's samples, that each member has
MAX_PANELS, MAX_VALUES = 4, 1 << 23


def vectors_at_once(n_samples: int) -> int:
    """How many vectors one task should hold."""
    return PANEL * int(np.clip(MAX_VALUES // (PANEL * n_samples), 1, MAX_PANELS))


def overlapping(
    sets: Sequence[np.ndarray], costs: Sequence[int], most: float, kinds: Sequence[Hashable]
) -> list[list[int]]:
    """Groups of sets of rows that are nearly the same, of one kind, and cost at most `most`."""
    groups: list[tuple[list[int], np.ndarray]] = []
    size = 1 + max(int(rows[-1]) for rows in sets)
    for i, rows in enumerate(sets):
        own = np.zeros(size, bool)
        own[rows] = True
        for group, union in groups:
            if kinds[group[0]] != kinds[i] or sum(costs[j] for j in (*group, i)) > most:
                continue
            fewest = min(len(sets[j]) for j in (*group, i))
            if fewest >= LEAST_SHARE * np.count_nonzero(union | own):
                group.append(i)
                union |= own
                break
        else:
            groups.append(([i], own))
    return [group for group, _ in groups]


class Overlap:
    """`rows` are the union of some sets of rows."""

    def __init__(self, sets: Sequence[np.ndarray]) -> None:
        distinct = {rows.tobytes(): rows for rows in sets}
        self.distinct, keys = list(distinct.values()), list(distinct)
        self.owners = np.array([keys.index(rows.tobytes()) for rows in sets])
        self.rows = np.flatnonzero(np.bincount(np.concatenate(self.distinct)))

    def places(self, i: int) -> np.ndarray | slice:
        """Of a set's rows, in the union."""
        rows = self.distinct[self.owners[i]]
        return slice(None) if len(rows) == len(self.rows) else np.searchsorted(self.rows, rows)

    def padded(self, values: Sequence[np.ndarray]) -> np.ndarray:
        """Each set's vectors in turn, with zeros for the rows that it lacks."""
        ends = np.cumsum([len(own) for own in values])
        out = np.zeros((ends[-1], len(self.rows)), np.float32)
        for i, own in enumerate(values):
            out[ends[i] - len(own) : ends[i], self.places(i)] = own
        return out

    def split(self, padded: np.ndarray, counts: Sequence[int]) -> list[np.ndarray]:
        """The inverse of `padded`."""
        parts = np.split(padded, np.cumsum(counts)[:-1])
        return [part[:, self.places(i)] for i, part in enumerate(parts)]

    def own(self, columns: Standardised) -> list[Standardised]:
        """The union's predictors, over each of the `distinct` sets."""
        return [
            columns if len(rows) == len(self.rows) else Standardised(columns.block, rows)
            for rows in self.distinct
        ]


def stretch(own: Standardised, columns: Standardised) -> np.ndarray:
    return np.divide(own.scales, columns.scales, out=0 * own.scales, where=columns.scales > 0)
