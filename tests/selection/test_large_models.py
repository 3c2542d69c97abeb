"""The shortcuts for models of thousands of predictors, against the exact ways."""

import numpy as np
import pytest
from helpers import imputed, linked_genotypes, write_bed

import sisnet
from sisnet.selection import large_gram
from sisnet.solvers import kernel, solve
from sisnet.solvers.coordinate_descent import FOLD_TOLERANCE, CoordinateDescent
from sisnet.solvers.criteria import ridge_df, sandwich
from sisnet.solvers.gram import LeastSquares
from sisnet.solvers.problem import Penalty


def moments(n, p):
    X = linked_genotypes(0, n, p, rho=0.8)
    X, rng = (X - X.mean(axis=0)) / X.std(axis=0), np.random.default_rng(0)
    y = X @ rng.normal(0, p**-0.5, p) + rng.standard_normal(n)
    y = (y - y.mean()) / y.std()
    return X.T @ X / n, X.T @ y / n


@pytest.mark.parametrize("l2", [0.0, 0.2])
def test_a_coordinate_descent_path_meets_its_tolerance_and_is_polished_to_the_exact_one(l2):
    gram, cov = moments(500, 200)
    l1s, penalty = np.geomspace(0.2, 0.01, 9), Penalty(l2, np.ones(200))
    single = CoordinateDescent(gram.astype(np.float32), cov, 1.0, "none", np.zeros(1))
    path = single.path(l1s, penalty, 200)
    gradient = cov - path.coefs @ gram - l2 * path.coefs
    gaps = np.abs(gradient) - l1s[:, None], np.abs(gradient - l1s[:, None] * np.sign(path.coefs))
    assert len(gradient) == 9 and np.where(path.coefs == 0, *gaps).max() < 1.01 * FOLD_TOLERANCE
    polished = CoordinateDescent(gram, cov, 1.0, "none", np.zeros(1)).polish(path, 8, penalty)
    np.testing.assert_allclose(polished.coefs[0], solve(gram, cov, l1s[8], l2), atol=1e-8)


@pytest.mark.parametrize("copies", [False, True])
def test_a_warm_start_factored_at_once_ends_at_the_same_fit(copies, monkeypatch):
    gram, cov = moments(300, 80)
    keep = np.r_[:80, :10] if copies else np.r_[:80]
    gram, cov = gram[np.ix_(keep, keep)], cov[keep]
    problem = LeastSquares(gram, cov, 1.0, "none", np.zeros(1))
    monkeypatch.setattr(kernel, "LARGE_START", 5)
    start = np.random.default_rng(0).normal(0, 0.1, len(keep))
    warm = problem.path_from(start, np.array([0.02]), Penalty(0.0, np.ones(len(keep))), 90)
    np.testing.assert_allclose(gram @ warm.coefs[0], gram @ solve(gram, cov, 0.02), atol=1e-8)


@pytest.mark.parametrize(("n", "l2"), [(1500, 0.0), (1500, 0.3), (400, 0.3)])
def test_degrees_of_freedom_and_variances_of_a_large_model(n, l2):
    hessian = moments(n, 1000)[0]
    smoother = np.linalg.inv(hessian + l2 * np.eye(1000))
    np.testing.assert_allclose(ridge_df(hessian, l2), np.trace(hessian @ smoother))
    np.testing.assert_allclose(sandwich(hessian, l2), np.diag(smoother @ hessian @ smoother))


@pytest.mark.filterwarnings("ignore:The marginal tests are inflated")
@pytest.mark.parametrize("packed", [True, False])
def test_single_precision_folds_give_the_exact_curve_and_model(packed, tmp_path, monkeypatch):
    rng, X = np.random.default_rng(1), linked_genotypes(1, 600, 700, rho=0.6)
    X[rng.random(X.shape) < 0.01] = np.nan
    age = rng.standard_normal(600) + imputed(X)[:, 3]
    y = imputed(X)[:, ::20] @ rng.normal(0, 0.3, 35) + age + rng.standard_normal(600)
    data = write_bed(tmp_path / "x", X) if packed else X
    exact = sisnet.fit(data, y, age, criterion="cv", quiet=True)
    calls, original = [], large_gram.correlations
    monkeypatch.setattr(large_gram, "correlations", lambda *a: calls.append(1) or original(*a))
    monkeypatch.setattr(large_gram, "FROM_SAMPLES", 0)
    monkeypatch.setattr(large_gram, "FROM_MEMBERS", 0)
    quick = sisnet.fit(data, y, age, criterion="cv", quiet=True)
    curves = [result._run.traits[0].curve.value.min() for result in (exact, quick)]
    assert calls and curves[1] == pytest.approx(curves[0], rel=1e-3)
    predictions = [result.predict(data, age, quiet=True) for result in (exact, quick)]
    assert np.corrcoef(*predictions)[0, 1] > 0.995
