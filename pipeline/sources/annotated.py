"""AnnData, as .h5ad, as zarr or in memory: X, with the obs and var names."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..errors import SisnetError, require
from ..tables.table import Samples
from .arrays import ZarrArray, to_block
from .base import Dataset, check_shape, float_type, text
from .scratch import Scratch, Spool

_BATCH_VALUES = 1 << 23


def open_h5ad(location: str, scratch: Scratch) -> Dataset:
    h5py = require("h5py", "anndata", f"{location}: reading AnnData")
    try:
        file = h5py.File(location, "r")
    except OSError as error:
        raise SisnetError(
            f"{location}: not a readable .h5ad file ({error}). Copy it again."
        ) from None
    with file:
        return open_anndata(file, location, scratch)


def open_anndata(group: Any, location: str, scratch: Scratch) -> Dataset:
    io = require("anndata.io", "anndata", f"{location}: reading AnnData")
    try:
        matrix = group["X"] if hasattr(group["X"], "shape") else io.sparse_dataset(group["X"])
        check_shape(location, *matrix.shape)
        ids, names = (
            io.read_elem(group[axis][group[axis].attrs["_index"]]) for axis in ("obs", "var")
        )
        if (len(ids), len(names)) != tuple(matrix.shape):
            raise ValueError("obs and var do not fit X")
        if type(matrix).__module__.startswith("zarr"):
            return ZarrArray(matrix, location, Samples(list(text(ids))), names)
        by_column = getattr(matrix, "format", "") == "csc"
        arrays = _arrays(matrix, float_type(location, matrix.dtype), by_column)
        return Spool(location, "AnnData", scratch, arrays, len(ids) if by_column else None).named(
            ids, names
        )
    except (SisnetError, MemoryError):
        raise
    except Exception as error:  # h5py, zarr and anndata errors
        raise SisnetError(
            f"{location}: not AnnData with a readable X ({error}). Save it again."
        ) from None


def _arrays(matrix: Any, dtype: np.dtype, by_column: bool) -> Iterator[np.ndarray]:
    length, across = matrix.shape[::-1] if by_column else matrix.shape
    step = max(_BATCH_VALUES // across, 1)
    for start in range(0, length, step):
        run = slice(start, min(start + step, length))
        values = matrix[:, run] if by_column else matrix[run]
        if hasattr(values, "check_format"):
            values.check_format()  # scipy trusts the indices when it densifies
        yield to_block(values, dtype).data
