"""Signatures of inputs, by which a resumed run notices that its data has changed."""

import os
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import Any

import numpy as np
from xxhash import xxh3_64, xxh3_64_hexdigest

from ..errors import RunError
from ..files import describe, filesystem, is_url
from ..remote import retried
from ..screening.block import BlockSource

# What file systems call the mark that changes when a file is rewritten, the best first.
_VERSIONS = ("ETag", "etag", "mtime", "LastModified", "last_modified", "Last-Modified", "created")
_REQUESTS_AT_ONCE = 16


def file_signature(locations: Sequence[str], origins: Iterable[Any]) -> str | None:
    """From the sizes and versions of files and of all in folders. None if one does not say.

    A web server lists nothing, so there the chunks of the zarr arrays among `origins` are asked
    for by name.
    """
    arrays = list({id(one): one for one in origins if hasattr(one, "store_path")}.values())
    digest = xxh3_64()
    for location in locations:
        if location.startswith(("http://", "https://")):
            names = [url for array in arrays for url in _chunk_urls(array)] or [location]
            with ThreadPoolExecutor(_REQUESTS_AT_ONCE) as pool:
                found = dict(zip(names, pool.map(describe, names), strict=True))
            if not arrays and any(describe(f"{location}/{m}") for m in ("zarr.json", ".zgroup")):
                return None
        else:
            found = _listing(location)
        if not any(found.values()):
            return None
        for name, info in sorted(found.items()):
            version = info and next((info[key] for key in _VERSIONS if info.get(key)), None)
            if info and version is None:
                return None
            digest.update(repr([name, info and info.get("size"), version]).encode())
    return digest.hexdigest()


def _listing(location: str) -> dict[str, Any]:
    if is_url(location):
        try:
            fs, path = filesystem(location)
            fs.invalidate_cache()
            return dict(retried(location, lambda: fs.find(path, detail=True)))
        except RunError:
            raise
        except Exception:  # zarr's name for a store need not be a URL that can be listed
            return {}
    walk = os.walk(location, followlinks=True)
    inside = [os.path.join(folder, name) for folder, _, names in walk for name in names]
    stats = {name: os.stat(name) for name in inside or [location] if os.path.isfile(name)}
    return {name: {"size": s.st_size, "mtime": str(s.st_mtime_ns)} for name, s in stats.items()}


def _chunk_urls(array: Any) -> Iterator[str]:
    root = f"{array.store.path}/{array.path}".rstrip("/")
    yield f"{root}/{'zarr.json' if array.metadata.zarr_format == 3 else '.zarray'}"
    steps = array.shards or array.chunks
    for index in np.ndindex(*(-(-n // step) for n, step in zip(array.shape, steps, strict=True))):
        yield f"{root}/{array.metadata.encode_chunk_key(index)}"


def array_signature(array: Any) -> str | None:
    """Of the values of a numpy or a Dask array. The name of a Dask array says nothing of them."""
    if hasattr(array, "to_delayed"):
        import dask

        chunks = array.to_delayed().ravel()
        return xxh3_64_hexdigest(repr(dask.compute(*map(dask.delayed(_token), chunks))).encode())
    return _token(array) if isinstance(array, np.ndarray) or hasattr(array, "tocsc") else None


def _token(values: Any) -> str:
    from dask.tokenize import tokenize

    if isinstance(values, np.ndarray):
        return tokenize(np.asarray(values), np.ma.getmask(values))
    return tokenize(values)


def content_signature(source: BlockSource) -> str:
    """One pass over all the values."""
    digest = xxh3_64()
    for start, stop in pairwise(source.boundaries().tolist()):
        digest.update(source.read(start, stop).data.data)
    return digest.hexdigest()
