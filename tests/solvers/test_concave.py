"""SCAD and MCP, against their definitions worked out from the raw data."""

import numpy as np
import pytest
from helpers import counts, survival_times
from scipy.special import expit

import sisnet
from sisnet.simulation import Design
from sisnet.simulation.designs import paper_table
from sisnet.solvers.concave import settle
from sisnet.solvers.gram import LeastSquares
from sisnet.solvers.methods import mcp_derivative
from sisnet.solvers.problem import Penalty

CAUSES = [0, 5, 11]


def sample(seed, binary, n=240, p=30, small=0.25):
    """Correlated predictors on different scales, with three large effects and six small ones."""
    rng, beta = np.random.default_rng(seed), np.zeros(p)
    beta[CAUSES], beta[14:26:2] = (1.3, -1.2, 1.1), small * np.array([1, -1.4, 0.6, -0.8, 1.2, 0.7])
    X, _, _ = Design(n, beta, 0.5)._draw(rng)
    y = X @ beta + (rng.logistic if binary else rng.normal)(size=n)
    return X * rng.uniform(0.5, 4, p) + 2, 1.0 * (y > 0.3) if binary else y


def coefficients(result, X):
    coef = np.zeros(X.shape[1])
    coef[result.coefficients["column"]] = result.coefficients["coef"]
    return coef


def mcp_gap(X, coef, residual, l1, curvature):
    """The largest gap in stationarity over l1, and how many coefficients the penalty shrinks."""
    gradient = (X - X.mean(axis=0)).T @ residual / len(X) / X.std(axis=0)
    slope = np.maximum(l1 - np.abs(coef) * X.std(axis=0) * curvature / 3, 0)
    gaps = np.where(coef == 0, np.abs(gradient) - slope, np.abs(gradient - np.sign(coef) * slope))
    return max(gaps.max(), abs(residual.mean())) / l1, np.sum((coef != 0) & (slope > 0))


def mcp_conditions(X, y, result, binary):
    row, coef = result.summary.iloc[0], coefficients(result, X)
    linear = row["intercept"] + X @ coef
    residual = y - (expit(linear) if binary else linear)
    return mcp_gap(X, coef, residual, row["l1"], y.var() if binary else 1)


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("criterion", ["bic", "ebic", "aic", "gcv", "cv"])
def test_mcp_is_stationary(criterion, binary):
    shrunk = 0
    for seed in range(4):
        X, y = sample(seed, binary)
        result = sisnet.fit(X, y, method="mcp", criterion=criterion, quiet=True)
        gap, inside = mcp_conditions(X, y, result, binary)
        assert gap < 1e-5 and set(CAUSES) <= set(result.coefficients["column"])
        if (shrunk := shrunk + inside) or criterion in ("bic", "ebic"):
            break
    assert shrunk or criterion in ("bic", "ebic")  # so the curved part of the penalty was tested


def linked_trait(family, linear):
    if family == "poisson":
        return {"y": counts(0, linear), "family": family}
    time, event = survival_times(0, linear, rounded=False)
    return {"y": time, "event": 1 * event, "family": family}


@pytest.mark.parametrize("family", ["poisson", "cox"])
@pytest.mark.parametrize("criterion", ["aic", "cv"])
def test_mcp_is_stationary_for_counts_and_times(criterion, family):
    X, y = sample(0, False)
    trait = linked_trait(family, 0.3 * y)
    result = sisnet.fit(X, **trait, method="mcp", criterion=criterion, quiet=True)
    row, coef = result.summary.iloc[0], coefficients(result, X)
    risks = np.exp(row["intercept"] + X @ coef)
    observed = trait.get("event", trait["y"])
    if family == "cox":
        at_risk = trait["y"] >= trait["y"][:, None]
        risks *= observed / (at_risk @ risks) @ at_risk
    gap, _ = mcp_gap(X, coef, observed - risks, row["l1"], observed.mean())
    assert gap < 1e-5 and np.count_nonzero(coef) > 1


