"""What a table's or an array's numbers stand for: dosages, and codes for a missing value."""

from itertools import pairwise

import numpy as np

from ..errors import SisnetError
from ..tables.sentinels import Sentinels
from .base import Dataset

_GLANCE_VALUES = 1 << 14


def code_notes(location: str, sentinels: Sentinels, where: str, applied: bool) -> list[str]:
    missing, doubtful = sentinels.judge()
    return [
        f"{location}: {sentinels.note(where, code, applied and code in missing)}"
        for code in missing + doubtful
    ]


def glance(data: Dataset, array: np.ndarray) -> None:
    """Note codes in a corner of an array, which is read in place and so is left as it is."""
    corner, sentinels = array[: _GLANCE_VALUES // 64], Sentinels(predictors=True)
    sentinels.see(np.asarray(corner[:, : _GLANCE_VALUES // len(corner)], float))
    data.notes += code_notes(data.location, sentinels, "in its first rows and columns", False)


def require_dosages(data: Dataset) -> None:
    """Refuse a frequency filter on markers coded 0/1, for which it would be off by half."""
    if data.format != "BIMBAM" and data.holds_variants():
        return
    edges = data.boundaries().tolist()
    edges.insert(1, min(edges[1], 64))
    for start, stop in pairwise(edges):
        if start < stop and np.any(data.read(start, stop).values() > 1):
            return
    raise SisnetError(
        f"{data.location}: --maf needs dosages from 0 to 2, and no value here is above 1. Double "
        "markers coded 0/1, add 1 to those coded -1/0/1, or leave out --maf."
    )
