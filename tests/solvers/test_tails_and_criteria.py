"""The saddlepoint tail and the criteria's thresholds, against their definitions."""

import math

import numpy as np
import pytest
from scipy import optimize, special, stats

from sisnet.families.binomial import Binomial
from sisnet.solvers.criteria import Criterion


@pytest.mark.parametrize("z", [3.0, -4.5, 8.0])
def test_the_binary_saddlepoint_tail_is_lugannani_and_rice_s(z):
    """Their form and Barndorff-Nielsen's agree to the order of the approximation."""
    rng = np.random.default_rng(0)
    linear, g = rng.normal(-3, 0.5, 2000), rng.binomial(2, 0.03, 2000) * rng.choice([1, -1], 2000)
    mean, tails = special.expit(linear), []
    g = g * rng.exponential(size=2000)
    for score in np.array([z, -z]) * np.sqrt(g**2 @ (mean * (1 - mean))):
        t = optimize.brentq(
            lambda t, s=score: g @ (special.expit(linear + g * t) - mean) - s, -9, 9
        )
        cgf = np.sum(np.log1p(mean * np.expm1(g * t)) - g * t * mean)
        tilted = special.expit(linear + g * t)
        w, v = np.sqrt(2 * (t * score - cgf)), abs(t) * np.sqrt(g**2 @ (tilted * (1 - tilted)))
        tails.append(stats.norm.sf(w) + stats.norm.pdf(w) * (1 / v - 1 / w))
    [factor] = Binomial(np.zeros(2000)).tail_factors(linear, g[None], np.array([z]))
    assert factor < 0.95 and stats.chi2.sf(z**2 * factor, 1) == pytest.approx(sum(tails), rel=0.02)


@pytest.mark.parametrize("size", [0, 3, 40])
def test_a_predictor_must_gain_what_it_adds_to_the_penalty(size):
    models = math.comb(5000, size + 1) / math.comb(5000, size)
    penalties = {"aic": 2, "bic": math.log(300), "ebic": math.log(300) + 2 * math.log(models)}
    for name, added in penalties.items():
        assert Criterion(name, 300, 5000).entry_threshold(size) == pytest.approx(added)
