"""The store's own zarr arrays, coded directly.

zarr fills in a missing chunk silently, takes a while to import, and converts every string of a
chunk twice. The store uses fixed codec chains, so it needs none of that.
"""

import gzip
import json
import zlib
from typing import Any

import numpy as np
from numcodecs import VLenUTF8

from ..files import read_range, size_of, write_bytes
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


def write_chunk(array: str, chunk: int, step: int, values: np.ndarray) -> None:
    """One chunk of a 1-D array of text or integers. The last is padded, as zarr requires."""
    is_text = values.dtype.kind == "O"
    padded = np.append(values, np.full(step - len(values), "" if is_text else 0, values.dtype))
    write_bytes(
        f"{array}/c/{chunk}",
        gzip.compress(VLenUTF8().encode(padded) if is_text else padded.tobytes(), 1, mtime=0),
    )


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
            if int.from_bytes(raw[:4], "little") != step:
                raise ValueError(f"{array}/c/{chunk} has the wrong number of strings")
            parts.append(VLenUTF8().decode(raw)[wanted])
        else:
            parts.append(np.frombuffer(raw, {"int64": "<i8", "uint64": "<u8"}[dtype])[wanted])
    return np.concatenate(parts)
