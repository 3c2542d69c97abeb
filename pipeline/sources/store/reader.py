"""Reading sisnet's own store. docs/formats.md gives the layout."""

import os
from typing import Any

import numpy as np
from xxhash import xxh3_64_hexdigest, xxh3_64_intdigest

from ...errors import RunError, SisnetError
from ...files import exists, is_url, read_range, read_rows
from ...records import VARIANT_FIELDS
from ...screening.block import Block, stack
from ...tables.table import Samples, Table
from ..arrays.matrices import zarr_errors
from ..base import MAX_CHUNK_BYTES, Dataset, Features
from .arrays import chunking, read_json, read_vector

FORMAT_VERSION = 1
UNFINISHED = "the store is unfinished. Run the same `sisnet convert` again to complete it."

_verified: dict[tuple[str, int], tuple[int, ...]] = {}  # by location and digest: the file's state


def _state(location: str) -> tuple[int, ...]:
    if is_url(location):
        return ()
    found = os.stat(location)
    return found.st_ino, found.st_size, found.st_mtime_ns, found.st_ctime_ns


def store_attributes(location: str) -> dict[str, Any] | None:
    """None unless this is a sisnet store."""
    try:
        return dict(read_json(location)["attributes"]["sisnet"])
    except RunError:
        raise
    except (OSError, ValueError, KeyError, TypeError):
        return None


def chunk_location(store: str, chunk: int) -> str:
    return f"{store}/data/c/{chunk}/0"


class Store(Dataset):
    """Chunks are raw bytes, so they are read without zarr, and checked against their digests."""

    format = "sisnet store"
    client_only = Dataset.client_only | {"about"}

    def __init__(self, location: str, about: dict[str, Any]) -> None:
        self.location, self.about = location, about
        if about["format_version"] != FORMAT_VERSION:
            raise SisnetError(
                f"{location}: the store has format version {about['format_version']}, and this "
                f"sisnet reads version {FORMAT_VERSION}. Upgrade sisnet."
            )
        if about["complete"] is not True:
            raise SisnetError(f"{location}: {UNFINISHED}")
        dtype = {"2bit": "uint8", "float32": "float32", "float64": "float64"}[about["encoding"]]
        super().__init__(location, about["n_samples"], about["n_features"], dtype)
        self.block_features, stored = chunking(
            f"{location}/data", (self.n_features, self.width), ["bytes"]
        )
        if stored != dtype or self.block_features * self.feature_bytes > MAX_CHUNK_BYTES:
            raise ValueError("the data array is not of the type and size that the store declares")
        self.checksums = self._array("checksum", -(-self.n_features // self.block_features))
        self.has_names = "feature" in about["arrays"]

    def _array(self, name: str, length: int, rows: np.ndarray | None = None) -> np.ndarray:
        with zarr_errors(self.location):
            return read_vector(f"{self.location}/{name}", length, rows)

    def read_block(self, start: int, stop: int) -> Block:
        step = self.block_features
        chunks = range(start // step, -(-stop // step))
        return stack(
            [self._chunk(i).take(slice(max(start - i * step, 0), stop - i * step)) for i in chunks]
        )

    def _chunk(self, chunk: int) -> Block:
        size = self.block_features * self.feature_bytes
        location = chunk_location(self.location, chunk)
        try:
            state, raw = _state(location), read_range(location, 0, size)
        except FileNotFoundError:
            if not exists(f"{self.location}/zarr.json"):
                raise
            raise SisnetError(
                f"{location}: this chunk of the store is missing. Copy or convert the data again."
            ) from None
        if len(raw) != size or xxh3_64_intdigest(raw.data) != self.checksums[chunk]:
            raise SisnetError(
                f"{location}: this chunk of the store is corrupt: it fails its checksum. Copy or "
                "convert the data again."
            )
        _verified[location, int(self.checksums[chunk])] = state
        return Block(raw.view(self.dtype).reshape(-1, self.width), self.n_samples)

    def read_columns(self, columns: np.ndarray) -> Block | None:
        """Only in a chunk that this process has checked whole, and that has not changed since."""
        chunk = int(columns[0]) // self.block_features
        location = chunk_location(self.location, chunk)
        try:
            if _verified.get((location, int(self.checksums[chunk]))) != _state(location):
                return None
        except FileNotFoundError:
            return None  # reading it whole says why
        raw = read_rows(location, 0, self.feature_bytes, columns - chunk * self.block_features)
        return None if raw is None else Block(raw.view(self.dtype), self.n_samples)

    def _per_sample(self, name: str) -> Any:
        return self._array(name, self.n_samples).tolist() if name in self.about["arrays"] else None

    def read_samples(self) -> Samples | None:
        iids = self._per_sample("sample_id")
        return Samples(iids, self._per_sample("family_id")) if iids else None

    def phenotypes(self) -> Table | None:
        if not (names := self.about["phenotypes"]):
            return None
        columns = [self._per_sample(f"phenotype_{i}") for i in range(len(names))]
        lines = range(self.n_samples)
        return Table(self.location, self.samples, names, columns, lines, True, in_file=False)

    def read_features(self, columns: np.ndarray) -> Features:
        if not self.has_names:
            return super().read_features(columns)
        fields = [name for name in ("feature", *VARIANT_FIELDS) if name in self.about["arrays"]]
        return {name: self._array(name, self.n_features, columns) for name in fields}

    def holds_variants(self) -> bool:
        return "chrom" in self.about["arrays"]

    def signature(self) -> str:
        return xxh3_64_hexdigest(self.checksums.tobytes() + repr(self.shape).encode())
