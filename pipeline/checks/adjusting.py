"""A grouping of the samples that the data reveal, as one more covariate of a trait."""

import numpy as np

from ..errors import SisnetError
from ..traits.trait import Trait

LEAST_Z = 3.1  # p < 0.001
LEAST_LEFT = 0.3  # of a binary trait's variance; with less, the groups are its cases and controls


def predicts(groups: np.ndarray, trait: Trait) -> bool:
    """Given the covariates, by the score test  sum_g (sum r)^2 / sum r^2,  whose cube root is
    nearly normal (Wilson and Hilferty 1931).
    """
    residual = trait.null.residual
    sums, squares = np.bincount(groups, residual), np.bincount(groups, residual**2)
    varying = squares > 1e-9 * squares.sum()
    if (df := varying.sum() - 1) < 1:
        return False
    chi_square, variance = np.sum(sums[varying] ** 2 / squares[varying]), 2 / (9 * df)
    return bool((chi_square / df) ** (1 / 3) > 1 - variance + LEAST_Z * variance**0.5)


def adjusted(trait: Trait, name: str, groups: np.ndarray) -> Trait | None:
    """None if that would leave too little of the trait to study."""
    try:
        found = trait.adjusted_for({name: groups.astype(str).astype(object)}).check()
    except SisnetError:
        return None
    binary = len(np.unique(trait.response.y)) == 2
    spent = binary and found.null.residual.var() < LEAST_LEFT * trait.null.residual.var()
    return None if spent else found
