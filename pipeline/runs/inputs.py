"""The files that a run reads, so that none of its outputs replaces or deletes one."""

import os
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

from ..errors import SisnetError
from ..files import ZARR_MARKS, is_url, locate

T = TypeVar("T")
_MAX_LISTED = 1000  # a longer list holds sample ids, or files that its data set names anyway
_SAME_STORE = {"s3a": "s3", "gs": "gcs", "az": "abfs", "abfss": "abfs"}


class Inputs:
    """Takes arguments as the user gave them, and data sets once opened. It keeps only paths."""

    def __init__(self, *given: Any) -> None:
        self.files: list[str] = []
        for one in given:
            self.add(one)

    def add(self, given: T) -> T:
        """A path, a URL, a list of them or a `Dataset`. What names no file is ignored."""
        self.files += _files(given)
        return given

    def guard(self, *targets: str | os.PathLike[str]) -> None:
        """Refuse if writing or removing a target would harm an input, under any of its names."""
        places = [(target, _lineage(locate(target))) for target in targets]
        if not (places := [(target, place) for target, place in places if place]):
            return
        for file in dict.fromkeys(self.files):
            source = _lineage(file)
            for target, place in places if source else ():
                if source[0] == place[0]:
                    how = "is" if locate(target) == file else f"is {file},"
                elif source[0] in place:
                    how = f"is part of {file},"
                elif place[0] in source:
                    how = f"holds {file},"
                else:
                    continue
                raise SisnetError(
                    f"{target} {how} an input, and sisnet never replaces an input, even with "
                    "--overwrite. Choose another place for the output."
                )


def _files(given: Any) -> Iterator[str]:
    library = type(given).__module__.partition(".")[0]
    if isinstance(given, str | os.PathLike):
        location = locate(given)
        # A plain folder is never read: one may share its name with a PLINK prefix.
        marks = (os.path.exists(f"{location}/{mark}") for mark in ZARR_MARKS)
        if is_url(location) or os.path.isfile(location) or any(marks):
            yield location
    elif isinstance(given, list | tuple):
        yield from _each(one for one in given[:_MAX_LISTED] if not isinstance(one, list))
    elif isinstance(given, Inputs):
        yield from given.files
    elif hasattr(type(given), "origins"):
        yield from _each(given.origins())
    elif library == "zarr" and hasattr(given, "store"):
        store = given.store
        while hasattr(store, "_store"):
            store = store._store
        if hasattr(store, "fs"):
            yield from _files(f"{store.fs.unstrip_protocol(store.path)}/{given.path}")
        elif hasattr(store, "root"):
            yield from _files(store.root / given.path)
        else:
            yield from _files(getattr(store, "path", None))  # a zip file
    elif library == "dask" and hasattr(given, "chunks"):
        layers = given.dask.layers.items()
        sources = (layer.values() for name, layer in layers if name.startswith("original-"))
        yield from _each(getattr(one, "value", one) for layer in sources for one in layer)
    elif library in ("numpy", "anndata"):  # mapped or backed
        yield from _files(getattr(given, "filename", None))


def _each(items: Iterable[Any]) -> Iterator[str]:
    for item in items:
        yield from _files(item)


def _lineage(location: str) -> list[object]:
    """What a location is, and then each folder above it. Empty if there is nothing to harm."""
    location = location.rpartition("::")[2].removeprefix("file://").removeprefix("local://")
    if is_url(location):
        protocol, _, path = location.partition("://")
        name = Path(os.path.normpath(f"/{path.lstrip('/')}"))
        return [(_SAME_STORE.get(protocol, protocol), one) for one in (name, *name.parents)]
    with suppress(OSError, ValueError):
        real, written = Path(os.path.realpath(location)), Path(location)
        above = (*real.parents, *written.parents)  # removing a link to an input harms it too
        return [(info.st_dev, info.st_ino) for info in map(os.stat, (real, *above))]
    return []
