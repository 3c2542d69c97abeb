"""Weights and variance groups, against dense generalised least squares."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import dense_reml, imputed, read_tsv, related_genotypes, write_bed
from scipy import stats

import sisnet
from sisnet import SisnetError
from sisnet.null.lmm import grm

N, P = 180, 600
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture(scope="module")
def study():
    rng, X = np.random.default_rng(0), related_genotypes(0, N, P)
    w, age = rng.gamma(2, 3, N), rng.normal(50, 5, N)
    background = stats.zscore(imputed(X)) @ rng.normal(0, (0.3 / P) ** 0.5, P)
    y = 1.2 * imputed(X)[:, 7] + 0.1 * age + background + rng.normal(0, (2 / w) ** 0.5)
    return X, y, age, w


def kinship(X):
    Z = stats.zscore(imputed(X))
    return Z @ Z.T / X.shape[1]


def test_a_weighted_scan_is_weighted_least_squares(study, tmp_path):
    X, y, age, w = study
    sisnet.screen(X, y, age, weights=w, all_stats=True, out=tmp_path / "o", quiet=True)
    ours = read_tsv(tmp_path / "o/statistics.tsv")
    for j in 3, 7, 90:
        fit = sm.WLS(y, np.c_[imputed(X)[:, j], age, np.ones(N)], w).fit()
        expected = fit.params[0], fit.bse[0], fit.pvalues[0]
        np.testing.assert_allclose(ours.loc[j, ["beta", "se", "p"]].astype(float), expected, 1e-4)


@pytest.mark.parametrize("options", [{}, {"error_rate": 0.01}, {"criterion": "cv"}])
def test_a_weighted_fit_solves_the_weighted_problem(study, options):
    """The residuals are orthogonal to the covariates, and the lasso's conditions hold."""
    X, y, age, w = study
    result = sisnet.fit(X := imputed(X), y, age, weights=w, method="lasso", quiet=True, **options)
    residual, fixed = y - result.predict(X, age, quiet=True), np.c_[np.ones(N), age]
    np.testing.assert_allclose(w * residual @ fixed, 0, atol=1e-6)
    x = sm.WLS(X[:, 7], fixed, w).fit().resid
    gradient = np.average(x * residual, weights=w) / np.average(x**2, weights=w) ** 0.5
    assert gradient == pytest.approx(result.summary["l1"][0], rel=1e-4)


@pytest.mark.parametrize("chromosomes", [1, 2, 6])
def test_a_weighted_mixed_scan_is_that_of_the_dense_model(study, tmp_path, chromosomes):
    """With the whole GRM, with a decomposition for each chromosome, and by downdating."""
    X, y, age, w = study
    bed = write_bed(tmp_path / "g", X, chromosome=1 + np.arange(P) * chromosomes // P)
    sisnet.screen(bed, y, age, weights=w, mixed=True, all_stats=True, out=tmp_path / "o")
    ours, K = read_tsv(tmp_path / "o/statistics.tsv"), kinship(X[:, P // chromosomes % P :])
    for j in 3, 7:
        design = np.c_[imputed(X)[:, j], age, np.ones(N)]
        _, V = dense_reml(y, design, [K, np.diag(1 / w)])
        fit = sm.GLS(y, design, V).fit()
        assert ours["beta"][j] == pytest.approx(fit.params[0], abs=0.02 * fit.bse[0])
        assert ours["se"][j] == pytest.approx(fit.bse[0], rel=0.01)


@pytest.mark.parametrize("exact", [True, False])
def test_the_groups_variances_are_reml_s_beside_a_polygenic_term(study, exact, monkeypatch):
    monkeypatch.setattr(grm, "ALWAYS_EXACT", 2500 * exact)
    monkeypatch.setattr(grm, "NEVER_EXACT", 8000 * exact)
    X, y, age, _ = study
    wide = np.arange(N) % 3 == 0
    y = y + np.random.default_rng(1).normal(size=N) * np.where(wide, 3, 0.5)
    groups = np.where(wide, "b", "a")
    result = sisnet.fit(X, y, age, variance_group=groups, mixed=True, quiet=True)
    parts = [kinship(X), np.diag(1.0 * ~wide), np.diag(1.0 * wide)]
    expected, _ = dense_reml(y, np.c_[age, np.ones(N)], parts)
    np.testing.assert_allclose(result.variances["variance"], expected, 0.01 if exact else 0.2)
    assert set(result.loci["locus"]) == {"7"} and result.summary["expected_r2"][0] > 0.1


def test_a_weighted_trait_with_outliers_gets_a_polygenic_score(study):
    X, y, age, w = study
    y = y + 9 * (np.arange(N) < 3)
    result = sisnet.fit(X, y, age, weights=w, mixed=True, quiet=True)
    assert result.summary["expected_r2"][0] > 0.1


def test_a_minority_with_a_wider_spread_makes_no_loci():
    rng, minority = np.random.default_rng(1), np.arange(300) < 60
    common = rng.uniform(0.05, 0.5, 1000)
    X = rng.binomial(2, rng.beta(common * 6, (1 - common) * 6, (2, 1000))[1 * minority])
    y = rng.normal(size=(300, 16)) * np.where(minority, 3, 1)[:, None]
    groups, options = pd.DataFrame({"g": np.where(minority, "b", "a")}), {"error_rate": 0.05}
    hits = [
        sisnet.fit(X, y, groups, variance_group=given, quiet=True, **options).loci.trait.nunique()
        for given in (None, "g")
    ]
    assert hits[0] >= 6 and hits[1] <= 3


def test_weights_of_zero_or_none_leave_a_row_out_and_others_are_refused(study):
    X, y, _, w = study
    some = np.concatenate([[0, 0, np.nan], w[3:]])
    result = sisnet.fit(X, y, weights=some, quiet=True)
    rest = sisnet.fit(X[3:], y[3:], weights=1000 * w[3:], quiet=True)
    np.testing.assert_allclose(result.coefficients["coef"], rest.coefficients["coef"], 1e-7)
    assert "is 0 in 2 rows" in (notes := " ".join(result.notes)) and "missing for 1 sample" in notes
    for wrong, text in (-w, "cannot be negative"), (0 * w, "is 0 or absent"):
        with pytest.raises(SisnetError, match=text):
            sisnet.fit(X, y, weights=wrong, quiet=True)
    with pytest.raises(SisnetError, match="--weights serves only a quantitative trait"):
        sisnet.fit(X, y > y.mean(), weights=w, quiet=True)
    with pytest.raises(SisnetError, match="must name groups"):
        sisnet.fit(X, y, variance_group=w, quiet=True)
