"""Joins of parallel arrays, for millions of rows. Text is hashed once, and the rest is integers."""

from collections.abc import Iterable
from itertools import repeat
from typing import Any

import numpy as np


def numbered(values: Iterable[Any]) -> dict[Any, int]:
    """A number for each distinct value, from 0."""
    distinct = dict.fromkeys(values)
    return dict(zip(distinct, range(len(distinct)), strict=True))


def look_up(numbers: dict[Any, int], values: np.ndarray) -> np.ndarray:
    """Each value's number, or -1."""
    return np.fromiter(map(numbers.get, values.tolist(), repeat(-1)), np.int64, len(values))


def equal_pairs(left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows, on each side, of every pair of equal keys. A negative key equals nothing."""
    order = np.argsort(right, kind="stable")
    rows = np.argsort(left, kind="stable")  # a search for ascending keys stays in the cache
    first, stop = (np.searchsorted(right[order], left[rows], side) for side in ("left", "right"))
    times = np.where(left[rows] >= 0, stop - first, 0)
    shifts = np.repeat(first - (np.cumsum(times) - times), times)
    return np.repeat(rows, times), order[np.arange(times.sum()) + shifts]


def marked(rows: np.ndarray, length: int) -> np.ndarray:
    mask = np.zeros(length, bool)
    mask[rows] = True
    return mask
