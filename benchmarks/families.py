"""Survival times and counts: `python benchmarks/families.py PART`, as docs/families.md reports.

power   causes found and false picks, at 3,000 x 20,000
null    how often a trait with no cause gets a locus
speed   a fit's time over a quantitative one's; needs --cohort, a prefix with .zarr and .pheno
dlbcl   the five-fold C-index beside cv.glmnet's; needs --data, the folder of reference data
"""

import argparse
import os
import subprocess
import tempfile
import warnings
from functools import partial
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np
import pandas as pd
from common import SISNET, process, timed

import sisnet
from sisnet.families.cox import Cox

GLMNET = """suppressMessages({library(glmnet); library(survival)}); set.seed(0)
X <- as.matrix(read.delim("{0}/dlbcl.tsv.gz", row.names = 1))
y <- read.delim("{0}/dlbcl.pheno", row.names = 2)[rownames(X), ]
fold <- (seq_len(nrow(X)) - 1) %% 5
for (k in 0:4) {  # it refuses times of zero
  fit <- cv.glmnet(X[fold != k, ], Surv(y$time + 0.01, y$status)[fold != k], family = "cox")
  cat(Cindex(predict(fit, X[fold == k, ], s = "lambda.min"), Surv(y$time, y$status)[fold == k]), "")
}"""


def survival(rng, linear, follow_up=8.0, digits=0):
    """Rounded times. By default about 40% are censored."""
    event, end = rng.exponential(5 * np.exp(-linear)), rng.exponential(follow_up, len(linear))
    return {"y": np.minimum(event, end).round(digits), "event": event <= end}


def counts(rng, linear, mean=2.0, excess=0.0, exposure_sd=0.5, zeros=0.0):
    size = len(linear)
    offset = rng.normal(0, exposure_sd, size)
    frailty = rng.gamma(1 / excess, excess, size) if excess else 1.0
    y = rng.poisson(mean * np.exp(linear + offset) * frailty) * (rng.random(size) >= zeros)
    return {"y": y, "offset": offset}


TRAITS = {
    "cox": survival,
    "cox, no ties": partial(survival, digits=9),
    "cox, 5% events": partial(survival, follow_up=0.26, digits=2),
    "poisson": counts,
    "negative binomial, size 2": partial(counts, excess=0.5),
    "size 0.3, wide offset": partial(counts, mean=5, excess=1 / 0.3, exposure_sd=1.0),
    "size 2, half zeroed": partial(counts, mean=20, excess=0.5, zeros=0.5),
}
MODES = {"default": {}, "error rate 0.05": {"error_rate": 0.05}, "mixed": {"mixed": True}}


def genotypes(folder, n, p, least):
    """Unlinked, with frequencies that are uniform in logs from `least` to a half."""
    rng = np.random.default_rng(0)
    shares = np.exp(rng.uniform(np.log(least), np.log(0.5), p)).astype(np.float32)
    X = sum((rng.random((n, p), np.float32) < shares).astype(np.int8) for _ in range(2))
    return X, sisnet.convert(X, f"{folder}/X.zarr", quiet=True)


def fit_all(data, traits, **options):
    """As one batch."""
    tables = {k: np.column_stack([trait[k] for trait in traits]) for k in traits[0]}
    return sisnet.fit(data, **tables, **options, quiet=True)


def power(args, folder):
    X, data = genotypes(folder, 3000, 20_000, 0.05)
    for name in args.kinds or ("cox", "poisson", "negative binomial, size 2"):
        rng, causes, traits = np.random.default_rng(args.seed), [], []
        for _ in range(args.traits or 20):
            causes.append(rng.choice(X.shape[1], 8, replace=False))
            linear = (X[:, causes[-1]] / X[:, causes[-1]].std(axis=0)) @ rng.choice([-1, 1], 8)
            traits.append(TRAITS[name](rng, 0.6 * (linear - linear.mean()) / linear.std()))
        for mode in args.modes:
            result = fit_all(data, traits, **MODES[mode])
            table = result.coefficients
            picks = [set(table["column"][table["trait"] == trait]) for trait in result.traits]
            found = np.array([len(one & set(c)) for one, c in zip(picks, causes, strict=True)])
            false = np.array(list(map(len, picks))) - found
            print(
                f"{name}, {mode}: found {found.mean():.2f} of 8 (least {found.min()}), "
                f"false {false.mean():.2f} (most {false.max()})",
                flush=True,
            )


