"""An output folder: locked while a run works in it, resumable, and filled only at the end."""

import json
import os
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any
from zipfile import BadZipFile

import numpy as np

from ..errors import RunError, SisnetError
from ..files import atomic, local_path, writing
from .inputs import Inputs
from .lock import exclusive

WORK = ".sisnet-work"
Arrays = dict[str, np.ndarray]


class Saved:
    """Finished pieces of a run, each a set of arrays. Without a folder, nothing is kept."""

    def __init__(self, folder: Path | None = None) -> None:
        self.folder = folder

    def get(self, name: str) -> Arrays | None:
        if self.folder:
            with (
                suppress(OSError, ValueError, EOFError, BadZipFile),
                open(self.folder / f"{name}.npz", "rb") as file,
            ):
                return dict(np.load(file))
        return None

    def put(self, name: str, arrays: dict[str, Any]) -> None:
        if self.folder:  # zip has checksums, so a piece lost to a power cut is simply redone
            with atomic(self.folder / f"{name}.npz", durable=False) as path:
                np.savez(path, **arrays)

    def discard(self, prefix: str) -> None:
        for path in self.folder.glob(f"{prefix}*") if self.folder else ():
            path.unlink()


def written_by_sisnet(path: Path) -> bool:
    """Whether something under an output's name is such an output, and not the user's own."""
    if path.is_dir():
        if path.suffix != ".zarr" or not (about := path / "zarr.json").is_file():
            return False
        return path.stem != "weights" or b'"sisnet_weights"' in about.read_bytes()
    with suppress(OSError), open(path, "rb") as file:
        start = file.read(500)
        marks = {".tsv": start.startswith(b"trait\t"), ".html": b'content="sisnet"' in start}
        marks[".parquet"] = start.startswith(b"PAR1") and b"neg_log10_p" in _end_of(file)
        return marks.get(path.suffix, path.suffix != ".zarr")
    return False


def _end_of(file: IO[bytes]) -> bytes:
    file.seek(max(file.seek(0, os.SEEK_END) - 8192, 0))
    return file.read()


class Output:
    """Write files and folders into `staging`. They move into place when the run has succeeded.

    Call `resume` first, once the inputs are open. Nothing is written or removed before that.
    """

    def __init__(
        self, folder: Path, outputs: Sequence[str], overwrite: bool, inputs: Inputs
    ) -> None:
        self.folder, self.outputs, self.overwrite, self.inputs = folder, outputs, overwrite, inputs
        self.begun = False
        self.keep_others = False  # an earlier result's files, where this one has none of that name
        self.work = folder / WORK
        self.staging, self.pieces = self.work / "staging", self.work / "pieces"
        self.earlier: dict[str, Any] | None = None
        with suppress(OSError, ValueError):
            self.earlier = json.loads((self.work / "run.json").read_text())

    def resume(self, identity: dict[str, Any]) -> Saved:
        """The saved work of a run with this same identity. Any other work is never used."""
        self._guard()
        identity = json.loads(json.dumps(identity))
        if self.earlier != identity:
            if self.earlier and not self.overwrite and any(self.pieces.glob("*.npz")):
                changed = [key for key in identity if self.earlier.get(key) != identity[key]]
                raise RunError(
                    f"{self.folder} holds an unfinished run, and these have changed since: "
                    f"{', '.join(changed)}. Repeat that run's command to finish it, give "
                    "--overwrite to discard it, or choose another folder."
                )
            self._refuse_existing()
            shutil.rmtree(self.pieces, ignore_errors=True)
            with atomic(self.work / "run.json") as path:
                path.write_text(json.dumps(identity))
        self.begun = True
        shutil.rmtree(self.staging, ignore_errors=True)
        self.staging.mkdir()
        self.pieces.mkdir(exist_ok=True)
        return Saved(self.pieces)

    def left_by_another(self) -> list[str]:
        """The outputs in the folder that are neither staged nor of the result that is."""
        marks = [folder / self.outputs[-1] for folder in (self.folder, self.staging)]
        with suppress(OSError, ValueError):
            if json.loads(marks[0].read_bytes()) == json.loads(marks[1].read_bytes()):
                return []
        unstaged = (name for name in self.outputs if not (self.staging / name).exists())
        return [name for name in unstaged if written_by_sisnet(self.folder / name)]

    def _guard(self) -> None:
        paths = [self.folder / name for name in self.outputs]
        self.inputs.guard(self.work, *paths)
        for path in paths:
            if path.is_dir() and not written_by_sisnet(path):
                raise SisnetError(
                    f"{path} is a folder that sisnet did not write, and the result needs that "
                    "name. Move it, or choose another output folder."
                )

    def _refuse_existing(self) -> None:
        if not self.overwrite and (
            found := [name for name in self.outputs if (self.folder / name).exists()]
        ):
            raise SisnetError(
                f"{self.folder} already holds {', '.join(found)}. Choose another folder, or give "
                "--overwrite."
            )

    def _publish(self) -> None:
        """The last of `outputs` marks a whole result, so it goes first and arrives last."""
        self._guard()
        (self.work / "publishing").touch()
        old = self.work / "old"
        shutil.rmtree(old, ignore_errors=True)
        old.mkdir()
        for name in reversed(self.outputs):
            path = self.folder / name
            stale = not self.keep_others and written_by_sisnet(path)
            if os.path.lexists(path) and (stale or (self.staging / name).exists()):
                os.replace(path, old / name)
        for name in self.outputs:
            if (self.staging / name).exists():
                os.replace(self.staging / name, self.folder / name)

    def _tidy(self, finished: bool) -> None:
        spent = self.begun and (finished or not any(self.pieces.glob("*.npz")))
        if spent or [path.name for path in self.work.glob("*")] == ["lock"]:
            shutil.rmtree(self.work, ignore_errors=True)


@contextmanager
def output_folder(
    location: str | os.PathLike[str],
    outputs: Sequence[str],
    overwrite: bool,
    inputs: Inputs | None = None,
) -> Iterator[Output]:
    """`inputs` may grow while the run lasts: it is checked again before anything is replaced."""
    folder = local_path(location)
    if folder.exists() and not folder.is_dir():
        raise SisnetError(f"{folder} is a file, where an output folder is needed.")
    created = [path for path in (folder, *folder.parents) if not path.exists()]
    with writing(folder, within=str(folder)), exclusive(folder / WORK, folder):
        output, finished = Output(folder, outputs, overwrite, inputs or Inputs()), False
        try:
            output._guard()
            if not (output.earlier and (output.work / "publishing").exists()):
                output._refuse_existing()
            yield output
            output._publish()
            finished = True
        except SisnetError as error:
            # Bad input leaves nothing behind, unless that would lose a finished trait.
            precious = output.earlier or any(output.pieces.glob("trait-*"))
            finished = not (precious or isinstance(error, RunError))
            raise
        finally:
            output._tidy(finished)
            for path in created:
                with suppress(OSError):
                    path.rmdir()
