"""How often a trait with no cause gets a locus."""

import numpy as np
import pandas as pd
from cohorts import strands, written
from common import DATA, figure, mean, table
from loci import SEED, loci_of
from scipy import special

import sisnet


def rate(result, loci=None):
    return mean(np.isin(result.traits, (result.loci if loci is None else loci)["trait"]), 3)


@figure
def null_traits():
    data, rng = sisnet.open(DATA / "rice" / "rice"), np.random.default_rng(SEED)
    shape = data.n_samples, 200
    onset, followed = rng.exponential(5, shape), rng.exponential(8, shape)
    kinds = {
        "Normal": {"y": rng.normal(size=shape)},
        "Log-normal": {"y": rng.lognormal(size=shape)},
        "2% cases": {"y": 1 * (rng.random(shape).argsort(axis=0) < 0.02 * shape[0])},
        "Times, with ties": {"y": np.minimum(onset, followed).round(), "event": onset <= followed},
        "Overdispersed counts": {"y": rng.negative_binomial(2, 0.5, shape), "family": "poisson"},
    }
    rows = [[name, rate(loci_of(data, **own, error_rate=0.05))] for name, own in kinds.items()]
    return table("trait | any locus", rows)


@figure
def null_relatives():
    """The background lies on two of four chromosomes, so the other two have half of the rate."""
    rng = np.random.default_rng([SEED, 1])
    parents = rng.random((80, 2, 2, 4, 250)) < rng.uniform(0.1, 0.5, (4, 250))
    passed = np.take_along_axis(parents, strands(rng, (80, 2, 5, 4, 250), 1.0), 2)
    dosages = passed.sum(axis=1).reshape(400, -1).T
    sibs = written("sibs", dosages, np.repeat(np.arange(1, 5), 250))
    odd = dosages[sibs.chrom % 2 == 0].T
    genetic = (odd - odd.mean(axis=0)) / odd.std(axis=0) @ rng.normal(size=(500, 1000))
    genetic /= genetic.std(axis=0)
    kinds = {
        "gaussian": genetic + rng.normal(size=genetic.shape),
        "binomial": 1 * (rng.random(genetic.shape) < special.expit(1.2 * genetic - 1)),
        "poisson": rng.poisson(np.exp(0.5 * genetic + 0.5)),
    }
    rows = []
    for family, y in kinds.items():
        loci = (result := loci_of(sibs.data, y, family=family, mixed=True)).loci
        rows.append([f"`{family}`", rate(result, loci[loci["chrom"].astype(int) % 2 == 0])])
    return table("family | a locus on a null chromosome", rows)


@figure
def null_studies():
    rng, minority = np.random.default_rng(SEED), np.arange(400) < 80
    common = rng.uniform(0.05, 0.5, 2000)
    X = rng.binomial(2, rng.beta(common * 17 / 3, (1 - common) * 17 / 3, (2, 2000))[1 * minority])
    y = rng.normal(size=(400, 300)) * np.where(minority, 3, 1)[:, None]
    population, rows = np.where(minority, "b", "a"), []
    for name, given in ("`--mixed`", None), ("`--mixed --variance-group`", population):
        result = loci_of(X, y, population, variance_group=given, maf=0.01, mixed=True)
        rows.append(["A fifth of 400 samples has three times the spread", name, 300, rate(result)])
    soy = DATA / "soy" / "soy"
    family = pd.read_csv(f"{soy}_null.pheno", sep="\t", index_col=0)["family"]
    codes = pd.factorize(family)[0]
    y = rng.normal(size=(codes.max() + 1, 200))[codes] + rng.normal(size=(len(codes), 200))
    result = loci_of(soy, pd.DataFrame(y, family.index), error_rate=0.05, covariates=family)
    rows.append(["Soybean families differ in mean", "Family as a covariate", 200, rate(result)])
    result = loci_of(soy, pd.DataFrame(y[:, :12], family.index), mixed=True)
    rows.append(["The same", "`--mixed` alone", 12, rate(result)])
    return table("study | fit | traits | any locus", rows)
