"""The store's own zarr arrays, decoded directly.

zarr fills in a missing chunk silently, takes a while to import, and builds every string of a
chunk when a fit needs a few. The store uses two fixed codec chains, so it needs none of that.
"""

import json
import zlib
from typing import Any

import numpy as np

from ..files import read_range, size_of
from ..screening.compiled import compiled
from .base import MAX_CHUNK_BYTES


def _whole(location: str) -> bytes:
    return read_range(location, 0, min(size_of(location), MAX_CHUNK_BYTES)).tobytes()


def read_json(node: str) -> Any:
    return json.loads(_whole(f"{node}/zarr.json"))


def chunking(array: str, shape: tuple[int, ...], *codecs: list[str]) -> tuple[int, str]:
    """Rows to a chunk and the data type, after checking the shape and the codec chain."""
    about = read_json(array)
    rows, *rest = about["chunk_grid"]["configuration"]["chunk_shape"]
    chain = [codec["name"] for codec in about["codecs"]]
    if (
        (tuple(about["shape"]), tuple(rest)) != (shape, shape[1:])
        or chain not in codecs
        or rows < 1
    ):
        raise ValueError(f"{array} does not have the shape and codecs of a sisnet store")
    return int(rows), about["data_type"]


@compiled
def _string_starts(raw: np.ndarray, n_strings: int) -> np.ndarray:
    """vlen-utf8 is a count, then each string after its length, all 32-bit. Empty if malformed."""
    starts, at = np.empty(n_strings + 1, np.int64), 4
    for i in range(n_strings):
        if at + 4 > len(raw):
            return starts[:0]
        starts[i] = at + 4
        at += 4 + int(raw[at] | raw[at + 1] << 8 | raw[at + 2] << 16 | raw[at + 3] << 24)
    starts[n_strings] = at + 4
    return starts if at == len(raw) else starts[:0]


def read_vector(array: str, length: int, rows: np.ndarray | None = None) -> np.ndarray:
    """Some ascending rows of a 1-D array, or all. gzip's CRC guards each chunk."""
    step, dtype = chunking(array, (length,), ["bytes", "gzip"], ["vlen-utf8", "gzip"])
    parts = []
    for chunk in range(-(-length // step)) if rows is None else np.unique(rows // step).tolist():
        inflater = zlib.decompressobj(wbits=31)
        raw = inflater.decompress(_whole(f"{array}/c/{chunk}"), MAX_CHUNK_BYTES)
        if not inflater.eof or len(raw) < 4 * step:
            raise ValueError(f"{array}/c/{chunk} is cut short")
        first = chunk * step
        if rows is None:
            wanted = np.arange(min(step, length - first))
        else:
            wanted = rows[slice(*np.searchsorted(rows, [first, first + step]))] - first
        if dtype == "string":
            starts = _string_starts(np.frombuffer(raw, np.uint8), step)
            spans = zip(starts[wanted].tolist(), starts[wanted + 1].tolist(), strict=True)
            parts.append(
                np.array([raw[start : after - 4].decode() for start, after in spans], object)
            )
        else:
            parts.append(np.frombuffer(raw, {"int64": "<i8", "uint64": "<u8"}[dtype])[wanted])
    return np.concatenate(parts)
