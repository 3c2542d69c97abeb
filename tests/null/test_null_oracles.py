"""REML, PQL and the joint fit against dense algebra, at sizes where one degree of freedom shows."""

from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import linalg, special, stats

from sisnet.families.binomial import Binomial
from sisnet.families.gaussian import Gaussian
from sisnet.null.joint import JointFit, Picks
from sisnet.null.lmm.grm import decompose
from sisnet.null.lmm.pql import conditional_mode
from sisnet.null.reml import Covariance, Reml, Spectrum
from sisnet.traits.trait import Trait

N, TERMS = 24, 4
known_variance = pytest.mark.parametrize("known", [False, True])


def mixed_model(known):
    """With K and y as error contrasts, whose likelihood is the restricted one."""
    rng = np.random.default_rng(0)
    Z, X, y = (rng.standard_normal(shape) for shape in ((N, 30), (N, TERMS), N))
    values, vectors = np.linalg.eigh(K := Z @ Z.T / 30)
    coordinates, spectrum = np.vstack([X.T, y]) @ vectors, Spectrum(values, np.ones(N))
    reml = Reml(coordinates, values, spectrum, np.zeros(TERMS), None if known else N - TERMS)
    contrasts = linalg.null_space(X.T)
    return reml, contrasts.T @ K @ contrasts, y @ contrasts


@known_variance
def test_the_reml_deviance_is_that_of_the_error_contrasts(known):
    reml, K, y = mixed_model(known)
    gaps = []
    for ratio in 0, 0.3, 1, 8:
        V = np.eye(len(y)) + ratio * K
        V *= 1 if known else y @ np.linalg.solve(V, y) / len(y)
        gaps.append(reml.deviance(ratio) + 2 * stats.multivariate_normal(cov=V).logpdf(y))
    assert np.ptp(gaps) < 1e-8


@known_variance
def test_the_ratio_s_standard_error_is_from_fisher_s_information(known):
    reml, K, y = mixed_model(known)
    V = np.eye(len(y)) + 0.7 * K
    slopes = [np.linalg.solve(V, slope) for slope in ([K] if known else [K, V])]
    information = [[np.trace(a @ b) / 2 for a in slopes] for b in slopes]
    assert reml.standard_error(0.7) == pytest.approx(np.sqrt(np.linalg.inv(information)[0, 0]))


def test_a_joint_fit_of_few_samples_has_the_errors_and_tests_of_least_squares():
    rng = np.random.default_rng(1)
    X = stats.zscore(rng.standard_normal((N, TERMS)))
    y = X @ [1, -0.6, 0.3, 0] + rng.standard_normal(N)
    picks = Picks(np.arange(TERMS), X.T, np.zeros(TERMS), np.ones(TERMS))
    ours, theirs = JointFit.fit(Trait.bare(Gaussian(y)), picks), sm.OLS(y, sm.add_constant(X)).fit()
    np.testing.assert_allclose(ours.effects, [theirs.params[1:], theirs.bse[1:]], rtol=1e-6)
    np.testing.assert_allclose(ours.tests.nominal, stats.chi2.isf(theirs.pvalues[1:], 1), rtol=3e-3)


def test_pql_steps_reach_the_mode_of_the_penalised_likelihood():
    rng, n, ratio = np.random.default_rng(2), 200, 4.0
    Z = np.eye(20).repeat(10, axis=0)
    y = 1.0 * (Z @ rng.normal(-2, 2, 20) + rng.logistic(size=n) > 0)
    design, prior = np.column_stack([np.ones(n), Z]), np.diag([0] + [1 / ratio] * 20)
    coef = np.zeros(21)
    for _ in range(30):
        mean = special.expit(design @ coef)
        hessian = design.T * mean * (1 - mean) @ design + prior
        coef += np.linalg.solve(hessian, design.T @ (y - mean) - prior @ coef)

    trait = Trait.bare(Binomial(y))
    start = JointFit.at(trait, Picks.none(trait), trait.null_linear)
    found = decompose(Z @ Z.T, roots := start.covariance.sqrt_weights)
    joint = replace(start, covariance=Covariance(roots, found["vectors"], found["values"], ratio))
    before, after = (
        mean * (1 - mean) @ (linear - design @ coef) ** 2
        for linear in (joint.linear, conditional_mode(joint))
    )
    assert after < 0.1 and before > 2  # in units of deviance
