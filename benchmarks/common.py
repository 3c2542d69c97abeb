"""Cohorts and timers for the benchmarks."""

import os
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

import sisnet

CORES = len(os.sched_getaffinity(0))
SISNET = Path(sys.executable).with_name("sisnet")
PEAK = """import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024)"""


@dataclass
class Work:
    folder: Path
    main: str | None
    adelie_python: str | None
    related: str | None = None

    def cohort(self, n=5000, p=500_000, **options):
        """The prefix of a PLINK set that also has a store."""
        name = "-".join(map(str, ["cohort", n, p, *options.values()]))
        prefix = self.main if self.main and name == "cohort-5000-500000" else self.folder / name
        if not Path(f"{prefix}.truth").exists():
            sisnet.simulation.simulate_cohort(prefix, n, p, overwrite=True, **options)
        if not Path(f"{prefix}.zarr").exists():
            sisnet.convert(f"{prefix}.bed", f"{prefix}.zarr")
        return prefix

    def command(self, task, prefix, *more, pheno=None):
        inputs = [f"{prefix}.zarr", "--pheno", pheno or f"{prefix}.pheno"]
        return [
            SISNET,
            task,
            *inputs,
            "--out",
            self.folder / "out",
            "--overwrite",
            "--quiet",
            *more,
        ]


def timed(*functions, repeats=5, warm=True):
    """Median seconds of each. They take turns, so that a busy machine slows all alike."""
    times = []
    for _ in range(repeats + warm):
        for function in functions:
            start = time.perf_counter()
            function()
            times.append(time.perf_counter() - start)
    return np.median(np.reshape(times, (-1, len(functions)))[int(warm) :], axis=0)


def process(command):
    return lambda: subprocess.run(list(map(str, command)), check=True, stdout=subprocess.DEVNULL)


def trait(prefix):
    return pd.read_csv(f"{prefix}.pheno", sep="\t").iloc[:, 2].to_numpy()


def loci(prefix, columns):
    blocks, causal = np.asarray(columns) // 50, pd.read_csv(f"{prefix}.truth", sep="\t")["block"]
    false = len(set(blocks) - set(causal))
    return (
        f"{causal.isin(blocks).sum()} of {len(causal)} loci, {false} false, {len(blocks)} variants"
    )


def one_pass(data, y, client=None):
    """The scan alone, as a fit's first round runs it: reads, kernels and the tree reduction."""
    from sisnet.fitting.arrays import array_trait
    from sisnet.fitting.engine import Engine
    from sisnet.fitting.null import NullModel
    from sisnet.messages import Messages
    from sisnet.options import Options
    from sisnet.screening.runner import Runner

    engine = Engine(data, Runner(client), Messages(quiet=True))
    query = NullModel(array_trait(y, Options()), Options(), data.n_features).first_query(
        overview=True
    )
    return lambda: engine._scan([query])
