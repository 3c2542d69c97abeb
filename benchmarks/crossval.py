"""`--criterion cv`, beside cv.glmnet and beside the default fit."""

import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
from common import MOUSE, process, timed

import sisnet

CV_GLMNET = """a <- commandArgs(TRUE); n <- as.integer(a[2]); p <- as.integer(a[3])
d <- matrix(readBin(a[1], "double", n * (p + 1)), n); X <- d[, -1]; library(glmnet)
cat(system.time(cv.glmnet(X, d[, 1], foldid = seq_len(n) %% 5 + 1))[3])"""


def cv_mouse(work):
    """Our whole command, against the call of five-fold cv.glmnet on a matrix in memory."""
    if not (shutil.which("Rscript") and Path(f"{MOUSE}.bed.gz").exists()):
        return print("this needs Debian's r-cran-glmnet and gemma-doc")
    prefix, matrix, theirs = work.mouse(), work.folder / "cd8.bin", []
    data = sisnet.open(f"{prefix}.bed", quiet=True)
    cd8 = pd.read_csv(f"{prefix}.fam", sep=r"\s+", header=None)[5].dropna()
    X = data.read(0, data.n_features).values()[:, cd8.index].astype(float)
    np.vstack([cd8, np.where(np.isnan(X), np.nanmean(X, 1, keepdims=True), X)]).tofile(matrix)
    peer = ["Rscript", "-e", CV_GLMNET, matrix, str(len(cd8)), str(len(X))]

    def glmnet():
        theirs.append(float(subprocess.check_output(peer, stderr=subprocess.DEVNULL)))

    command = work.fit(f"{prefix}.bed", "--criterion", "cv")
    ours, _ = timed(process(command), glmnet, repeats=3, warm=False)
    call = np.median(theirs)
    print(f"mouse CD8: cv.glmnet {call:.1f} s, sisnet {ours:.1f} s: {call / ours:.2f}x")


def cv_related(work):
    if not work.related:
        return print("this needs --related PREFIX")
    default = work.fit(work.related, *work.training())
    runs = process(default), process([*default, "--criterion", "cv"])
    plain, crossed = timed(*runs, repeats=1, warm=False)
    size = len(sisnet.load(work.folder / "out").coefficients)
    print(f"default {plain:.1f} s; cv {crossed:.0f} s: {crossed / plain:.1f} fits; {size} selected")
