"""Estimate a run's memory before it reads any data, and size batches to what there is."""

from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil
from dask.system import CPU_COUNT

from ..errors import SisnetError, size_text
from ..screening.block import BlockSource

LIBRARIES = 300 << 20  # Python, numba, Dask, zarr and matplotlib, idle
WORKER_LIBRARIES = 210 << 20
WORKER_PAUSE = 0.8  # Dask stops a worker at this share of its limit
MAX_WAVE = 512 << 20
WORKING_SET = 1500  # predictors in the Gram matrix of a sparse fit, generously


@dataclass(frozen=True)
class Capacity:
    """Of one process: this one, or the smallest worker."""

    limit: float
    threads: int
    on_cluster: bool

    @classmethod
    def of(cls, client: Any, threads: int | None) -> "Capacity":
        if client is None:
            return cls(_local_limit(), threads or CPU_COUNT, False)
        workers = client.scheduler_info(n_workers=-1)["workers"].values()
        limit = min(
            (worker["memory_limit"] or float("inf") for worker in workers), default=float("inf")
        )
        return cls(
            WORKER_PAUSE * limit, max((worker["nthreads"] for worker in workers), default=1), True
        )

    @property
    def idle(self) -> int:
        return WORKER_LIBRARIES if self.on_cluster else LIBRARIES

    def require(self, needed: int, size: int) -> None:
        if needed > self.limit:
            where = "a worker, at 80% of its limit," if self.on_cluster else "this machine"
            more = (
                "Give the workers more (--memory-limit)"
                if self.on_cluster
                else "Use a larger machine"
            )
            raise SisnetError(
                f"this run needs about {size_text(needed)} of memory, and {where} has "
                f"{size_text(self.limit)}. {more}, or lower --screen-size from {size:,}."
            )

    @property
    def wave_bytes(self) -> float:
        """What the traits or subsamples that share a pass may hold between them."""
        return min(max(self.limit - self.idle, 0) / 3, MAX_WAVE * max(self.threads / 2, 1))


def _local_limit() -> float:
    limit = psutil.virtual_memory().available + LIBRARIES
    with suppress(OSError):  # a container's or a batch job's allowance
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controller, name = line.split(":", 2)
            if controller in ("", "memory"):
                for group in (Path(name), *Path(name).parents):
                    file = "memory.limit_in_bytes" if controller else "memory.max"
                    with suppress(OSError, ValueError):
                        limit = min(
                            limit,
                            int(Path(f"/sys/fs/cgroup/{controller}{group}/{file}").read_text()),
                        )
    return float(limit)


def step_bytes(data: BlockSource, n_gathered: int, n_vectors: int) -> int:
    """One trait's part of a pass: its vectors, and its predictors as pieces and assembled."""
    return 2 * n_gathered * data.feature_bytes + 20 * n_vectors * data.n_samples


def estimate(
    data: BlockSource,
    capacity: Capacity,
    n_rows: int,
    size: int,
    n_covariates: int = 0,
    *,
    dense: bool = False,
    whole_gram: bool = False,
    solves: int = 1,
) -> int:
    """Peak bytes of one process, with `size` predictors gathered and `solves` fits at once."""
    size, threads = min(size, data.n_features), capacity.threads
    members = size if whole_gram else min(size, WORKING_SET)
    scan = 3 * threads * min(data.block_features, data.n_features) * data.feature_bytes
    solve = 24 * members**2 + (16 * members * n_rows if dense else 0)
    return (
        capacity.idle
        + scan
        + step_bytes(data, size, n_covariates + 4)
        + min(solves, threads) * solve
    )
