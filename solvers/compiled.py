"""How kernels are compiled: serial and free of the GIL, since Dask owns the threads."""

from functools import partial
from typing import Any

from numba import njit


def _compile(function: Any, fastmath: set[str] | bool) -> Any:
    jit = partial(njit, function, nogil=True, error_model="numpy", fastmath=fastmath)
    try:
        return jit(cache=True)
    except RuntimeError:  # numba found no folder that it can write
        return jit()


# Sums may be reordered, but NaN and infinity keep their meaning.
compiled: Any = partial(_compile, fastmath={"reassoc", "contract"})
strict: Any = partial(_compile, fastmath=False)
