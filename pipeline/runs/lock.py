"""One run to a folder. The operating system frees the lock when its holder dies."""

import errno
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import locket

from ..errors import RunError
from ..messages import Messages

_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.EINVAL)  # Lustre, NFS, FUSE


@contextmanager
def exclusive(folder: Path, output: object) -> Iterator[None]:
    folder.mkdir(parents=True, exist_ok=True)
    held = ExitStack()
    try:
        held.enter_context(locket.lock_file(str(folder / "lock"), timeout=0))
    except locket.LockError:
        raise RunError(
            f"{output} is in use by another sisnet run. Wait for it, or choose another name."
        ) from None
    except OSError as error:
        if error.errno not in _NO_LOCKS:
            raise
        Messages().warn(
            f"{output} is on a file system without locks. Do not start a second run there while "
            "this one lasts."
        )
    with held:
        yield
