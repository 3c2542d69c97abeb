"""Reading sisnet's own store. docs/formats.md gives the layout."""

from typing import Any

import numpy as np
from xxhash import xxh3_64_hexdigest, xxh3_64_intdigest

from ..errors import SisnetError
from ..files import exists, read_range
from ..screening.block import Block, stack
from ..tables.table import Samples, Table
from .arrays import check_chunks, zarr_errors
from .base import VARIANT_FIELDS, Dataset, Features

FORMAT_VERSION = 1


def chunk_location(store: str, chunk: int) -> str:
    return f"{store}/data/c/{chunk}/0"


class Store(Dataset):
    """Chunks are raw bytes, so they are read without zarr, and checked against their digests."""

    format = "sisnet store"
    client_only = ("samples", "group", "about")

    def __init__(self, group: Any, location: str) -> None:
        self.group, self.about = group, dict(group.attrs["sisnet"])
        if self.about["format_version"] != FORMAT_VERSION:
            raise SisnetError(
                f"{location}: the store has format version {self.about['format_version']}, and "
                f"this sisnet reads version {FORMAT_VERSION}. Upgrade sisnet."
            )
        if self.about["complete"] is not True:
            raise SisnetError(
                f"{location}: the store is unfinished. Run the same `sisnet convert` again to "
                "complete it."
            )
        data = group["data"]
        dtype = {"2bit": np.uint8, "float32": np.float32, "float64": np.float64}[
            self.about["encoding"]
        ]
        super().__init__(location, self.about["n_samples"], self.about["n_features"], dtype)
        check_chunks(location, data)
        self.block_features = data.chunks[0]
        layout = data.shape, data.chunks[1], data.dtype, data.compressors, data.shards
        if layout != ((self.n_features, self.width), self.width, self.dtype, (), None):
            raise ValueError(
                "the data array does not have the shape and codec that the store declares"
            )
        self.checksums = self._array("checksum", -(-self.n_features // self.block_features))
        self.has_names = "feature" in self.about["arrays"]

    def _array(self, name: str, length: int, rows: np.ndarray | None = None) -> np.ndarray:
        """Some ascending rows of a metadata array, or all. zarr would fill in a missing chunk."""
        with zarr_errors(self.location):
            array = self.group[name]
            check_chunks(self.location, array)
            if array.shape != (length,):
                raise ValueError(f"{name} has shape {array.shape}")
            step, parts = array.chunks[0], []
            for chunk in (
                range(-(-length // step)) if rows is None else np.unique(rows // step).tolist()
            ):
                if not exists(f"{self.location}/{name}/c/{chunk}"):
                    raise FileNotFoundError(f"{name}/c/{chunk}")
                values = array.blocks[chunk]
                if rows is not None:
                    low, high = np.searchsorted(rows, [chunk * step, (chunk + 1) * step])
                    values = values[rows[low:high] - chunk * step]
                parts.append(values if values.dtype.kind in "iu" else values.astype(object))
            return np.concatenate(parts)

    def read_block(self, start: int, stop: int) -> Block:
        step = self.block_features
        chunks = range(start // step, -(-stop // step))
        return stack(
            [self._chunk(i).take(slice(max(start - i * step, 0), stop - i * step)) for i in chunks]
        )

    def _chunk(self, chunk: int) -> Block:
        size, location = (
            self.block_features * self.feature_bytes,
            chunk_location(self.location, chunk),
        )
        try:
            raw = read_range(location, 0, size)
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
        return Block(raw.view(self.dtype).reshape(-1, self.width), self.n_samples)

    def _per_sample(self, name: str) -> Any:
        return self._array(name, self.n_samples).tolist() if name in self.about["arrays"] else None

    def read_samples(self) -> Samples | None:
        iids = self._per_sample("sample_id")
        return Samples(iids, self._per_sample("family_id")) if iids else None

    def phenotypes(self) -> Table | None:
        names = self.about["phenotypes"]
        columns = [self._per_sample(f"phenotype_{i}") for i in range(len(names))]
        lines = range(self.n_samples)
        return (
            Table(self.location, self.samples, names, columns, lines, True, in_file=False)
            if names
            else None
        )

    def read_features(self, columns: np.ndarray) -> Features:
        if not self.has_names:
            return super().read_features(columns)
        fields = [name for name in ("feature", *VARIANT_FIELDS) if name in self.about["arrays"]]
        return {name: self._array(name, self.n_features, columns) for name in fields}

    def signature(self) -> str:
        return xxh3_64_hexdigest(self.checksums.tobytes() + repr(self.shape).encode())
