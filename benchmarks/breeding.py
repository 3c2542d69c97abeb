"""Trials, variance groups and reliabilities: `python benchmarks/breeding.py PART`, as
docs/breeding.md and docs/checks.md report.

null         how often a trait with no large cause gets a locus, from records and from plain means
power        causes found, held-out R2 and CPU time, likewise; and the test of equal effects
groups       how often a null trait gets a locus, if a minority has three times the spread
reliability  the stated reliabilities beside the squared correlations with the true values
"""

import argparse
import os
import time
import warnings

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np
import pandas as pd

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
    table = pd.DataFrame(y, X.index[line]).add_prefix("y")
    return table.assign(site=[f"t{j}" for j in trial])


def both_fits(X, table):
    given = {
        "records": (table, "site"),
        "plain means": (table.iloc[:, :-1].groupby("IID").mean(), None),
    }
    sisnet.fit(X, table.iloc[:, [0, -1]], trial="site", mixed=True, quiet=True)  # to load all code
    for name, (y, trial) in given.items():
        began = time.process_time()
        result = sisnet.fit(X, y, trial=trial, mixed=True, quiet=True)
        yield name, result, time.process_time() - began


def null(rng, n_traits):
    X = siblings(rng, LINES)
    for name, result, _ in both_fits(X, records(rng, X, genetic(rng, X, n_traits, 0))):
        print(f"{name}: {result.loci['trait'].nunique()} of {n_traits} traits have a locus")


def power(rng, n_traits):
    X = siblings(rng, LINES + HELD_OUT)
    values = genetic(rng, X, n_traits, 5)
    for name, result, seconds in both_fits(X, records(rng, X, values)):
        leads = result.loci.drop_duplicates(["trait", "locus"])["column"]
        predicted = result.predict(X, quiet=True)[LINES:]
        r2 = [
            np.corrcoef(a, b)[0, 1] ** 2 for a, b in zip(predicted.T, values[LINES:].T, strict=True)
        ]
        print(
            f"{name}: {np.sum(leads < 5) / n_traits:.2f} of 5 causes, {np.sum(leads >= 5) / n_traits:.2f} "
            f"others, R2 with the genetic value {np.mean(r2):.3f}, {seconds:.1f} CPU s"
        )
        if len(tests := result.trials.drop_duplicates(["trait", "locus"])):
            unequal = np.sum(tests["equality_neg_log10_p"] > -np.log10(0.05))
            print(f"  {unequal} of {len(tests)} loci seem to differ between trials, at 5%")


def groups(rng, n_traits):
    minority, common = np.arange(400) < 80, rng.uniform(0.05, 0.5, 2000)
    X = rng.binomial(2, rng.beta(common * 17 / 3, (1 - common) * 17 / 3, (2, 2000))[1 * minority])
    y = rng.normal(size=(400, n_traits)) * np.where(minority, 3, 1)[:, None]
    population = np.where(minority, "b", "a")
    for name, given in ("one variance", None), ("--variance-group", population):
        result = sisnet.fit(
            X, y, population, variance_group=given, maf=0.01, mixed=True, quiet=True
        )
        print(f"{name}: {result.loci['trait'].nunique()} of {n_traits} traits have a locus")


def reliability(rng, n_traits):
    X = siblings(rng, LINES + HELD_OUT)
    values = 1.5 * genetic(rng, X, n_traits, 0)
    result = sisnet.fit(X, records(rng, X, values), trial="site", mixed=True, quiet=True)
    table = result.predict_table(X, quiet=True)
    table["true"] = (values - values[:LINES].mean(axis=0)).T.ravel()
    usual = table.groupby("sample")["reliability"].transform("mean")
    for _, part in table.groupby(pd.qcut(usual, 5), observed=True):
        r2 = part["breeding_value"].corr(part["true"]) ** 2
        print(f"stated {part['reliability'].mean():.3f}, realised {r2:.3f}")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (null, power, groups, reliability)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("part", choices=parts)
    parser.add_argument("--traits", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    parts[args.part](np.random.default_rng(args.seed), args.traits)
