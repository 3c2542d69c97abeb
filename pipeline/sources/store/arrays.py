"""The store's own zarr arrays, coded directly.

zarr fills in a missing chunk silently, takes a while to import, and converts every string of a
chunk twice. The store uses fixed codec chains, so it needs none of that.
"""

import gzip
import json
import zlib
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from ...files import read_range, size_of
from ...solvers.jit.compiled import compiled
from ..base import MAX_CHUNK_BYTES, Features, join_features


def _contents(location: str) -> bytes:
    return read_range(location, 0, min(size_of(location), MAX_CHUNK_BYTES)).tobytes()


def read_json(node: str) -> Any:
    return json.loads(_contents(f"{node}/zarr.json"))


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


def in_steps(batches: Iterable[Features], step: int) -> Iterator[Features]:
    """Parallel arrays, cut anew into chunks of `step` rows."""
    held: Features = {}
    for batch in batches:
        held = join_features([held, batch]) if held else batch
        while (left := len(next(iter(held.values())))) >= step:
            yield {name: values[:step] for name, values in held.items()}
            held = {name: values[step:] for name, values in held.items()}
    if left:
        yield held


def encoded(values: np.ndarray, step: int, compress: bool = True) -> bytes:
    """One chunk of a 1-D array of text or numbers. The last is padded, as zarr requires."""
    from numcodecs import VLenUTF8

    is_text = values.dtype.kind == "O"
    padded = np.append(values, np.full(step - len(values), "" if is_text else 0, values.dtype))
    raw = VLenUTF8().encode(padded) if is_text else padded.tobytes()
    return gzip.compress(raw, 1, mtime=0) if compress else raw


@compiled
def _pick_strings(raw: np.ndarray, n_strings: int, wanted: np.ndarray, out: np.ndarray) -> int:
    """Each follows its length, in four bytes. The `wanted` go to `out`, each ended by 0xFF, which
    UTF-8 never uses. Returns their bytes, or -1 if the strings do not all lie within `raw`.
    """
    at, taken, size = 4, 0, 0
    for i in range(n_strings):
        if at + 4 > len(raw):
            return -1
        first = at + 4
        at = first + (raw[at] | raw[at + 1] << 8 | raw[at + 2] << 16 | np.int64(raw[at + 3]) << 24)
        if taken < len(wanted) and wanted[taken] == i and at <= len(raw):
            for j in range(first, at):
                out[size + j - first] = raw[j]
            out[size + at - first] = 0xFF
            taken, size = taken + 1, size + at - first + 1
    return size if at <= len(raw) else -1


def _strings(raw: bytes, n_strings: int, wanted: np.ndarray) -> np.ndarray:
    out = np.empty(len(raw), np.uint8)
    size = _pick_strings(np.frombuffer(raw, np.uint8), n_strings, wanted, out)
    picked = out[: max(size, 0)].tobytes()
    if b"\0" in picked:
        strings = [one.decode() for one in picked.split(b"\xff")]
    else:
        strings = picked.replace(b"\xff", b"\0").decode().split("\0")
    if len(strings) != len(wanted) + 1 or size < 0:
        raise ValueError("a chunk of strings is cut short")
    return np.array(strings, object)[:-1]


def read_vector(array: str, length: int, rows: np.ndarray | None = None) -> np.ndarray:
    """Some ascending rows of a 1-D array, or all. gzip's CRC guards each chunk."""
    step, dtype = chunking(array, (length,), ["bytes", "gzip"], ["vlen-utf8", "gzip"])
    parts = []
    for chunk in range(-(-length // step)) if rows is None else np.unique(rows // step).tolist():
        inflater = zlib.decompressobj(wbits=31)
        raw = inflater.decompress(_contents(f"{array}/c/{chunk}"), MAX_CHUNK_BYTES)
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
