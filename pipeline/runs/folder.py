"""An output folder: locked while a run works in it, resumable, and filled only at the end."""

import json
import os
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np

from ..errors import RunError, SisnetError
from ..files import atomic, write_failure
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


class Output:
    """Write files into `staging`. They move into the folder when the run has succeeded."""

    def __init__(self, folder: Path, outputs: Sequence[str], overwrite: bool) -> None:
        self.folder, self.outputs, self.overwrite = folder, outputs, overwrite
        self.work = folder / WORK
        self.staging, self.pieces = self.work / "staging", self.work / "pieces"
        self.earlier: dict[str, Any] | None = None
        with suppress(OSError, ValueError):
            self.earlier = json.loads((self.work / "run.json").read_text())

    def resume(self, identity: dict[str, Any]) -> Saved:
        """The saved work of a run with this same identity. Any other work is never used."""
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
        self.pieces.mkdir(exist_ok=True)
        return Saved(self.pieces)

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
        (self.work / "publishing").touch()
        for name in reversed(self.outputs):
            (self.folder / name).unlink(missing_ok=True)
        for name in self.outputs:
            if (self.staging / name).exists():
                os.replace(self.staging / name, self.folder / name)


@contextmanager
def output_folder(
    location: str | os.PathLike[str], outputs: Sequence[str], overwrite: bool
) -> Iterator[Output]:
    folder = Path(location)
    if folder.exists() and not folder.is_dir():
        raise SisnetError(f"{folder} is a file, where an output folder is needed.")
    created = [path for path in (folder, *folder.parents) if not path.exists()]
    try:
        with exclusive(folder / WORK, folder):
            output, finished = Output(folder, outputs, overwrite), False
            try:
                if not (output.earlier and (output.work / "publishing").exists()):
                    output._refuse_existing()
                shutil.rmtree(output.staging, ignore_errors=True)
                output.staging.mkdir()
                yield output
                output._publish()
                finished = True
            except SisnetError as error:
                # Bad input leaves nothing behind, unless that would lose a finished trait.
                precious = output.earlier or any(output.pieces.glob("trait-*"))
                finished = not (precious or isinstance(error, RunError))
                raise
            finally:
                if finished or not any(output.pieces.glob("*.npz")):
                    shutil.rmtree(output.work, ignore_errors=True)
                    for path in created:
                        with suppress(OSError):
                            path.rmdir()
    except OSError as error:
        if error.filename and not str(error.filename).startswith(str(folder)):
            raise
        raise write_failure(folder, error) from None
