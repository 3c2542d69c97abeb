"""Where a store is built, and how it takes its name without harming what was there."""

import os
import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from ...errors import RunError, SisnetError
from ...files import exists, filesystem, is_url, writing
from ...runs.inputs import Inputs
from ...runs.lock import exclusive
from ..base import Dataset
from .reader import store_attributes

_OWN_FILES = ("zarr.json", "unfinished.json", "unfinished.json.new")


@contextmanager
def workplace(
    target: str, overwrite: bool, inputs: Inputs, open_input: Callable[[str | None], Dataset]
) -> Iterator[tuple[str, Dataset]]:
    """Where to build, and the input. Nothing is removed until all of its files are known.

    A local store is built beside its name; an object store cannot rename.
    """
    outer = Path(f"{target}.partial")
    places = [target] if is_url(target) else [target, str(outer)]
    inputs.guard(*places)
    _check_replaceable(target, overwrite)
    if is_url(target):
        data = inputs.add(open_input(None))
        inputs.guard(*places)
        yield target, data
        return
    if outer.exists() and not (
        outer.is_dir() and set(os.listdir(outer)) <= {"lock", "store", "scratch", "old"}
    ):
        raise SisnetError(
            f"{outer} is in the way, and sisnet did not make it. Move it, or choose another name."
        )
    with writing(target), exclusive(outer, target):
        (outer / "scratch").mkdir(exist_ok=True)
        leftovers = [outer / "old", *(outer / "scratch").iterdir()]
        fresh = not (outer / "store").exists() and not any(map(Path.exists, leftovers))
        scratch = tempfile.mkdtemp(dir=outer / "scratch")
        try:
            data = inputs.add(open_input(scratch))
            inputs.guard(*places)
        except SisnetError:
            shutil.rmtree(outer if fresh else scratch, ignore_errors=True)
            raise
        for leftover in leftovers:
            shutil.rmtree(leftover, ignore_errors=True)
        try:
            yield str(outer / "store"), data
        except SisnetError as error:
            if not isinstance(error, RunError):
                shutil.rmtree(outer, ignore_errors=True)
            raise
        if os.path.lexists(target):
            os.replace(target, outer / "old")
        os.replace(outer / "store", target)
        shutil.rmtree(outer, ignore_errors=True)


def _check_replaceable(target: str, overwrite: bool) -> None:
    fs, path = filesystem(target)
    if "http" in fs.protocol:
        raise SisnetError(f"{target}: a web server cannot be written to. Name a path or a bucket.")
    if not exists(target) or (fs.isdir(path) and not fs.ls(path)):
        return
    about = store_attributes(target)
    if about is None:
        raise SisnetError(
            f"{target} exists and is not a sisnet store, so it is left alone. Choose another name."
        )
    if not about.get("complete"):
        return
    if not overwrite:
        raise SisnetError(f"{target} exists already. Choose another name, or give --overwrite.")
    listed = {name.rstrip("/") for name in fs.ls(path, detail=False)} - {path}
    names = {name.rpartition("/")[2] for name in listed}
    others = names - {*_OWN_FILES, "data", *about.get("arrays", ())}
    if others := {name for name in others if not name.startswith(".")}:
        raise SisnetError(
            f"{target} also holds {', '.join(sorted(others)[:5])}, which replacing the store "
            "would delete. Move that out first, or choose another name."
        )
