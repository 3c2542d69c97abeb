"""Measure selection and prediction accuracy: `python benchmarks/accuracy.py [STUDY ...]`.

The real-data studies need SISNET_REFERENCE_DATA, Debian's gemma-doc, and R with glmnet.
"""

import os
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import dask
import numpy as np
import pandas as pd
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import StratifiedKFold

import sisnet
from sisnet.simulation import Design, simulate_cohort
from sisnet.simulation.designs import paper_table

MOUSE = "/usr/share/doc/gemma/example/mouse_hs1940.bed.gz"
DATA = Path(os.environ.get("SISNET_REFERENCE_DATA", "."))


def replicates(function, count):
    return np.array(dask.compute(*(dask.delayed(function)(seed) for seed in range(count))))


def selected(X, y, **options):
    return sisnet.fit(X, y, quiet=True, **options).coefficients["column"].to_numpy()


def tables():
    """Tables 1 and 2 of the paper, with MCP beside their rows."""
    methods = ["aenet", "aenet_paper", "lasso", "alasso", "enet", "scad", "mcp"]
    table = pd.concat(sisnet.simulate(name, methods=methods) for name in ("table1", "table2"))
    print(table.round(4).to_csv(sep="\t", index=False))
    ratios = np.log(table["mse"] / table["published_mse"]).groupby(table["method"]).mean()
    print("MSE over the published, geometric mean:", np.exp(ratios).dropna().round(3).to_dict())
    designs, rows = paper_table("table1")
    strict = sisnet.simulate(designs[3], criterion="ebic", **rows["aenet"]).iloc[0]
    print(f"Extended BIC, n 100, rho 0.75: MSE {strict.mse:.2f}, {strict.IC:.2f} missed")


def screening():
    for label, options in {
        "defaults": {},
        "one round, BIC": {"rounds": 1, "criterion": "bic"},
    }.items():
        table = sisnet.simulate("table3", methods=["aenet", "scad", "mcp"], **options)
        for row in table.itertuples():
            print(
                f"Table 3, {label}, {row.method}: MSE {row.mse:.3f} ({row.mse_se:.3f}), "
                f"{992 - row.C:.2f} false, {row.IC:.2f} missed, coverage {row.coverage:.3f}, "
                f"of the intervals {row.ci_coverage:.3f}"
            )


def concave():
    """Designs that the paper does not have."""
    signs = 3.0 * (-1) ** np.arange(27)
    others = [
        Design(200, np.append(signs[:15], np.zeros(36)), 0.75, 2.0, name="alternating"),
        Design(100, np.append(signs, np.zeros(54)), 0.5, 3.0, name="alternating"),
        Design(100, np.append([3, 1.5, 0, 0, 2], np.zeros(55)), 0.0, 3.0, name="sparse"),
        Design(200, np.append([1, -1, 0.5, -0.5, 0.3, 0.3], np.zeros(94)), name="sparse"),
    ]
    table = sisnet.simulate(others, methods=["lasso", "aenet", "scad", "mcp"])
    print(table.pivot(index=["table", "n", "p", "rho"], columns="method", values="mse").round(3))


def designs():
    for n, p in (200, 1000), (71, 4000), (30, 4000):
        noise = sisnet.simulate(Design(n, np.zeros(p)))
        print(f"Pure noise, {n} x {p}: {p - noise.C[0]:.2f} false a run")

    def hidden(seed):
        rng = np.random.default_rng(seed)
        factor = rng.standard_normal(200)
        X = (rng.standard_normal((200, 1000)) + factor[:, None]) / np.sqrt(2)
        X[:, 3] = factor
        y = 5 * X[:, :3].sum(axis=1) - 15 * factor / np.sqrt(2) + 1.5 * rng.standard_normal(200)
        chosen = selected(X, y)
        return np.sum(chosen < 4) == 4, np.sum(chosen >= 4)

    print(
        "Hidden predictor: all four in {:.0%}, {:.2f} false a run".format(
            *replicates(hidden, 100).mean(axis=0)
        )
    )
    beta = np.append(3.0 * (-1) ** np.arange(15), np.zeros(36))
    methods = {name: {"method": name, "gamma": 3} for name in ("aenet", "alasso")}
    for rho in 0.5, 0.75:
        ours, lasso = sisnet.simulate(Design(200, beta, rho, 2.0), methods=methods).mse
        print(f"Alternating signs, rho {rho}: aenet {ours:.3f}, alasso {lasso:.3f}")


def mouse():
    data = sisnet.open(MOUSE, quiet=True)
    cd8 = pd.read_csv(MOUSE.replace(".bed", ".fam"), sep=r"\s+", header=None)[5].to_numpy()
    held = np.flatnonzero(~np.isnan(cd8))[::5]
    train = cd8.copy()
    train[held] = np.nan
    for options in [{}] + [{"criterion": "cv", "seed": seed} for seed in range(3)]:
        result = sisnet.fit(data, train, quiet=True, **options)
        errors = cd8[held] - result.predict(data, quiet=True)[held]
        r2 = 1 - np.sum(errors**2) / np.sum((cd8[held] - np.nanmean(train)) ** 2)
        row = result.summary.iloc[0]
        print(
            f"Mouse CD8 {options}: held-out R2 {r2:.3f}, {row.selected} SNPs, {row.passes} passes, "
            f"cv R2 {row.get('cv_r2', np.nan):.3f}, l2 {row.l2}, gamma {row.gamma}"
        )
    permuted = np.column_stack([np.random.default_rng(seed).permutation(cd8) for seed in range(10)])
    r2 = sisnet.fit(data, permuted, criterion="cv", quiet=True).summary["cv_r2"]
    print(
        f"Permuted CD8, 10 times: cv R2 from {r2.min():.4f} to {r2.max():.4f}, mean {r2.mean():.4f}"
    )


