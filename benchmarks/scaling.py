"""How time and memory grow with traits, variants, samples and workers."""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from functools import partial

import numpy as np
import pandas as pd
from common import loci, measured, process, timed, trait

import sisnet
from sisnet.runs.cluster import connect
from sisnet.screening.graph import Layout, scan_graph
from sisnet.screening.query import Query
from sisnet.screening.scan import Scan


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
    whole, inside = timed(*commands, repeats=1, warm=False), timed(*calls, repeats=3, warm=False)
    for name, command, call in zip(tables, whole, inside, strict=True):
        print(
            f"{name}: the command {command:.1f} s ({command / whole[0]:.1f}x), sisnet.fit "
            f"{call:.1f} s ({call / inside[0]:.1f}x)"
        )


def many_traits(work):
    if not shutil.which("plink2"):
        return print("plink2 is not installed")
    prefix = work.cohort(1000, 100_000, n_traits=1000)
    table = pd.read_csv(f"{prefix}.pheno", sep="\t")
    table.iloc[:, :102].to_csv(tenth := work.folder / "tenth.tsv", sep="\t", index=False)
    theirs, _ = measured(work.glm(prefix, "--pheno", f"{prefix}.pheno"))
    for written in work.folder.glob("glm.*"):
        written.unlink()
    print(f"1,000 traits: plink2 --glm {theirs:.0f} s")
    for task in "screen", "fit":
        ours, peak = measured(work.command(task, prefix, "--all-traits"))
        _, least = measured(work.command(task, prefix, "--all-traits", pheno=tenth))
        print(
            f"  sisnet {task} {ours:.1f} s: {theirs / ours:.1f}x, in {peak:.0f} MiB; "
            f"{least:.0f} MiB for 100 traits"
        )


def options(work):
    prefix = work.cohort()
    commands = {
        "fit": work.command("fit", prefix),
        "fit, 12 covariates": work.command("fit", prefix, *work.covariates(prefix, 12)),
        "fit --criterion cv": work.command("fit", prefix, "--criterion", "cv"),
        "stability": work.command("stability", prefix),
    }
    times = timed(*map(process, commands.values()), repeats=1, warm=False)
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
        seconds, peak = [measured(work.command("fit", prefix)) for _ in range(2)][-1]
        result = sisnet.load(work.folder / "out")
        print(
            f"{shape}: {seconds:.1f} s, {result.summary['passes'][0]} passes, peak "
            f"{peak:.0f} MiB, {loci(prefix, result.coefficients['column'])}"
        )


def _spin(count):
    work = "import numpy; a = numpy.ones((400, 400)); [a @ a is None for _ in range(500)]"
    for child in [subprocess.Popen([sys.executable, "-c", work]) for _ in range(count)]:
        child.wait()


def workers(work):
    """Whole commands, with the start of their cluster."""
    alone, both = timed(partial(_spin, 1), partial(_spin, 2), repeats=3)
    print(f"two processes that only compute: {2 * alone / both:.2f}x one")
    prefix = work.cohort(50_000, 500_000)
    process(work.command("screen", prefix))()  # into the page cache
    commands = {"plain": work.command("fit", prefix, *work.covariates(prefix, 20))}
    if work.related:
        commands["mixed"] = work.fit(work.related, *work.training(), "--mixed")
    for name, command in commands.items():
        runs = (process([*command, "--workers", count]) for count in (1, 2))
        one, two = timed(*runs, repeats=1, warm=False)
        print(f"{name}: one worker {one:.1f} s, two {two:.1f} s: {one / two:.2f}x", flush=True)


def cluster(work):
    start = time.perf_counter()
    layout = Layout(sisnet.Dataset("nowhere", 5000, 10**8, np.uint8))
    query = Query(np.arange(5000), np.ones(5000), np.empty((0, 5000)), 1608)
    graph, _ = scan_graph(layout, Scan([query], 5000, 10**8, True), range(layout.n_parts))
    print(
        f"graph for 100 million predictors: {len(graph.tasks):,} tasks in "
        f"{time.perf_counter() - start:.2f} s"
    )

    prefix = work.cohort(2000, 5_000_000)
    data, y = sisnet.open(f"{prefix}.zarr"), trait(prefix)
    with connect(None, 2, "600MiB") as client:
        before = client.run(os.getpid)
        result = sisnet.fit(data, y, quiet=True)
        restarted = client.run(os.getpid) != before
        print(
            f"{data.describe()['size']} store, workers of 600 MiB: restarted {restarted}, "
            f"{loci(prefix, result.coefficients['column'])}"
        )
