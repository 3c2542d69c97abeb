"""Keep a graph from waiting for ever on paused workers.

Dask pauses a worker at 80% of its memory limit. If the memory is not that of a running task, and
cannot be spilled, the pause never ends, and the worker keeps the tasks that it was given.
"""

import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

LOOK_SECONDS, WARN_SECONDS, STOP_SECONDS = 1.0, 3.0, 15.0
SPILLING = 0.98  # a worker whose memory has fallen to this share is still recovering


class PausedError(MemoryError):
    """Every worker is paused, and none is getting better."""


@contextmanager
def watching(client: Any, tasks: dict[Any, Any], futures: list[Any]) -> Iterator[None]:
    """Meanwhile, move the tasks off stalled workers. If there are no others, cancel and raise."""
    finished, stalled = threading.Event(), list[str]()

    def watch() -> None:
        names, lowest, since, warned = set[Any](), float("inf"), time.monotonic(), False
        while not stalled and not finished.wait(LOOK_SECONDS):
            names = names or {key[0] for t in tasks.values() for key in (t.key, *t.dependencies)}
            used, limit = client.run_on_scheduler(_relieve, names)
            if not used or used < SPILLING * lowest:
                lowest, since = used or float("inf"), time.monotonic()
            state = (
                f"every worker is paused for lack of memory, at {used / 2**20:,.0f} MiB of "
                f"{limit / 2**20:,.0f} MiB in all"
            )
            if time.monotonic() - since >= STOP_SECONDS:
                stalled.append(state)
                client.cancel(futures)
            elif time.monotonic() - since >= WARN_SECONDS and not warned:
                warned = True
                with suppress(UserWarning):  # made an error, it would end the watch
                    warnings.warn(f"{state}. Waiting for one to recover.", stacklevel=1)

    def quietly() -> None:
        while not stalled and not finished.is_set():
            with suppress(Exception):  # a lost connection is reported by the futures
                watch()

    threading.Thread(target=quietly, daemon=True).start()
    try:
        yield
    except BaseException:
        if stalled:
            raise PausedError(stalled[0]) from None
        raise
    finally:
        finished.set()


def _relieve(names: set[str], dask_scheduler: Any) -> tuple[int, int]:
    """On the scheduler. The workers' memory and limit if all are stalled, and otherwise zeros."""
    workers = list(dask_scheduler.workers.values())
    idle = [w for w in workers if w.status.name == "paused" and not w.executing]
    if len(idle) == len(workers):
        return sum(w.memory.process for w in idle), sum(w.memory_limit for w in idle)
    if dask_scheduler.running:  # a released task that is still wanted goes to a running worker
        held = [task.key for worker in idle for task in worker.processing]
        ours = [key for key in held if isinstance(key, tuple) and key[0] in names]
        dask_scheduler.transitions(dict.fromkeys(ours, "released"), f"paused-{time.time()}")
    return 0, 0
