"""Cohorts and timers for the benchmarks."""

import gzip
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
MOUSE = "/usr/share/doc/gemma/example/mouse_hs1940"
# A child inherits its parent's high-water mark, so a small Python in between starts the command.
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

    def mouse(self):
        """The prefix of Debian's mouse data, unzipped."""
        self.folder.mkdir(exist_ok=True)
        for suffix in "bed", "bim", "fam":
            packed = Path(f"{MOUSE}.{suffix}.gz").read_bytes()
            (self.folder / f"mouse.{suffix}").write_bytes(gzip.decompress(packed))
        return self.folder / "mouse"

    def training(self):
        """The options that give the related cohort's trait, for its first 20,000 samples."""
        self.folder.mkdir(exist_ok=True)
        lines = Path(f"{self.related}.fam").read_text().splitlines()[:20_000]
        keep = self.folder / "train.txt"
        keep.write_text("".join(" ".join(line.split()[:2]) + "\n" for line in lines))
        return ["--pheno", f"{self.related}.pheno", "--keep", keep]

    def covariates(self, prefix, count):
        ids, path = sisnet.open(f"{prefix}.zarr").sample_ids, self.folder / "covariates.csv"
        values = np.random.default_rng(0).standard_normal((len(ids), count))
        pd.DataFrame(values, pd.Index(ids, name="IID")).add_prefix("pc").to_csv(path)
        return ["--covar", path]

    def fit(self, *arguments):
        return [SISNET, "fit", *arguments, "--out", self.folder / "out", "--overwrite", "--quiet"]

    def glm(self, prefix, *inputs):
        place = ["--threads", CORES, "--out", self.folder / "glm"]
        return ["plink2", "--bfile", prefix, *inputs, "--glm", "allow-no-covars", *place]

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


def measured(command):
    """Seconds, and peak MiB."""
    start, wrapped = time.perf_counter(), [sys.executable, "-c", PEAK, *map(str, command)]
    peak = float(subprocess.check_output(wrapped))
    return time.perf_counter() - start, peak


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
    from sisnet.engine.engine import Engine
    from sisnet.fitting.arrays import array_trait
    from sisnet.messages import Messages
    from sisnet.null.model import NullModel
    from sisnet.options import Options
    from sisnet.screening.runner import Runner

    engine = Engine(data, Runner(client), Messages(quiet=True))
    query = NullModel(array_trait(y, Options()), Options(), data.n_features).first_query(
        overview=True
    )
    return lambda: engine._scan([query])


def kinship_product(data, n_vectors):
    from sisnet.engine.engine import Engine
    from sisnet.messages import Messages
    from sisnet.null.lmm.grm import GenotypeGRM
    from sisnet.screening.runner import Runner

    engine, rows = Engine(data, Runner(), Messages(quiet=True)), np.arange(data.n_samples)
    vectors = np.random.default_rng(0).standard_normal((n_vectors, len(rows)))
    return lambda: engine.run(GenotypeGRM(data, None).times(rows, vectors))