@pytest.mark.parametrize("method", ["scad", "mcp"])
@pytest.mark.parametrize("family", ["poisson", "cox"])
def test_counts_and_times_under_the_mixed_model_and_stability_selection(family, method):
    X, _ = sample(4, False, n=400, p=60)
    linear = (X / X.std(axis=0))[:, CAUSES] @ [0.6, -0.6, 0.6]
    options = linked_trait(family, linear - linear.mean()) | {"method": method, "quiet": True}
    assert set(sisnet.fit(X, **options, mixed=True).coefficients["column"][:3]) == set(CAUSES)
    table = sisnet.stability(X, **options, replicates=2).frequencies
    assert set(CAUSES) <= set(table["column"][table["stable"]])


def test_mcp_is_stationary_over_a_screen_larger_than_the_first_working_set():
    X, y = sample(0, False, n=500, p=900)
    options = {"rounds": 1, "screen_size": 450, "criterion": "ebic"}
    result = sisnet.fit(X, y, method="mcp", quiet=True, **options)
    dropped = np.argsort(-np.abs(np.corrcoef(X.T, y)[-1, :-1]))[450:]
    X[:, dropped] = X[:, [np.setdiff1d(result.screen["column"], result.coefficients["column"])[0]]]
    assert mcp_conditions(X, y, result, False)[0] < 1e-5


def test_mcp_on_orthogonal_predictors_is_firm_thresholding():
    problem = LeastSquares(np.eye(4), np.array([0.5, 1.5, -2.5, 6.0]), 100.0, "none")
    lasso = problem.path(np.ones(1), penalty := Penalty(0.0, np.ones((1, 4))), 4)
    _, path = settle(problem, mcp_derivative, penalty, lasso, 0)
    np.testing.assert_allclose(path.coefs[0], [0, 0.75, -2.25, 6], atol=1e-6)


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("options", [{}, {"mixed": True}, {"error_rate": 0.05}])
def test_mcp_finds_the_causes_after_screening(options, binary):
    X, y = sample(1, binary, n=500, p=700, small=0)
    result = sisnet.fit(X, y, method="mcp", quiet=True, **options)
    chosen = set(result.coefficients["column"])
    assert set(CAUSES) <= chosen and len(chosen) <= 4


def test_mcp_in_stability_selection_and_as_an_estimator():
    X, y = sample(2, False, p=300, small=0)
    table = sisnet.stability(X, y, method="mcp", replicates=4, quiet=True).frequencies
    assert set(table["column"][table["stable"]]) == set(CAUSES)
    model = sisnet.AdaptiveElasticNet(method="mcp", criterion="ebic").fit(X[:, :30], y)
    assert set(np.flatnonzero(model.coef_)) == set(CAUSES)


def test_the_command_takes_mcp(cli, cohort, tmp_path):
    cli("fit", cohort, "--pheno", f"{cohort}.pheno", "--method", "mcp", "--out", tmp_path)
    assert '"mcp"' in (tmp_path / "model.json").read_text()


@pytest.mark.parametrize("method", ["scad", "mcp"])
def test_a_concave_path_starts_empty_and_spares_large_effects(method):
    X, y = sample(3, False, small=0)
    model = sisnet.AdaptiveElasticNet(method=method, criterion="ebic").fit(X, y)
    least_squares = np.linalg.lstsq(np.column_stack([X[:, CAUSES], np.ones(len(y))]), y)[0]
    np.testing.assert_allclose(model.coef_[CAUSES], least_squares[:3], rtol=1e-6)
    noise = np.random.default_rng(0).standard_normal(len(y))
    assert not model.fit(X, noise).coef_.any()


@pytest.mark.filterwarnings("ignore:--rescale has no effect")
def test_rescaling_does_not_reach_the_start():
    X, y, _ = paper_table("table1")[0][3]._draw(np.random.default_rng(0))
    usual, literal = (
        sisnet.fit(X, y, method="scad", rescale=rescale, quiet=True).coefficients["coef"]
        for rescale in (None, "paper")
    )
    np.testing.assert_array_equal(usual, literal)


def test_scad_is_near_the_published_error_on_correlated_predictors():
    """A step from the lasso has 1.85 times the published 15.27. The mean's SE is about 1.2."""
    design = paper_table("table2")[0][4]
    assert sisnet.simulate(design, 20, methods=["scad"], quiet=True)["mse"][0] < 1.3 * 15.27