def real():
    worm = DATA / "celegans" / "celegans"
    print(sisnet.fit(worm, f"{worm}.pheno", trait="arsenic_pc1", quiet=True))
    files = [DATA / "riboflavin" / f"{part}.csv.gz" for part in "Xy"]
    print(sisnet.fit(*files, quiet=True))
    for seed in range(4):
        row = sisnet.fit(*files, criterion="cv", seed=seed, quiet=True).summary.iloc[0]
        print(f"Riboflavin, cv, seed {seed}: {row.selected} genes, cv R2 {row.cv_r2:.3f}")


GLMNET = """suppressMessages(library(glmnet))
d <- as.matrix(read.csv(file("stdin"), header = FALSE))
set.seed(1); train <- d[, 1] == 1; x <- d[, -(1:2)]
fit <- cv.glmnet(x[train, ], d[train, 2], family = "binomial")
cat(predict(fit, x[!train, ], s = "lambda.min"))"""


def colon():
    X, y = (pd.read_csv(DATA / "colon" / f"{part}.csv.gz", index_col=0).to_numpy() for part in "Xy")
    y, aucs = y[:, 0], []
    for seed in range(5):
        for train, test in StratifiedKFold(5, shuffle=True, random_state=seed).split(X, y):
            ours = sisnet.fit(X[train], y[train], criterion="cv", quiet=True).predict(
                X[test], quiet=True
            )
            table = pd.DataFrame(np.column_stack([np.isin(np.arange(len(y)), train), y, X]))
            text = subprocess.check_output(
                ["Rscript", "-e", GLMNET], input=table.to_csv(header=False, index=False), text=True
            )
            aucs.append([roc_auc_score(y[test], s) for s in (ours, np.array(text.split(), float))])
    print(
        "Colon, nested 5-fold AUC, 5 repeats: sisnet {:.3f}, cv.glmnet {:.3f}".format(
            *np.mean(aucs, axis=0)
        )
    )
    print("  sisnet less cv.glmnet, by repeat:", -np.diff(aucs).reshape(5, 5).mean(axis=1).round(3))


def cohort(folder, name, *shape, **options):
    truth = simulate_cohort(Path(folder) / name, *shape, **options)
    traits = pd.read_csv(Path(folder) / f"{name}.pheno", sep="\t").iloc[:, 2:]
    return sisnet.open(Path(folder) / name), traits, truth


def binary():
    with tempfile.TemporaryDirectory() as folder:
        data, traits, truth = cohort(folder, "c", 6000, 20000, n_traits=5)
        for name, values in traits.items():
            blocks = selected(data, 1.0 * (values > values.quantile(0.7))) // 50
            causal = truth["block"][truth["trait"] == name]
            print(
                f"Top 30% as cases: {causal.isin(blocks).sum()} of 30 blocks, "
                f"{np.sum(~np.isin(blocks, causal))} false"
            )
        for share in 0.3, 0.05:
            rng = np.random.default_rng(0)
            labels = np.column_stack([rng.permutation(6000) < 6000 * share for _ in range(50)])
            print(
                f"Permuted labels, {share:.0%} cases, 50 times: "
                f"{len(selected(data, labels)) / 50:.2f} false a run"
            )


def stability():
    with tempfile.TemporaryDirectory() as folder:
        for n_causal in 10, 0:
            data, traits, truth = cohort(
                folder, f"c{n_causal}", 2000, 5000, n_causal=n_causal, n_traits=10
            )
            result = sisnet.stability(data, traits, quiet=True)
            table = result.frequencies
            causal = set(zip(truth["trait"], truth["block"], strict=True))
            true = np.array(
                [(row.trait, row.column // 50) in causal for row in table.itertuples()], bool
            )
            exact = set(zip(truth["trait"], truth["variant"], strict=True))
            tags = sum(
                (row.trait, row.feature) not in exact
                for row in table[table["stable"] & true].itertuples()
            )
            groups = table[(table["group_frequency"] >= 0.6) & (table["group"] == table["feature"])]
            print(
                f"Stability, {n_causal} causal, a trait: {np.sum(table['stable'] & true) / 10:.1f} "
                f"stable in causal blocks ({tags / 10:.1f} of them not the causal variant), "
                f"{np.sum(table['stable'] & ~true) / 10:.2f} false, bound "
                f"{result.summary['expected_false_bound'].mean():.2g}; {len(groups) / 10:.1f} "
                "stable groups"
            )


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "(?!the solver stopped)", UserWarning)
    known = tables, screening, concave, designs, mouse, real, colon, binary, stability
    studies = {study.__name__: study for study in known}
    for name in sys.argv[1:] or studies:
        studies[name]()
