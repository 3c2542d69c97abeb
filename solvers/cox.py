"""Cox's partial likelihood (Cox 1972), and the C-index (Harrell et al. 1982).

Ties are Efron's (Therneau and Grambsch 2000). Take a time with d events, whose risks exp(eta) add
up to T, while those of the rest of its risk set add up to R. It adds to the log-likelihood

    sum(eta over its events) - sum(log(R + T k / d) for k = 1, ..., d)
"""

from functools import partial

import numpy as np

from .glm import Coupling, Likelihood
from .jit.compiled import compiled

LOWEST = -300.0  # log risk, below the highest; its square must still be a float


class PartialLikelihood(Likelihood):
    """The fitted values are the expected numbers of events, so y less them is the score.

    `order` runs from the latest time to the earliest, the censored before the events of each, so
    that every risk set is a prefix of it. Samples censored before any event are left out.
    """

    def __init__(self, time: np.ndarray, event: np.ndarray) -> None:
        self.y, order = event, np.lexsort((event, -time))
        at = np.flatnonzero(event[order])
        _, first, tied = np.unique(-time[order[at]], return_index=True, return_counts=True)
        self.runs = np.column_stack([at[first], at[first] + tied])  # of each time's events
        self.order = order[: at.max(initial=-1) + 1]

    def _log_risks(self, linear: np.ndarray) -> np.ndarray:
        logs = linear.take(self.order)
        return np.maximum(logs - logs.max(initial=-np.inf), LOWEST, dtype=float)

    def evaluate(self, linear: np.ndarray) -> tuple[np.ndarray, float]:
        logs, fitted = self._log_risks(linear), np.zeros(len(linear))
        hazards = np.zeros((len(self.runs), 2))
        return fitted, _evaluate(logs, np.exp(logs), self.order, self.runs, hazards, fitted)

    def variances(self, fitted: np.ndarray) -> np.ndarray:
        return np.maximum(fitted, 1e-10)

    def coupling(self, linear: np.ndarray) -> Coupling:
        risks, mixing = np.exp(self._log_risks(linear)), np.empty((len(self.runs), 3))
        _mixing(risks, self.runs, mixing)
        return partial(self._coupled, risks, mixing)

    def _coupled(self, risks: np.ndarray, mixing: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """One column for a lone event, and two for a time with ties."""
        out = np.empty((len(rows), np.minimum(np.diff(self.runs), 2).sum()))
        rows = np.require(rows, float, ["C", "W"])
        _risk_set_means(rows, self.order, self.runs, risks, mixing, out)
        return out

    def pairs(self, linear: np.ndarray) -> np.ndarray:
        """For each sample at risk: its concordant pairs, a tie as a half, and its comparable."""
        ranks = np.unique(linear[self.order], return_inverse=True)[1]
        trees, out = np.zeros((2, len(ranks) + 1), np.int64), np.zeros((2, len(ranks)))
        _pairs(ranks, self.runs, trees, out)
        return out


@compiled
def _evaluate(
    logs: np.ndarray,
    risks: np.ndarray,
    order: np.ndarray,
    runs: np.ndarray,
    hazards: np.ndarray,
    fitted: np.ndarray,
) -> float:
    """Fill `fitted`, and return the mean deviance. `hazards` is scratch space, at zero.

    Each of d tied events in turn meets a risk set that has lost another 1/d of them all. The
    deviance is taken from the saturated model's, in which the k-th of these sets has the size k.
    """
    total, product, rest, done = 0.0, 1.0, 0.0, 0
    for k in range(len(runs)):
        first, stop, tied = runs[k, 0], runs[k, 1], 0.0
        for i in range(done, stop):
            if i < first:
                rest += risks[i]
            else:
                tied += risks[i]
        for i in range(first, stop):
            share = (stop - i) / (stop - first)
            size = rest + share * tied
            hazards[k, 0] += 1 / size
            hazards[k, 1] += share / size
            total, product = total - logs[i], product * size / (stop - i)
            if not 1e-100 < product < 1e100:
                total, product = total + np.log(product), 1.0
        rest, done = rest + tied, stop
    earlier = 0.0
    for k in range(len(runs) - 1, -1, -1):
        for i in range(runs[k - 1, 1] if k else 0, runs[k, 1]):
            fitted[order[i]] = risks[i] * (earlier + hazards[k, 0 if i < runs[k, 0] else 1])
        earlier += hazards[k, 0]
    return 2 * (total + np.log(product)) / len(fitted)


@compiled
def _mixing(risks: np.ndarray, runs: np.ndarray, mixing: np.ndarray) -> None:
    """With R and T a predictor's risk-weighted sums over the rest and over the tied, the squares
    of a time's risk-set means add up to (a R + b T)^2 + (c T)^2. Fill in a, b and c.
    """
    rest, done = 0.0, 0
    for k in range(len(runs)):
        first, stop = runs[k, 0], runs[k, 1]
        tied = none = once = twice = 0.0
        for i in range(done, first):
            rest += risks[i]
        for i in range(first, stop):
            tied += risks[i]
        for i in range(first, stop):
            share = (stop - i) / (stop - first)
            weight = 1 / (rest + share * tied) ** 2
            none, once, twice = none + weight, once + share * weight, twice + share**2 * weight
        mixing[k, 0], mixing[k, 1] = np.sqrt(none), once / np.sqrt(none)
        mixing[k, 2] = np.sqrt(max(twice - mixing[k, 1] ** 2, 0.0))
        rest, done = rest + tied, stop


@compiled
def _risk_set_means(
    rows: np.ndarray,
    order: np.ndarray,
    runs: np.ndarray,
    risks: np.ndarray,
    mixing: np.ndarray,
    out: np.ndarray,
) -> None:
    for j in range(len(rows)):
        row, rest, done, at = rows[j], 0.0, 0, 0
        for k in range(len(runs)):
            first, stop, tied = runs[k, 0], runs[k, 1], 0.0
            for i in range(done, first):
                rest += risks[i] * row[order[i]]
            for i in range(first, stop):
                tied += risks[i] * row[order[i]]
            out[j, at] = mixing[k, 0] * rest + mixing[k, 1] * tied
            if stop - first > 1:
                at += 1
                out[j, at] = mixing[k, 2] * tied
            rest, done, at = rest + tied, stop, at + 1


@compiled
def _tally(tree: np.ndarray, rank: int) -> None:
    """Into a Fenwick tree."""
    rank += 1
    while rank < len(tree):
        tree[rank] += 1
        rank += rank & -rank


@compiled
def _below(tree: np.ndarray, rank: int) -> float:
    """How many tallied ranks are lower, an equal one counting as a half."""
    total = 0
    for node in (rank, rank + 1):
        while node > 0:
            total += tree[node]
            node -= node & -node
    return total / 2


@compiled
def _pairs(ranks: np.ndarray, runs: np.ndarray, trees: np.ndarray, out: np.ndarray) -> None:
    """Each event against the samples that outlast it; then each sample against earlier events."""
    concordant, comparable, later, done = out[0], out[1], trees[0], 0
    for k in range(len(runs)):
        for i in range(done, runs[k, 0]):
            _tally(later, ranks[i])
        done = runs[k, 0]
        for i in range(done, runs[k, 1]):
            concordant[i], comparable[i] = _below(later, ranks[i]), done
    earlier, n_earlier = trees[1], 0
    for k in range(len(runs) - 1, -1, -1):
        for i in range(runs[k, 1] - 1, (runs[k - 1, 1] if k else 0) - 1, -1):
            concordant[i] += n_earlier - _below(earlier, ranks[i])
            comparable[i] += n_earlier
            if i == runs[k, 0]:
                for event in range(i, runs[k, 1]):
                    _tally(earlier, ranks[event])
                n_earlier += runs[k, 1] - i
