"""One run to a folder. The operating system frees the lock when its holder dies."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import locket

from ..errors import RunError


@contextmanager
def exclusive(folder: Path, output: object) -> Iterator[None]:
    folder.mkdir(parents=True, exist_ok=True)
    lock = locket.lock_file(str(folder / "lock"), timeout=0)
    try:
        lock.acquire()
    except locket.LockError:
        raise RunError(
            f"{output} is in use by another sisnet run. Wait for it, or choose another name."
        ) from None
    try:
        yield
    finally:
        lock.release()
