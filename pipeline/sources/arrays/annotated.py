"""AnnData, as .h5ad, as zarr or in memory: X, with the obs and var names."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ...errors import SisnetError, refusing, require, some
from ..base import Dataset, check_shape, float_type
from ..scratch import Scratch, Spool
from .matrices import ZarrArray, to_block

_BATCH_VALUES = 1 << 23


def open_h5ad(location: str, scratch: Scratch) -> Dataset:
    h5py = require("h5py", "anndata", f"{location}: reading AnnData")
    with refusing(f"{location}: not a readable .h5ad file", "Copy it again.", OSError):
        file = h5py.File(location, "r")
    with file:
        return open_anndata(file, location, scratch)


def open_anndata(group: Any, location: str, scratch: Scratch) -> Dataset:
    io = require("anndata.io", "anndata", f"{location}: reading AnnData")
    # h5py, zarr and anndata each have their own errors.
    with refusing(f"{location}: not AnnData with a readable X", "Save it again.", Exception):
        if "X" not in group or "obs" not in group:
            raise SisnetError(
                f"{location}: this is HDF5, but not AnnData with an X: it holds {some(group, 10)}. "
                "Save the matrix as the X of an .h5ad, as scanpy's read_10x_h5 and read_loom can."
            )
        matrix = group["X"] if hasattr(group["X"], "shape") else io.sparse_dataset(group["X"])
        check_shape(location, *matrix.shape)
        ids, names = _index(io, group["obs"]), _index(io, group["var"])
        if (len(ids), len(names)) != tuple(matrix.shape):
            raise ValueError("obs and var do not fit X")
        if type(matrix).__module__.startswith("zarr"):
            return ZarrArray(matrix, location).named(ids, names)
        return spooled(matrix, location, scratch).named(ids, names)


def _index(io: Any, axis: Any) -> Any:
    if hasattr(axis, "dtype"):  # before anndata 0.7, records whose first field is the index
        return axis[:][axis.dtype.names[0]]
    return io.read_elem(axis[axis.attrs["_index"]])


def spooled(matrix: Any, location: str, scratch: Scratch) -> Spool:
    by_column = getattr(matrix, "format", "") == "csc"
    arrays = _arrays(matrix, float_type(location, matrix.dtype), by_column)
    return Spool(location, "AnnData", scratch, arrays, matrix.shape[0] if by_column else None)


def _arrays(matrix: Any, dtype: np.dtype, by_column: bool) -> Iterator[np.ndarray]:
    length, across = matrix.shape[::-1] if by_column else matrix.shape
    step = max(_BATCH_VALUES // across, 1)
    for start in range(0, length, step):
        run = slice(start, min(start + step, length))
        values = matrix[:, run] if by_column else matrix[run]
        if hasattr(values, "check_format"):
            values.check_format()  # scipy trusts the indices when it densifies
        yield to_block(values, dtype).data
