"""Temporary copies of inputs that cannot be scanned where they are."""

import os
import shutil
import tempfile
import weakref
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice

import numpy as np

from ..errors import RunError, SisnetError
from ..files import read_range, writing
from ..messages import Messages
from ..screening.block import Block, pack_codes
from .base import BLOCK_BYTES, Dataset
from .regions import Region


class Scratch:
    """A folder made on first use, and removed when the last data set that uses it goes."""

    ploidy: int | None = None  # if the user gave it
    markers: frozenset[str] = frozenset()  # some that a table should have, in its rows or columns
    copied = ""  # the last input that the user was told of

    def __init__(
        self, messages: Messages, parent: str | None = None, regions: Sequence[Region] = ()
    ) -> None:
        """`parent` is given by `convert`, which keeps the data itself. With `regions`, a copy need
        hold no other variants.
        """
        self.messages, self.parent, self.regions, self.folder = messages, parent, regions, ""

    def new_file(self, location: str | None) -> str:
        """A new empty file, for a copy of `location`."""
        if not self.folder:
            self.folder = tempfile.mkdtemp(prefix="sisnet-", dir=self.parent)
            weakref.finalize(self, shutil.rmtree, self.folder, ignore_errors=True)
        if location and self.parent is None and location != self.copied:
            self.copied = location
            self.messages.status(
                f"{location} cannot be scanned in place, so it is copied to a temporary folder. To "
                f"do that once and keep it: sisnet convert {location} STORE.zarr"
            )
        handle, path = tempfile.mkstemp(dir=self.folder)
        os.close(handle)
        return path


class Spool(Dataset):
    """A file of raw arrays, each (predictors, a run of samples), with names from its reader."""

    def __init__(
        self,
        location: str,
        kind: str,
        scratch: Scratch,
        arrays: Iterable[np.ndarray],
        n_samples: int | None = None,
    ) -> None:
        """With `n_samples` the arrays follow on in predictors; without it, in samples."""
        self.format, self.scratch, self.path = kind, scratch, scratch.new_file(location)
        shapes, dtype = [], np.dtype(float)
        unit = "predictors" if n_samples else "samples"
        with (
            open(self.path, "wb", buffering=0) as file,
            scratch.messages.progress("Reading", None, unit) as advance,
        ):
            for array in arrays:
                with writing(f"The temporary folder {scratch.folder} (set by TMPDIR)"):
                    np.ascontiguousarray(array).tofile(file)
                shapes.append(array.shape)
                dtype = array.dtype
                advance(array.shape[0 if n_samples else 1])
        if not shapes:
            raise SisnetError(f"{location}: it holds no {unit}.")
        self.runs = [shapes[0][1]] if n_samples else [shape[1] for shape in shapes]
        n_features = sum(shape[0] for shape in shapes) if n_samples else shapes[0][0]
        super().__init__(location, n_samples or sum(self.runs), n_features, dtype)

    def read_block(self, start: int, stop: int) -> Block:
        if not os.path.exists(self.path):
            raise RunError(
                f"{self.location} was copied to {self.path}, which cannot be found. Workers on "
                "other machines do not see it: set TMPDIR to a shared folder, or first run "
                f"sisnet convert {self.location} STORE.zarr"
            )
        parts, offset = [], 0
        for run in self.runs:
            size = run * self.dtype.itemsize
            raw = read_range(self.path, offset + start * size, (stop - start) * size)
            parts.append(raw.view(self.dtype).reshape(stop - start, run))
            offset += self.n_features * size
        return Block(np.hstack(parts), self.n_samples)


def batched_calls(variants: Iterator[np.ndarray], n_samples: int) -> Iterator[np.ndarray]:
    """A `Spool`'s arrays, from each variant's dosages or its uint8 codes."""
    while batch := list(islice(variants, min(BLOCK_BYTES // n_samples + 1, 4096))):
        calls = np.array(batch)
        yield pack_codes(calls).data if calls.dtype == np.uint8 else calls
