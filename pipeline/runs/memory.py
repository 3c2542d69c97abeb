"""Estimate a run's memory before it reads any data, and size batches to what there is."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil
from dask.system import CPU_COUNT

from ..errors import SisnetError, size_text
from ..screening.block import BlockSource
from .cluster import workers_of

LIBRARIES = 300 << 20  # Python, Dask and zarr, and numba while it compiles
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
        workers = workers_of(client)
        limit = min(worker["memory_limit"] or float("inf") for worker in workers)
        return cls(WORKER_PAUSE * limit, max(worker["nthreads"] for worker in workers), True)

    @property
    def idle(self) -> int:
        return WORKER_LIBRARIES if self.on_cluster else LIBRARIES

    def require(self, needed: int, size: int) -> None:
        if needed > self.limit:
            where, more = "this machine", "Use a larger machine"
            if self.on_cluster:
                where = "a worker, at 80% of its limit,"
                more = "Give the workers more (--memory-limit)"
            raise SisnetError(
                f"this run needs about {size_text(needed)} of memory, and {where} has "
                f"{size_text(self.limit)}. {more}, or lower --screen-size from {size:,}."
            )

    @property
    def wave_bytes(self) -> float:
        """What the traits or subsamples that share a pass may hold between them."""
        return min(max(self.limit - self.idle, 0) / 3, MAX_WAVE * max(self.threads / 2, 1))


def require_for_results(n_traits: int, each: int) -> None:
    """Finished traits stay in this process until they are written."""
    if n_traits > 1 and LIBRARIES + n_traits * each > (limit := _local_limit()):
        raise SisnetError(
            f"the results of {n_traits:,} traits need about {size_text(n_traits * each)} of "
            f"memory, and this machine has {size_text(limit)}. Fit at most "
            f"{max(int((limit - LIBRARIES) / each / 2), 1):,} in one run, with --trait."
        )


def _local_limit() -> float:
    return float(min([psutil.virtual_memory().available + LIBRARIES, *_group_limits(Path("/"))]))


def _lines(path: Path) -> list[str]:
    with suppress(OSError, ValueError):
        return path.read_text().splitlines()
    return []


def _group_limits(root: Path) -> Iterator[int]:
    """A container's or a batch job's allowance: that of our control group, and of each above."""
    mounts = {"cgroup2": {"sys/fs/cgroup"}, "cgroup": {"sys/fs/cgroup/memory"}}
    for fields in map(str.split, _lines(root / "proc/self/mountinfo")):
        if fields[-3] == "cgroup2" or (fields[-3] == "cgroup" and "memory" in fields[-1]):
            mounts[fields[-3]].add(fields[4].lstrip("/"))
    for line in _lines(root / "proc/self/cgroup"):
        _, controllers, name = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        files = ("memory.limit_in_bytes",) if controllers else ("memory.max", "memory.high")
        parts = Path(name).parts[1:]
        for mount in mounts["cgroup" if controllers else "cgroup2"]:
            # A container mounts its own group as the top, but is told the host's name for it.
            tails = (Path(*parts[i:]) for i in range(len(parts)))
            group = next((tail for tail in tails if (root / mount / tail).is_dir()), Path(*parts))
            for folder in group, *group.parents:
                for file in files:
                    yield from map(int, filter(str.isdecimal, _lines(root / mount / folder / file)))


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
    gather = step_bytes(data, size, n_covariates + 4)
    return capacity.idle + scan + gather + min(solves, threads) * solve
