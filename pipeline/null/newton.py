"""Maximum likelihood under a link, with a normal prior on each coefficient."""

import numpy as np

from ..errors import SisnetError
from ..families.base import Family

MAX_STEPS, TOLERANCE = 200, 1e-7  # the last is what a step may still gain in deviance


def maximise(
    family: Family,
    design: np.ndarray,
    ridge: np.ndarray,
    offset: np.ndarray | float,
    start: np.ndarray,
) -> np.ndarray:
    """The b that minimises  deviance(offset + X b) + sum(ridge b^2),  by Newton's method:

        b += (X'HX + R)^-1 (X'u - R b)        u and H: the score and the information in X b

    which is IRLS (McCullagh and Nelder 1989). A step that does not gain is halved. The first row of
    `design` is the constant.
    """

    def loss(coef: np.ndarray) -> float:
        return family.deviance(offset + coef @ design) + ridge @ coef**2

    coef, after = start, loss(start)
    for _ in range(MAX_STEPS):
        linear, before = offset + coef @ design, after
        gradient = design @ family.residual(linear) - ridge * coef
        step = family.information(linear).inverse(design, ridge) @ gradient
        while (after := loss(coef + step)) > before + 1e-9 and np.abs(step).max() > 1e-9:
            step /= 2
        coef = coef + step
        if before - after < TOLERANCE:
            return coef
    raise SisnetError(
        f"the fit did not converge in {MAX_STEPS} Newton steps. Check the trait, the offset and "
        "the covariates for extreme values."
    )
