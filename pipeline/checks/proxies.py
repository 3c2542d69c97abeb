"""A covariate that is the trait under another name, or nearly. It takes the trait's loci away."""

import numpy as np

from ..errors import SisnetError, some
from ..families.base import mid_ranks
from ..records import Check
from ..traits.trait import Trait

NAME = "Covariates that copy the trait"
ALONE, IF_BINARY, TOGETHER = 0.9, 0.8, 0.95  # shares of the trait's variance


def _r2(rows: np.ndarray, y: np.ndarray) -> np.ndarray:
    rows, y = rows - rows.mean(axis=1, keepdims=True), y - y.mean()
    return (rows @ y) ** 2 / np.maximum(np.einsum("ij,ij->i", rows, rows) * (y @ y), 1e-300)


def check(trait: Trait) -> Check:
    """A category may rightly explain most of a quantity, as a site does, so it counts only against
    a binary trait, or a survival time's events.
    """
    covariates, family = trait.covariates, trait.response
    given = np.array([term.name not in trait.internal for term in covariates.terms], bool)
    numeric = given & np.array([term.level is None for term in covariates.terms], bool)
    y, cure = family.y, "Leave it out with --covar-name, unless you mean to study what it leaves."
    for target in (y, family.strata()) if given.any() else ():
        low, high = target.min(), target.max()
        binary = bool(np.all((target == low) | (target == high)))
        if low == high or not len(at := np.flatnonzero(given if binary else numeric)):
            continue
        r2 = _r2(covariates.values[at], target)
        if r2.max() > 1 - 1e-12:
            raise SisnetError(
                f"trait {trait.name!r} is among its own covariates, as "
                f"{covariates.terms[at[r2.argmax()]].name!r}. Leave that out with --covar-name."
            )
        for i in np.flatnonzero(r2 > 0.1) if not binary else ():  # as after a logarithm
            ranks = mid_ranks(covariates.values[at[i]])
            r2[i] = max(r2[i], _r2(ranks[None], mid_ranks(target))[0])
        if r2.max() > (IF_BINARY if binary else ALONE):
            name = covariates.terms[at[r2.argmax()]].name
            text = f"The covariate {name!r} all but is the trait (r2 {r2.max():.3f}), and hides its"
            return Check(NAME, "warning", f"{text} loci. {cure}")
    if numeric.any() and trait.null.residual.var() < (1 - TOGETHER) * family.spread() ** 2:
        rest = covariates.take(~numeric)
        before = family.null_fit(rest.basis_at(rest)).residual.var()
        if (share := 1 - trait.null.residual.var() / before) > TOGETHER:
            strongest = np.argsort(-_r2(covariates.values, y) * numeric)[: numeric.sum()]
            names = some((covariates.terms[i].name for i in strongest), 3)
            text = f"The covariates ({names}) explain {share:.1%} of the trait, and hide its loci."
            return Check(NAME, "warning", f"{text} If it is derived from one: {cure.lower()}")
    return Check(NAME, "passed", "None does.")
