"""How time and memory grow with traits, variants, samples and workers."""

import os
import subprocess
import sys
import tempfile
import time

import numpy as np
import pandas as pd
from common import PEAK, loci, one_pass, process, timed, trait
from distributed import Client

import sisnet
from sisnet.runs.cluster import connect
from sisnet.screening.graph import Layout, scan_graph
from sisnet.screening.query import Query
from sisnet.screening.sweep import Sweep

# A child inherits its parent's high-water mark, so a small Python in between starts the command.


def batches(work):
    prefix = work.cohort(n_traits=50)
    table = pd.read_csv(f"{prefix}.pheno", sep="\t", index_col=1).iloc[:, 1:]
    cases = (table.iloc[:, :1] > table.iloc[:, 0].quantile(0.7)).astype(int)
    gaps = table.mask(np.random.default_rng(0).random(table.shape) < 0.05)
    tables = {
        "one trait": table.iloc[:, :1],
        "one binary trait": cases,
        "50 traits": table,
        "50 traits, each missing its own 5%": gaps,
    }
    commands, calls = [], []
    for i, values in enumerate(tables.values()):
        values.to_csv(work.folder / f"traits{i}.csv")
        commands.append(
            process(
                work.command("fit", prefix, "--all-traits", pheno=work.folder / f"traits{i}.csv")
            )
        )
        calls.append(lambda values=values: sisnet.fit(f"{prefix}.zarr", values, quiet=True))
    calls[0](), calls[1]()
    whole, inside = (timed(*functions, repeats=3, warm=False) for functions in (commands, calls))
    for name, command, call in zip(tables, whole, inside, strict=True):
        print(
            f"{name}: the command {command:.1f} s ({command / whole[0]:.1f}x), sisnet.fit "
            f"{call:.1f} s ({call / inside[0]:.1f}x)"
        )


def options(work):
    prefix, covariates = work.cohort(), work.folder / "covariates.csv"
    ids = sisnet.open(f"{prefix}.zarr").sample_ids
    values = np.random.default_rng(0).standard_normal((len(ids), 12))
    pd.DataFrame(values, pd.Index(ids, name="IID")).add_prefix("pc").to_csv(covariates)
    commands = {
        "fit": work.command("fit", prefix),
        "fit, 12 covariates": work.command("fit", prefix, "--covar", covariates),
        "fit --criterion cv": work.command("fit", prefix, "--criterion", "cv"),
        "stability": work.command("stability", prefix),
    }
    times = timed(*map(process, commands.values()), repeats=3, warm=False)
    for name, seconds in zip(commands, times, strict=True):
        print(f"{name}: {seconds:.1f} s ({seconds / times[0]:.1f}x)")


def start_up(work):
    """The first fit after installing compiles the kernels, and later ones load them."""
    with tempfile.TemporaryDirectory() as cache:
        command = ["env", f"NUMBA_CACHE_DIR={cache}", *work.command("fit", work.cohort())]
        first, second = timed(process(command), process(command), repeats=1, warm=False)
    print(f"the first fit {first:.1f} s, the second {second:.1f} s")


def memory(work):
    for shape in (2000, 500_000), (2000, 5_000_000), (5000, 500_000), (50_000, 500_000):
        prefix = work.cohort(*shape)
        command, peaks = [sys.executable, "-c", PEAK, *work.command("fit", prefix)], []
        [seconds] = timed(
            lambda c=command, p=peaks: p.append(float(subprocess.check_output(c))), repeats=2
        )
        result = sisnet.load(work.folder / "out")
        print(
            f"{shape}: {seconds:.1f} s, {result.summary['passes'][0]} passes, peak "
            f"{max(peaks):.0f} MiB, {loci(prefix, result.coefficients['column'])}"
        )


def plain_cluster(n_workers):
    """With Dask's default settings, which keep its profiler running."""
    return Client(
        n_workers=n_workers, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    )


def cluster(work):
    start = time.perf_counter()
    layout = Layout(sisnet.Dataset("nowhere", 5000, 10**8, np.uint8))
    query = Query(np.arange(5000), np.ones(5000), np.empty((0, 5000)), 1608)
    graph, _ = scan_graph(layout, Sweep([query], 5000, 10**8, True), range(layout.n_parts))
    print(
        f"graph for 100 million predictors: {len(graph.tasks):,} tasks in "
        f"{time.perf_counter() - start:.2f} s"
    )

    prefix = work.cohort(2000, 5_000_000)
    data, y = sisnet.open(f"{prefix}.zarr"), trait(prefix)
    for name, start_cluster in {
        "--workers": lambda n_workers: connect(None, n_workers, None),
        "Dask's defaults": plain_cluster,
    }.items():
        with start_cluster(1) as one, start_cluster(2) as two:
            for scanned in work.cohort(), prefix:
                source = sisnet.open(f"{scanned}.zarr"), trait(scanned)
                alone, both = timed(one_pass(*source, one), one_pass(*source, two), repeats=15)
                print(
                    f"{name}, pass over {source[0].shape}: one worker {alone:.2f} s, two "
                    f"{both:.2f} s: {alone / both:.2f}x"
                )
    with connect(None, 2, "600MiB") as client:
        before = client.run(os.getpid)
        result = sisnet.fit(data, y, quiet=True)
        restarted = client.run(os.getpid) != before
        print(
            f"{data.describe()['size']} store, workers of 600 MiB: restarted {restarted}, "
            f"{loci(prefix, result.coefficients['column'])}"
        )
