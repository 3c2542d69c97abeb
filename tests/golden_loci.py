"""Fits with loci, a polygenic term and weights. fixtures/golden_loci.json holds their results.

To write it:  python tests/golden_loci.py > tests/fixtures/golden_loci.json
"""

import json
import tempfile
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from helpers import counts, imputed, linked_genotypes, survival_times, write_bed

import sisnet

SAMPLES = {"exact": 400, "matrix-free": 2600}
P, CAUSES = 600, [30, 250, 470]
FAMILIES = {
    "gaussian": {},
    "binomial": {},
    "poisson": {"family": "poisson"},
    "cox": {"family": "cox", "event": "event"},
}
CASES = {
    f"{family}-{solver}": (family, solver, {"mixed": True})
    for solver in SAMPLES
    for family in FAMILIES
} | {f"{family}-error-rate": (family, "exact", {"error_rate": 0.05}) for family in FAMILIES}
CASES["gaussian-default"] = "gaussian", "exact", {}


@cache
def study(n):
    """Genotypes in LD, three large effects over a polygenic background, and a covariate."""
    rng, X = np.random.default_rng(n), linked_genotypes(n, n, P, rho=0.9)
    X[rng.random(X.shape) < 0.005] = np.nan
    Z = (imputed(X) - np.nanmean(X, axis=0)) / np.nanstd(X, axis=0)
    age = rng.standard_normal(n)
    large = Z[:, CAUSES] @ [1.0, -0.9, 0.8] * (150 / n) ** 0.5
    linear = large + Z @ rng.normal(size=P) * (0.15 / P) ** 0.5 + 0.3 * age
    time, event = survival_times(1, linear)
    traits = {
        "gaussian": linear + rng.standard_normal(n),
        "binomial": 1 * (1.8 * linear + rng.logistic(size=n) > 0.5),
        "poisson": counts(1, 0.7 * linear + 0.5, 0.2),
        "cox": time,
        "event": 1 * event,
        "age": age,
    }
    return X, pd.DataFrame(traits, pd.Index([f"s{i}" for i in range(n)], name="IID"))


def outcome(name, folder):
    """Tables as lists, a column each."""
    family, solver, options = CASES[name]
    (X, table), folder = study(SAMPLES[solver]), Path(folder)
    bed = write_bed(folder / "g", X, chromosome=1 + np.arange(P) // 200)
    options = options | FAMILIES[family] | {"out": folder / "out", "report": False}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        result = sisnet.fit(
            bed, table, table[["age"]], trait=family, quiet=True, all_stats=True, **options
        )
    result.export(folder / "weights.tsv")
    tables = {
        "summary": result.summary.drop(columns="prior", errors="ignore"),
        "coefficients": result.coefficients,
        "loci": result.loci,
        "statistics": pd.read_csv(folder / "out" / "statistics.tsv", sep="\t").iloc[10::40],
        "weights": pd.read_csv(folder / "weights.tsv", sep="\t").iloc[::40],
        "predictions": result.predict_table(bed, table[["age"]], quiet=True).iloc[::130, 2:],
    }
    return {
        f"{kind}.{column}": json.loads(values.to_json(orient="values", double_precision=12))
        for kind, frame in tables.items()
        for column, values in frame.items()
        if column not in ("trait", "chrom", "pos", "effect_allele", "other_allele")
    }


def _written(name):
    with tempfile.TemporaryDirectory() as folder:
        return f"{json.dumps(name)}: {json.dumps(outcome(name, folder))}"


if __name__ == "__main__":
    print("{\n" + ",\n".join(map(_written, CASES)) + "\n}")
