"""What the scan's kernels share."""

import warnings
from importlib import import_module
from typing import Any

import numpy as np
from numba.extending import overload

from ..solvers.compiled import compiled, strict

__all__ = ["compiled", "scramble", "strict", "vectorised"]


def vectorised(plain: Any) -> Any:
    """Make kernels that call `plain` use its namesake in `simd`, wherever that compiles.

    The choice is made while the caller is compiled, and is cached with it.
    """

    @overload(plain, strict=False)
    def choose(*types: Any) -> Any:
        kernel = compiled(plain)
        try:
            simd = import_module(".simd", __package__)
            if simd.supported():
                getattr(simd, plain.__name__).compile(types)
                kernel = getattr(simd, plain.__name__)
        except Exception as error:
            reason = f"numba rejected the vector code ({type(error).__name__})"
            warnings.warn(f"{reason}, so scans will be slower", RuntimeWarning, stacklevel=1)
        return lambda *types: kernel(*types)

    return plain


@compiled
def scramble(word: np.uint64) -> np.uint64:
    """A bijective 64-bit mixer that keeps zero at zero."""
    word = (word ^ (word >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return word ^ (word >> np.uint64(31))
