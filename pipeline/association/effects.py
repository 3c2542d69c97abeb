"""Effects under a link. A score U with the variance V gives

    beta = U / V        se = V^-1/2

which is one Newton step from zero, and so is wrong for a large effect. Those are fitted again.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..null.joint import JointFit
from ..null.newton import maximise
from ..screening.columns import Columns
from ..solvers.tails.spa import SMALLEST_Z

STRONG_Z = 3.2  # past it, the covariates are fitted again too
LARGE_EFFECT = 0.5  # on the linear score, between a predictor's least and largest values
PRIOR_SD = 2.5  # of that, where the likelihood has no maximum


@dataclass(frozen=True)
class Refitter:
    """`joint` is the fit with no predictor. Its polygenic part is held as an offset."""

    joint: JointFit

    @cached_property
    def _plain(self) -> JointFit:
        return self.joint.plain()

    def effects(self, columns: Columns, z: np.ndarray, beta: np.ndarray) -> np.ndarray:
        """In place of the one-step `beta`, of each of the columns."""
        beta = beta.copy()
        for j in np.flatnonzero(np.abs(z) > SMALLEST_Z):
            strong = abs(z[j]) > STRONG_Z
            if not strong and columns.block.packed and 2 * abs(beta[j]) < LARGE_EFFECT:
                continue
            raw = columns.block.take(slice(j, j + 1)).values()[0, columns.rows].astype(float)
            called = np.flatnonzero(~np.isnan(raw))
            if strong or abs(beta[j]) * np.ptp(raw[called]) >= LARGE_EFFECT:
                values = columns.decode(np.array([j])) * columns.lengths[j]
                beta[j] = self._refitted(values, called, strong, beta[j])
        return beta

    def _refitted(self, values: np.ndarray, called: np.ndarray, strong: bool, step: float) -> float:
        """Over the samples that are called. Holding a polygenic part shrinks an effect, by as much
        as it shrinks the one-step estimate, which is undone.
        """
        joint, family, linear = self.joint, self.joint.trait.response, self.joint.linear
        [adjusted], unit = self._plain.residualised(values), np.ptp(values)
        shrunk = 1.0
        if joint.covariance.ratio or np.ndim(joint.offset):
            variance = adjusted**2 @ family.variances(linear)
            shrunk = adjusted @ family.residual(linear) / variance / step
        design = np.vstack([joint.design if strong else joint.design[:1], adjusted / unit])
        if len(called) < len(linear):
            family, design, linear = family.subset(called), design[:, called], linear[called]
        coef = family.debiased(design, linear, start := np.zeros(len(design)))
        if coef is None:
            ridge = np.full(len(design), 1e-8)
            coef = maximise(family, design, ridge, linear, start)
            if family.information(linear + coef @ design).inverse(design, ridge)[-1, -1] > 1e3:
                ridge[-1] = PRIOR_SD**-2
                coef = maximise(family, design, ridge, linear, start)
        return float(coef[-1] / unit / shrunk)
