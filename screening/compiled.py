"""What the scan's kernels share."""

import warnings
from collections.abc import Callable
from functools import update_wrapper
from importlib import import_module
from typing import Any

import numpy as np

from ..solvers.jit.compiled import compiled, strict

__all__ = ["compiled", "scramble", "strict", "vectorised"]


def vectorised(module: str, needs: str = "lanes") -> Callable[[Any], Callable[..., None]]:
    """Run a function's namesake in that module of `kernels`, if the processor and numba allow it.

    `needs` is the function of `simd` that tells whether the processor does. The namesake must
    not raise once it has begun to write, since the plain one then starts over.
    """

    def decorate(plain: Any) -> Callable[..., None]:
        usable = True

        def run(*arguments: Any) -> None:
            nonlocal usable
            try:
                if usable and getattr(import_module(".kernels.simd", __package__), needs)():
                    twin = getattr(import_module(f".kernels.{module}", __package__), plain.__name__)
                    return twin(*arguments)
            except MemoryError:
                raise
            except Exception as error:
                reason = f"numba rejected the vector code ({type(error).__name__})"
                warnings.warn(f"{reason}, so scans will be slower", RuntimeWarning, stacklevel=1)
            usable = False
            return plain(*arguments)

        return update_wrapper(run, plain, updated=())

    return decorate


@compiled
def scramble(word: np.uint64) -> np.uint64:
    """A bijective 64-bit mixer that keeps zero at zero."""
    word = (word ^ (word >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return word ^ (word >> np.uint64(31))
