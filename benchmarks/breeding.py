"""Unbalanced trials, from their records and from each line's plain mean; and reliabilities."""

import time

import numpy as np
import pandas as pd
from common import figure, mean, table
from error_rates import rate
from loci import SEED, loci_of

import sisnet

LINES, HELD_OUT, VARIANTS, TRIALS = 300, 200, 1000, 8


def siblings(rng, n_lines, size=5):
    """With unlinked variants, in a frame."""
    parents = rng.random((n_lines // size, 2, 2, VARIANTS)) < rng.uniform(0.1, 0.5, VARIANTS)
    passed = rng.integers(0, 2, (n_lines, 2, 1, VARIANTS))
    X = np.take_along_axis(parents[np.arange(n_lines) % len(parents)], passed, 2).sum(axis=(1, 2))
    return pd.DataFrame(X, [f"line{i}" for i in range(n_lines)]).rename_axis("IID")


def genetic(rng, X, n_traits, n_large):
    """The background has variance 0.3, and each large cause 0.1. They are the first variants."""
    effects = rng.normal(0, (0.3 / VARIANTS) ** 0.5, (VARIANTS, n_traits))
    effects[:n_large] = 0.1**0.5
    return ((X - X.mean()) / X.std()).to_numpy() @ effects


def records(rng, X, values):
    """Each line is in 1 to 8 trials, whose residual SDs run from 0.5 to 2.5 and whose effects have
    an SD of 1. A line also has an effect of variance 0.3 that is not genetic.
    """
    grown = rng.random((LINES, TRIALS)) < rng.uniform(0, 0.7, (LINES, 1))
    grown[np.arange(LINES), rng.integers(TRIALS, size=LINES)] = True
    (line, trial), size = np.nonzero(grown), values.shape[1]
    y = (values[:LINES] + rng.normal(0, 0.3**0.5, (LINES, size)))[line]
    y += rng.normal(size=(TRIALS, size))[trial]
    y += rng.normal(size=y.shape) * np.linspace(0.5, 2.5, TRIALS)[trial, None]
    return pd.DataFrame(y, X.index[line]).add_prefix("y").assign(site=[f"t{j}" for j in trial])


def _forms(plots):
    return {
        "`--trial`": {"y": plots, "trial": "site"},
        "Plain means": {"y": plots.iloc[:, :-1].groupby("IID").mean()},
    }


@figure
def trials():
    rng, rows = np.random.default_rng(SEED), []
    X = siblings(rng, LINES + HELD_OUT)
    values = genetic(rng, X, 50, 5)
    nulls, traits = (_forms(records(rng, X, own)) for own in (genetic(rng, X, 300, 0), values))
    for name, given in traits.items():
        false, began = rate(loci_of(X, **nulls[name], mixed=True)), time.process_time()
        result = sisnet.fit(X, **given, mixed=True, quiet=True)
        seconds, causes = time.process_time() - began, result.loci.query("column < 5")
        found = [np.sum(causes["trait"] == trait) for trait in result.traits]
        pairs = zip(result.predict(X, quiet=True)[LINES:].T, values[LINES:].T, strict=True)
        r2 = [np.corrcoef(a, b)[0, 1] ** 2 for a, b in pairs]
        rows.append([name, false, mean(found), mean(r2, 3), f"{seconds:.0f} s"])
    return table("fit | null traits with a locus | causes found, of 5 | R2 | CPU time", rows)


@figure
def reliabilities():
    rng = np.random.default_rng(SEED)
    X = siblings(rng, LINES + HELD_OUT)
    values = 1.5 * genetic(rng, X, 60, 0)
    result = sisnet.fit(X, records(rng, X, values), trial="site", mixed=True, quiet=True)
    found = result.predict_table(X, quiet=True)
    found["true"] = (values - values[:LINES].mean(axis=0)).T.ravel()
    usual = found.groupby("sample")["reliability"].transform("mean")
    fifths = [part for _, part in found.groupby(pd.qcut(usual, 5), observed=True)]
    realised = (part["breeding_value"].corr(part["true"]) ** 2 for part in fifths)
    rows = [
        ["Stated", *(f"{part['reliability'].mean():.2f}" for part in fifths)],
        ["Realised", *(f"{value:.2f}" for value in realised)],
    ]
    return table("fifth of the lines | 1 | 2 | 3 | 4 | 5", rows)
