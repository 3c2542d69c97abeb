"""How kernels are compiled: serial and free of the GIL, since Dask owns the threads."""

from typing import Any

import numpy as np
from numba import njit

# Sums may be reordered, but NaN and infinity keep their meaning.
compiled: Any = njit(nogil=True, cache=True, error_model="numpy", fastmath={"reassoc", "contract"})
strict = njit(nogil=True, cache=True, error_model="numpy", fastmath=False)


@compiled
def scramble(word: np.uint64) -> np.uint64:
    """A bijective 64-bit mixer that keeps zero at zero."""
    word = (word ^ (word >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return word ^ (word >> np.uint64(31))
