"""Held-out skill of `--mixed` scores, beside exact GBLUP and cv.glmnet.

    SISNET_REFERENCE_DATA=data python benchmarks/prediction.py [--mouse PREFIX] [--related PREFIX]

Five-fold means folds by index modulo 5 among the samples with the trait. R2 is
1 - sum((y - prediction)^2) / sum((y - training mean)^2), pooled over the folds.
"""

import argparse
import os
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.optimize import minimize_scalar

import sisnet
from sisnet.null.lmm import grm as kinship

TRAITS = {
    "wheat": ["yield_E1", "yield_E2", "yield_E3", "yield_E4"],
    "rice": ["Plant.height", "Amylose.content"],
    "mice": ["Biochem.HDL", "Biochem.ALP"],
}
PUBLISHED = [0.518, 0.493, 0.403, 0.457]  # wheat's ten-fold correlations, Crossa et al. 2010
GLMNET = """a <- commandArgs(TRUE); n <- as.integer(a[2:4]); f <- file(a[1], "rb")
read <- function(rows, columns) matrix(readBin(f, "double", rows * columns), rows, byrow = TRUE)
x <- read(n[1], n[3]); y <- read(n[1], 1); new <- read(n[2], n[3]); set.seed(0)
cat(predict(glmnet::cv.glmnet(x, y), new, s = "lambda.min"))"""
DOSAGES = np.array([2, np.nan, 1, 0], np.float32)[np.arange(256)[:, None] >> [0, 2, 4, 6] & 3]


def samples(prefix):
    return pd.read_csv(f"{prefix}.fam", sep=r"\s+", header=None)


