"""The solver on singular and badly scaled problems, judged by the KKT conditions."""

import numpy as np
import pytest

from sisnet.solvers import solve, solve_path


def wild_weights(seed, p):
    weights = 10 ** np.random.default_rng(seed).uniform(-6, 4, p)
    weights[[1, 7]], weights[[2, 9]] = 0, np.inf
    return weights


def regression(seed, X, y):
    weights = wild_weights(seed, X.shape[1]) if seed % 3 == 0 else np.ones(X.shape[1])
    G, c = X.T @ X / len(y), X.T @ y / len(y)
    return G, c, np.abs(c).max() * np.geomspace(1, 1e-5, 12), weights


def singular(seed):
    rng = np.random.default_rng(seed)
    n, p = rng.integers(5, 40), rng.integers(10, 80)
    X = rng.integers(0, 3, (n, p)) * 10 ** (rng.uniform(-2, 2, p) * (seed % 2))
    X[:, 3], X[:, 4], X[:, 5], X[:, 6] = X[:, 0], -X[:, 1], 0, X[:, 0] + X[:, 1]
    return regression(seed, X, rng.standard_normal(n))


def repetitive(seed, shape=None):
    """Other sizes and rare alleles, often centred, with up to 90% copies, mirrors and sums."""
    rng = np.random.default_rng(seed)
    n, p = shape or (rng.integers(3, 100), rng.integers(10, 250))
    X = rng.binomial(2, rng.uniform(0.02, 0.5, p), (n, p)).astype(float)
    for j in rng.choice(p, int(p * rng.uniform(0, 0.9)), replace=False):
        a, b = X[:, rng.integers(p, size=2)].T
        X[:, j] = (a, a, 2 - a, -a, a + b)[rng.integers(5)]
    X -= X.mean(axis=0) * (rng.random() < 0.5)
    X *= 10 ** (rng.uniform(-2, 2, p) * (seed % 2))
    return regression(seed, X, rng.standard_normal(n))


def assert_optimal(G, c, l1, weights, b):
    gradient, on, slack = c - G @ b, b != 0, 1e-7 * np.abs(c).max()
    assert np.all(np.abs(gradient[~on]) <= l1 * weights[~on] + slack)
    assert np.all(np.abs(gradient[on] - l1 * weights[on] * np.sign(b[on])) <= slack)


def check(G, c, l1s, weights):
    for l1, b in zip(l1s, solve_path(G, c, l1s, 0.0, weights), strict=True):
        assert_optimal(G, c, l1, weights, b)
    for l1 in l1s[[5, -1]]:
        assert_optimal(G, c, l1, weights, solve(G, c, l1, 0.0, weights))


# Flooring only the pivots that vanish stalls or diverges on these.
HARD_SEEDS = [215, 259, 363, 417, 683, 851, 853, 893, 909, 943, 961]


@pytest.mark.parametrize("seed", [*range(200), *HARD_SEEDS])
def test_kkt_holds_on_singular_and_badly_scaled_problems(seed):
    check(*singular(seed))


@pytest.mark.parametrize("seed", [*range(150), 297, 4773])  # the last two need ample jitter
def test_kkt_holds_when_most_columns_repeat_others(seed):
    check(*repetitive(seed))


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("shape", [(200, 500), (10_000, 300)])
def test_kkt_holds_when_long_sums_have_rounded_the_matrix(seed, shape):
    check(*repetitive(seed, shape))


@pytest.mark.parametrize("eigenvalue", [-1, -1e-2, -1e-6])
@pytest.mark.parametrize("p", [2, 7, 30])
def test_an_indefinite_matrix_is_refused(p, eigenvalue):
    flat = np.full(p, p**-0.5)
    G = np.eye(p) + (eigenvalue - 1) * np.outer(flat, flat)
    with pytest.raises(ValueError, match="positive semi-definite"):
        solve(G, np.linspace(1, 2, p), 0.01)
