"""Predictors that are given as a Python object."""

from typing import Any

import numpy as np

from ..errors import SisnetError, some
from ..runs.cluster import active_client
from ..tables.frames import frame_ids, id_candidates, text_cells
from .arrays.matrices import Array, DaskArray
from .base import Dataset
from .coding import glance
from .scratch import Scratch
from .text.predictor_columns import value_columns
from .text.tabular import in_letters, own_map, read_frame
from .zarr_groups import from_zarr_object


def from_object(given: Any, scratch: Scratch) -> Dataset:
    library = type(given).__module__.partition(".")[0]
    if isinstance(given, Dataset):
        return given
    if hasattr(given, "obs_names") and hasattr(given, "X"):
        return _from_anndata(given, scratch)
    if library == "zarr":
        return from_zarr_object(given, scratch)
    if hasattr(given, "to_pandas") and hasattr(given, "columns"):  # Arrow and polars
        given = given.to_pandas()
    if hasattr(given, "iloc") and given.ndim == 2:
        return _from_genotypes(given, scratch) or _from_frame(_upright(given, scratch))
    if hasattr(given, "to_dask_array"):
        given = given.to_dask_array(lengths=True)
    if type(given).__module__.startswith("dask"):
        return DaskArray(given, active_client() is not None)
    if hasattr(given, "tocsc") and given.ndim == 2:
        return Array(given.tocsc(), "X")
    if np.ma.isMaskedArray(given):
        return Array(given, "X")
    data = Array(np.asarray(given), "X")
    glance(data, data.array)
    return data


def _from_anndata(given: Any, scratch: Scratch) -> Dataset:
    matrix, ids = given.X, given.obs_names
    if matrix is None:
        raise SisnetError("This AnnData has no X. Set its X to the layer that you want.")
    if hasattr(matrix, "to_memory") or type(matrix).__module__.startswith("h5py"):  # backed
        from .arrays.annotated import spooled

        return spooled(matrix, "X", scratch).named(ids, given.var_names)
    return from_object(matrix, scratch).named(ids, given.var_names)


def _from_genotypes(frame: Any, scratch: Scratch) -> Dataset | None:
    """If its calls are in letters, or its rows are markers with their places."""
    if hasattr(frame, "compute") or not len(frame):
        return None
    header = ["", *map(str, frame.columns)]

    def cells(i: int) -> list[str]:
        return text_cells(frame.iloc[:40, i - 1])

    worded = 2 * sum(dtype.kind not in "biuf" for dtype in frame.dtypes) > len(frame.columns)
    if (worded and in_letters(header, cells)) or own_map(header, cells):
        return read_frame(frame, "X", scratch, False, "table")
    return None


def _upright(frame: Any, scratch: Scratch) -> Any:
    """Turned, if it is its rows that the map names."""
    if not scratch.markers or hasattr(frame, "compute"):
        return frame
    rows, columns = (len(scratch.markers.intersection(map(str, axis))) for axis in frame.axes)
    return frame.T if rows > 4 * columns else frame


def _from_frame(frame: Any) -> Dataset:
    """pandas or Dask."""
    lazy, names = hasattr(frame, "compute"), list(map(str, frame.columns))
    at = id_candidates(frame.partitions[0].compute() if lazy else frame)
    held = frame.iloc[:, at].compute() if lazy else frame.iloc[:, at]
    samples, ids = frame_ids("X", names, held, at, None, "predictors")
    notes: list[str] = []
    used = value_columns("X", names, ids, lambda _: (), False, notes.append)
    if len(used) < len(names):
        frame = frame.iloc[:, used]
        if ids.iid is not None:
            notes.append(f"X: its column {names[ids.iid]!r} holds the sample ids.")
    if words := [name for name, dtype in frame.dtypes.items() if dtype.kind not in "biuf"]:
        raise SisnetError(
            f"X: the columns {some(words)} are not numeric. Make sample ids the index, and pass "
            "categories as covariates."
        )
    plain = all(isinstance(dtype, np.dtype) and dtype.kind != "b" for dtype in set(frame.dtypes))
    if lazy:
        values = (frame if plain else frame.astype(float)).to_dask_array(lengths=True)
        data: Array = DaskArray(values, active_client() is not None)
    else:
        values = frame.to_numpy() if plain else frame.to_numpy(dtype=float, na_value=np.nan)
        glance(data := Array(values, "X"), values)
    data.notes += notes
    return data.named(samples, frame.columns)
