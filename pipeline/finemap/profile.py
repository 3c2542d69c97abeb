"""The profile likelihood of one effect b, with Firth's (1993) penalty, which keeps it finite:

    D(b) = min over the other terms of the deviance  -  log|I(b)|

I is the information on b and the intercept. An interval's ends are where the signed root of
D(b) - min D reaches the normal's quantiles (Heinze and Schemper 2002).
"""

import numpy as np

from ..null.joint import JointFit

FURTHEST = 200.0  # that an end is sought, over the predictor's range, on the linear scale


class Profile:
    """Of a standardised pick. Any polygenic part is held, and what that overstates is undone."""

    def __init__(self, joint: JointFit, j: int) -> None:
        from scipy.optimize import minimize_scalar

        self.trait, self.held, self.x = joint.trait, joint.held, joint.picks.values[j]
        self.others = joint.picks.take(np.delete(np.arange(len(joint.picks.column)), j))
        self.share, self.step = min(joint.information_shares[j], 1), 1 / np.ptp(self.x)
        bounds = sorted([0, 1.5 * joint.effects[0][j]])
        best = minimize_scalar(self._deviance, bounds=bounds, options={"xatol": 1e-3 * self.step})
        self.estimate, self.least = float(best.x), float(best.fun)
        weights = self.trait.response.variances(self._fit(self.estimate).linear)
        self.pivot = float(np.average(self.x, weights=weights))

    def _fit(self, b: float) -> JointFit:
        return JointFit.maximised(self.trait, self.others, self.held + b * self.x)

    def _deviance(self, b: float) -> float:
        fit, family = self._fit(b), self.trait.response
        information = fit.information_on(self.x) * family.variances(fit.linear).sum()
        penalty = fit.ridge @ fit.coef**2 - np.log(max(information, 1e-300))
        return float(family.deviance(fit.linear) + penalty)

    def root(self, b: float) -> float:
        rise = self.share * max(self._deviance(b) - self.least, 0)
        return float(np.sign(b - self.estimate) * np.sqrt(rise))

    def at(self, root: float) -> float:
        """The b that has this signed root."""
        from scipy.optimize import brentq

        near, reach = self.estimate, np.sign(root) * self.step
        while abs(self.root(far := self.estimate + reach)) < abs(root):
            if abs(reach) > FURTHEST * self.step:
                return float(far)
            near, reach = far, 1.5 * reach
        return float(brentq(lambda b: self.root(b) - root, near, far, xtol=1e-3 * self.step))
