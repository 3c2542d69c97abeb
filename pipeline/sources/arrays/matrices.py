"""Samples x predictors arrays: numpy, pandas, scipy.sparse, dask, zarr and .npy."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from math import prod
from typing import Any

import numpy as np

from ...errors import SisnetError, refusing
from ...remote import is_unreachable, unreachable
from ...screening.block import Block
from ...tables.table import Samples
from ..base import MAX_CHUNK_BYTES, Dataset, float_type
from ..coding import glance
from ..signatures import array_signature, content_signature

SLAB_BYTES = 128 << 20  # the most that a block grows to, to span whole chunks


def to_block(values: Any, dtype: np.dtype) -> Block:
    """From (samples, predictors)."""
    if hasattr(values, "toarray"):
        values = values.toarray(order="F")
    if np.ma.isMaskedArray(values):
        values = np.ma.filled(values.astype(dtype), np.nan)
    return Block(np.ascontiguousarray(values.T, dtype), values.shape[0])


class Array(Dataset):
    """Anything that slices like a 2-D numpy array, with optional names."""

    in_memory = True

    def __init__(self, array: Any, location: str, ids: Samples | None = None) -> None:
        if len(array.shape) != 2:
            raise SisnetError(
                f"{location}: its shape is {array.shape}, but it must be samples x predictors."
            )
        n_samples, n_features = array.shape
        super().__init__(location, n_samples, n_features, float_type(location, array.dtype))
        self.array = array
        self.named(ids)

    def read_block(self, start: int, stop: int) -> Block:
        return to_block(self.array[:, start:stop], self.dtype)

    def signature(self) -> str:
        if not self.in_memory and self.location != "X":
            return super().signature()
        return array_signature(self.array) or content_signature(self)

    def fit_blocks_to(self, chunk_features: int) -> bool:
        """Make blocks of whole chunks. False if those are too wide to hold."""
        if chunk_features * self.feature_bytes > SLAB_BYTES:
            self.block_features = max(SLAB_BYTES // self.feature_bytes, 1)
            self.notes.append(
                f"{self.location}: its chunks are wide, so every pass reads each one several "
                "times. `sisnet convert` makes a store that scans much faster."
            )
            return False
        self.block_features = max(self.block_features // chunk_features, 1) * chunk_features
        return True


class NpyFile(Array):
    format = ".npy"
    in_memory = False
    client_only = Array.client_only | {"array"}

    def __init__(self, location: str, _: object) -> None:
        self.location = location
        super().__init__(self._map(), location)
        glance(self, self.array)

    def _map(self) -> np.ndarray:
        os.stat(self.location)  # an absent file is not a damaged one
        problem = f"{self.location}: not a whole .npy file of numbers"
        with refusing(problem, "Save it again.", Exception):  # the header is parsed as Python
            return np.lib.format.open_memmap(self.location, mode="r")

    def read_block(self, start: int, stop: int) -> Block:
        return to_block(np.array(self._map()[:, start:stop]), self.dtype)


@contextmanager
def zarr_errors(location: str) -> Iterator[None]:
    try:
        yield
    except (SisnetError, MemoryError):
        raise
    except Exception as error:  # each codec has its own
        if is_unreachable(error):
            raise unreachable(location, error) from error
        raise SisnetError(
            f"{location}: a chunk or its metadata is damaged or missing ({type(error).__name__}: "
            f"{str(error)[:200]}). Copy or convert the data again."
        ) from None


def check_chunks(location: str, array: Any) -> None:
    if not all(array.chunks) or prod(array.chunks) * array.dtype.itemsize > MAX_CHUNK_BYTES:
        raise SisnetError(
            f"{location}: its chunks of {array.chunks} are outside the limit of 2 GiB."
        )


class ZarrArray(Array):
    format = "zarr array"

    def __init__(self, array: Any, location: str) -> None:
        super().__init__(array, location)
        check_chunks(location, array)
        self.in_memory = type(array.store).__name__ == "MemoryStore"
        self.fit_blocks_to(array.chunks[1])

    def read_block(self, start: int, stop: int) -> Block:
        require_visible(self.array)
        with zarr_errors(self.location):
            return super().read_block(start, stop)


def require_visible(array: Any) -> None:
    """On a worker without the mount, zarr would read the absent folder as all fill values."""
    root = getattr(array.store, "root", None)
    if root is not None and not (root / array.path).exists():
        raise FileNotFoundError(f"no folder {root / array.path}")


class DaskArray(Array):
    format = "dask array"

    def __init__(self, array: Any, on_cluster: bool) -> None:
        if any(size != size for size in array.shape):
            array = array.compute_chunk_sizes()
        super().__init__(array, "X")
        # Rechunking wide chunks holds most of the array at once. Workers can spill; threads cannot.
        self.in_graph = on_cluster or self.fit_blocks_to(max(array.chunks[1]))
        self.in_memory = not self.in_graph

    def read_block(self, start: int, stop: int) -> Block:
        return to_block(self.array[:, start:stop].compute(scheduler="sync"), self.dtype)

    def read_tasks(self) -> tuple[dict, list] | None:
        if not self.in_graph:
            return None
        from dask.task_spec import Task, TaskRef

        slabs = self.array.rechunk((-1, self.block_features))
        tasks, keys = dict(slabs.__dask_graph__()), []
        for source in slabs.__dask_keys__()[0]:
            keys.append(key := (f"block-{source[0]}", source[2]))
            tasks[key] = Task(key, to_block, TaskRef(source), self.dtype)
        return tasks, keys
