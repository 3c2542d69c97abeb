"""The threshold's null traits have the scores' covariance, and its level is Sidak's."""

import numpy as np
import pytest
from scipy import stats

from sisnet.association import threshold
from sisnet.screening.query import Query


@pytest.mark.parametrize(("rate", "n_tests"), [(0.05, 1), (0.5, 20), (0.01, 1e6)])
def test_independent_tests_pass_at_the_rate(rate, n_tests):
    none_passes = stats.chi2.cdf(threshold.threshold_at(rate, n_tests), 1) ** n_tests
    assert 1 - none_passes == pytest.approx(rate)


def test_null_traits_have_the_covariance_of_the_scores():
    rng = np.random.default_rng(0)
    weights = rng.uniform(0.5, 2, 6)
    basis = np.linalg.qr(rng.standard_normal((6, 2)))[0].T * np.sqrt(weights) * [[1], [0.8]]
    query = Query(np.arange(6), np.zeros(6), basis, 1, weights=weights)
    covariance = np.diag(weights) - basis.T @ basis
    np.testing.assert_allclose(threshold._apply(query, np.eye(6)), covariance, atol=1e-12)
    noise = threshold._noise(query, rng, 200_000)
    np.testing.assert_allclose(np.cov(noise.T), covariance, atol=0.04)
