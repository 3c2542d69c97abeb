"""Dask owns the threads, so BLAS gets one inside a task."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_users: list[None] = []
_limits: dict[bool, Any] = {}


@cache
def _libraries(with_scipy: bool) -> Any:
    """SciPy brings a BLAS of its own, when it is first imported."""
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def single_blas_thread() -> Iterator[None]:
    """The limit is process-wide, so the first task in sets it and the last one out lifts it."""
    with _lock:
        _users.append(None)
        if (with_scipy := "scipy.linalg.cython_lapack" in sys.modules) not in _limits:
            _limits[with_scipy] = _libraries(with_scipy).limit(limits=1)
    try:
        yield
    finally:
        with _lock:
            _users.pop()
            while _limits and not _users:
                _limits.popitem()[1].restore_original_limits()
