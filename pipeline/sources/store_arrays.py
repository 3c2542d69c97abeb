"""The store's own zarr arrays, coded directly.

zarr fills in a missing chunk silently, takes a while to import, and converts every string of a
chunk twice. The store uses fixed codec chains, so it needs none of that.
"""

import gzip
import json
import zlib
from typing import Any

import numpy as np

from ..files import read_range, size_of, write_bytes
from ..solvers.compiled import compiled
from .base import MAX_CHUNK_BYTES

MOST_PICKED = 20_000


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
    from numcodecs import VLenUTF8

    is_text = values.dtype.kind == "O"
    padded = np.append(values, np.full(step - len(values), "" if is_text else 0, values.dtype))
    write_bytes(
        f"{array}/c/{chunk}",
        gzip.compress(VLenUTF8().encode(padded) if is_text else padded.tobytes(), 1, mtime=0),
    )


@compiled
def _find_strings(raw: np.ndarray, ends: np.ndarray) -> int:
    """Each follows its length, in four bytes. Returns how many lie within `raw`."""
    at = 4
    for i in range(len(ends)):
        if at + 4 > len(raw):
            return i
        at += 4 + (raw[at] | raw[at + 1] << 8 | raw[at + 2] << 16 | np.int64(raw[at + 3]) << 24)
        ends[i] = at
    return len(ends) - (at > len(raw))


def _strings(raw: bytes, n_strings: int, wanted: np.ndarray) -> np.ndarray:
    """Decoding them all takes longer than inflating them, so a few are picked out."""
    if len(wanted) > MOST_PICKED:
        from numcodecs import VLenUTF8

        return VLenUTF8().decode(raw)[wanted]
    edges = np.full(n_strings + 1, 4)
    if _find_strings(np.frombuffer(raw, np.uint8), edges[1:]) != n_strings:
        raise ValueError("a chunk of strings is cut short")
    places = zip((edges[wanted] + 4).tolist(), edges[wanted + 1].tolist(), strict=True)
    return np.array([raw[start:stop].decode() for start, stop in places], object)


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
            parts.append(_strings(raw, step, wanted))
        else:
            parts.append(np.frombuffer(raw, {"int64": "<i8", "uint64": "<u8"}[dtype])[wanted])
    return np.concatenate(parts)
