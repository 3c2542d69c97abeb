"""A spread of fits, through the public interface only. fixtures/golden.json holds their results.

It was written by the release daeb92b:  python tests/golden.py > tests/fixtures/golden.json
The cases of SCAD under an information criterion date from the correction of its start.
"""

import json
import warnings
from functools import cache

import dask.array as da
import numpy as np
import pandas as pd

import sisnet


@cache
def study():
    """Genotypes in LD with missing calls and copies, four traits, and covariates."""
    rng = np.random.default_rng(12)
    n, p = 360, 900
    haplotypes = rng.standard_normal((2, n, p))
    for j in range(1, p):
        if j % 10:
            haplotypes[:, :, j] = 0.8 * haplotypes[:, :, j - 1] + 0.6 * haplotypes[:, :, j]
    X = (haplotypes > rng.uniform(-0.8, 0.8, p)).sum(axis=0).astype(float)
    covariates = pd.DataFrame({"age": rng.normal(50, 8, n), "site": rng.choice(list("abc"), n)})
    shift = 0.05 * (covariates["age"] - 50) + 0.7 * (covariates["site"] == "b")
    signal = (X[:, [3, 25, 411, 760]] - 1) @ [1.0, -0.9, 0.8, 0.7]
    traits = pd.DataFrame(
        {
            "height": signal + shift + rng.standard_normal(n),
            "ill": 1.0 * (1.6 * signal + shift + rng.logistic(size=n) > 0.5),
            "partial": np.where(rng.random(n) < 0.2, np.nan, X[:, 55] + rng.standard_normal(n)),
            "noise": rng.standard_normal(n),
        }
    )
    X[rng.random((n, p)) < 0.01] = np.nan
    X[:, 899], X[:, 898] = X[:, 3], 2 - X[:, 411]
    return X, traits, covariates


def _cases():
    for trait in "height", "ill":
        for method in "aenet", "enet", "alasso", "lasso", "scad":
            for criterion in "auto", "bic", "aic", "gcv", "cv":
                if criterion in ("auto", "cv") or method in ("aenet", "scad"):
                    yield "fit", {"trait": trait, "method": method, "criterion": criterion}
        for options in (
            {"covariates": True},
            {"covariates": True, "criterion": "cv", "folds": 3, "seed": 4},
            {"width": 40},
            {"width": 40, "criterion": "ebic", "gamma": 1.5, "covariates": True},
            {"rounds": 1, "weight_form": "offset", "screen_size": 50},
            {"maf": 0.3, "max_missing": 0.015},
        ):
            yield "fit", {"trait": trait} | options
        yield "screen", {"trait": trait, "covariates": True, "screen_size": 15}
        yield "stability", {"trait": trait, "replicates": 4, "covariates": True}
    for rescale in "paper", "none":
        yield "fit", {"trait": "height", "rescale": rescale, "width": 40}
    yield "fit", {"covariates": True}
    yield "tall", {}


CASES = {
    "-".join([task, *(f"{key}={value}" for key, value in options.items())]): (task, options)
    for task, options in _cases()
}


def outcome(name):
    """Tables as lists, a column each."""
    task, options = CASES[name]
    (X, traits, covariates), options = study(), dict(options)
    if task == "tall":
        model = sisnet.AdaptiveElasticNet().fit(da.from_array(X[:, :40], 100), traits["height"])
        return {"coef": model.coef_.tolist(), "intercept": [model.intercept_]}
    X = X[:, : options.pop("width", None)]
    covariates = covariates if options.pop("covariates", False) else None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        result = getattr(sisnet, task)(X, traits, covariates, quiet=True, **options)
    tables = {"summary": result.summary, "screen": result.screen.groupby("trait").head(5)}
    if task == "fit":
        tables["coefficients"] = result.coefficients.groupby("trait").head(12)
        tables["covariates"] = result.covariates
        tables["predictions"] = result.predict_table(X, covariates, quiet=True).iloc[::90, 2:]
    if task == "stability":
        tables["frequencies"] = result.frequencies
    return {
        f"{table}.{column}": json.loads(values.to_json(orient="values", double_precision=12))
        for table, frame in tables.items()
        for column, values in frame.items()
        if len(frame) and column not in ("trait", "feature")
    }


if __name__ == "__main__":
    lines = (f"{json.dumps(name)}: {json.dumps(outcome(name))}" for name in CASES)
    print("{\n" + ",\n".join(lines) + "\n}")
