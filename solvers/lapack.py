"""Symmetric decompositions in either precision, which threads can run side by side.

NumPy works in double precision whatever it is given, and SciPy's wrappers hold the GIL. So these
call LAPACK through the pointers that SciPy publishes for compiled code.
"""

import ctypes
from functools import cache
from typing import Any

import numpy as np

from .threads import single_blas_thread


@cache
def _routine(name: str, n_arguments: int) -> Any:
    from scipy.linalg import cython_lapack

    capsule, api = cython_lapack.__pyx_capi__[name], ctypes.pythonapi
    label = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", api))
    pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    address = pointer(("PyCapsule_GetPointer", api))(capsule, label(capsule))
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * n_arguments)(address)


def _call(name: str, *arguments: np.ndarray | bytes | int) -> None:
    arrays = [
        one if isinstance(one, np.ndarray) else np.array(one, "S1" if type(one) is bytes else "i4")
        for one in (*arguments, 0)
    ]
    routine = _routine(name, len(arrays))
    with single_blas_thread():
        routine(*(array.ctypes.data for array in arrays))
    if arrays[-1]:
        raise np.linalg.LinAlgError(f"LAPACK's {name} failed")


def eigh(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues, rising, and the eigenvectors as rows."""
    if matrix.dtype != np.float32:
        values, vectors = np.linalg.eigh(matrix)
        return values, vectors.T
    n, vectors = len(matrix), np.array(matrix, order="C")
    values, work = np.empty(n, np.float32), np.empty(1 + 70 * n + 2 * n**2, np.float32)
    places = np.empty(3 + 5 * n, np.int32)
    _call("ssyevd", b"V", b"L", n, vectors, n, values, work, len(work), places, len(places))
    return values, vectors


def inverse_root(matrix: np.ndarray) -> np.ndarray:
    """The inverse M of the lower Cholesky factor, so that M'M is the matrix's inverse."""
    n, root, kind = len(matrix), np.tril(matrix), "s" if matrix.dtype == np.float32 else "d"
    root = np.require(root, np.float32 if kind == "s" else float, "C")
    _call(f"{kind}potrf", b"U", n, root, n)  # LAPACK sees the transpose
    _call(f"{kind}trtri", b"U", b"N", n, root, n)
    return root
