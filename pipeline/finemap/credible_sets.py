"""Posterior inclusion probabilities (PIPs) and credible sets, for signals with one cause each."""

import numpy as np

from ..solvers.subsets import PAIRED, Regression


def pips(regression: Regression, members: list[int]) -> np.ndarray:
    """(members, predictors): the probability that each is that member's one cause.

        PIP_j = BF_j / sum(BF)        BF_j = exp(chi2_j / 2) / sqrt(x_j'P x_j)

    given the other members (Maller et al. 2012). That is Wakefield's (2009) Bayes factor, for a
    prior far wider than the standard error, with the fall in deviance as chi2. A predictor competes
    for the member that it is nearest. Where two members are correlated, each one's PIPs are
    averaged over the other's `PAIRED` best positions.
    """
    table, r2 = regression.replacements(members), regression.r2(members)
    zones = np.arange(len(members))[:, None] == r2.argmax(axis=0)
    zones[:, members] = np.eye(len(members), dtype=bool)
    out = np.zeros(table.shape)
    for i, member in enumerate(members):
        others, own = (
            [j for j in members if j != member],
            np.flatnonzero(zones[i] & (table[i] > 0)),
        )
        if (partner := regression.partner(members, i)) is None:
            logs = (table[i, own] - np.log(regression.given(others).left[own]))[:, None] / 2
        else:
            k = members.index(partner)
            theirs = np.flatnonzero(zones[k] & regression.allowed)
            theirs = theirs[np.argsort(-table[k, theirs], kind="stable")[:PAIRED]]
            gains, determinants = regression.pairs([j for j in others if j != partner], own, theirs)
            logs = (gains - np.log(determinants)) / 2
        out[i, own] = np.exp(logs - logs.max()).sum(axis=1)
    return out / out.sum(axis=1, keepdims=True)


def credible_set(probabilities: np.ndarray, coverage: float = 0.95) -> np.ndarray:
    """The fewest positions that hold `coverage`, likeliest first. Equals come in together."""
    order = np.argsort(-probabilities.round(9), kind="stable")
    last = order[
        min(int(np.searchsorted(np.cumsum(probabilities[order]), coverage)), len(order) - 1)
    ]
    return order[probabilities[order] >= probabilities[last] * (1 - 1e-6)]
