"""Whole commands beside their peers, on data that a laptop holds."""

from pathlib import Path

import numpy as np
import pandas as pd
from common import CORES, OUT, WORK, Cost, call, figure, glm, mice, ours, race, table

import sisnet

CV_GLMNET = """a <- commandArgs(TRUE); n <- as.integer(a[2])
d <- matrix(readBin(a[1], "double", 1e8), n); X <- d[, -1]; suppressMessages(library(glmnet))
cat(replicate(2, system.time(cv.glmnet(X, d[, 1], foldid = seq_len(n) %% 5 + 1))[3]))"""
HEADER = "data | peer | time | sisnet | time | speed-up | peak memory"
PLINK2_BATCH = 240  # traits that plink2 scans at once


def _stored(n, p, **options):
    """The prefix of a PLINK set of unrelated samples, that also has a store."""
    prefix = WORK / "-".join(map(str, ["sparse", n, p, *options.values()]))
    if not Path(f"{prefix}.zarr").exists():
        sisnet.simulation.simulate_cohort(prefix, n, p, overwrite=True, **options)
        sisnet.convert(f"{prefix}.bed", f"{prefix}.zarr", quiet=True)
    return prefix


def _row(data, peer, theirs, command, own):
    ratio = f"{theirs.seconds / own.seconds:.1f}"
    return [data, peer, theirs, f"`{command}`", own, ratio, f"{own.mib:,.0f} MiB"]


@figure
def sparse_fits():
    rows, tasks = [], ("fit", "screen --all-stats")
    for name, missing in ("No calls missing", 0), ("1% missing", 0.01):
        prefix = _stored(5000, 500_000, missing=missing)
        pheno = "--pheno", f"{prefix}.pheno"
        commands = [
            ours(task, f"{prefix}.zarr", *pheno, *more) for task, *more in map(str.split, tasks)
        ]
        call(*commands[0]), call(*commands[1])  # so that the kernels are compiled
        theirs, *own = race(glm(prefix, *pheno), *commands)
        rows += [_row(name, "`plink2 --glm`", theirs, *one) for one in zip(tasks, own, strict=True)]
    return {
        "sparse_fits": table(HEADER, rows),
        "sparse_headline": f"Without `--mixed`, a whole fit of 5,000 x 500,000 is {rows[0][5]} "
        f"times as fast as the scan of `plink2 --glm`, and {rows[2][5]} times with missing calls.",
    }


@figure
def mouse_fits():
    prefix, gemma = mice(), ["env", f"OPENBLAS_NUM_THREADS={CORES}", "gemma", "-silence"]
    gemma = " ".join(map(str, [*gemma, "-bfile", prefix, "-outdir", f"{OUT}.gemma", "-o", "g"]))
    both = f"{gemma} -gk 1 && {gemma} -k {OUT}.gemma/g.cXX.txt -lmm 1"
    fits = ours("fit", prefix, "--mixed"), ours("fit", prefix, "--criterion", "cv")
    call(*fits[0])
    theirs, mixed, crossed = race(["sh", "-c", both], *fits)
    cd8 = pd.read_csv(f"{prefix}.fam", sep=r"\s+", header=None)[5].dropna()
    X = (data := sisnet.open(prefix, quiet=True)).read(0, data.n_features).values()[:, cd8.index]
    np.vstack([cd8, X]).tofile(matrix := OUT.with_suffix(".bin"))
    glmnet = Cost(list(map(float, call("Rscript", "-e", CV_GLMNET, matrix, len(cd8)).split())), 0)
    rows = [
        _row("CD8", "GEMMA's kinship and scan", theirs, "fit --mixed", mixed),
        _row("CD8", "Five-fold `cv.glmnet`, the call alone", glmnet, "fit --criterion cv", crossed),
    ]
    return {
        "mouse_fits": table(HEADER, rows),
        "mouse_headline": f"On 1,410 mice, the whole of `--mixed` is {rows[0][5]} times as fast as "
        "GEMMA's kinship and scan.",
    }


@figure
def many_traits():
    """plink2's time is linear in its batches, so one is run."""
    prefix = _stored(1000, 100_000, n_traits=1000)
    some = glm(prefix, "--pheno", f"{prefix}.pheno", "--pheno-col-nums", f"3-{2 + PLINK2_BATCH}")
    tasks, inputs = ("screen", "fit"), (f"{prefix}.zarr", "--pheno", f"{prefix}.pheno")
    theirs, *own = race(some, *(ours(task, *inputs, "--all-traits") for task in tasks))
    theirs = Cost([seconds * 1000 / PLINK2_BATCH for seconds in theirs.times], 0)
    about = "1,000 traits", f"`plink2 --glm`, from {PLINK2_BATCH} of them", theirs
    return table(HEADER, [_row(*about, *one) for one in zip(tasks, own, strict=True)])


@figure
def bgen():
    prefix, path = _stored(5000, 50_000), OUT.with_suffix(".bgen")
    call("plink2", "--bfile", prefix, "--export", "bgen-1.2", "bits=8", "--out", OUT)
    peer = "plink2", "--bgen", path, "ref-first", "--make-pgen", "--threads", CORES
    screen = ours("screen", path, "--pheno", f"{prefix}.pheno")
    call(*screen)
    theirs, own = race([*peer, "--out", f"{OUT}.imported"], screen)
    return table(HEADER, [_row("8 bits, zlib", "plink2's import alone", theirs, "screen", own)])
