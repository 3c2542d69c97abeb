"""Separation, and fits that do not settle."""

import numpy as np
import pytest
from helpers import imputed, related_genotypes
from scipy import optimize, special

import sisnet
from sisnet import SisnetError
from sisnet.null import newton
from sisnet.null.lmm import grm, model

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
X = imputed(related_genotypes(0, 120, 300)).round()


def test_a_separating_variant_s_interval_is_that_of_firth_s_likelihood():
    rng = np.random.default_rng(0)
    G = rng.binomial(2, 0.3, (400, 50))
    G[:, 5] = x = np.arange(400) < 14
    y, design = (rng.random(400) < 0.05) | x, np.c_[np.ones(400), x]

    def deviance(coef):
        mu = special.expit(linear := design @ coef)
        information = design.T * mu * (1 - mu) @ design
        return 2 * np.sum(np.logaddexp(0, linear) - y * linear) - np.linalg.slogdet(information)[1]

    least = optimize.minimize(deviance, [0, 0]).fun
    row = sisnet.fit(G, y, error_rate=0.05, quiet=True).coefficients.iloc[0]
    for end in row["ci_low"], row["ci_high"]:
        profiled = optimize.minimize_scalar(lambda a, end=end: deviance([a, end])).fun
        assert profiled - least == pytest.approx(3.84, abs=0.1)
    assert row["ci_low"] < row["coef"] < row["ci_high"]


@pytest.mark.parametrize("mixed", [False, True])
@pytest.mark.parametrize("family", ["binomial", "poisson", "cox"])
def test_a_trait_that_one_variant_decides_has_that_locus_and_a_finite_effect(family, mixed):
    rng, x = np.random.default_rng(0), X[:, 70]
    y = {
        "binomial": x > 0,
        "poisson": rng.poisson(20 * (x == 2)),
        "cox": np.c_[10 - 3 * x + rng.random(120), rng.random(120) < 0.8],
    }[family]
    result = sisnet.fit(X, y, family=family, mixed=mixed, quiet=True)
    row = result.coefficients.iloc[0]
    assert set(result.loci["locus"]) == {"70"} and 1 < row["ci_low"] < row["ci_high"] < 20
    assert 1 < row["coef"] < row["ci_high"]
    if family == "binomial":
        assert np.array_equal(result.predict(X, quiet=True, sparse_only=True) > 0.5, y)


@pytest.mark.parametrize(
    ("module", "limit"), [(model, "MAX_LINEARISATIONS"), (newton, "MAX_STEPS")]
)
def test_a_fit_that_does_not_converge_gives_no_locus_and_says_so(
    module, limit, monkeypatch, tmp_path
):
    monkeypatch.setattr(module, limit, 1)
    y = X[:, 70] + np.random.default_rng(0).normal(size=120) / 2
    with pytest.raises(SisnetError, match="did not converge"):
        sisnet.fit(X, y > 1, mixed=True, quiet=True)
    result = sisnet.fit(X, np.c_[y, y > 1], mixed=True, quiet=True, out=tmp_path / "o")
    assert set(result.loci["trait"]) == {"y1"} and "did not converge" in str(result)
    for name in "model.json", "report.html":
        assert "did not converge" in (tmp_path / "o" / name).read_text()


def test_both_solvers_agree_where_a_centre_has_no_cases(monkeypatch):
    rng, G = np.random.default_rng(1), imputed(related_genotypes(1, 600, 200))
    Z, centre = (G - G.mean(axis=0)) / G.std(axis=0), np.arange(600) < 80
    liability = 0.8 * Z[:, 70] + 0.04 * Z @ rng.normal(size=200) + rng.normal(size=600)
    inputs = G, (liability > 0.6) & ~centre, np.where(centre, "north", "south")
    exact = sisnet.fit(*inputs, mixed=True, quiet=True)
    for name in "ALWAYS_EXACT", "NEVER_EXACT":
        monkeypatch.setattr(grm, name, 0)
    free = sisnet.fit(*inputs, mixed=True, quiet=True)
    assert free.loci["locus"][0] == exact.loci["locus"][0] == "70"
    assert free.loci["neg_log10_p"][0] == pytest.approx(exact.loci["neg_log10_p"][0], rel=0.1)
    assert free.heritability == pytest.approx(exact.heritability, abs=0.03)


def test_the_rpm1_gene_is_one_locus(reference):
    files = (reference / "rpm1" / name for name in ("rpm1.bed.gz", "rpm1.pheno"))
    result = sisnet.fit(*files, error_rate=0.05, quiet=True)
    assert result.loci["locus"].nunique() == 1 and "s84981" in set(result.loci["feature"])
    assert result.coefficients["ci_low"][0] > 1