def null(args, folder):
    n, p = args.shape
    data = genotypes(folder, n, p, 0.002)[1]
    for name in args.kinds or TRAITS:
        rng = np.random.default_rng(args.seed)
        traits = [TRAITS[name](rng, np.zeros(n)) for _ in range(args.traits or 200)]
        for mode in args.modes:
            summary = fit_all(data, traits, **MODES[mode]).summary
            loci, picks = ((summary[key] > 0).sum() for key in ("loci", "selected"))
            print(
                f"{name}, {mode}: of {len(summary)}, {loci} have a locus, {picks} a pick",
                flush=True,
            )


def speed(args, folder):
    """The other traits follow the cohort's own, so all three have the same causes."""
    rng, table = np.random.default_rng(args.seed), pd.read_csv(f"{args.cohort}.pheno", sep="\t")
    values = table.iloc[:, 2].to_numpy()
    linear = (values - values.mean()) / values.std()
    table["time"], table["event"] = (1.0 * v for v in survival(rng, linear).values())
    table["count"], table["offset"] = counts(rng, 0.7 * linear).values()
    table.to_csv(pheno := f"{folder}/traits.tsv", sep="\t", index=False)
    store, kinds = f"{args.cohort}.zarr", [{"trait": table.columns[2]}]
    kinds += [{"trait": "time", "event": "event"}, {"trait": "count", "offset": "offset"}]
    fit = [SISNET, "fit", store, "--pheno", pheno, "--out", f"{folder}/out", "--overwrite"]
    ways = {
        "the command": lambda kind: process(
            [*fit, "--quiet", *(f"--{option}={name}" for option, name in kind.items())]
        ),
        "sisnet.fit": lambda kind: partial(sisnet.fit, store, pheno, **kind, quiet=True),
    }
    for way, prepare in ways.items():
        plain, *others = timed(*map(prepare, kinds), repeats=3)
        for name, seconds in zip(("cox", "poisson"), others, strict=True):
            ratio = f"{seconds / plain:.2f} times the quantitative {plain:.2f} s"
            print(f"{way}, {name}: {seconds:.2f} s, {ratio}", flush=True)


def dlbcl(args, folder):
    """Folds are by index modulo 5."""
    X = pd.read_csv(args.data / "dlbcl" / "dlbcl.tsv.gz", sep="\t", index_col=0)
    y = pd.read_csv(args.data / "dlbcl" / "dlbcl.pheno", sep="\t", index_col=1).loc[X.index]
    fold, scores = np.arange(len(X)) % 5, []
    for k in range(5):
        train, test = y[fold != k], y[fold == k]
        options = {"event": train["status"], "criterion": "cv", "seed": args.seed, "quiet": True}
        risk = sisnet.fit(X[fold != k], train["time"], **options).predict(X[fold == k], quiet=True)
        held = Cox(test["time"].to_numpy(), extra=test["status"].to_numpy(float))
        scores.append(held.ranking_skill(risk)["c_index"])
    print(f"sisnet: {np.mean(scores):.3f}, from {np.round(scores, 3)}", flush=True)
    if not args.no_peer:
        script = GLMNET.replace("{0}", str(args.data / "dlbcl"))
        (path := Path(folder) / "peer.R").write_text(script)
        scores = np.array(subprocess.check_output(["Rscript", path]).split(), float)
        print(f"cv.glmnet: {scores.mean():.3f}, from {scores.round(3)}")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (power, null, speed, dlbcl)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("part", choices=parts)
    parser.add_argument("--traits", type=int, help="of each kind (20 for power, 200 for null)")
    parser.add_argument("--kinds", nargs="+", choices=TRAITS)
    parser.add_argument("--modes", nargs="+", choices=MODES, default=list(MODES)[:2])
    parser.add_argument("--shape", nargs=2, type=int, default=(1000, 5000), help="for null")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--cohort")
    parser.add_argument("--data", type=Path, default=os.environ.get("SISNET_REFERENCE_DATA"))
    parser.add_argument("--no-peer", action="store_true")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    with tempfile.TemporaryDirectory() as scratch:
        parts[arguments.part](arguments, scratch)
