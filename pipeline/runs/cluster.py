"""Find, start and check a Dask cluster. `distributed` is imported only if one is in use."""

import logging
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from importlib import import_module
from typing import Any

from .._version import __version__
from ..errors import RunError, SisnetError
from ..messages import Messages

CONNECT_SECONDS = 10
# Profiling and frequent health checks take CPU from the workers, and our local cluster has no
# dashboard to show them. Memory limits are enforced on a timer of their own.
LOCAL_SETTINGS = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.system-monitor.interval": "5s",
    # A worker has one thread, so a pause would free nothing, and would never end.
    "distributed.worker.memory.pause": False,
    # Dask's 64 KiB would have the pages of nearly every array faulted in anew.
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": 48 << 20,
    "distributed.nanny.pre-spawn-environ.MALLOC_MMAP_THRESHOLD_": 16 << 20,
}


def _current(getter: str) -> Any:
    """What a function of `distributed` finds, if that is in use."""
    with suppress(ValueError):
        if "distributed" in sys.modules:
            return getattr(import_module("distributed"), getter)()
    return None


def active_client() -> Any:
    """The user's client. None inside a task, where waiting on other tasks could deadlock."""
    return None if _current("get_worker") else _current("default_client")


def runner_for(client: Any) -> Any:
    from ..screening.runner import Runner

    return Runner(client or active_client(), threads=1 if _current("get_worker") else None)


@contextmanager
def connect(
    scheduler: str | None,
    workers: int | None,
    memory_limit: str | None,
    tls_files: tuple[str | None, str | None, str | None] = (None, None, None),
) -> Iterator[Any]:
    """A client of that scheduler or of a new cluster on loopback, or None for threads."""
    if scheduler and (workers or memory_limit):
        raise SisnetError(
            "--scheduler names a running cluster, and --workers and --memory-limit start one. Give "
            "one or the other."
        )
    if not (scheduler or workers or memory_limit):
        yield None
        return
    import dask
    from dask.system import CPU_COUNT
    from dask.utils import parse_bytes
    from distributed import Client, LocalCluster

    with ExitStack() as stack:
        logging.disable(logging.ERROR)  # Dask logs tracebacks for what `cluster_errors` explains
        stack.callback(logging.disable, logging.NOTSET)
        if scheduler:
            yield stack.enter_context(_join(scheduler, tls_files))
            return
        try:
            limit: Any = parse_bytes(memory_limit) if memory_limit else "auto"
        except ValueError:
            raise SisnetError(
                f"--memory-limit is {memory_limit!r}. Give a size such as 4GiB."
            ) from None
        if limit != "auto" and limit < 200 << 20:
            raise SisnetError(
                f"--memory-limit is {memory_limit}, less memory than an idle worker uses. Give at "
                "least 500MiB."
            )
        stack.enter_context(dask.config.set(LOCAL_SETTINGS))
        cluster = LocalCluster(
            n_workers=workers or CPU_COUNT,
            threads_per_worker=1,
            memory_limit=limit,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            silence_logs=logging.CRITICAL,
        )
        yield stack.enter_context(Client(stack.enter_context(cluster)))


def _join(address: str, tls_files: tuple[str | None, str | None, str | None]) -> Any:
    from distributed import Client, Security

    security = None
    if any(tls_files):
        if not all(name and os.path.isfile(name) for name in tls_files):
            raise SisnetError(
                "--tls-ca-file, --tls-cert and --tls-key must all name existing files."
            )
        authority, certificate, key = tls_files
        security = Security(
            tls_ca_file=authority,
            tls_client_cert=certificate,
            tls_client_key=key,
            require_encryption=True,
        )
    place = {"scheduler_file" if os.path.isfile(address) else "address": address}
    try:  # the default client would stay the default after failing
        return Client(**place, security=security, timeout=CONNECT_SECONDS, set_as_default=False)
    except Exception as error:  # address, socket and TLS errors
        raise RunError(
            f"cannot connect to the scheduler at {address} ({error}). Check that it is running, "
            "and for a tls:// address give --tls-ca-file, --tls-cert and --tls-key."
        ) from None


def check_versions(client: Any, messages: Messages) -> None:
    def version() -> str | None:  # nested, so it is sent by value to where sisnet may be absent
        try:
            from sisnet import _version
        except ImportError:
            return None
        return _version.__version__

    def require(who: str, found: str | None) -> None:
        if found != __version__:
            has = f"sisnet {found}" if found else "no sisnet"
            raise RunError(
                f"{who} has {has}, and this process has version {__version__}. Install the same "
                "version on all of them."
            )

    require("the scheduler", client.run_on_scheduler(version))
    if not client.nthreads():
        messages.status("The cluster has no workers yet. Waiting for the first to join.")
        workers_of(client)
    for name, found in client.run(version, on_error="ignore").items():  # one may be leaving
        require(f"the worker {name}", found)


def workers_of(client: Any) -> list[dict[str, Any]]:
    """Waits for at least one. It does so with a task, since that is what starts an adaptive one."""
    task = None
    while not (workers := client.scheduler_info(n_workers=-1)["workers"]):
        task = client.submit(int, pure=False) if task is None or task.done() else task
        with suppress(TimeoutError):  # a worker that pauses at once would never run it
            task.result(timeout=1)
    return list(workers.values())


@contextmanager
def cluster_errors(client: Any) -> Iterator[None]:
    """Say in plain words that the cluster was lost, or ran out of memory."""
    if client is None:
        yield
        return
    from concurrent.futures import CancelledError

    from distributed import KilledWorker
    from distributed.comm import CommClosedError

    from ..screening.paused import PausedError

    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")  # vectors of n, many traits
            yield
    except PausedError as error:
        raise RunError(
            f"{error}. Give the workers more, or restart them, and run again. An array in memory "
            "is sent whole to each: sisnet.convert makes a store, which they read in pieces."
        ) from None
    except KilledWorker:
        raise RunError(
            "one task kept killing its worker, most likely for lack of memory. Give the workers "
            "more, and run the same command again."
        ) from None
    except (CancelledError, CommClosedError):
        raise RunError(
            "the connection to the cluster was lost. Run the same command again to continue."
        ) from None