def dosages(prefix, rows):
    """(rows, columns)"""
    bed = np.memmap(f"{prefix}.bed", np.uint8, "r", 3).reshape(-1, -(-len(samples(prefix)) // 4))
    return DOSAGES[bed].reshape(len(bed), -1)[:, rows].T


def predictions(result, prefix, rows):
    return np.asarray(result.predict(f"{prefix}.bed", quiet=True))[rows]


def mixed(prefix, y, train, client=None):
    known = np.full(len(y), np.nan)
    known[train] = y[train]
    return sisnet.fit(f"{prefix}.bed", known, client=client, mixed=True, quiet=True)


def own_skill(result):
    return result._run.traits[0].polygenic.skill["r2"]


def ours(prefix, y, train, test):
    return predictions(mixed(prefix, y, train), prefix, test)


def standardised(prefix, train, test):
    x, new = dosages(prefix, train).astype(float), dosages(prefix, test)
    mean = np.nansum(x, axis=0) / np.maximum(np.isfinite(x).sum(axis=0), 1)
    x, new = np.nan_to_num(x - mean), np.nan_to_num(new - mean)
    varies = (sd := x.std(axis=0)) > 1e-9
    return x[:, varies] / sd[varies], new[:, varies] / sd[varies]


def gblup(prefix, y, train, test):
    """With the variance ratio by REML."""
    x, new = standardised(prefix, train, test)
    values, vectors = np.linalg.eigh(x @ x.T / x.shape[1])
    one, response = vectors.sum(axis=0), y[train] @ vectors

    def fit(h):
        weights = 1 / (h * values + 1 - h)
        mean = (weights * one) @ response / (weights @ one**2)
        left = response - mean * one
        deviance = (len(one) - 1) * np.log(weights @ left**2) + np.log(weights @ one**2)
        return deviance - np.log(weights).sum(), mean, h * vectors @ (weights * left)

    _, mean, dual = fit(minimize_scalar(lambda h: fit(h)[0], bounds=(0, 0.9999)).x)
    return mean + new @ (dual @ x) / x.shape[1]


def glmnet(prefix, y, train, test):
    """The lasso, at the least ten-fold error."""
    x, new = standardised(prefix, train, test)
    with tempfile.NamedTemporaryFile() as file:
        np.concatenate([x.ravel(), y[train], new.ravel()]).tofile(file.name)
        command = ["Rscript", "-e", GLMNET, file.name, *map(str, [len(x), *new.shape])]
        return np.array(subprocess.check_output(command).split(), float)


def held_out(method, prefix, y, labels, folds):
    """The values, predictions and training means of those folds' samples."""
    rows, found = np.flatnonzero(np.isfinite(y)), []
    for fold in folds:
        train, test = rows[labels != fold], rows[labels == fold]
        found.append([y[test], method(prefix, y, train, test), np.full(len(test), y[train].mean())])
    return np.hstack(found)


def r2(y, predicted, mean):
    return 1 - np.sum((y - predicted) ** 2) / np.sum((y - mean) ** 2)


def five_fold(method, prefix, y, folds=range(5)):
    return r2(*held_out(method, prefix, y, np.arange(np.isfinite(y).sum()) % 5, folds))


def row(name, *values):
    cells = (f"{value:.3f}" if isinstance(value, float) else str(value) for value in values)
    print("|", " | ".join([name, *cells]), "|", flush=True)


def real_traits(data, traits, methods):
    row("trait", *(method.__name__ for method in methods), "own estimate", "own, permuted")
    for cohort, names in traits.items():
        prefix = data / cohort / cohort
        for name in names:
            y = pd.read_csv(f"{prefix}.pheno", sep="\t")[name].to_numpy(float)
            rows, permuted = np.flatnonzero(np.isfinite(y)), y.copy()
            permuted[rows] = np.random.default_rng(0).permutation(y[rows])
            own = [own_skill(mixed(prefix, values, rows)) for values in (y, permuted)]
            row(f"{cohort} {name}", *(five_fold(method, prefix, y) for method in methods), *own)


def wheat_folds(prefix):
    table = pd.read_csv(f"{prefix}.pheno", sep="\t")
    labels = pd.read_csv(f"{prefix}.folds.tsv", sep="\t")["fold"].to_numpy()
    row("ten-fold correlation", "ours, pooled", "by fold", "gblup, pooled", "by fold", "published")
    for name, published in zip(TRAITS["wheat"], PUBLISHED, strict=True):
        y, cells = table[name].to_numpy(), []
        for method in ours, gblup:
            folds = [held_out(method, prefix, y, labels, [fold])[:2] for fold in set(labels)]
            cells += [np.corrcoef(np.hstack(folds))[0, 1]]
            cells += [np.mean([np.corrcoef(fold)[0, 1] for fold in folds])]
        row(name, *cells, published)


def cd8(prefix, methods):
    y = samples(prefix)[5].replace(-9, np.nan).to_numpy(float)
    result = mixed(prefix, y, np.delete(np.flatnonzero(np.isfinite(y)), np.s_[::5]))
    row("the CD8 split", *(method.__name__ for method in methods), "own estimate", "loci")
    loci = len(result._run.traits[0].loci.leads)
    row("", *(five_fold(m, prefix, y, [0]) for m in methods), own_skill(result), loci)


def related(prefix, workers):
    """The first five sixths train."""
    y = pd.read_csv(f"{prefix}.pheno", sep="\t").iloc[:, 2].to_numpy()
    train, test = np.split(np.arange(len(y)), [len(y) * 5 // 6])
    if workers:
        from distributed import Client

        with Client(n_workers=workers, threads_per_worker=1, dashboard_address=None) as client:
            result = mixed(prefix, y, train, client)
    else:
        result = mixed(prefix, y, train)
    row("the related cohort", "ours", "own estimate")
    row("", r2(y[test], predictions(result, prefix, test), y[train].mean()), own_skill(result))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--traits", nargs="*", metavar="COHORT:TRAIT", help="not the usual ones")
    parser.add_argument("--mouse", help="the prefix of GEMMA's mouse_hs1940")
    parser.add_argument("--related", help="the prefix of the related cohort, with a .pheno")
    parser.add_argument("--workers", type=int, help="fit that cohort on a local cluster")
    parser.add_argument("--no-glmnet", action="store_true")
    parser.add_argument("--matrix-free", action="store_true", help="however few the samples")
    args = parser.parse_args()
    if args.matrix_free:
        kinship.ALWAYS_EXACT = kinship.NEVER_EXACT = 0
    methods = [ours, gblup] + [glmnet] * (not args.no_glmnet)
    if data := os.environ.get("SISNET_REFERENCE_DATA"):
        traits = TRAITS if args.traits is None else {}
        for cohort, name in (text.split(":") for text in args.traits or ()):
            traits.setdefault(cohort, []).append(name)
        real_traits(Path(data), traits, methods)
        if args.traits is None:
            wheat_folds(Path(data, "wheat", "wheat"))
    else:
        print("SISNET_REFERENCE_DATA is not set, so the real traits are left out.")
    if args.mouse:
        cd8(args.mouse, methods)
    if args.related:
        related(args.related, args.workers)


if __name__ == "__main__":
    main()
