"""Held-out skill, beside exact GBLUP and cv.glmnet. Folds are by index modulo 5."""

import numpy as np
import pandas as pd
from cohorts import Genotypes
from common import DATA, OUT, call, figure, mean, mice, table
from scipy.optimize import minimize_scalar

import sisnet

TRAITS = {
    "wheat": ["yield_E1", "yield_E2", "yield_E3", "yield_E4"],
    "rice": ["Plant.height", "Amylose.content"],
    "mice": ["Biochem.HDL", "Biochem.ALP"],
}
GLMNET = """a <- commandArgs(TRUE); n <- as.integer(a[2:4]); f <- file(a[1], "rb")
read <- function(rows, columns) matrix(readBin(f, "double", rows * columns), rows, byrow = TRUE)
x <- read(n[1], n[3]); y <- read(n[1], 1); new <- read(n[2], n[3]); set.seed(0)
cat(predict(glmnet::cv.glmnet(x, y, nfolds = 5, nlambda = 30), new, s = "lambda.min"))"""


def _standardised(X, train, test):
    centre = np.nansum(X[train], axis=0) / np.maximum(np.isfinite(X[train]).sum(axis=0), 1)
    x, new = np.nan_to_num(X[train] - centre), np.nan_to_num(X[test] - centre)
    varies = (sd := x.std(axis=0)) > 1e-9
    return x[:, varies] / sd[varies], new[:, varies] / sd[varies]


def gblup(x, y, new):
    """With the variance ratio by REML."""
    values, vectors = np.linalg.eigh(x @ x.T / x.shape[1])
    one, response = vectors.sum(axis=0), y @ vectors

    def fit(h):
        weights = 1 / (h * values + 1 - h)
        centre = (weights * one) @ response / (weights @ one**2)
        left = response - centre * one
        deviance = (len(one) - 1) * np.log(weights @ left**2) + np.log(weights @ one**2)
        return deviance - np.log(weights).sum(), centre, h * vectors @ (weights * left)

    _, centre, dual = fit(minimize_scalar(lambda h: fit(h)[0], bounds=(0, 0.9999)).x)
    return centre + new @ (dual @ x) / x.shape[1]


def lasso(x, y, new):
    np.concatenate([x.ravel(), y, new.ravel()]).tofile(path := OUT.with_suffix(".bin"))
    return np.array(call("Rscript", "-e", GLMNET, path, len(x), *new.shape).split(), float)


def _five_fold(data, y):
    """The R2 of sisnet, GBLUP and the lasso; and the mean of the fits' own estimates."""
    X, rows = data.read(0, data.n_features).values().T.astype(float), np.flatnonzero(~np.isnan(y))
    fold = np.arange(len(rows)) % 5
    known = np.tile(y, (5, 1)).T
    known[rows, fold] = np.nan
    result = sisnet.fit(data, known, mixed=True, quiet=True)
    scores, squares = result.predict(data, quiet=True), np.zeros(4)
    for k in range(5):
        train, test = rows[fold != k], rows[fold == k]
        x, new = _standardised(X, train, test)
        peers = (peer(x, y[train], new) for peer in (gblup, lasso))
        squares += [np.sum((y[test] - p) ** 2) for p in (scores[test, k], *peers, y[train].mean())]
    return [*(1 - squares[:3] / squares[3]), result.summary["expected_r2"].mean()]


@figure
def prediction():
    found = {}
    for name, traits in TRAITS.items():
        prefix = DATA / name / name
        values = pd.read_csv(f"{prefix}.pheno", sep="\t")
        for trait in traits:
            y = values[trait].to_numpy(float)
            found[f"{name.title()}, `{trait}`"] = _five_fold(Genotypes(prefix).data, y)
    cd8 = pd.read_csv(f"{mice()}.fam", sep=r"\s+", header=None)[5].to_numpy(float)
    found["GEMMA's mice, CD8"] = _five_fold(Genotypes(mice()).data, cd8)
    r2 = np.array(list(found.values()))
    rows = [[name, *(f"{value:.3f}" for value in own)] for name, own in found.items()]
    rows.append(["sisnet's mean gain", "", *(mean(r2[:, 0] - r2[:, i], 3) for i in (1, 2)), ""])
    gains = np.median(r2[:, :1] - r2[:, 1:3], axis=0)
    return {
        "prediction": table("five-fold R2 | sisnet | GBLUP | cv.glmnet | own estimate", rows),
        "score_headline": f"Over {len(r2)} real traits, held-out R2 is a median of {gains[0]:.3f} "
        f"above GBLUP's, and {gains[1]:.3f} above that of cv.glmnet's lasso.",
    }
