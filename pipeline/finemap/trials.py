"""Each locus's effect in each trial, and a test of their equality.

The records follow  y = trial + x b_trial + line + e,  at the variances of the null model. With M
the information on the b's given the trials' effects, and s their scores, Wald's test is

    Q = s'M^-1 s - (1's)^2 / 1'M1        on one degree of freedom fewer than there are trials

Relatives also respond alike to a trial, which inflates every variant's Q. So Q is divided by its
mean over variants spread along the genome (genomic control; Devlin and Roeder 1999).
"""

from functools import partial

import numpy as np

from ..engine.plan import Gathered, Plan, Step, ask
from ..null.joint import JointFit, Picks
from ..null.model import NullModel
from ..records import TrialEffect
from ..traits.trait import TrialSums

N_CONTROLS = 200


def effects_by_trial(null: NullModel, leads: list[int]) -> Plan[tuple[TrialEffect, ...]]:
    if not (null.trait.trials and leads):
        return ()
    spread = np.linspace(0, null.n_features - 1, N_CONTROLS).astype(np.int64)
    controls = np.setdiff1d(spread, leads)
    step = Step(
        None, partial(_columns, null.trait.rows, leads, controls), np.union1d(leads, spread)
    )
    [(picks, others)] = yield from ask([step])
    joint = yield from null.fit(picks)
    [found] = yield from ask([Step(None, partial(_effects, joint, others))])
    return found


def _columns(
    rows: np.ndarray, leads: list[int], controls: np.ndarray, gathered: Gathered
) -> tuple[Picks, np.ndarray]:
    index, columns = gathered.index, gathered.columns(rows)
    picks = Picks.of(index, columns, np.searchsorted(index, leads))
    return picks, columns.decode(np.searchsorted(index, controls))


class _Contrasts:
    """`shared` is each line's genetic value, as far as it is known."""

    def __init__(self, trials: TrialSums, shared: np.ndarray) -> None:
        self.precision, ones = trials.precision, np.ones(len(shared))
        self.shrinkage = trials.line_variance / (1 + trials.line_variance * self.precision.sum(1))
        sums = trials.sums - self.precision * shared[:, None]
        self.scores = sums - self.precision * (self.shrinkage * sums.sum(axis=1))[:, None]
        self.inverse = np.linalg.inv(self._information(ones))

    def _information(self, product: np.ndarray) -> np.ndarray:
        """Between a x trial and b x trial, from each line's a b."""
        within = (self.precision.T * (product * self.shrinkage)) @ self.precision
        return np.diag(product @ self.precision) - within

    def of(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
        """The trials in which x varies; its effects there, less their common value; the variances
        of those; and Q.
        """
        total, squares = self.precision.sum(axis=0), x**2 @ self.precision
        varies = squares - (x @ self.precision) ** 2 / total > 1e-9 * squares
        slopes = (overlap := self._information(x)) @ self.inverse
        information = (self._information(x**2) - slopes @ overlap)[np.ix_(varies, varies)]
        scores = (x @ self.scores - slopes @ self.scores.sum(axis=0))[varies]
        covariance, whole = np.linalg.inv(information), max(information.sum(), 1e-300)
        deviations = covariance @ scores - scores.sum() / whole
        variances = (covariance.diagonal() - 1 / whole).clip(0)
        return varies, deviations, variances, float(deviations @ scores)


def _effects(joint: JointFit, controls: np.ndarray, _: Gathered) -> tuple[TrialEffect, ...]:
    """About the common effect of the joint fit, which allows for relatedness."""
    trials, picks, (coef, errors) = joint.trait.trials, joint.picks, joint.effects
    assert trials is not None
    contrasts, found = _Contrasts(trials, joint.coef[1:] @ joint.design[1:]), []
    null = [(q, varies.sum() - 1) for varies, *_, q in map(contrasts.of, controls) if varies.any()]
    inflation = max(sum(q for q, _ in null) / max(sum(df for _, df in null), 1), 1)
    lines = np.count_nonzero(trials.precision, axis=0).tolist()
    for j, (column, unit) in enumerate(zip(picks.column.tolist(), picks.units, strict=True)):
        varies, deviations, variances, q = contrasts.of(picks.values[j])
        height = _height(q / inflation, len(deviations) - 1) if len(deviations) > 1 else None
        own = np.full((len(lines), 2), None)
        own[varies, 0] = (unit * (coef[j] + deviations)).tolist()
        own[varies, 1] = (unit * np.sqrt(errors[j] ** 2 + inflation * variances)).tolist()
        rows = zip(trials.names, lines, own, strict=True)
        found += [TrialEffect(column, name, n, b, se, height) for name, n, (b, se) in rows]
    return tuple(found)


def _height(q: float, df: int) -> float:
    """-log10 p of a chi-square. Where p underflows, the first term of its expansion."""
    from scipy.special import chdtrc, gammaln

    if (p := chdtrc(df, max(q, 0))) > 1e-300:
        return abs(float(np.log10(p)))
    return float((q / 2 - (df / 2 - 1) * np.log(q / 2) + gammaln(df / 2)) / np.log(10))
