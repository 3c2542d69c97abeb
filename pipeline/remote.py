"""Failures of a network or a file system, as opposed to faults in the data, and trying again."""

import errno
import time
from collections.abc import Callable, Iterator
from typing import TypeVar

from .errors import RunError

T = TypeVar("T")
PAUSES = (0.2, 0.5, 1.0, 2.0, 4.0)  # seconds before each further attempt
_CLIENTS = ("aiohttp", "aiobotocore", "botocore", "requests", "urllib3")
_PASSING = (errno.EIO, errno.EBUSY, errno.EAGAIN, errno.ESTALE, errno.ENETUNREACH)
_BROKEN_OFF = ("Connection", "Timeout", "Payload", "IncompleteRead", "Streaming")


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    """fsspec reports any failure of an HTTP look-up as a missing file, caused by the real one."""
    while error is not None:
        yield error
        error = error.__cause__


def is_passing(error: BaseException) -> bool:
    """Whether the same request may well succeed in a moment."""
    for cause in _causes(error):
        if isinstance(status := getattr(cause, "status", None), int):
            return status in (408, 429) or status >= 500
        kinds = " ".join(kind.__name__ for kind in type(cause).__mro__)
        if getattr(cause, "errno", None) in _PASSING or any(k in kinds for k in _BROKEN_OFF):
            return True
    return False


def is_unreachable(error: BaseException) -> bool:
    """Whether the bytes did not arrive, so that nothing is known about the data."""
    if isinstance(error, FileNotFoundError):
        return is_passing(error)
    from_client = type(error).__module__.partition(".")[0] in _CLIENTS
    return from_client or isinstance(error, PermissionError) or is_passing(error)


def unreachable(location: str, error: BaseException) -> RunError:
    *_, cause = _causes(error)
    return RunError(
        f"{location}: cannot be reached ({str(cause)[:200] or type(cause).__name__}). Check the "
        "address, the connection and your credentials, and run the same command again."
    )


def pause_after(error: Exception, location: str, pauses: Iterator[float]) -> float:
    """How long to wait before the next attempt. Raises if there is to be none."""
    if not is_unreachable(error):
        raise error
    if not is_passing(error) or (pause := next(pauses, None)) is None:
        # Without its cause, so that a caller who also retries does not start over.
        raise unreachable(location, error) from None
    return pause


def retried(location: str, request: Callable[[], T]) -> T:
    """The request's result, after as many attempts as a passing failure takes."""
    pauses = iter(PAUSES)
    while True:
        try:
            return request()
        except Exception as error:  # each file system has its own
            time.sleep(pause_after(error, location, pauses))
